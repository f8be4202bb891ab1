"""The continuous wavelet transform of PyWavelets, as banded matrix products."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.errors import MyofuseError, name_choices

# PyWavelets samples a wavelet at 2 ** precision points, and its default differs between versions.
PRECISION = 12
# The parameters that PyWavelets assumes for a bare family name.
FULL_NAMES = {"cmor": "cmor1.0-0.5", "shan": "shan0.5-1.0", "fbsp": "fbsp2-1.0-0.5"}
_NEGLIGIBLE_TAIL = 1e-7  # of a filter's summed magnitude: float32 rounds away as much
_TILE = 48
_SCALES_PER_BAND = 8


def continuous_wavelet(name: str) -> Any:
    import pywt

    try:
        with warnings.catch_warnings(action="error"):
            return pywt.ContinuousWavelet(FULL_NAMES.get(name, name))
    except (ValueError, TypeError, AttributeError, Warning) as error:
        choices = name_choices(name, pywt.wavelist(kind="continuous"))
        raise MyofuseError(f"There is no continuous wavelet '{name}'. {choices}") from error


def _filters(name: str, scales: Iterable[float], length: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each scale, the offsets and weights under which `coefficient[t] = sum(weights * x[t + offsets])`."""
    import pywt

    integral, grid = pywt.integrate_wavelet(continuous_wavelet(name), precision=PRECISION)
    filters = []
    for scale in scales:
        # The rounding of these positions is part of PyWavelets' result, so they are computed in its order.
        positions = (np.arange(scale * (grid[-1] - grid[0]) + 1) / (scale * (grid[1] - grid[0]))).astype(int)
        sampled = integral[positions[positions < len(integral)]].conj()
        if len(sampled) < 2:
            raise MyofuseError(f"Scale {scale:g} is too small for the wavelet '{name}'. Use larger scales.")
        weights = np.sqrt(scale) * np.diff(sampled, prepend=0, append=0)
        offsets = np.arange(len(weights)) - (len(sampled) + 1) // 2
        mass = np.abs(weights).cumsum() / np.abs(weights).sum()
        first, last = np.searchsorted(mass, [_NEGLIGIBLE_TAIL, 1 - _NEGLIGIBLE_TAIL])
        needed = (offsets >= offsets[first]) & (offsets <= offsets[last]) & (np.abs(offsets) < length)
        filters.append((offsets[needed], weights[needed]))
    return filters


class _Band(nn.Module):
    """Neighbouring scales. Their matrix is Toeplitz, so one tile of it serves every stretch of the window."""

    matrix: Tensor

    def __init__(self, filters: list[tuple[np.ndarray, np.ndarray]], tile: int) -> None:
        super().__init__()
        self.before = max(0, *(-int(offsets[0]) for offsets, _ in filters))
        self.after = max(0, *(int(offsets[-1]) for offsets, _ in filters))
        self.is_complex = np.iscomplexobj(filters[0][1])
        matrix = np.zeros((self.before + tile + self.after, 1 + self.is_complex, len(filters), tile), np.float32)
        times = np.arange(tile)[:, None]
        for scale, (offsets, weights) in enumerate(filters):
            for part, values in enumerate([weights.real, weights.imag][: 1 + self.is_complex]):
                matrix[self.before + times + offsets, part, scale, times] = values
        self.register_buffer("matrix", torch.from_numpy(matrix), persistent=False)

    def forward(self, rows: Tensor, start: int) -> Tensor:
        """(rows, length) -> (rows, scales, tile), for the tile that begins at `start`."""
        origin = start - self.before
        first, stop = max(origin, 0), min(origin + len(self.matrix), rows.shape[1])
        parts = torch.tensordot(rows[:, first:stop], self.matrix[first - origin : stop - origin], dims=1)
        return (parts[:, 0].square() + parts[:, 1].square()).sqrt() if self.is_complex else parts[:, 0]


class CWT(nn.Module):
    """`pywt.cwt` of windows: (..., length) -> (..., scales, length).

    Real wavelets keep their sign and complex ones give magnitude.
    """

    def __init__(self, wavelet: str, scales: Iterable[float], length: int) -> None:
        super().__init__()
        self.wavelet, self.scales, self.length = wavelet, [float(scale) for scale in scales], length
        if not self.scales or not all(0 < scale < np.inf for scale in self.scales):
            raise MyofuseError(f"A CWT needs one or more positive scales, not {self.scales}.")
        if length < 1:
            raise MyofuseError(f"A CWT needs a length of one sample or more, not {length}.")
        self.tile = -(-length // -(-length // _TILE))
        filters = _filters(wavelet, self.scales, length)
        firsts = range(0, len(filters), _SCALES_PER_BAND)
        self.bands = nn.ModuleList(_Band(filters[first : first + _SCALES_PER_BAND], self.tile) for first in firsts)

    def forward(self, windows: Tensor) -> Tensor:
        if windows.shape[-1] != self.length:
            raise MyofuseError(f"This CWT takes (..., {self.length}), with time last, not {tuple(windows.shape)}.")
        rows = windows.reshape(-1, self.length).float()
        starts = range(0, self.length, self.tile)
        maps = torch.cat([torch.cat([band(rows, start) for start in starts], -1) for band in self.bands], 1)
        return maps[..., : self.length].reshape(*windows.shape[:-1], len(self.scales), self.length)
