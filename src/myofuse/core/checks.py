"""Checking values against type annotations, with messages that name the key and say what it takes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import cache, wraps
from pathlib import Path, PurePath
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic_core import core_schema

from myofuse.core.errors import MyofuseError, name_choices

# The text that ends an annotation completes "It takes ...".
Count = Annotated[int, Field(ge=1, lt=2**63), "a whole number from 1 up"]
Whole = Annotated[int, Field(ge=0), "a whole number from 0 up"]
Seed = Annotated[int, Field(ge=0, lt=2**64), "a whole number from 0 to 2**64 - 1"]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), "a positive number"]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False), "a number from 0 up"]
Share = Annotated[float, Field(ge=0, le=1), "a number between 0 and 1"]
Fraction = Annotated[float, Field(gt=0, le=1), "a number above 0, up to 1"]
Part = Annotated[float, Field(ge=0, lt=1), "a share from 0 up to, but not, 1"]
Gigabytes = Annotated[float, Field(ge=0), "gigabytes, from 0 up"]
Names = Annotated[list[int | str] | list[str] | int | str, "a name or a list of names"]
Location = Annotated[Path, "a path"]
Box = Annotated[tuple[int, int, int, int], "[top, left, height, width] in whole pixels"]

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", NoneType: "null"}


def checked(kind: Any, value: Any, key: str) -> Any:
    """`value` as the type `kind`, or an error that names `key`."""
    if kind is bool and value is None:  # configs and checkpoints have always been able to switch a flag off with null
        return False
    try:
        (result,) = _adapter(kind).validate_python([value.tolist() if hasattr(value, "tolist") else value])
        if value is not True or result is True:  # `false` may stand for 0, as in drift=false
            return result
        is_range = False
    except ValidationError as error:
        first = error.errors()[0]
        if isinstance(nested := first.get("ctx", {}).get("error"), MyofuseError):
            raise nested from None
        is_range = first["type"].startswith(("greater", "less", "finite"))
    if get_origin(kind) is Literal:
        raise MyofuseError(f"There is no {key} '{value}'. {name_choices(value, get_args(kind))}")
    raise MyofuseError(
        f"{key}={value} is {'out of range' if is_range else 'of the wrong kind'}. It takes {_takes(kind)}."
    )


def checking_keywords(function: Callable[..., Any], prefix: str) -> Callable[..., Any]:
    """The function, with its keyword-only arguments checked against their annotations. `prefix` leads their keys."""
    parameters = inspect.signature(function).parameters.values()
    kinds = {each.name: each.annotation for each in parameters if each.kind is each.KEYWORD_ONLY}

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        keywords |= {key: checked(kinds[key], keywords[key], prefix + key) for key in kinds if key in keywords}
        return function(*arguments, **keywords)

    return call


@dataclass(frozen=True)
class Settings:
    """The base of frozen dataclasses whose fields are checked against their annotations, also by `replace`."""

    section: ClassVar[str] = ""  # what leads a field's name in the config

    def __post_init__(self) -> None:
        for each in fields(self):
            value = self[each.name]
            if value is None and type(each.default) in (int, float) and NoneType not in get_args(each.type):
                value = each.default
            object.__setattr__(self, each.name, checked(each.type, value, self.section + each.name))

    @classmethod
    def of(cls, settings: Self | Mapping[str, Any]) -> Self:
        """These settings, from a section of a config if they are not typed already."""
        if isinstance(settings, cls):
            return settings
        given = checked(dict[str, Any], settings, cls.section.rstrip(".") or "The config")
        known = {each.name: each for each in fields(cls)}
        unknown = {key: given.pop(key) for key in list(given) if key not in known}
        if issubclass(cls, OpenSettings):
            given["extras"] = unknown
        elif unknown:
            key = next(iter(unknown))
            raise MyofuseError(f"There is no config key '{cls.section}{key}'. {name_choices(key, known)}")
        for key, each in known.items():
            if key not in given and each.default is each.default_factory is MISSING:
                raise MyofuseError(f"The setting {cls.section}{key} is required. Add it.")
        return cls(**given)

    def as_config(self) -> dict[str, Any]:
        """Plain data, as config.yaml holds it and `of` takes it."""
        config = {each.name: _plain(self[each.name]) for each in fields(self)}
        return config | config.pop("extras", {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the fields that came later."""
        later = (each for each in fields(self) if each.name not in state)
        vars(self).update(
            {each.name: each.default_factory() for each in later if callable(each.default_factory)} | state
        )

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(cls.of)


@dataclass(frozen=True)
class OpenSettings(Settings):
    """Settings that carry a user's own keys along, such as `+note=pilot` on a command line."""

    extras: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False)


def as_names(value: Any) -> list[str] | None:
    """A config value that may be one name or a list of them."""
    return None if value is None else [str(each) for each in (value if isinstance(value, list) else [value])]


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # Within a tuple, since pydantic takes no config for a bare dataclass.
    return TypeAdapter(tuple[kind], config=ConfigDict(coerce_numbers_to_str=True))


def _takes(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return str(arguments[-1])
    if origin in (Union, UnionType):
        return ", or ".join(dict.fromkeys(filter(None, map(_takes, arguments))))
    if origin is Literal:
        return " or ".join(arguments)
    if origin is None:
        return _WORDS.get(kind, "a mapping" if issubclass(kind, Settings) else "text")
    return "a mapping" if issubclass(origin, Mapping) else f"a list, each item {_takes(arguments[0])}"


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.as_config()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return str(value) if isinstance(value, PurePath) else value.tolist() if hasattr(value, "tolist") else value
