"""Arrays kept on disk and mapped into memory, so that a dataset's size is not bounded by RAM."""

import mmap
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from myofuse.errors import MyofuseError
from myofuse.recording import Recording


class Spool:
    """One nameless file that arrays are appended to. The system reclaims it however the process ends."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.size = 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed by `mapped`)
        except OSError as error:
            raise self._failure(error) from error

    def append(self, array: np.ndarray) -> int:
        """Store an array, and return the offset of its first byte."""
        offset = self.size
        try:
            self.size += self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from error
        return offset

    def mapped(self) -> np.ndarray:
        """Everything stored, as read-only bytes. This ends the appending."""
        with self._file:
            content = mmap.mmap(self._file.fileno(), self.size, access=mmap.ACCESS_READ) if self.size else b""
        return np.frombuffer(content, dtype=np.uint8)

    def _failure(self, error: OSError) -> MyofuseError:
        return MyofuseError(
            f"{self._folder}: scratch data could not be written ({error.strerror}). Free some space, or set cache.dir."
        )


def spool_recordings(recordings: Iterable[Recording], folder: Path) -> list[Recording]:
    """The same recordings with their samples memory-mapped; only one is in memory at a time."""
    spool, hollow, places = Spool(folder), [], []
    for recording in recordings:
        streams, offsets = dict(recording.streams), {}
        for name, stream in streams.items():
            if isinstance(samples := stream.samples, np.ndarray):
                spool.append(np.zeros(-spool.size % 8, dtype=np.uint8))  # keeps every array aligned
                offsets[name] = spool.append(samples)
                streams[name] = replace(stream, samples=np.broadcast_to(samples.dtype.type(0), samples.shape))
        hollow.append(replace(recording, streams=streams))
        places.append(offsets)

    content, filled = spool.mapped(), []
    for recording, offsets in zip(hollow, places, strict=True):
        streams = dict(recording.streams)
        for name, offset in offsets.items():
            like = streams[name].samples
            streams[name] = replace(streams[name], samples=np.ndarray(like.shape, like.dtype, content, offset))
        filled.append(replace(recording, streams=streams))
    return filled
