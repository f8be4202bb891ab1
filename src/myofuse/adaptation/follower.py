"""What follows one modality of a decoder."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from myofuse.core.electrodes import Electrodes
from myofuse.core.recording import Stream
from myofuse.inference.adapters import Belief, Segments
from myofuse.inference.frontend import Frontend
from myofuse.inference.pipeline import Pipeline

# Followers learn once a beat. It is counted in ticks, so it does not depend on how the samples were cut into pushes.
BEAT_S = 0.25


def stored(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """As a baseline keeps them."""
    return {name: torch.from_numpy(values.astype(np.float32, order="C")) for name, values in arrays.items()}


class Follower:
    """Changes the weights of `decoder`, a stream's own copy, so that it stays an ordinary decoder throughout.

    `baseline` is what `remember` kept of the training data. Time and memory must not grow with the stream.
    """

    frames_a_stretch: int | None = None  # the most features that `remember` gets, evenly spaced, beside all labels
    knows_the_unit = True  # of the samples, so that a channel can be judged by the levels in training

    def __init__(
        self, decoder: Pipeline, modality: str, baseline: Mapping[str, Tensor], electrodes: Electrodes
    ) -> None:
        self.decoder, self.modality, self.electrodes = decoder, modality, electrodes

    @classmethod
    def suits(cls, decoder: Pipeline, modality: str) -> bool:
        raise NotImplementedError

    @classmethod
    def remember(cls, frontend: Frontend, streams: Sequence[Stream], stretches: Segments) -> dict[str, Tensor]:
        """What following will need of the training data. It is stored in the checkpoint, so it must be small."""
        raise NotImplementedError

    @property
    def belief(self) -> Belief:
        raise NotImplementedError

    def correct(self, chunk: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Raw samples on their way to the stages. They may hold NaN, and run ahead of the frames."""
        return chunk

    def leave_out(self, bad: np.ndarray) -> None:
        """From the next frame on, do without the sEMG channels flagged here, and use all others."""

    def observe(self, features: Tensor) -> None:
        """Learn from the unscaled features of one beat's frames, all of them sound. They have been decoded already."""

    @property
    def busy(self) -> bool:
        """Whether `observe` has left work that would have made one push too slow."""
        return False

    def work(self) -> None:
        """Do a share of that. It is called between beats, once a tick, while the follower is `busy`."""

    def interrupt(self) -> None:
        """The next beat does not follow on from the last: there was a gap or an artefact."""

    def finish(self, snapshot: Pipeline) -> None:
        """Give a copy of `decoder` whatever `correct` does, and a baseline from which it can follow in its turn."""
