"""Arrays kept on disk and mapped into memory, so that a dataset's size is not bounded by RAM."""

import mmap
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.core.files import atomic_path, held
from myofuse.core.recording import Recording


class ScratchFile:
    """One nameless file that arrays are appended to. The system reclaims it however the process ends."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.size = 0
        self._file: BinaryIO | None = None

    def __enter__(self) -> "ScratchFile":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self.discard()

    def discard(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def append(self, array: np.ndarray) -> int:
        """Store an array, and return the offset of its first byte."""
        content, offset = np.ascontiguousarray(array).reshape(-1).view(np.uint8), self.size
        try:
            self._store(content)
        except OSError as error:
            raise MyofuseError(
                f"{self._folder}: scratch data could not be written ({error.strerror}). Free some space, "
                "or set cache.dir."
            ) from error
        self.size += len(content)
        return offset

    def mapped(self) -> np.ndarray:
        """Everything stored, as read-only bytes. This ends the appending."""
        if self._file is None:
            return np.frombuffer(b"", dtype=np.uint8)
        with self._file:
            return _map(self._file, self.size)

    def _store(self, content: np.ndarray) -> None:
        if self._file is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (closed by `mapped`)
        self._file.write(content.data)
        self._file.flush()


class SharedScratchFile(ScratchFile):
    """One copy for the processes of a node. The first writes `path`, and the others only compare with it.

    Its name is therefore no promise: a process whose arrays turn out to differ goes on in a nameless file.
    """

    def __init__(self, path: Path, lock: Path) -> None:
        super().__init__(path.parent)
        self.path, self._lock = path, lock
        self._turn = ExitStack()
        self._stored: np.ndarray | None = None

    def mapped(self) -> np.ndarray:
        content = super().mapped() if self._stored is None else self._stored[: self.size]
        self._turn.close()
        return content

    def discard(self) -> None:
        """Processes that have mapped the file keep it until they end."""
        super().discard()
        self._turn.__exit__(GeneratorExit, GeneratorExit(), None)  # so that half a file never gets the name
        with suppress(OSError):
            self.path.unlink()

    def _store(self, content: np.ndarray) -> None:
        if self._file is None and self._stored is None:
            self._begin()
        if self._stored is not None:
            if np.array_equal(self._stored[self.size : self.size + len(content)], content):
                return
            alike, self._stored = self._stored[: self.size], None
            super()._store(alike)
        super()._store(content)

    def _begin(self) -> None:
        self._turn.enter_context(held(self._lock))
        try:
            with self.path.open("rb") as file:
                self._stored = _map(file, file.seek(0, 2))
            self._turn.close()
        except FileNotFoundError:
            self._file = self._turn.enter_context(atomic_path(self.path)).open("wb+")


def _map(file: BinaryIO, size: int) -> np.ndarray:
    return np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) if size else b"", dtype=np.uint8)


def mapped_recordings(recordings: Iterable[Recording], folder: Path | ScratchFile) -> list[Recording]:
    """The same recordings with their samples memory-mapped; only one is in memory at a time."""
    scratch, hollow, places = folder if isinstance(folder, ScratchFile) else ScratchFile(folder), [], []
    for recording in recordings:
        streams, offsets = dict(recording.streams), {}
        for name, stream in streams.items():
            if isinstance(samples := stream.samples, np.ndarray):
                scratch.append(np.zeros(-scratch.size % 8, dtype=np.uint8))  # keeps every array aligned
                offsets[name] = scratch.append(samples)
                streams[name] = replace(stream, samples=np.broadcast_to(samples.dtype.type(0), samples.shape))
        hollow.append(replace(recording, streams=streams))
        places.append(offsets)

    content, filled = scratch.mapped(), []
    for recording, offsets in zip(hollow, places, strict=True):
        streams = dict(recording.streams)
        for name, offset in offsets.items():
            like = streams[name].samples
            streams[name] = replace(streams[name], samples=np.ndarray(like.shape, like.dtype, content, offset))
        filled.append(replace(recording, streams=streams))
    return filled
