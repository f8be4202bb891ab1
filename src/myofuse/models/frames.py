"""Feature frames as flat vectors, for the estimators that see one frame at a time."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.core.checks import Count
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.tasks import Task
from myofuse.models.base import Examples, Inputs, Problem

log = logging.getLogger(__name__)

Components = Annotated[Mapping[str, Count | None], "a whole number by modality, such as {amode: 30}"] | None

# The logit of a class that training never showed. It is finite so that losses and averages stay so.
UNSEEN_LOGIT = -1e30
NO_FRAMES = "There are no valid training windows to fit on. Check the data and the split."
_USUAL_MODALITIES = ("emg", "amode", "bmode", "ultrasound")
_MOST_SAMPLED_VALUES = 1 << 24
_MOST_FEATURES = 4096
_FOLDS = 4


def require_task(problem: Problem, task: Task, network: str) -> None:
    if problem.task != task:
        raise MyofuseError(f"The network '{network}' is for {task}, not {problem.task}. Choose another model.network.")


def is_input(problem: Problem, modality: str, setting: str) -> bool:
    """Whether a modality that a setting names is there. A recipe may provide for sensors that a run does without."""
    if modality not in problem.shapes and modality not in _USUAL_MODALITIES:
        if get_close_matches(modality, known := sorted({*_USUAL_MODALITIES, *problem.shapes})):
            raise MyofuseError(f"{setting} names no modality '{modality}'. {name_choices(modality, known)}")
        log.warning("%s names '%s', which is not among the network's inputs, and is left out.", setting, modality)
    return modality in problem.shapes


def most_sampled(most_frames: int, size: int) -> int:
    """Fewer, where so many frames of `size` values would take too much memory."""
    return min(int(most_frames), max(1, _MOST_SAMPLED_VALUES // size))


def squared_distances(vectors: Tensor, others: Tensor) -> Tensor:
    """(..., size) and (others, size) -> (..., others), as a mean over the features so that it suits any size."""
    lengths = vectors.square().sum(-1, keepdim=True) + torch.linalg.vector_norm(others, dim=-1).square()
    return lengths.sub_(vectors @ others.T, alpha=2).div_(others.shape[-1])


@dataclass(frozen=True)
class Sample:
    """Training frames held in memory."""

    vectors: np.ndarray  # (frames, features)
    targets: np.ndarray  # (frames,) class indices or (frames, outputs)
    segments: np.ndarray  # (frames,) which unbroken segment each came from

    @classmethod
    def draw(cls, segments: Iterable[tuple[Tensor, Tensor]], limit: int) -> "Sample":
        """At most `limit` evenly spaced frames, in one pass that holds little more than twice as many."""
        kept: list[list[np.ndarray]] = []
        seen, stride = 0, 1
        for segment, (vectors, targets) in enumerate(segments):
            positions = np.arange(seen, seen + len(vectors))
            seen += len(vectors)
            kept.append([positions, vectors.cpu().numpy(), targets.cpu().numpy(), np.full(len(vectors), segment)])
            thinned = len(kept) - 1
            while seen > 2 * limit * stride:
                stride, thinned = 2 * stride, 0
            kept[thinned:] = [[column[part[0] % stride == 0] for column in part] for part in kept[thinned:]]
        if not seen:
            raise MyofuseError(NO_FRAMES)
        _, *columns = (np.concatenate(column) for column in zip(*kept, strict=True))
        return cls(*columns).thinned(limit)

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: np.ndarray) -> "Sample":
        return Sample(self.vectors[rows], self.targets[rows], self.segments[rows])

    def tensors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors and the targets, on the same device."""
        return torch.from_numpy(self.vectors).to(like.device), torch.from_numpy(self.targets).to(like.device)

    def thinned(self, limit: int) -> "Sample":
        return self if len(self) <= limit else self[np.arange(limit) * len(self) // limit]

    def folds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Masks of frames to fit on and to score, for choosing hyperparameters.

        Neighbouring windows overlap, so whole segments are held out, or halves in time where there is only one.
        """
        classes = self.targets if self.targets.dtype.kind in "iu" else np.zeros(len(self), int)
        fold = np.zeros(len(self), int)
        for label in np.unique(classes):
            rows = np.flatnonzero(classes == label)
            ranks = np.unique(self.segments[rows], return_inverse=True)[1]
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
        self.axes[:count].copy_(torch.from_numpy(axes / scale))


class Frames(nn.Module):
    """Flattens each modality, reduces it to `pca[modality]` components if that is set, and joins them."""

    def __init__(self, problem: Problem, pca: Components = None) -> None:
        super().__init__()
        self.sizes = {modality: math.prod(shape) for modality, shape in problem.shapes.items()}
        self.pca = nn.ModuleDict()
        for modality, count in (pca or {}).items():
            if count and is_input(problem, modality, "pca"):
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

    def require_few_features(self, network: str) -> None:
        """For estimators whose memory grows with the square of `size`."""
        if self.size > _MOST_FEATURES:
            raise MyofuseError(
                f"{network} takes up to {_MOST_FEATURES} features, not {self.size}. Reduce them, as with "
                f"+model.network.pca.{max(self.sizes, key=self.sizes.__getitem__)}=30."
            )

    def fit(self, examples: Examples) -> None:
        for modality, pca in self.pca.items():
            assert isinstance(pca, PrincipalComponents)
            segments = (_usable(inputs[modality].flatten(1), targets) for inputs, targets in examples)
            pca.fit(Sample.draw(segments, max(len(pca.axes), _MOST_SAMPLED_VALUES // len(pca.mean))).vectors)

    def segments(self, examples: Examples) -> Iterator[tuple[Tensor, Tensor]]:
        """Each segment as float64 (time, size), with its targets."""
        for inputs, targets in examples:
            yield _usable(self({modality: frames[None] for modality, frames in inputs.items()})[0].double(), targets)

    def sample(self, examples: Examples, most_frames: int) -> Sample:
        return Sample.draw(self.segments(examples), most_sampled(most_frames, self.size))


def _usable(vectors: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Without the frames that lack a sensor or have every target masked."""
    usable = vectors.isfinite().all(-1)
    if targets.ndim == 2:
        usable &= targets.isfinite().any(-1)
    return vectors[usable], targets[usable]
