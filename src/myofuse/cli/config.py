"""Composing a config from Hydra overrides, with short messages for mistakes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from myofuse.config.plain import Config, flattened, groups, with_value
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.files import packaged_folder

# Sections whose keys are checked by what they configure, so that a new one needs no "+".
_OPEN_SECTIONS = ("trainer.", "fit.", "data.options.", "model.network.", "model.inputs.")
_PATH_KEYS = ("checkpoint", "run_dir", "data.root", "cache.dir")
# Hydra knows a list's items by position alone, so keys that name one wait in this section until the list is known.
_BY_NAME = "by_name"
_NAMES_A_BLOCK = re.compile(r"(model\.inputs\.\w+\.stages|fit\.augment\.\w+)\.[^\d]")


def compose(command: str, overrides: Sequence[str] = ()) -> Config:
    """The resolved settings of `train`, `transfer` or `study`, as plain data."""
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    options, choices = groups(), []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise MyofuseError(f"'{override}' is not a setting. Write key=value, such as data.subjects=[1,2].")
        if key in options:
            if value not in options[key]:
                raise MyofuseError(f"There is no {key} '{value}'. {name_choices(value, options[key])}")
            choices.append(override)

    with _plain_errors(), hydra.initialize_config_dir(str(packaged_folder("configs").resolve()), version_base="1.3"):
        defaults = OmegaConf.to_container(hydra.compose(command, choices), resolve=False)
        assert isinstance(defaults, dict)
        for key in (override.partition("=")[0] for override in overrides if override not in choices):
            _require_known(key, defaults)
        composed = hydra.compose(command, for_hydra(overrides), return_hydra_config=True)
        HydraConfig.instance().set_config(composed)
        try:
            return plain(composed)
        finally:
            HydraConfig.instance().cfg = None


def plain(config: Any) -> Config:
    """A composed Hydra config as resolved dicts and lists, without Hydra's own section."""
    from omegaconf import OmegaConf

    own = OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
    settings: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    for key, value in flattened(settings.pop(_BY_NAME, {})).items():
        settings = with_value(settings, key, value)
    return settings


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Overrides as users type them, in Hydra's stricter grammar."""
    spelled = []
    for override in overrides:
        key, _, value = override.partition("=")
        if key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"')):
            from hydra.core.override_parser.types import Quote, QuotedString

            override = f"{key}={QuotedString(value, Quote.single).with_quotes()}"
        elif _NAMES_A_BLOCK.match(key.lstrip("+")):
            override = f"++{_BY_NAME}.{override.lstrip('+')}"
        spelled.append(f"++{override}" if override.startswith(_OPEN_SECTIONS) else override)
    return spelled


def _require_known(key: str, defaults: Mapping[Any, Any]) -> None:
    if key.startswith(("+", "~", "hydra", *_OPEN_SECTIONS)):
        return
    section: Any = defaults
    for part in key.split("."):
        if isinstance(section, Mapping) and part not in section:
            raise MyofuseError(f"There is no config key '{key}'. {name_choices(part, section)}")
        section = section[part] if isinstance(section, Mapping) else None


@contextmanager
def _plain_errors() -> Iterator[None]:
    from hydra.errors import HydraException
    from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

    try:
        yield
    except MissingMandatoryValue as error:
        raise MyofuseError(
            f"The setting {error.full_key} is required. Add {error.full_key}=... to the command."
        ) from error
    except (HydraException, OmegaConfBaseException) as error:
        cause = re.sub(r"\s+", " ", str(error).split("See https")[0]).strip()
        raise MyofuseError(f"The settings cannot be used: {cause} Write lists as [1,2], without spaces.") from error
