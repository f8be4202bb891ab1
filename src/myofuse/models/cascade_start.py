"""Starting weights for a deep, thin network, scaled layer by layer on its training data.

With one to three maps in its first layers, a random cascade starts with dead units and nearly constant features, and
learns nothing for hundreds of steps. The remedy follows Mishkin and Matas 2016, "All you need is a good init".
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from myofuse.models.base import Examples

_FRAMES = 64


def spread_frames(examples: Examples) -> dict[str, Tensor]:
    """A few dozen frames from all over the training data, as {modality: (frames, *features)}."""
    step = math.ceil(sum(len(targets) for _, targets in examples) / _FRAMES)
    taken, seen = [], 0
    for inputs, targets in examples:
        taken.append({name: frames[-seen % step :: step].clone() for name, frames in inputs.items()})
        seen += len(targets)
    return {name: torch.cat([each[name] for each in taken]) for name in taken[0]}


def standardise(
    layer: nn.Module, maps: Tensor, mean: float, deviation: float, pool: Callable[[Tensor], Tensor] = lambda maps: maps
) -> Tensor:
    """Scale and shift each of a convolution's maps to that mean and deviation after `pool`, and give them."""
    assert isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)
    assert layer.bias is not None
    before, centre = torch.std_mean(pool(layer(maps)), dim=(0, 2, 3), correction=0)
    gain = torch.where(before > 1e-6, deviation / before, 1)
    layer.weight.mul_(gain.view(-1, 1, 1) if layer.transposed else gain.view(-1, 1, 1, 1))
    layer.bias.sub_(centre).mul_(gain).add_(mean)
    return pool(layer(maps))
