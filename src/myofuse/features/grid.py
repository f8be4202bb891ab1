"""Images and echoes as coarse, smooth maps."""

from typing import Annotated

import numpy as np

from myofuse.core.checks import Count
from myofuse.core.errors import MyofuseError
from myofuse.features.base import STAGES, Signal, Stage
from myofuse.features.local_means import LocalMeans
from myofuse.features.optical_flow import OpticalFlow

Cells = Annotated[tuple[Count | None, Count | None], "[rows, columns], each a positive count or null"]


@STAGES.register("grid")
class Grid(Stage):
    """Local means on a grid of `cells`, [rows, columns]: (time, height, width) -> (time, rows, columns).

    The means overlap, so the map changes smoothly as tissue or the probe moves. An axis given as `None`, or no longer
    than asked for, is kept as it is. With `flow`, they are of the three maps of `OpticalFlow`, brightness and its
    velocity: (time, 3, rows, columns).
    """

    def __init__(self, signal: Signal, *, cells: Cells, flow: bool = False) -> None:
        if len(signal.shape) != 2:
            raise MyofuseError(f"grid needs grey images, or transducers x depth, not samples of shape {signal.shape}.")
        self._flow = OpticalFlow(signal, cells) if flow else None
        self._means = LocalMeans(self._flow.shape if self._flow else signal.shape, cells)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        # A frame at a time, which stays in the processor's cache and rounds alike however the chunks are cut.
        return np.stack([self._means(self._flow(frame) if self._flow else frame) for frame in chunk])

    def reset(self) -> None:
        if self._flow:
            self._flow.reset()

    def describe(self) -> dict[str, object]:
        resize = {"equals": "torch.nn.functional.interpolate(mode='bilinear', antialias=True)"}
        return {**resize, "of": self._flow.describe()} if self._flow else {**resize}
