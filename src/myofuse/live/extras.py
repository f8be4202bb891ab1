"""The libraries of the `live` extra, each imported when something needs it."""

from importlib import import_module
from types import ModuleType

from myofuse.core.errors import MyofuseError


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two are of a native library that will not load
        cause = str(error).partition("\n")[0]
        raise MyofuseError(f"{name} cannot be imported ({cause}). Install the extra: pip install '.[live]'.") from error
