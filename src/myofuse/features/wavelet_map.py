"""Time-frequency maps of each sEMG channel."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from myofuse.core.checks import Count
from myofuse.core.errors import MyofuseError
from myofuse.features.base import FEATURES, Signal, WindowFeatures
from myofuse.features.cwt import CWT, PRECISION, continuous_wavelet

_HIGHEST_SHARE_OF_RATE = 0.45
# The floor of log power follows the window, so it means the same in volts and in ADC counts.
_FLOOR_SHARE = 1e-6
_SILENCE = 1e-20
_BATCH_VALUES = 1 << 21


@FEATURES.register("wavelet_map")
class WaveletMap(WindowFeatures):
    """(batch, channels, length) -> (batch, channels, scales, time).

    `scales` lists the scales or counts them: 1 to N, or N centre frequencies log-spaced over `band_hz`, from high to
    low. With `time_bins`, the map is the log of the mean power in that many equal segments of the window.
    """

    pooling: Tensor | None

    def __init__(
        self,
        signal: Signal,
        length: int,
        *,
        wavelet: str = "gaus1",
        scales: Annotated[Count | Sequence[float], "a positive count or a list"] = 64,
        band_hz: Sequence[float] | None = None,
        time_bins: Count | None = None,
    ) -> None:
        super().__init__()
        if len(signal.shape) != 1:
            raise MyofuseError(f"wavelet_map needs (time, channels) samples, not {signal.shape} at each instant.")
        if band_hz is not None:
            scales = _scales_in_band(wavelet, scales, band_hz, signal.rate_hz)
        self.cwt = CWT(wavelet, range(1, scales + 1) if isinstance(scales, int) else scales, length)
        self.register_buffer("pooling", None if time_bins is None else _pooling(length, time_bins), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        if self.pooling is None:
            return self.cwt(windows)
        if torch.compiler.is_compiling() or not windows.is_cpu:
            power = self.cwt(windows).square() @ self.pooling
        else:
            # The full maps are far larger than the pooled ones; a few at a time stay in the cache.
            batches = windows.split(max(1, _BATCH_VALUES // (windows.shape[1:].numel() * len(self.cwt.scales))))
            power = torch.cat([self.cwt(batch).square() @ self.pooling for batch in batches])
        floor = (_FLOOR_SHARE * power.mean((1, 2, 3), keepdim=True)).clamp(min=_SILENCE)
        return (power + floor).log()


def _scales_in_band(
    wavelet: str, count: int | Sequence[float], band_hz: Sequence[float], rate_hz: float
) -> list[float]:
    import pywt

    if not isinstance(count, int):
        raise MyofuseError("With band_hz, wavelet_map's scales must be a count. Give a count, or set band_hz to null.")
    highest_hz = _HIGHEST_SHARE_OF_RATE * rate_hz
    if np.shape(band_hz) != (2,) or not 0 < band_hz[0] < min(band_hz[1], highest_hz):
        raise MyofuseError(
            f"wavelet_map's band_hz must be [low, high], with low above 0 and under both high and {highest_hz:g} Hz "
            f"for a signal at {rate_hz:g} Hz, not {band_hz}."
        )
    centres_hz = np.geomspace(min(band_hz[1], highest_hz), band_hz[0], count)
    scales = pywt.central_frequency(continuous_wavelet(wavelet), PRECISION) * rate_hz / centres_hz
    return scales.round(6).tolist()  # the filters jump with the scale, so its last digits must not vary by machine


def _pooling(length: int, bins: int) -> Tensor:
    """(length, bins) weights of a mean. A sample on a border is shared, so any number of bins fits any window."""
    borders = np.linspace(0, length, bins + 1)
    overlaps = np.diff(np.clip(borders - np.arange(length)[:, None], 0, 1))
    return torch.tensor(overlaps * bins / length, dtype=torch.float32)
