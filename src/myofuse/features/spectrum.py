"""The cascade's sEMG input."""

import torch
from einops import rearrange
from torch import Tensor

from myofuse.features.base import FEATURES, Signal, WindowFeatures


@FEATURES.register("envelope_spectrum")
class EnvelopeSpectrum(WindowFeatures):
    """(batch, channels, length) -> (batch, bins, channels): Fourier magnitudes, all of them by default.

    With `log`, each is taken as log(magnitude + floor * the window's mean level over channels). The floor follows
    the signal's unit, and keeps the near-empty bins of a smooth envelope from turning rounding into features.
    """

    basis: Tensor

    def __init__(
        self, signal: Signal, length: int, *, bins: int | None = None, log: bool = False, floor: float = 0.05
    ) -> None:
        super().__init__()
        self.bins = min(bins or length, length)
        self.log, self.floor = log, floor
        # A real matrix rather than an FFT: as fast at these sizes, and it exports to ONNX.
        phase = 2 * torch.pi / length * torch.outer(torch.arange(length), torch.arange(self.bins)).double()
        self.register_buffer("basis", torch.cat([phase.cos(), phase.sin()], dim=1).float(), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        level = windows.mean(-1, keepdim=True)
        # The level is far larger than the rest; in float32 its leakage would swamp the high bins.
        power = ((windows - level) @ self.basis).square()
        higher = (power[..., 1 : self.bins] + power[..., self.bins + 1 :]).sqrt()
        first = level.abs() * windows.shape[-1]
        magnitude = torch.cat([first, higher], dim=-1)
        if self.log:
            magnitude = (magnitude + self.floor * first.mean(1, keepdim=True)).clamp(min=1e-12).log()
        return rearrange(magnitude, "batch channels bins -> batch bins channels")
