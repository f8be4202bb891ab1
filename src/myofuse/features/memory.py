"""Seconds of causal context in a few numbers a channel."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from torch import Tensor

from myofuse.core.checks import Fraction, Positive
from myofuse.core.compiling import compiled
from myofuse.features.base import FEATURES, STAGES, Signal, Stage, WindowFeatures

# Until then every average is the plain mean so far. One that climbed from zero, or from a single sample of raw sEMG,
# would tell a network how long the recording has run, and in a timed protocol that gives the movement away.
_START_S = 0.03
Times = Annotated[
    list[Positive | tuple[Positive, Positive]], Field(min_length=1), "seconds, each one or [rising, falling]"
]


def starting_samples(rate_hz: float) -> int:
    return max(1, round(_START_S * rate_hz))


@STAGES.register("averages")
class Averages(Stage):
    """Exponential averages of every value: (time, *shape) -> (time, len(times_s), *shape).

    An entry of `times_s` is a time constant, or [rising, falling] for an average that holds peaks or troughs.
    """

    def __init__(self, signal: Signal, *, times_s: Times) -> None:
        pairs = [each if isinstance(each, tuple) else (each, each) for each in times_s]
        self._weights = -np.expm1(-1 / (signal.rate_hz * np.array(pairs, dtype=np.float64)))
        self._starting = starting_samples(signal.rate_hz)
        self._state = np.zeros((len(pairs), math.prod(signal.shape)))
        self._seen = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        # One type and memory layout, so that the kernel is compiled once.
        values = np.require(chunk.reshape(len(chunk), -1), np.float32, ["C", "W"])
        averages = _follow(values, self._weights, self._state, self._seen, self._starting)
        self._seen += len(chunk)
        return averages.reshape(len(chunk), len(self._weights), *chunk.shape[1:])

    def reset(self) -> None:
        self._state.fill(0)
        self._seen = 0

    def describe(self) -> dict[str, object]:
        return {
            "update": "average += (rising if sample > average else falling) * (sample - average)",
            "start": "for samples n = 1 to starting_samples, both weights are 1 / n",
            "starting_samples": self._starting,
            "rising": self._weights[:, 0].tolist(),
            "falling": self._weights[:, 1].tolist(),
        }


@compiled
def _follow(values: np.ndarray, weights: np.ndarray, state: np.ndarray, seen: int, starting: int) -> np.ndarray:
    """(time, values) -> (time, averages, values), carrying on from `state` and leaving the last row in it."""
    averages = np.empty((len(values), len(state), values.shape[1]), np.float32)
    for time in range(len(values)):
        for index in range(len(state)):
            rising, falling = weights[index, 0], weights[index, 1]
            if seen + time < starting:
                rising = falling = 1 / (seen + time + 1)
            for column in range(values.shape[1]):
                step = values[time, column] - state[index, column]
                state[index, column] += step * (rising if step > 0 else falling)
                averages[time, index, column] = state[index, column]
    return averages


@FEATURES.register("root")
class Root(WindowFeatures):
    """(batch, *shape, length) -> (batch, *shape): the newest magnitudes to the given `power`.

    It compresses as a logarithm does, but needs no floor, and so no knowledge of the signal's unit.
    """

    def __init__(self, signal: Signal, length: int, *, power: Fraction = 0.25) -> None:
        super().__init__()
        self.power = power

    def forward(self, windows: Tensor) -> Tensor:
        return windows[..., -1].abs().pow(self.power)
