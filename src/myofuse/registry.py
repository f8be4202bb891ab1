"""Named building blocks.

Configs and checkpoints describe a block as `{"name": ..., **settings}`. Only registered names can be built, so
opening someone's checkpoint never imports or runs code of their choosing.
"""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, Generic, TypeVar

from myofuse.errors import MyofuseError, name_choices

Block = TypeVar("Block")
Factory = TypeVar("Factory", bound=Callable[..., Any])
Spec = Mapping[str, Any]


class Registry(Generic[Block]):
    """Factories of one kind. A factory's settings are its keyword-only arguments."""

    def __init__(self, kind: str, package: str) -> None:
        self.kind = kind
        self._unscanned_package: str | None = package
        self._factories: dict[str, Callable[..., Block]] = {}

    def register(self, name: str) -> Callable[[Factory], Factory]:
        def add(factory: Factory) -> Factory:
            self._factories[name] = factory
            return factory

        return add

    def names(self) -> list[str]:
        if self._unscanned_package:
            package = import_module(self._unscanned_package)
            for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
                import_module(module.name)
            self._unscanned_package = None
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
