"""The error that stands for a user's mistake."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class MyofuseError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy; commands print it with no traceback.

    Example:
        >>> try:
        ...     myofuse.FitSettings(batch_size=0)
        ... except myofuse.MyofuseError as error:
        ...     print(error)
        fit.batch_size=0 is out of range. It takes a whole number from 1 up.
    """


def name_choices(given: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest match, if there is one, and the choices."""
    names = [str(name) for name in known]
    nearest = get_close_matches(str(given), names, n=1)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(names)}."


def is_misspelt(given: str, known: Iterable[str]) -> bool:
    """Whether it is none of the names, but close to one."""
    return given not in (names := list(known)) and bool(get_close_matches(given, names, n=1))


def require_kind(value: object, kind: Any, name: str, takes: str) -> None:
    """For an argument that is an object, where `checks.checked` is for plain values."""
    if not isinstance(value, kind):
        raise MyofuseError(f"{name} takes {takes}, not {'None' if value is None else f'a {type(value).__name__}'}.")


class Interrupted(SystemExit):
    """A run saved its state and stopped because it was told to. It ends a study too, which an error would not."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(status)
        self.message = message
