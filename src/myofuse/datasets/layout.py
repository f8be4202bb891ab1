"""Finding a named dataset's folder and people, and saying what is wrong when they cannot be read."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Split, Stream, natural_order
from myofuse.datasets.base import named_subjects
from myofuse.datasets.skipping import skippable
from myofuse.datasets.sources import how_to_get
from myofuse.io.base import as_path

log = logging.getLogger(__name__)

Key = TypeVar("Key")
_noted: ContextVar[list[str]] = ContextVar("noted")


class Held(NamedTuple):
    """What a dataset's protocol says of one file."""

    name: str
    session: str
    repetition: int
    label: str
    split: Split
    reaction_s: float = 0.0


def find_paths(dataset: str, root: Path | None, *patterns: str) -> list[Path]:
    """The matches, in natural order, of the first glob pattern that has any. Each pattern is one known layout."""
    if root is None:
        if not os.environ.get("MYOFUSE_DATA"):
            raise MyofuseError(
                f"The folder of '{dataset}' is not set. {how_to_get(dataset)} if you lack the data, then set "
                "data.root, or set MYOFUSE_DATA to the folder above it."
            )
        root = Path(os.environ["MYOFUSE_DATA"]) / dataset
    root = as_path(root, "data.root")
    remedy = f"{how_to_get(dataset)}, or set data.root to your copy."
    if not root.is_dir():
        raise MyofuseError(f"{root}: there is no such folder for the dataset '{dataset}'. {remedy}")
    for pattern in patterns:
        if paths := [path for path in root.glob(pattern) if not path.name.startswith(".")]:
            return sorted(paths, key=lambda path: natural_order(str(path)))
    raise MyofuseError(f"{root}: does not hold the dataset '{dataset}' (nothing matches {patterns[0]}). {remedy}")


def choose_subjects(dataset: str, asked: Sequence[str] | None, present: Iterable[str]) -> list[str]:
    """The subjects asked for, each once, or everyone present."""
    known = sorted(set(present), key=natural_order)
    chosen = known if (names := named_subjects(asked)) is None else names
    for subject in chosen:
        if subject not in known:
            raise MyofuseError(
                f"data.subjects: this copy of '{dataset}' has no subject '{subject}'. It has: {', '.join(known)}."
            )
    if not (noted := _noted.get([])):  # or else this loader works for another, which has chosen
        noted.extend(chosen)
    return chosen


@contextmanager
def noting_subjects() -> Iterator[list[str]]:
    """Within this block, the list gets everyone whom `choose_subjects` first chooses."""
    token = _noted.set(subjects := list[str]())
    try:
        yield subjects
    finally:
        _noted.reset(token)


def present_files(folder: Path, expected: Mapping[Key, Path], dataset: str) -> dict[Key, Path]:
    """Those of one person's files that exist, with a warning if any does not."""
    present = {key: path for key, path in expected.items() if path.exists()}
    if not present:
        raise MyofuseError(f"{folder}: holds no recordings. {how_to_get(dataset)} for a fresh copy.")
    if len(present) < len(expected):
        log.warning(
            "%s: has only %d of its %d files, so the protocol is incomplete.", folder, len(present), len(expected)
        )
    return present


def one_file_each(
    dataset: str, folder: Path, subject: str, expected: Mapping[Held, Path], read_emg: Callable[[Path], Stream]
) -> Iterator[Recording]:
    """One person's recordings, in a dataset that has a file of sEMG for each held gesture."""
    for held, path in present_files(folder, expected, dataset).items():
        with skippable(), reading(dataset, path):
            yield Recording({"emg": read_emg(path)}, subject=subject, **held._asdict())


@contextmanager
def reading(dataset: str, path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while a file's content is taken apart into a message that names the file."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).removeprefix(f"{path}: ")
        cause = cause.split("; use `usecols`")[0].rstrip(".")  # NumPy's advice is for programmers
        raise MyofuseError(
            f"{path}: cannot be read as part of '{dataset}': {cause}. {how_to_get(dataset)} for a fresh copy."
        ) from error
