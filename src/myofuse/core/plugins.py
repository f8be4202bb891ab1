"""A user's own code and configs: what `--import` and `--config-dir` name, and what installed packages bring.

The first two are kept in environment variables, as absolute paths, so that every process started from this one finds
them. Nothing here is ever steered by a checkpoint.
"""

import logging
import os
import sys
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, invalidate_caches
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from myofuse.core.errors import MyofuseError

log = logging.getLogger(__name__)

IMPORTS, CONFIG_DIRS, ENTRY_POINTS = "MYOFUSE_IMPORTS", "MYOFUSE_CONFIG_DIRS", "myofuse.plugins"
_imported: set[str] = set()


def add_plugin(file_or_module: Path | str) -> None:
    """Import your own blocks here and in every process that myofuse starts from this one, as `--import` does.

    Args:
        file_or_module: A Python file, a package's folder, or the dotted name of a module.

    Example:
        >>> myofuse.add_plugin("my_blocks.py")  # doctest: +SKIP
        >>> myofuse.add_plugin("myofuse.models.lda")
    """
    _import(place := _located(_text(file_or_module, "--import")))
    _append(IMPORTS, place)


def add_config_dir(folder: Path | str) -> None:
    """Find your own configs beside the packaged ones, here and in every process started from this one.

    Args:
        folder: It holds groups such as `experiment/` and `model/`, as for `--config-dir`.

    Example:
        >>> Path("conf/experiment").mkdir(parents=True)
        >>> _ = Path("conf/experiment/mine.yaml").write_text("defaults: [td_lda]")
        >>> myofuse.add_config_dir("conf")
        >>> myofuse.Recipe.named("mine").model.network["name"]
        'lda'
    """
    path = Path(_text(folder, "--config-dir")).expanduser().resolve()
    if not any(path.glob("*/*.yaml")):
        cause = "it has no group of configs" if path.is_dir() else "there is no such folder"
        raise MyofuseError(f"--config-dir {folder}: {cause}. Give the folder that holds experiment/NAME.yaml.")
    _append(CONFIG_DIRS, str(path))


def plugin_variables() -> dict[str, str | None]:
    """For `with_variables` in a job whose launcher may not pass the environment on."""
    return {name: os.environ.get(name) for name in (IMPORTS, CONFIG_DIRS)}


@contextmanager
def with_variables(**values: object) -> Iterator[None]:
    """Environment variables that hold within the block alone, whatever it does to them. None unsets one."""

    def assign(values: dict[str, Any]) -> None:
        for name, value in values.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: str(value)})

    before = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)


def listed(variable: str) -> list[str]:
    return [each for each in os.environ.get(variable, "").split(os.pathsep) if each]


def config_dirs() -> list[Path]:
    """The user's folders, the latest first, then `configs` within each installed plugin, which is not imported."""
    packages = (find_spec(each.module.partition(".")[0]) for each in _entry_points(tuple(sys.path)))
    brought = [Path(folder, "configs") for each in packages if each for folder in each.submodule_search_locations or ()]
    return [each.resolve() for each in [*map(Path, reversed(listed(CONFIG_DIRS))), *brought] if each.is_dir()]


def load_plugins() -> list[str]:
    """Import all that may register blocks. A broken installed package stops no other; the causes are returned."""
    for each in listed(IMPORTS):
        _import(_located(each))
    return [failure for each in _entry_points(tuple(sys.path)) if (failure := _load(each.name, each.module))]


@cache
def _entry_points(search_path: tuple[str, ...]) -> list[Any]:
    from importlib.metadata import entry_points

    return list(entry_points(group=ENTRY_POINTS))


@cache
def _load(name: str, module: str) -> str | None:
    try:
        import_module(module)
    except Exception as error:
        log.warning("%s", failure := f"The installed plugin '{name}' cannot be imported: {_cause(error)}")
        return failure
    return None


def _text(given: object, option: str) -> str:
    if not isinstance(given, str | os.PathLike) or not str(given):
        raise MyofuseError(f"{option} takes a name or a path, not {given!r}.")
    return str(given)


def _append(variable: str, entry: str) -> None:
    if os.pathsep in entry:
        raise MyofuseError(f"{entry}: a path with '{os.pathsep}' cannot be passed to other processes. Rename it.")
    os.environ[variable] = os.pathsep.join(dict.fromkeys([*listed(variable), entry]))


def _located(given: str) -> str:
    """What any process can import it by: `/folder/file.py`, `/folder/dotted.module`, or an installed module's name."""
    path = Path(given).expanduser()
    if path.suffix == ".py" or (path / "__init__.py").is_file():
        if not (path := path.resolve()).exists():
            raise MyofuseError(f"--import {given}: there is no such file. Give a Python file, or a module's name.")
        root = next(each for each in path.parents if not (each / "__init__.py").is_file())
        dotted = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        return str(path if path.parent == root else root / dotted)
    # The `myofuse` command, unlike `python`, does not look in the working folder by itself.
    file = Path(given.replace(".", os.sep))
    is_here = not path.is_absolute() and any(Path(f"{file}{end}").is_file() for end in (".py", "/__init__.py"))
    return str(path.absolute()) if is_here else given


def _import(place: str) -> None:
    if place in _imported:
        return
    _imported.add(place)  # already, since the module may ask a registry for a name
    path = Path(place)
    if path.is_absolute() and str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for its neighbours; last, so that they hide no library
    invalidate_caches()
    try:
        _import_file(path) if path.suffix == ".py" else import_module(path.name if path.is_absolute() else place)
    except (Exception, SystemExit) as error:
        _imported.remove(place)
        raise MyofuseError(f"--import {place} failed: {_cause(error)}") from error


def _import_file(path: Path) -> None:
    """Under its own name, unless another module has that."""
    found = find_spec(path.stem) if path.stem.isidentifier() and path.stem != "__main__" else None
    if found and found.origin and Path(found.origin).resolve() == path:
        import_module(path.stem)
        return
    spec: Any = spec_from_file_location(f"myofuse_plugin_{zlib.crc32(bytes(path)):08x}", path)
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)


def _cause(error: BaseException) -> str:
    """With the last line of the user's own code that was reached."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith("<")]
    libraries = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]))
    own = [each for each in frames if not each.filename.startswith(tuple(f"{each}{os.sep}" for each in libraries))]
    own = own or [each for each in frames if each.name == "<module>"]
    where = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
    return f"{where}{type(error).__name__}: {error}"
