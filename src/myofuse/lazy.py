"""Package attributes that import their module on first use, so that `--help` never waits for torch."""

from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def lazy_exports(package: str, modules_by_name: Mapping[str, str]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that serves the given names and the package's submodules."""

    def resolve(name: str) -> Any:
        if name in modules_by_name:
            return getattr(import_module(f"{package}.{modules_by_name[name]}"), name)
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return resolve
