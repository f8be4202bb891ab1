"""sEMG channels that are sums and differences of others."""

import numpy as np

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.features.base import STAGES, Signal, Stage

# Of four monopolar electrodes at the corners of an ultrasound probe.
DERIVATIONS = {
    "M1": (1, 0, 0, 0),
    "M2": (0, 1, 0, 0),
    "M3": (0, 0, 1, 0),
    "M4": (0, 0, 0, 1),
    "MA": (0.25, 0.25, 0.25, 0.25),
    "B1": (1, 0, 0, -1),
    "B2": (0, 1, -1, 0),
}


@STAGES.register("derivation")
class Derivation(Stage):
    """(time, 4) -> (time, 1): one electrode, their average, or a bipolar pair. `None` keeps every channel as it is."""

    def __init__(self, signal: Signal, *, channel: str | None = None) -> None:
        self.weights = None
        if channel is None:
            return
        if channel not in DERIVATIONS:
            raise MyofuseError(f"There is no sEMG derivation '{channel}'. {name_choices(channel, DERIVATIONS)}")
        if signal.shape != (4,):
            raise MyofuseError(
                f"The derivation {channel} needs 4 monopolar channels, and the data have {signal.shape[0]}. "
                "Pick four with a `channels` stage before it, or set its channel to null."
            )
        self.weights = np.array(DERIVATIONS[channel], dtype=np.float64)[:, None]

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        return chunk if self.weights is None else chunk @ self.weights

    def describe(self) -> dict[str, object]:
        return {} if self.weights is None else {"weights": self.weights[:, 0].tolist()}


@STAGES.register("neighbours")
class Neighbours(Stage):
    """The channels, then each minus the one before it, around the ring.

    The power of a difference tells how alike two neighbours are, which each channel's own power does not.
    """

    def __init__(self, signal: Signal) -> None:
        count = signal.shape[0]
        self._pairs = count if count > 2 else count - 1

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        return np.hstack([chunk, (chunk - np.roll(chunk, 1, axis=1))[:, : self._pairs]])

    def describe(self) -> dict[str, object]:
        return {"appends": f"channel[i] - channel[i - 1] for i under {self._pairs}, where channel[-1] is the last"}
