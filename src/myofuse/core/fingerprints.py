"""A hash of the source of a user's block, by which a stored result knows that the block has been edited since."""

import ast
import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any


def fingerprint(factory: Any) -> str:
    """Of its definition, what that uses in its file, and the user's other files that those parts import.

    Comments, docstrings, layout and the file's other blocks do not count, so a second method can join the first.
    """
    factory = getattr(factory, "func", factory)  # of a partial
    name, texts = getattr(factory, "__qualname__", type(factory).__name__), dict[Path, str]()

    def read(file: Path, wanted: str | None = None) -> None:
        if file not in texts:
            statements = _used(_parsed(file), wanted) if wanted else _parsed(file)
            texts[file] = "\n".join(map(ast.unparse, statements))
            is_installed = {"site-packages", "dist-packages"} & {*file.parts}  # its neighbours are whole libraries
            for neighbour in () if is_installed else _imported(statements, file):
                read(neighbour)

    with suppress(OSError, TypeError, SyntaxError):  # a notebook's block has no file
        read(Path(inspect.getfile(factory)), name.partition(".")[0])
    return hashlib.sha256(repr([name, *texts.values()]).encode()).hexdigest()[:16]


def _parsed(file: Path) -> list[ast.stmt]:
    tree = ast.parse(file.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree.body


def _used(statements: list[ast.stmt], name: str) -> list[ast.stmt]:
    """Those that `name` leads to, and those that define nothing, since they may change anything."""
    names, count = {name}, 0
    while count < (count := len(names)):
        used = [each for each in statements if not (own := _defined(each)) or own & names]
        names |= _words(*used)
    return used


def _defined(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):  # another block may refer to it by its registered name
        calls = [each for each in statement.decorator_list if isinstance(each, ast.Call)]
        return {statement.name, *_words(*(argument for each in calls for argument in each.args))}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {(each.asname or each.name).partition(".")[0] for each in statement.names} - {"*"}
    if isinstance(statement, ast.Assign) and all(isinstance(each, ast.Name) for each in statement.targets):
        return _words(*statement.targets)
    return set()


def _words(*trees: ast.AST) -> set[str]:
    nodes: list[Any] = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name | ast.Constant)]
    return {node.id if isinstance(node, ast.Name) else str(node.value) for node in nodes}


def _imported(statements: list[ast.stmt], file: Path) -> Iterator[Path]:
    """The files that they import from the folder of this file, or of its package."""
    root = next(each for each in file.parents if not (each / "__init__.py").is_file())
    for node in (node for each in statements for node in ast.walk(each)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None) or ""
            folder = file.parents[level - 1] if level else root
            for name in [module, *(f"{module}.{each.name}" for each in node.names)]:
                path = folder.joinpath(*name.split("."))
                yield from filter(Path.is_file, [Path(f"{path}.py"), path / "__init__.py"])
