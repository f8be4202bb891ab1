"""The network of the recommended motion decoder."""

import math

import torch
from torch import Tensor, nn

from myofuse.errors import MyofuseError
from myofuse.models.base import NETWORKS, Examples, Inputs, Network, Problem
from myofuse.models.frames import require_positive, require_task

_LARGEST_DEVIATIONS = 4.0


@NETWORKS.register("motion")
class Motion(Network):
    """A perceptron over frames that already summarise the past."""

    handles_missing = True
    centre: Tensor
    spread: Tensor

    def __init__(self, problem: Problem, *, width: int = 128, noise: float = 0.25, sensor_dropout: float = 0.2) -> None:
        super().__init__()
        require_task(problem, "regression", "motion")
        require_positive(width=width)
        if not (noise >= 0 and 0 <= sensor_dropout < 1):
            raise MyofuseError("motion needs a noise of 0 or more and a sensor_dropout from 0 up to 1.")
        self.noise, self.sensor_dropout = noise, sensor_dropout
        self.adapter = nn.ModuleDict({name: nn.Linear(math.prod(each), width) for name, each in problem.shapes.items()})
        self.downsampling = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.head = nn.Linear(width, len(problem.outputs))
        self.register_buffer("centre", torch.zeros(len(problem.outputs)))
        self.register_buffer("spread", torch.ones(len(problem.outputs)))

    def encode(self, inputs: Inputs) -> Tensor:
        parts = []
        for name, layer in self.adapter.items():
            frames = inputs[name].flatten(2)
            present = ~frames[..., :1].isnan()
            frames = torch.where(present, frames, 0).clamp(-_LARGEST_DEVIATIONS, _LARGEST_DEVIATIONS)
            if self.training:
                frames = frames + self.noise * torch.randn_like(frames)
            parts.append(layer(frames) * present)
        stacked = torch.stack(parts, -1)
        if self.training and len(parts) > 1:
            draw = torch.rand_like(stacked[..., :1, :1]) / self.sensor_dropout * len(parts)
            stacked = stacked * (draw.floor() != torch.arange(len(parts), device=draw.device))
        return self.centre + self.spread * self.head(self.downsampling(stacked.sum(-1)))

    def fit(self, examples: Examples) -> None:
        targets = torch.cat([each for _, each in examples])
        self.centre.copy_(targets.nanmean(0))
        self.spread.copy_((targets - self.centre).square().nanmean(0).sqrt())
