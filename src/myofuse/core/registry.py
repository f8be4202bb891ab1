"""Named building blocks.

Configs and checkpoints describe a block as `{"name": ..., **settings}`, or by its name alone. Only registered names
can be built, so opening someone's checkpoint never imports or runs code of their choosing.
"""

import inspect
import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

from myofuse.core.checks import checked, checking_keywords
from myofuse.core.errors import MyofuseError, name_choices, require_kind
from myofuse.core.fingerprints import fingerprint
from myofuse.core.plugins import ENTRY_POINTS, load_plugins

log = logging.getLogger(__name__)

Block = TypeVar("Block")
Factory = TypeVar("Factory", bound=Callable[..., Any])
Spec = Mapping[str, Any] | str

_SOURCE = Path(__file__).parents[2]
_HOW_TO_SUPPLY = (
    "For a block of your own, add --import FILE_OR_MODULE, or in Python import its module first, or install it with "
    f"an entry point in the group '{ENTRY_POINTS}'."
)


class UnknownBlock(MyofuseError):
    """No block of that kind has that name."""


class Registry(Generic[Block]):
    """Factories of one kind. A factory's settings are its keyword-only arguments, checked against their annotations.

    The packaged ones are in `package`. In errors, a setting follows `prefix`, or else the factory's name.
    """

    def __init__(self, kind: str, package: str, prefix: str = "") -> None:
        self.kind, self._package, self._prefix = kind, package, prefix
        self._factories: dict[str, Callable[..., Block]] = {}
        REGISTRIES.append(self)

    def register(self, name: str) -> Callable[[Factory], Factory]:
        """A decorator. It replaces a user's block of that name, as when a notebook's cell is run again."""
        if not (isinstance(name, str) and name):
            raise MyofuseError(f'A {self.kind} needs a name. Write register("my_{self.kind}") above it.')

        def add(factory: Factory) -> Factory:
            require_kind(factory, Callable, f"The {self.kind} '{name}'", "a class or a function")
            block: Any = factory
            if not is_packaged(block):
                if self.packaged(name):
                    log.warning("Your %s '%s' replaces myofuse's own, in every recipe and checkpoint.", self.kind, name)
                _FINGERPRINTS[self.kind, name] = fingerprint(block)  # now, since the file may be edited during a study
            elif inspect.isclass(factory):  # checked however they are called
                block.__init__ = checking_keywords(block.__init__, self._prefix_of(name))
            else:
                block = checking_keywords(block, self._prefix_of(name))
            self._factories[name] = block
            return block

        return add

    def packaged(self, name: str) -> Callable[..., Block] | None:
        if name not in self._factories:
            import_packaged(self._package, name)
        return factory if is_packaged(factory := self._factories.get(name)) else None

    def own(self) -> dict[str, Callable[..., Block]]:
        """The user's, as far as they have been imported."""
        return {name: each for name, each in self._factories.items() if not is_packaged(each)}

    def names(self) -> list[str]:
        for module in _registrations(self._package):
            import_module(module)
        load_plugins()
        return sorted(self._factories)

    def get(self, name: str) -> Callable[..., Block]:
        if name not in self._factories and not self.packaged(name):
            failures = load_plugins()
            if name not in self._factories and name not in self.names():
                remedy = " ".join([name_choices(name, self.names()), *(failures or [_HOW_TO_SUPPLY])])
                raise UnknownBlock(f"There is no {self.kind} named '{name}'. {remedy}")
        return self._factories[name]

    def complete(self, spec: Spec) -> dict[str, Any]:
        """The spec with every default written out, so that a stored one outlives a change of defaults."""
        spec = {"name": spec} if isinstance(spec, str) else spec
        if not isinstance(spec, Mapping) or spec.get("name") is None:
            raise MyofuseError(f"The {self.kind} {spec} has no name. Write it as {{name: NAME, setting: value}}.")
        name = str(spec["name"])
        defaults = {key: each.default for key, each in settings_of(self.get(name)).items()}
        for key in spec.keys() - {"name", *defaults}:
            remedy = name_choices(key, defaults) if defaults else "It takes none."
            if key in inspect.signature(self.get(name)).parameters:
                remedy = "Settings are keyword-only arguments: put `*,` before them in its signature."
            raise MyofuseError(f"The {self.kind} '{name}' has no setting '{key}'. {remedy}")
        complete = {"name": name, **defaults, **spec}
        for key, value in complete.items():
            if value is inspect.Parameter.empty:
                raise MyofuseError(f"The {self.kind} '{name}' needs the setting '{key}'. Add it to the config.")
        return complete

    def offering(self, spec: Mapping[str, Any], **settings: Any) -> dict[str, Any]:
        """The spec, with those of these settings that its block has and that it leaves open."""
        known = settings_of(self.get(str(spec.get("name"))))
        return {**{key: value for key, value in settings.items() if key in known}, **spec}

    def build(self, spec: Spec, *arguments: Any) -> Block:
        settings = self.complete(spec)
        factory = self.get(name := settings.pop("name"))
        for key, each in () if is_packaged(factory) else settings_of(factory).items():
            # A user's annotations may be loose, so they judge only text where a number or a flag is wanted.
            if (
                each.annotation in (bool, int, float)
                and isinstance(settings[key], str)
                and settings[key] != each.default
            ):
                settings[key] = checked(each.annotation, settings[key], self._prefix_of(name) + key)
        return factory(*arguments, **settings)

    def _prefix_of(self, name: str) -> str:
        return self._prefix or f"{name}'s "


REGISTRIES: list[Registry[Any]] = []
_FINGERPRINTS: dict[tuple[str, str], str] = {}


def own_blocks() -> dict[tuple[str, str], str]:
    """By kind and name, a hash of the source of each block of the user's."""
    load_plugins()
    return _FINGERPRINTS


def is_packaged(factory: object) -> bool:
    return getattr(factory, "__module__", "").startswith("myofuse.")


def settings_of(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    signature = inspect.signature(factory)
    with suppress(Exception):  # annotations that are text may name what only a type checker imports
        signature = inspect.signature(factory, eval_str=True)
    return {key: each for key, each in signature.parameters.items() if each.kind is each.KEYWORD_ONLY}


def share_settings(old: str, new: str, keys: set[str]) -> bool:
    """Whether these name packaged blocks of one kind, and the new one takes all these settings of the old."""
    if not (import_packaged("myofuse", new) and import_packaged("myofuse", old)):
        return False
    factories = [each.packaged(new) for each in list(REGISTRIES) if each.packaged(old)]
    return any(each and keys <= settings_of(each).keys() for each in factories)


def import_packaged(package: str, name: str) -> bool:
    """Import only the modules that register this name, and say whether there are any."""
    return bool([import_module(module) for module, names in _registrations(package).items() if name in names])


@cache
def _registrations(package: str) -> dict[str, list[str]]:
    """By module, the names that it registers. Reading the files takes a thousandth of the time of importing them."""
    root, found = _SOURCE.joinpath(*package.split(".")), {}
    for file in sorted(root.rglob("*.py")) or [root.with_suffix(".py")]:
        if names := re.findall(r'^ *@?[A-Z_]+\.register\("?(\w+)', file.read_text("utf-8"), re.MULTILINE):
            found[".".join(file.relative_to(_SOURCE).with_suffix("").parts).removesuffix(".__init__")] = names
    return found
