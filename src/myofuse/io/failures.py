"""Why a file could not be read: it was refused, or the reader itself failed."""

import math
import sys
import traceback
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from myofuse.core.errors import MyofuseError

# These judge no file: what goes wrong within them is the fault of their caller. A few of their modules do parse files.
_TOOLS = {*sys.stdlib_module_names, "numpy", "pandas"}
_PARSERS = ("json", "zipfile", "numpy.lib.format", "numpy.lib._format_impl")


class Damaged(Exception):  # not a ValueError, which libraries that call back into a reader pass over
    """What a reader has found wrong with the bytes. `parsing` adds the file's name and the remedy."""


class ReaderCrash(MyofuseError):
    """A reader met something that it has no check for. That is a bug in the reader, whatever is wrong with the file."""


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever the block raises into an error that names the file."""
    try:
        yield
    except MyofuseError as error:
        if str(path) in str(error) or str(error).startswith(str(path.parent)):
            raise
        raise MyofuseError(f"{path}: {error}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise MyofuseError(f"{path}: cannot be opened ({error.strerror}). Check the path.") from error
    except Exception as error:  # each library fails in its own ways on damaged bytes
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200] or type(error).__name__
        if not isinstance(error, Damaged | OSError | MemoryError | zlib.error) and (place := _own_code_at(error)):
            raise ReaderCrash(
                f"{path}: the reader of this {kind} failed at {place} ({type(error).__name__}: {cause}). The file "
                "may be damaged, but the reader should have said how. Please report it."
            ) from error
        raise MyofuseError(
            f"{path}: is not a readable {kind} ({cause}). It may be corrupt or cut off; copy or export it again."
        ) from error


def _own_code_at(error: Exception) -> str | None:
    """The line of our code or the user's that raised it, or None if a format's library did."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module = frame.f_globals.get("__name__") or frame.f_code.co_name  # Cython gives only a dotted function
        if module.startswith(_PARSERS):
            break
        if (package := module.partition(".")[0]) not in _TOOLS:
            folders = Path(getattr(sys.modules.get(package), "__file__", None) or "").parts
            if package != "myofuse" and {"site-packages", "dist-packages"}.intersection(folders):
                break
            return f"{Path(frame.f_code.co_filename).name}:{line}"
    return None


def number_in(fields: Any, key: str, default: float | None = None, *, positive: bool = False) -> float:
    """A field that the format says is one finite number. `fields` is anything with `get`."""
    value = fields.get(key)
    if (value is None or (isinstance(value, str) and not value.strip())) and default is not None:
        return default
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(np.asarray(value).item())) and (number > 0 or not positive):
            return number
    raise Damaged(f"{key} is not a {'positive ' * positive}number")


def array_in(fields: Mapping[str, Any], key: str) -> np.ndarray:
    """A field that the format says is an array of real numbers."""
    with suppress(ValueError):  # a list of arrays that differ in length
        if (array := np.atleast_1d(fields.get(key, ""))).dtype.kind in "biuf":
            return array
    raise Damaged(f"{key} is not an array of numbers")
