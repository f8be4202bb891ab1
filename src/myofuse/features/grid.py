"""Images and echoes as coarse, smooth maps."""

from typing import Annotated

import numpy as np

from myofuse.errors import MyofuseError
from myofuse.features.base import STAGES, Signal, Stage
from myofuse.settings.checks import Count

Cells = Annotated[tuple[Count | None, Count | None], "[rows, columns], each a positive count or null"]


@STAGES.register("grid")
class Grid(Stage):
    """Local means on a grid of `cells`, [rows, columns]: (time, ..., height, width) -> (time, ..., rows, columns).

    Each mean has triangular weights that reach the centres of its neighbours, so the map changes smoothly as tissue
    or the probe moves. An axis given as `None`, or no longer than asked for, is kept as it is.
    """

    def __init__(self, signal: Signal, *, cells: Cells) -> None:
        if len(signal.shape) < 2:
            raise MyofuseError(f"grid needs grey images, or transducers x depth, not samples of shape {signal.shape}.")
        self._rows, self._columns = (
            _triangles(min(count or size, size), size) for count, size in zip(cells, signal.shape[-2:], strict=True)
        )

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        # A frame at a time, which stays in the processor's cache and rounds alike however the chunks are cut.
        return np.stack([self._rows @ (frame.astype(np.float32, order="C") @ self._columns.T) for frame in chunk])

    def describe(self) -> dict[str, object]:
        return {"equals": "torch.nn.functional.interpolate(mode='bilinear', antialias=True)"}


def _triangles(count: int, size: int) -> np.ndarray:
    """(count, size) weights, each row adding up to one."""
    places = (np.arange(size) + 0.5) * count / size - 0.5
    weights = np.maximum(0, 1 - np.abs(places - np.arange(count)[:, None]))
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
