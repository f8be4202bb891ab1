"""What every network and classical estimator looks like to the rest of myofuse."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from myofuse.registry import Registry

Task = Literal["classification", "regression"]
Inputs = Mapping[str, Tensor]
Examples = Iterable[tuple[Inputs, Tensor]]


@dataclass(frozen=True)
class Problem:
    """What a network is built for; all of it comes from the data."""

    task: Task
    shapes: Mapping[str, tuple[int, ...]]  # the features of one frame, by modality
    outputs: tuple[str, ...]  # class or target names
    step_s: float  # time between frames


class Network(nn.Module):
    """Built as `Network(problem, **settings)`. A frame is the scaled features of one window of each modality.

    `encode` sees each frame alone and `decode` combines `context` consecutive ones. Training, scoring and streaming
    can therefore all encode a frame once, however many outputs depend on it.

    Freezing goes by submodule names: `upsampling` or `adapter` (the input stage), `downsampling` and `head`.
    """

    context = 1
    # Whether `encode` accepts a modality whose frame is all NaN, which stands for a lost sensor.
    handles_missing = False
    # The transfer strategy for a network that has no input stage.
    default_strategy = "all"

    def encode(self, inputs: Inputs) -> Tensor:
        """{modality: (batch, time, *features)} -> (batch, time, code)"""
        raise NotImplementedError

    def decode(self, codes: Tensor) -> Tensor:
        """(batch, time, code) -> (batch, time - context + 1, outputs): logits, or targets scaled to 0-1."""
        return codes

    def forward(self, inputs: Inputs) -> Tensor:
        return self.decode(self.encode(inputs))

    def fit(self, examples: Examples) -> None:
        """Fit whatever has a closed form, before any gradient step. A network without parameters is then done.

        `examples` can be iterated many times. It yields each unbroken stretch of the training data in order, as
        {modality: (time, *features)} with class indices (time,) or scaled targets (time, outputs), NaN where masked.
        """

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **keywords: Any) -> None:
        # An empty buffer stands for a size that only fitting settles, such as the number of support vectors.
        for path, module in self.named_modules():
            for name, buffer in list(module.named_buffers(recurse=False)):
                stored = state_dict.get(prefix + f"{path}.{name}".lstrip("."))
                if buffer.numel() == 0 and stored is not None:
                    setattr(module, name, torch.empty_like(stored, device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)


NETWORKS: Registry[Network] = Registry("network", "myofuse.models")
