"""Limits on what a file may declare, checked before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

from myofuse.core.errors import MyofuseError

MAX_BYTES = 16 << 30  # an hour of 256 channels at 2 kHz in doubles
MAX_EXPANSION = 200  # signals compress about tenfold at most
EXPANSION_ALLOWANCE_BYTES = 256 << 20  # so that a small file may hold a mostly empty array
MAX_DEPTH = 32
MAX_ITEMS = 200_000
MAX_ARRAYS = 1_000
MAX_CHANNELS = 16_384
MAX_FRAMES = 10_000_000  # two days at 60 frames a second
MAX_FRAME_PIXELS = 8192 * 8192
MAX_SIDECAR_BYTES = 1 << 20


def check_size(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is too large in itself, or far larger than the file that claims to hold it."""
    size = math.prod(int(length) for length in shape) * itemsize
    if any(length < 0 for length in shape):
        raise MyofuseError(f"{path}: declares an array of shape {tuple(shape)}, so it is damaged. Export it again.")
    if size > EXPANSION_ALLOWANCE_BYTES and size > byte_limit(path):
        raise MyofuseError(
            f"{path}: declares {size / 2**30:,.1f} GiB of data, over the limit ({MAX_BYTES >> 30} GiB, and "
            f"{MAX_EXPANSION} times the size on disk). If it is not damaged, split it or save it uncompressed."
        )


def byte_limit(path: Path) -> int:
    return min(MAX_BYTES, EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION * Path(path).stat().st_size)


def check_frames(path: Path, count: int, height: int, width: int) -> None:
    if count > MAX_FRAMES:
        raise MyofuseError(f"{path}: is over the limit of {MAX_FRAMES:,} frames. If it is not damaged, split it.")
    if not 0 < height * width <= MAX_FRAME_PIXELS:
        raise MyofuseError(
            f"{path}: declares frames of {width} x {height}; the limit is {MAX_FRAME_PIXELS:,} pixels. "
            "If it is not damaged, scale it down."
        )


class Budget:
    """The running total of one file, so that many small arrays or links cannot add up to more than the limits."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._bytes = self._items = 0

    def spend(self, shape: Sequence[int], itemsize: int) -> None:
        check_size(self.path, shape, itemsize)
        self._bytes += math.prod(int(length) for length in shape) * itemsize
        check_size(self.path, [self._bytes], 1)

    def enter(self, depth: int, items: int = 1) -> None:
        self._items += items
        if depth > MAX_DEPTH or self._items > MAX_ITEMS:
            raise MyofuseError(
                f"{self.path}: is over the limit of {MAX_DEPTH} levels of nesting and {MAX_ITEMS:,} items. "
                "Save the signals alone, as plain arrays."
            )
