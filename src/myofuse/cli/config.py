"""A command's settings, with short messages for mistakes."""

import logging
from collections.abc import Sequence
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from myofuse.config.plain import Config
from myofuse.core.errors import MyofuseError

log = logging.getLogger(__name__)

_PATH_KEYS = ("checkpoint", "run_dir", "data.root", "cache.dir")


def compose(command: str, overrides: Sequence[str] = ()) -> Config:
    """The resolved settings of `train`, `transfer` or `study`, as plain data."""
    from myofuse.config.composing import composed

    config = composed(command, for_hydra(overrides))
    if command != "study":
        check_unread_keys(config)
    return config


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Overrides as users type them, in Hydra's stricter grammar."""
    from hydra.core.override_parser.types import Quote, QuotedString

    spelled = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise MyofuseError(f"'{override}' is not a setting. Write key=value, such as data.subjects=[1,2].")
        is_bare_path = key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"'))
        spelled.append(f"{key}={QuotedString(value, Quote.single).with_quotes()}" if is_bare_path else override)
    return spelled


def check_unread_keys(config: Config) -> None:
    """A user's own keys, such as `+note=pilot`, are only recorded. One that looks like a setting is a mistake."""
    from myofuse.config.recipe import ModelSettings
    from myofuse.config.run import DataSettings, LoggerSettings, run_type

    sections: dict[str, Any] = {"data": DataSettings, "model": ModelSettings, "logger": LoggerSettings}
    nested = {key for each in config.values() if isinstance(each, dict) for key in each}
    for section, kind in {"": run_type(config), **sections}.items():
        known, given = [each.name for each in fields(kind)], config.get(section) if section else config
        for key in given.keys() - known if isinstance(given, dict) else ():
            whole = f"{section}.{key}".lstrip(".")
            if nearest := get_close_matches(str(key), known, n=1, cutoff=0.8):
                raise MyofuseError(f"There is no config key '{whole}'. Did you mean '{nearest[0]}'?")
            if section or key in nested or isinstance(config[key], dict):
                log.warning("%s is not a setting. It is recorded with the run, and changes nothing.", whole)
