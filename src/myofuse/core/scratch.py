"""Going through long arrays a piece at a time, and keeping them out of memory meanwhile."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_LONG_BYTES = 16 << 20
_PIECE_PIXELS, _PIECE_VALUES = 1 << 23, 1 << 19
_uses_disk = ContextVar("uses_disk", default=False)


class _Scratch(mmap.mmap):
    """A nameless file. Its pages can be given up at any time, and come back when they are used."""


@contextmanager
def long_arrays_on_disk() -> Iterator[None]:
    """Within this block `allocate` maps temporary files, where the system has the means and the room."""
    token = _uses_disk.set(hasattr(os, "posix_fallocate"))
    try:
        yield
    finally:
        _uses_disk.reset(token)


def allocate(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Like `np.empty`."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) >= _LONG_BYTES and _uses_disk.get():
        with suppress(OSError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a disk that filled up later would crash the process
            return np.ndarray(shape, dtype, _Scratch(file.fileno(), size))
    return np.empty(shape, dtype)


def release(array: Any) -> None:
    """If it is a view of a temporary file, take all of that out of the process's memory."""
    if (scratch := _scratch_of(array)) is not None:
        scratch.madvise(mmap.MADV_DONTNEED)


def pieces_of(array: Any) -> Iterator[np.ndarray]:
    """Consecutive rows, few enough to work on, each piece released when the next is asked for."""
    values = math.prod(array.shape[1:])
    if _scratch_of(array) is not None:  # what lies between the rows is brought in with them
        values = max(values, abs(array.strides[0]) // array.itemsize)
    rows = max(1, (_PIECE_PIXELS if array.dtype == np.uint8 else _PIECE_VALUES) // max(1, values))
    for first in range(0, len(array), rows):
        yield array[first : first + rows]
        release(array)


def in_memory(array: np.ndarray) -> np.ndarray:
    """A contiguous copy of a small part of a long array, such as a column."""
    return array.copy() if _scratch_of(array) is None else _copy(array, np.empty(array.shape, array.dtype))


def contiguous(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Like `np.ascontiguousarray`, but what is on disk stays there."""
    if _scratch_of(array) is None or (array.flags.c_contiguous and array.dtype == dtype):
        return np.ascontiguousarray(array, dtype)
    return _copy(array, allocate(array.shape, dtype))


def _copy(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    first = 0
    for piece in pieces_of(source):
        target[first : first + len(piece)] = piece
        first += len(piece)
        release(target)
    return target


def _scratch_of(array: Any) -> _Scratch | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, _Scratch) else None
