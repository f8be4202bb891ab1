"""What video, image sequences and DICOM share: grey frames that stay on disk until sliced."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.io.failures import parsing
from myofuse.io.limits import check_frames

_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601


class LazyFrames(ABC):
    """The `LazySamples` of uint8 frames, (time, height, width)."""

    dtype = np.dtype(np.uint8)
    kind: str

    def __init__(self, path: Path, count: int, height: int, width: int) -> None:
        check_frames(path, count, height, width)
        self.path = path.absolute()
        self.shape: tuple[int, ...] = (count, height, width)

    @abstractmethod
    def _decode(self, rows: range) -> Iterator[np.ndarray]:
        """The frames at these rows, which rise."""

    def _files(self) -> Sequence[Path]:
        return [self.path]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | int, /) -> np.ndarray:
        if not isinstance(rows, slice):
            row = range(len(self))[rows]
            return self[row : row + 1][0]
        wanted = range(len(self))[rows]
        frames = np.empty((len(wanted), *self.shape[1:]), np.uint8)
        if not wanted:
            return frames
        rising = slice(None, None, 1 if wanted.step > 0 else -1)
        with parsing(self.path, self.kind):
            for out, frame in zip(frames[rising], self._decode(wanted[rising]), strict=True):
                if frame.shape != out.shape:
                    raise MyofuseError(f"{self.path}: its frames differ in size. Export them at one size.")
                out[:] = frame
        return frames

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def content_hash(self) -> str:
        return self._hash

    @cached_property
    def _hash(self) -> str:
        digest = hashlib.sha256()
        for path in self._files():
            with parsing(path, self.kind), path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()


def grey_of(colour: np.ndarray) -> np.ndarray:
    """uint8 (..., RGB or RGBA) -> (...)."""
    return np.rint(colour[..., :3] @ _LUMA_WEIGHTS).astype(np.uint8)
