"""Window features that hand the samples on, or sum them up as suits any sensor."""

import torch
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


@FEATURES.register("raw_map")
class RawMap(Raw):
    """(batch, channels, length) -> (batch, channels, 1, length), so that a network for maps can take it."""

    def forward(self, windows: Tensor) -> Tensor:
        return windows.unsqueeze(-2)


@FEATURES.register("moments")
class Moments(Raw):
    """(batch, *shape, length) -> (batch, *shape, 2): the mean and the standard deviation.

    The first suits a slow signal, such as a force or a tilt, and the second a fast one, such as a vibration.
    """

    def forward(self, windows: Tensor) -> Tensor:
        # Without its offset, a constant window has a deviation of exactly zero instead of rounding noise.
        return torch.stack([windows.mean(-1), (windows - windows[..., :1]).std(-1, correction=0)], -1)
