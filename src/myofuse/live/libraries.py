"""The libraries of the `live` extra, each imported when something needs it."""

import os
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

from myofuse.core.errors import MyofuseError
from myofuse.live.clock import now

_CONFIGS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two are of a native library that will not load
        cause = str(error).partition("\n")[0]
        raise MyofuseError(f"{name} cannot be imported ({cause}). Install the extra: pip install '.[live]'.") from error


@cache
def lsl() -> ModuleType:
    pylsl = library("pylsl")
    # Its log would fill the terminal. Content given here replaces a lab's own configuration, so that comes first.
    if "LSLAPICFG" not in os.environ and not any(Path(each).expanduser().is_file() for each in _CONFIGS):
        pylsl.set_config_content("[log]\nlevel = -3\n")
    return pylsl


@cache
def lsl_offset_s() -> float:
    """What to add to a time on LSL's local clock to have it on the session's."""
    trials = [(now(), lsl().local_clock(), now()) for _ in range(5)]
    before_s, lsl_s, after_s = min(trials, key=lambda trial: trial[2] - trial[0])
    return float((before_s + after_s) / 2 - lsl_s)
