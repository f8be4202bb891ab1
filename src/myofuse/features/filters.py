"""Sample-wise stages for sEMG."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from myofuse.core.checks import Whole
from myofuse.core.compiling import worth_compiling
from myofuse.core.errors import MyofuseError
from myofuse.features.base import STAGES, Signal, Stage
from myofuse.features.butterworth import design, settled_state
from myofuse.features.compiled import filter_sections


@STAGES.register("channels")
class Channels(Stage):
    """Keeps some channels, counted from 0; `None` keeps all."""

    def __init__(self, signal: Signal, *, keep: Sequence[int] | None = None) -> None:
        count = signal.shape[0]
        if keep is not None and not (keep and set(keep) <= set(range(count))):
            raise MyofuseError(f"keep={keep} does not fit {count} channels. List indices from 0 to {count - 1}.")
        self.keep = None if keep is None else list(keep)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        return chunk if self.keep is None else chunk[:, self.keep]


@STAGES.register("butterworth")
class Butterworth(Stage):
    """A high-, low- or band-pass. An upper edge at or above Nyquist is dropped, and an envelope passes unchanged."""

    def __init__(
        self,
        signal: Signal,
        *,
        low_hz: float | None = None,
        high_hz: float | None = None,
        order: Whole = 4,
        zero_phase: bool = False,
    ) -> None:
        nyquist_hz = signal.rate_hz / 2
        self.sections: np.ndarray | None = None
        self._state: np.ndarray | None = None
        if high_hz and high_hz >= nyquist_hz:
            high_hz = None
        if signal.is_envelope or not (low_hz or high_hz) or not order:
            return
        if not 0 <= (low_hz or 0) < (high_hz or nyquist_hz):
            raise MyofuseError(
                f"A filter from {low_hz or 0} Hz passes nothing of a signal sampled at {signal.rate_hz:g} Hz. "
                "Check the rate, or lower the edge (data.highpass_hz)."
            )
        self.sections, self._unit_state = (each.copy() for each in _designed(order, low_hz, high_hz, signal.rate_hz))
        self.causal = not zero_phase

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if self.sections is None:
            return chunk
        if not self.causal:
            from scipy.signal import sosfiltfilt

            padding = min(len(chunk) - 1, 3 * (2 * len(self.sections) + 1))
            return sosfiltfilt(self.sections, chunk, axis=0, padlen=padding)
        filtered = chunk.astype(np.float64, order="C")
        rows = filtered.reshape(len(chunk), -1)
        if self._state is None:
            # Start as if the first sample had always been there, so that an offset causes no transient.
            self._state = np.multiply.outer(self._unit_state, rows[0])
        (filter_sections if worth_compiling(len(rows)) else _filter_rows)(self.sections, rows, self._state)
        return filtered

    def reset(self) -> None:
        self._state = None

    def describe(self) -> dict[str, object]:
        return {"sections": [] if self.sections is None else self.sections.tolist()}


@lru_cache(maxsize=64)  # each recording gets stages of its own
def _designed(order: int, low_hz: float | None, high_hz: float | None, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    return (sections := design(order, low_hz, high_hz, rate_hz)), settled_state(sections)


def _filter_rows(sections: np.ndarray, samples: np.ndarray, state: np.ndarray) -> np.ndarray:
    """`filter_sections` to the last bit, without the compiler."""
    for (b0, b1, b2, _, a1, a2), own in zip(sections, state, strict=True):
        first, second = own
        for row, now, soon, later in zip(samples, b0 * samples, b1 * samples, b2 * samples, strict=True):
            np.add(now, first, out=row)
            first, second = soon - a1 * row + second, later - a2 * row
        own[:] = first, second
    return samples


@STAGES.register("envelope")
class Envelope(Stage):
    """Rectifies and low-passes; an envelope passes unchanged.

    The cascade's paper also removes the mean here. A recording's mean is not known live, and a constant only moves
    the spectrum's first bin, so that is left to the scaling by training statistics.
    """

    def __init__(
        self, signal: Signal, *, cutoff_hz: float | None = 6.0, order: int = 4, zero_phase: bool = False
    ) -> None:
        self._rectify = not signal.is_envelope
        self._lowpass = Butterworth(signal, high_hz=cutoff_hz, order=order, zero_phase=zero_phase)
        self.causal = self._lowpass.causal

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        return self._lowpass(np.abs(chunk)) if self._rectify else chunk

    def reset(self) -> None:
        self._lowpass.reset()

    def describe(self) -> dict[str, object]:
        return {"rectify": self._rectify, **self._lowpass.describe()}
