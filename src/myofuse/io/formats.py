"""The readers, and which of them a file belongs to. Each reader's own file says how it is recognised."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording
from myofuse.core.registry import Factory, Registry, is_packaged
from myofuse.io.base import ReadOptions
from myofuse.io.failures import parsing
from myofuse.io.foreign import why_refused

Recogniser = Callable[[Path, bytes], object]


class Rank(IntEnum):
    """The order in which the packaged readers are asked. A user's are asked before all of them."""

    SPECIAL = 0  # one use of a container that another reader takes too, as MATLAB's of HDF5
    SURE = 1
    SIDECAR = 2  # bare samples, which may begin as any short signature does
    SHORT = 3  # a signature of a few bytes
    LAST = 4


@dataclass(frozen=True)
class Format:
    name: str
    kind: str
    read: Callable[[Path, ReadOptions], Recording]
    recognises: Recogniser
    rank: Rank
    is_table: bool


class Readers(Registry[Recording]):
    """Every reader's module is imported to recognise a file, so each imports its library only as it reads."""

    def __init__(self) -> None:
        super().__init__("reader", "myofuse.io")
        self._formats: dict[str, Format] = {}

    def register(
        self,
        name: str,
        recognised_by: bytes | Recogniser = b"",
        kind: str = "",
        *,
        rank: Rank = Rank.SURE,
        is_table: bool = False,
    ) -> Callable[[Factory], Factory]:
        """A decorator for `read(path, options) -> Recording`.

        Args:
            recognised_by: A regular expression for the file's start, or a test of its path and its first 4096 bytes.
                A folder has no bytes.
            kind: What errors call such a file.
            is_table: It has a row for each sample, and the reader makes the events of `options.label_column`.
        """
        add = super().register(name)
        if not (callable(recognised_by) or (isinstance(recognised_by, bytes) and recognised_by)):
            raise MyofuseError(
                f"The reader '{name}' must say how its files are recognised. Give the bytes that they begin with, as "
                f'in register("{name}", b"MAGIC"), or a function of the path and the first bytes.'
            )
        recognises = recognised_by if callable(recognised_by) else _beginning_with(name, recognised_by)

        def add_format(reader: Factory) -> Factory:
            reader = add(reader)
            self._formats[name] = Format(name, kind or f"{name} file", reader, recognises, rank, is_table)
            return reader

        return add_format

    def formats(self) -> list[Format]:
        return sorted((self._formats[name] for name in self.names()), key=lambda f: (is_packaged(f.read), f.rank))


READERS = Readers()


def recognise(path: Path) -> Format:
    formats, head = READERS.formats(), b""
    with parsing(path, "file"):
        if path.is_file():
            with path.open("rb") as file:
                if not (head := file.read(4096)):
                    raise MyofuseError(f"{path}: is empty. Copy or export it again.")
        elif not path.is_dir():
            raise MyofuseError(
                f"{path}: {'is not a regular file' if path.exists() else 'does not exist'}. Check the path."
            )
        for each in formats:
            if each.recognises(path, head):
                return each
        raise MyofuseError(f"{path}: {why_refused(path, head)}.")


def zip_members(path: Path, head: bytes) -> list[str]:
    """For a reader's test: the names within the file, if it is a zip archive."""
    if not head.startswith(b"PK\x03\x04"):
        return []
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _beginning_with(name: str, signature: bytes) -> Recogniser:
    try:
        pattern = re.compile(signature, re.DOTALL)
    except re.error as error:
        raise MyofuseError(f"The reader '{name}' has a bad regular expression ({error}). Use re.escape.") from error
    return lambda path, head: pattern.match(head)
