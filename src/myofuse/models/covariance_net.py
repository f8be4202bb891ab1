"""The network of `experiment=gesture`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.errors import MyofuseError
from myofuse.models.base import NETWORKS, Examples, Inputs, Network, Problem
from myofuse.models.frames import Frames, require_positive, require_task
from myofuse.models.tangent_space import TangentSpace

_MOST_FRAMES = 12_000


@NETWORKS.register("covariance_net")
class CovarianceNet(Network):
    """Band covariances, their tangent vectors, a discriminant metric, and a linear plus radial-basis read-out."""

    def __init__(self, problem: Problem, *, components: int = 16, centres: int = 1024, shrinkage: float = 0.5) -> None:
        super().__init__()
        require_task(problem, "classification", "covariance_net")
        require_positive(components=components, centres=centres, shrinkage=shrinkage)
        (self.modality, self.shape), *others = problem.shapes.items()
        if others or len(self.shape) != 3 or self.shape[1] != self.shape[2]:
            raise MyofuseError("covariance_net takes one input, with the features band_covariance. Use model=gesture.")
        self.shrinkage = shrinkage
        self.frames = Frames(problem)
        self.adapter = TangentSpace(*self.shape[:2], components)
        size = self.adapter.size
        self.metric = nn.Linear(size, size)
        self.centres = nn.Parameter(torch.zeros(centres, size))
        self.head = nn.Linear(size + centres, len(problem.outputs))

    def _closeness(self, points: Tensor) -> Tensor:
        squared = points.square().sum(-1, keepdim=True) + self.centres.square().sum(-1) - 2 * points @ self.centres.T
        return (-squared / points.shape[-1]).exp()

    def encode(self, inputs: Inputs) -> Tensor:
        covariances = inputs[self.modality]
        points = self.metric(self.adapter(covariances.flatten(0, 1)))
        return self.head(torch.cat([points, self._closeness(points)], -1)).unflatten(0, covariances.shape[:2])

    @torch.no_grad()
    def fit(self, examples: Examples) -> None:
        sample = self.frames.sample(examples, _MOST_FRAMES)
        covariances, labels = (
            torch.from_numpy(sample.vectors).float().unflatten(1, self.shape),
            torch.from_numpy(sample.targets).long(),
        )
        self.adapter.fit(covariances[:: math.ceil(len(sample) / 1000)])
        vectors = torch.cat([self.adapter(each) for each in covariances.split(256)]).double()
        size = vectors.shape[1]
        members = nn.functional.one_hot(labels, self.head.out_features).double()
        means = members.T @ vectors / members.sum(0).clamp(min=1)[:, None]
        within = (vectors - means[labels]).T.cov(correction=0).view(size, size) + 0.03 * means.T.cov(correction=0)
        within = (1 - self.shrinkage) * within + (self.shrinkage * within.diagonal().mean() + 1e-9) * torch.eye(size)
        weight = torch.linalg.inv(torch.linalg.cholesky(within))
        centre = vectors.mean(0)
        weight /= ((vectors - centre) @ weight.T).square().mean().sqrt() + 1e-9
        self.metric.weight.copy_(weight)
        self.metric.bias.copy_(-weight @ centre)
        points, means = self.metric(vectors.float()), self.metric(means.float())
        self.centres.copy_(points[np.linspace(0, len(points) - 1, len(self.centres)).astype(int)])
        closeness = self._closeness(points).double()
        system = closeness.T @ closeness + self._closeness(self.centres).double() + 1e-3 * torch.eye(len(self.centres))
        radial = torch.linalg.solve(system, closeness.T @ (members - members.mean(0)))
        self.head.weight.copy_(6 * torch.cat([means / size, radial.T], 1))
        self.head.bias.copy_(-3 * means.square().mean(1))
