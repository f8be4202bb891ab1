"""Window features that hand the samples on."""

from torch import Tensor

from myofuse.features.base import FEATURES, Signal, WindowFeatures


@FEATURES.register("raw")
class Raw(WindowFeatures):
    """(batch, *shape, length), unchanged."""

    def __init__(self, signal: Signal, length: int) -> None:
        super().__init__()

    def forward(self, windows: Tensor) -> Tensor:
        return windows


@FEATURES.register("latest")
class Latest(Raw):
    """(batch, *shape, length) -> (batch, *shape): the newest sample or frame."""

    def forward(self, windows: Tensor) -> Tensor:
        return windows[..., -1]
