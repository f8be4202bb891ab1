"""What sensors beside the sEMG, such as an IMU or a force gauge, add to the logits of a `CovarianceNet`."""

import math

import torch
from torch import Tensor, nn

from myofuse.models.base import Inputs, Problem
from myofuse.models.frames import Frames
from myofuse.models.lda import discriminant

_MOST_FEATURES = 256  # of one sensor; of more, so many principal components are kept
_SHRINKAGE = 0.1
_MOST_EVIDENCE = 12.0  # in logits, since a discriminant grows ever surer far from its training data
_WEIGHTS = (0.0, *(2.0**power for power in range(-10, 3)))


def evidence(logits: Tensor) -> Tensor:
    return logits.log_softmax(-1).clamp(min=-_MOST_EVIDENCE)


class OtherSensors(nn.Module):
    """A linear discriminant for each modality. Their log probabilities add up, as for independent sensors."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        large = [name for name, shape in problem.shapes.items() if math.prod(shape) > _MOST_FEATURES]
        self.frames = Frames(problem, dict.fromkeys(large, _MOST_FEATURES))
        self.sizes = list(self.frames.sizes.values())
        self.head = nn.ModuleList(nn.Linear(size, len(problem.outputs)) for size in self.sizes)

    def forward(self, inputs: Inputs) -> Tensor:
        """{modality: (batch, time, *features)} -> (batch, time, classes)"""
        return evidence(self.logits(self.frames(inputs))).sum(0)

    def logits(self, vectors: Tensor) -> Tensor:
        """(..., size) of `frames` -> (sensors, ..., classes)"""
        return torch.stack([layer(own) for layer, own in zip(self.head, vectors.split(self.sizes, -1), strict=True)])

    def fit(self, vectors: Tensor, labels: Tensor, weights: list[float] | None = None) -> None:
        """On those `vectors` that are not NaN. Each sensor's logits are multiplied by its weight."""
        known = vectors.isfinite().all(1)
        parts = vectors[known].double().split(self.sizes, 1)
        for layer, own, weight in zip(self.head, parts, weights or [1.0] * len(parts), strict=True):
            assert isinstance(layer, nn.Linear)
            layer.weight.zero_()
            layer.bias.zero_()
            if len(own):
                sizes = layer.in_features, layer.out_features
                slopes, biases, _ = discriminant([(own, labels[known])], *sizes, _SHRINKAGE, own.device)
                layer.weight.add_(slopes, alpha=weight)
                layer.bias.add_(biases, alpha=weight)


def weigh(logits: Tensor, sensor_logits: Tensor, labels: Tensor, segments: Tensor) -> tuple[list[float], Tensor]:
    """Each sensor's weight, chosen in turn on held-out frames, and the `logits` with their evidence added.

    `logits` are (temperatures, frames, classes), and `sensor_logits` (sensors, frames, classes). The weight is the one
    that lowers the log loss most, less one standard error across the segments. A sensor that only seems to help by
    chance therefore gets none.
    """
    members = nn.functional.one_hot(segments.unique(return_inverse=True)[1]).float()

    def losses_by_segment(candidate: Tensor) -> Tensor:
        losses = -candidate.log_softmax(-1)[:, torch.arange(len(labels)), labels]
        return losses[losses.sum(1).argmin()] @ members / members.sum(0)

    weights = []
    for own in sensor_logits:
        losses = torch.stack([losses_by_segment(logits + evidence(weight * own)) for weight in _WEIGHTS])
        deviations, gains = torch.std_mean(losses[0] - losses, 1, correction=0)
        weights.append(_WEIGHTS[int((gains - deviations / math.sqrt(max(1, losses.shape[1] - 1))).argmax())])
        logits = logits + evidence(weights[-1] * own)
    return weights, logits
