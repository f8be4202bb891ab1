"""Sample-wise stages for sEMG."""

from collections.abc import Sequence

import numpy as np

from myofuse.errors import MyofuseError
from myofuse.features.base import STAGES, Signal, Stage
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
        order: int = 4,
        zero_phase: bool = False,
    ) -> None:
        from scipy.signal import butter, sosfilt_zi, sosfiltfilt

        nyquist_hz = signal.rate_hz / 2
        self.sections: np.ndarray | None = None
        self._state: np.ndarray | None = None
        self._forward_and_back = sosfiltfilt
        if high_hz and high_hz >= nyquist_hz:
            high_hz = None
        if signal.is_envelope or not (low_hz or high_hz):
            return
        if low_hz and not 0 < low_hz < (high_hz or nyquist_hz):
            raise MyofuseError(
                f"A filter from {low_hz} Hz passes nothing of a signal sampled at {signal.rate_hz:g} Hz. "
                "Check the rate, or lower the edge (data.highpass_hz)."
            )
        kind = "bandpass" if low_hz and high_hz else "highpass" if low_hz else "lowpass"
        edges = [low_hz, high_hz] if kind == "bandpass" else low_hz or high_hz
        self.sections = butter(order, edges, kind, fs=signal.rate_hz, output="sos")
        self._unit_state = sosfilt_zi(self.sections)
        self.causal = not zero_phase

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if self.sections is None:
            return chunk
        if not self.causal:
            padding = min(len(chunk) - 1, 3 * (2 * len(self.sections) + 1))
            return self._forward_and_back(self.sections, chunk, axis=0, padlen=padding)
        # One memory layout, so that the kernel is compiled once.
        samples = np.require(chunk.reshape(len(chunk), -1), np.float64, ["C", "W"])
        if self._state is None:
            # Start as if the first sample had always been there, so that an offset causes no transient.
            self._state = np.multiply.outer(self._unit_state, samples[0])
        return filter_sections(self.sections, samples, self._state).reshape(chunk.shape)

    def reset(self) -> None:
        self._state = None

    def describe(self) -> dict[str, object]:
        return {"sections": [] if self.sections is None else self.sections.tolist()}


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
