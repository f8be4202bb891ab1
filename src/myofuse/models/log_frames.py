"""What the plain regressors share: frames with logarithms, and targets grouped by their masks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.core.errors import MyofuseError
from myofuse.models.base import Examples, Inputs, Problem
from myofuse.models.frames import Components, Frames, Sample, is_input

Modalities = Annotated[list[str] | None, "a list of modalities, such as [emg]"]

_FLOOR = 1e-3  # of a feature's training mean
_SAMPLED_VALUES = 1 << 20


class Logarithm(nn.Module):
    """The standardised logarithm of magnitudes. Its floor is fitted, so that it needs no knowledge of their unit."""

    floor: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        for name in ("floor", "mean", "deviation"):
            self.register_buffer(name, torch.ones(features, dtype=torch.float64))

    def forward(self, vectors: Tensor) -> Tensor:
        # In float64, so that a frame rounds alike alone and in a batch: a tree's answer jumps at a threshold.
        return ((vectors.double().maximum(self.floor).log() - self.mean) / self.deviation).float()

    def fit(self, vectors: Tensor) -> None:
        level = vectors.double().mean(0)
        self.floor.copy_(torch.where(level > 0, _FLOOR * level, 1.0))  # any will do for a dead channel
        deviation, mean = torch.std_mean(vectors.double().maximum(self.floor).log(), 0, correction=0)
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(deviation > 1e-5, deviation, 1.0))


@dataclass(frozen=True)
class _Mapped:
    """Examples with changed inputs, which can still be iterated many times."""

    examples: Examples
    change: Callable[[Inputs], Inputs]

    def __iter__(self) -> Iterator[tuple[Inputs, Tensor]]:
        return ((self.change(inputs), targets) for inputs, targets in self.examples)


class LogFrames(Frames):
    """`Frames` that first take the logarithm of the modalities in `log`, which must arrive unscaled."""

    def __init__(self, problem: Problem, log: Modalities = None, pca: Components = None) -> None:
        super().__init__(problem, pca)
        self._shapes = problem.shapes
        self.log = nn.ModuleDict()
        for modality in log or ():
            if is_input(problem, modality, "log"):
                self.log[modality] = Logarithm(math.prod(problem.shapes[modality]))

    def forward(self, inputs: Inputs) -> Tensor:
        return super().forward(self._logged(inputs))

    def fit(self, examples: Examples) -> None:
        for modality, logarithm in self.log.items():
            assert isinstance(logarithm, Logarithm)
            segments = (inputs[modality].flatten(1) for inputs, _ in examples)
            whole = (each[each.isfinite().all(-1)] for each in segments)
            sample = Sample.draw(((each, each[:, 0]) for each in whole), 1 + _SAMPLED_VALUES // len(logarithm.floor))
            if (sample.vectors < 0).any():
                raise MyofuseError(
                    f"log takes magnitudes, but some {modality} features are negative. "
                    f"Set model.inputs.{modality}.scaling=none, or take {modality} out of model.network.log."
                )
            logarithm.fit(torch.from_numpy(sample.vectors))
        super().fit(_Mapped(examples, self._logged))

    def _logged(self, inputs: Inputs) -> Inputs:
        logged = dict(inputs)
        for modality, logarithm in self.log.items():
            flat = inputs[modality].flatten(-len(self._shapes[modality]))
            logged[modality] = logarithm(flat).view_as(inputs[modality])
        return logged


def by_mask(sample: Sample, outputs: Sequence[str]) -> Iterator[tuple[list[int], Sample]]:
    """Targets that are masked alike, and so can be fitted together: their indices, and the frames that have them."""
    known, groups = np.isfinite(sample.targets), dict[bytes, list[int]]()
    for index, name in enumerate(outputs):
        if not known[:, index].any():
            raise MyofuseError(f"The target '{name}' is masked in all the training data. Leave it out.")
        groups.setdefault(known[:, index].tobytes(), []).append(index)
    for columns in groups.values():
        rows = sample[known[:, columns[0]]]
        yield columns, Sample(rows.vectors, rows.targets[:, columns].astype(float), rows.segments)
