"""The two kinds of processing in front of a network: sample-wise stages, then window features."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.core.registry import Registry


@dataclass(frozen=True)
class Signal:
    """What a stage or a feature is built for."""

    rate_hz: float
    shape: tuple[int, ...]  # of one sample: (channels,), (transducers, depth), (height, width)
    is_envelope: bool = False
    depth_rate_hz: float | None = None


class Stage(ABC):
    """A filter, built as `Stage(signal, **settings)`, that gives one row out for each row in.

    It keeps its own state, so any way of cutting a signal into chunks gives the same rows. It never sees NaN or an
    empty chunk: at a gap it is reset. A stage that is not `causal` gets each unbroken segment whole.
    """

    causal = True

    @abstractmethod
    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """(time, *shape) -> (time, *new shape), without changing `chunk`."""

    def reset(self) -> None:  # noqa: B027 (stages without state need not override it)
        """Forget the past."""

    def describe(self) -> dict[str, object]:
        """Coefficients that a program outside myofuse needs to repeat this stage."""
        return {}


class WindowFeatures(nn.Module):
    """A fixed transform, built as `Features(signal, length, **settings)`, of windows of `length` samples.

    `forward` maps float32 (batch, *shape, length) to float32 (batch, *feature shape). It learns nothing.
    """

    def sliding(self, samples: np.ndarray, ends: np.ndarray, length: int) -> Tensor:
        """Features of the windows `samples[end - length : end]`; override it to share work between overlaps."""
        windows = np.lib.stride_tricks.sliding_window_view(samples, length, axis=0)[ends - length]
        return self(torch.from_numpy(np.ascontiguousarray(windows, dtype=np.float32)))


STAGES: Registry[Stage] = Registry("stage", "myofuse.features")
FEATURES: Registry[WindowFeatures] = Registry("feature set", "myofuse.features")
