"""The raw signal in the layout of a wavelet map."""

from torch import Tensor

from myofuse.features.base import FEATURES, Signal, WindowFeatures


@FEATURES.register("raw_map")
class RawMap(WindowFeatures):
    """(batch, channels, length) -> (batch, channels, 1, length), so that a network for maps can take it."""

    def __init__(self, signal: Signal, length: int) -> None:
        super().__init__()

    def forward(self, windows: Tensor) -> Tensor:
        return windows.unsqueeze(-2)
