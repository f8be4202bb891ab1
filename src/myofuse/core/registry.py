"""Named building blocks.

Configs and checkpoints describe a block as `{"name": ..., **settings}`. Only registered names can be built, so
opening someone's checkpoint never imports or runs code of their choosing.
"""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, Generic, TypeVar

from myofuse.core.checks import checking_keywords
from myofuse.core.errors import MyofuseError, name_choices

Block = TypeVar("Block")
Factory = TypeVar("Factory", bound=Callable[..., Any])
Spec = Mapping[str, Any]


class Registry(Generic[Block]):
    """Factories of one kind. A factory's settings are its keyword-only arguments.

    Those of the `package`'s own factories are checked against their annotations, however they are called. In errors
    they follow `prefix`, or else the factory's name.
    """

    def __init__(self, kind: str, package: str, prefix: str = "") -> None:
        self.kind, self._package, self._prefix = kind, package, prefix
        self._scanned = False
        self._factories: dict[str, Callable[..., Block]] = {}

    def register(self, name: str) -> Callable[[Factory], Factory]:
        def add(factory: Factory) -> Factory:
            block: Any = factory
            if block.__module__.startswith(self._package):
                prefix = self._prefix or f"{name}'s "
                if inspect.isclass(factory):
                    block.__init__ = checking_keywords(block.__init__, prefix)
                else:
                    block = checking_keywords(block, prefix)
            self._factories[name] = block
            return block

        return add

    def names(self) -> list[str]:
        if not self._scanned:
            package = import_module(self._package)
            for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
                import_module(module.name)
            self._scanned = True
        return sorted(self._factories)

    def get(self, name: str) -> Callable[..., Block]:
        if name not in self._factories and name not in self.names():
            raise MyofuseError(f"There is no {self.kind} named '{name}'. {name_choices(name, self.names())}")
        return self._factories[name]

    def complete(self, spec: Spec) -> dict[str, Any]:
        """The spec with every default written out, so that a stored one outlives a change of defaults."""
        name = str(spec.get("name"))
        parameters = inspect.signature(self.get(name)).parameters.values()
        defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
        for key in spec.keys() - {"name", *defaults}:
            raise MyofuseError(f"The {self.kind} '{name}' has no setting '{key}'. {name_choices(key, defaults)}")
        complete = {"name": name, **defaults, **spec}
        for key, value in complete.items():
            if value is inspect.Parameter.empty:
                raise MyofuseError(f"The {self.kind} '{name}' needs the setting '{key}'. Add it to the config.")
        return complete

    def build(self, spec: Spec, *arguments: Any) -> Block:
        settings = self.complete(spec)
        return self.get(settings.pop("name"))(*arguments, **settings)
