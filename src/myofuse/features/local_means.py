"""Shrinking images without aliasing."""

from collections.abc import Sequence

import numpy as np


class LocalMeans:
    """(..., height, width) of `size` -> float32 (..., rows, columns) of `cells`.

    Each mean has triangular weights that reach the centres of its neighbours. An axis given as `None`, or no longer
    than asked for, is kept as it is.
    """

    def __init__(self, size: Sequence[int], cells: Sequence[int | None]) -> None:
        self._rows, self._columns = (
            _triangles(min(count or pixels, pixels), pixels) for count, pixels in zip(cells, size, strict=True)
        )

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        return self._rows @ (frame.astype(np.float32, order="C") @ self._columns.T)


def _triangles(count: int, size: int) -> np.ndarray:
    """(count, size) weights, each row adding up to one."""
    places = (np.arange(size) + 0.5) * count / size - 0.5
    weights = np.maximum(0, 1 - np.abs(places - np.arange(count)[:, None]))
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
