"""Feature frames as flat vectors, for the estimators that see one frame at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.errors import MyofuseError, name_choices
from myofuse.models.base import Examples, Inputs, Problem, Task

_MODALITIES = ("emg", "amode", "bmode", "ultrasound")
_MOST_PCA_VALUES = 1 << 25
_FOLDS = 4


def require_task(problem: Problem, task: Task, network: str) -> None:
    if problem.task != task:
        raise MyofuseError(f"The network '{network}' is for {task}, not {problem.task}. Choose another model.network.")


@dataclass(frozen=True)
class Sample:
    """Training frames held in memory."""

    vectors: np.ndarray  # (frames, features)
    targets: np.ndarray  # (frames,) class indices or (frames, outputs)
    stretches: np.ndarray  # (frames,) which unbroken stretch each came from

    @classmethod
    def draw(cls, stretches: Iterable[tuple[Tensor, Tensor]], limit: int) -> "Sample":
        """At most `limit` evenly spaced frames, in one pass that holds little more than twice as many."""
        kept: list[list[np.ndarray]] = []
        seen, stride = 0, 1
        for stretch, (vectors, targets) in enumerate(stretches):
            positions = np.arange(seen, seen + len(vectors))
            seen += len(vectors)
            kept.append([positions, vectors.cpu().numpy(), targets.cpu().numpy(), np.full(len(vectors), stretch)])
            thinned = len(kept) - 1
            while seen > 2 * limit * stride:
                stride, thinned = 2 * stride, 0
            kept[thinned:] = [[column[part[0] % stride == 0] for column in part] for part in kept[thinned:]]
        if not seen:
            raise MyofuseError("There are no valid training windows to fit on. Check the data and the split.")
        _, *columns = (np.concatenate(column) for column in zip(*kept, strict=True))
        return cls(*columns).thinned(limit)

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: np.ndarray) -> "Sample":
        return Sample(self.vectors[rows], self.targets[rows], self.stretches[rows])

    def thinned(self, limit: int) -> "Sample":
        return self if len(self) <= limit else self[np.arange(limit) * len(self) // limit]

    def folds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Masks of frames to fit on and to score, for choosing hyperparameters.

        Neighbouring windows overlap, so whole stretches are held out, or halves in time where there is only one.
        """
        classes = self.targets if self.targets.dtype.kind in "iu" else np.zeros(len(self), int)
        fold = np.zeros(len(self), int)
        for label in np.unique(classes):
            rows = np.flatnonzero(classes == label)
            ranks = np.unique(self.stretches[rows], return_inverse=True)[1]
            fold[rows] = ranks % _FOLDS if ranks.any() else 2 * np.arange(len(rows)) // len(rows)
        for held_out in np.unique(fold):
            if (fold != held_out).any():
                yield fold != held_out, fold == held_out


class PrincipalComponents(nn.Module):
    """PCA, scaled to a mean variance of one so that its scores weigh as much as standardised features."""

    mean: Tensor
    axes: Tensor

    def __init__(self, features: int, components: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("axes", torch.eye(components, features))

    def forward(self, vectors: Tensor) -> Tensor:
        return nn.functional.linear(vectors - self.mean, self.axes)

    def fit(self, vectors: np.ndarray) -> None:
        from sklearn.utils.extmath import randomized_svd

        mean = vectors.mean(0, dtype=np.float64).astype(np.float32)
        count = min(len(self.axes), len(vectors))
        _, spreads, axes = randomized_svd(vectors - mean, count, n_oversamples=30, n_iter=5, random_state=0)
        axes[spreads <= 1e-5 * spreads[0]] = 0  # directions in which the data do not vary are rounding noise
        scale = math.sqrt(float(np.mean(spreads**2)) / len(vectors)) or 1.0
        self.mean.copy_(torch.from_numpy(mean))
        self.axes.zero_()
        self.axes[:count] = torch.from_numpy(axes / scale)


class Frames(nn.Module):
    """Flattens each modality, reduces it to `pca[modality]` components if that is set, and joins them."""

    def __init__(self, problem: Problem, pca: Mapping[str, int | None] | None = None) -> None:
        super().__init__()
        if not isinstance(pca, Mapping | None):
            raise MyofuseError(f"The network's pca gives a count by modality, such as {{amode: 30}}, not {pca}.")
        self.sizes = {modality: math.prod(shape) for modality, shape in problem.shapes.items()}
        self.pca = nn.ModuleDict()
        for modality, count in (pca or {}).items():
            if modality not in (known := {*_MODALITIES, *self.sizes}):
                raise MyofuseError(f"pca names no modality '{modality}'. {name_choices(modality, sorted(known))}")
            if count is not None and not (isinstance(count, int) and count > 0):
                raise MyofuseError(f"pca.{modality} must be a positive whole number or null, not {count}.")
            if count and modality in self.sizes:
                self.pca[modality] = PrincipalComponents(self.sizes[modality], min(count, self.sizes[modality]))
                self.sizes[modality] = min(count, self.sizes[modality])
        self.size = sum(self.sizes.values())

    def forward(self, inputs: Inputs) -> Tensor:
        """{modality: (batch, time, *features)} -> (batch, time, size)"""
        parts = []
        for modality in self.sizes:
            flat = inputs[modality].flatten(2)
            parts.append(self.pca[modality](flat) if modality in self.pca else flat)
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]

    def fit(self, examples: Examples) -> None:
        for modality, pca in self.pca.items():
            assert isinstance(pca, PrincipalComponents)
            stretches = ((inputs[modality].flatten(1), targets) for inputs, targets in examples)
            pca.fit(Sample.draw(stretches, max(len(pca.axes), _MOST_PCA_VALUES // len(pca.mean))).vectors)

    def stretches(self, examples: Examples) -> Iterator[tuple[Tensor, Tensor]]:
        """Each stretch as float64 (time, size), with its targets, less any frame that lacks a sensor."""
        for inputs, targets in examples:
            vectors = self({modality: frames[None] for modality, frames in inputs.items()})[0].double()
            whole = vectors.isfinite().all(-1)
            yield vectors[whole], targets[whole]
