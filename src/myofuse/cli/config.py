"""Composing a config from Hydra overrides, with short messages for mistakes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from myofuse.errors import MyofuseError, name_choices
from myofuse.files import packaged_folder

# Sections whose keys are checked by what they configure, so that a new one needs no "+".
_OPEN_SECTIONS = ("trainer.", "fit.", "data.options.", "model.network.", "model.inputs.")
_PATH_KEYS = ("checkpoint", "run_dir", "data.root", "cache.dir")
# What a key holds when its default, being null, cannot tell.
_KINDS: dict[str, Any] = {
    "data.train_repetitions": 1,
    "data.folds": 1,
    "data.fold_seed": 1,
    "data.crop": [],
    "data.test_video_shift": [],
    "fit.steps_per_epoch": 1,
    "fit.moved_probe": {},
    "postprocess.reject_below": 0.5,
}
_WHOLE_NUMBERS = ("seed", "fold", "folds", "fold_seed", "train_repetitions", "batch_size", "max_epochs", "vote")


def groups() -> dict[str, list[str]]:
    """Each config group with its options."""
    folders = sorted(path for path in packaged_folder("configs").iterdir() if path.is_dir())
    return {folder.name: sorted(file.stem for file in folder.glob("*.yaml")) for folder in folders}


def compose(command: str, overrides: Sequence[str] = ()) -> dict[str, Any]:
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
        keys = [override.partition("=")[0] for override in overrides if override not in choices]
        for key in keys:
            _require_known(key, defaults)
        composed = hydra.compose(command, for_hydra(overrides), return_hydra_config=True)
        HydraConfig.instance().set_config(composed)
        try:
            settings = plain(composed)
        finally:
            HydraConfig.instance().cfg = None
    for key in keys:
        _require_kind(key, _KINDS.get(key, _find(defaults, key)), _find(settings, key))
    return settings


def plain(config: Any) -> dict[str, Any]:
    """A composed Hydra config as resolved dicts and lists, without Hydra's own section."""
    from omegaconf import OmegaConf

    own = OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
    settings: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return settings


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Overrides as users type them, in Hydra's stricter grammar."""
    spelled = []
    for override in overrides:
        key, _, value = override.partition("=")
        if key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"')):
            from hydra.core.override_parser.types import Quote, QuotedString

            override = f"{key}={QuotedString(value, Quote.single).with_quotes()}"
        spelled.append(f"++{override}" if key.startswith(_OPEN_SECTIONS) else override)
    return spelled


def _find(settings: Any, key: str) -> Any:
    for part in key.split("."):
        settings = settings.get(part) if isinstance(settings, Mapping) else None
    return settings


def _require_known(key: str, defaults: Mapping[Any, Any]) -> None:
    if key.startswith(("+", "~", "hydra", *_OPEN_SECTIONS)):
        return
    section: Any = defaults
    for part in key.split("."):
        if isinstance(section, Mapping) and part not in section:
            raise MyofuseError(f"There is no config key '{key}'. {name_choices(part, section)}")
        section = section[part] if isinstance(section, Mapping) else None


def _require_kind(key: str, default: Any, value: Any) -> None:
    def kind(each: Any) -> str | None:
        names = {bool: "true or false", int: "a number", float: "a number", list: "a list", dict: "a mapping"}
        return names.get(type(each))

    wanted = kind(default)
    if wanted == "a number" and key.rpartition(".")[2] in _WHOLE_NUMBERS:
        wanted, fits = "a whole number from 0 up", type(value) is int and value >= 0
    else:
        # Trainer and block settings take several kinds of value, and check them for themselves.
        fits = wanted in (None, kind(value)) or key.startswith(("trainer.", "model."))
    if not fits and value is not None:
        raise MyofuseError(f"{key}={value} is of the wrong kind. It takes {wanted}.")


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
