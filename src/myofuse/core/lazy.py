"""Package attributes that import their module on first use, so that `--help` never waits for torch."""

import re
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def lazy_exports(package: str, modules_by_name: Mapping[str, str]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that serves the given names and the package's submodules."""

    def resolve(name: str) -> Any:
        if name in modules_by_name:
            found = getattr(import_module(f"{package}.{modules_by_name[name]}"), name)
            setattr(import_module(package), name, found)
            return found
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return resolve


def export_lazily(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for the names that the stub beside a package's `__init__.py` imports."""
    imports = re.findall(r"from \.(\S+) import (\w+)", Path(file).with_suffix(".pyi").read_text("utf-8"))
    modules = {name: module for module, name in imports}
    return lazy_exports(package, modules), lambda: [*modules, "__version__"], sorted(modules)
