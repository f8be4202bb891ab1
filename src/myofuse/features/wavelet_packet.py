"""Energy in the bands of a wavelet packet tree."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

_WAVELET = "db4"
_LEVELS = 3
_SILENCE = 1e-20  # far under any amplifier's noise, in volts squared too


@cache
def _analysis_matrix(length: int) -> np.ndarray:
    """(length, bands, coefficients), the bands in order of frequency."""
    import pywt

    tree = pywt.WaveletPacket(np.eye(length), _WAVELET, mode="periodization", maxlevel=_LEVELS)
    return np.stack([band.data for band in tree.get_level(_LEVELS, order="freq")], axis=1).astype(np.float32)


def packet_log_energies(windows: Tensor) -> Tensor:
    """(..., length) -> (..., 8): the log mean square of each band, from low to high."""
    matrix = torch.as_tensor(_analysis_matrix(int(windows.shape[-1])), dtype=windows.dtype, device=windows.device)
    return torch.tensordot(windows, matrix, dims=1).square().mean(-1).clamp(min=_SILENCE).log()
