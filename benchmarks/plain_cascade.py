"""The cascade written layer by layer, as the paper draws it: the yardstick for the fast one's outputs and speed."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from myofuse.models.cascade import Cascade


def plain_forward(network: Cascade, inputs: dict[str, Tensor]) -> Tensor:
    """{modality: (windows, context, height, width)} -> (windows, outputs), with the network's own weights."""
    features = []
    for name, frames in inputs.items():
        maps = frames.flatten(0, 1)[:, None]
        if name in network.upsampling:
            *hidden, last = network.upsampling[name].layers
            for layer in hidden:
                maps = layer(maps).relu()
            maps = last(maps)
        stage = network.downsampling[name]
        for layer in stage.layers:
            maps = functional.max_pool2d(layer(maps).relu(), 2)
        if stage.pointwise is not None:
            maps = functional.max_pool2d(stage.pointwise(maps).relu(), 2, ceil_mode=True)
        features.append(maps.flatten(1).unflatten(0, frames.shape[:2]))
    state = None
    for frame in torch.cat(features, dim=2).unbind(1):
        state = nn.LSTMCell.forward(network.lstm, frame, state)
    return network.head(state[0])


def stacked(frames: dict[str, Tensor], context: int) -> dict[str, Tensor]:
    """{modality: (1, time, height, width)} as overlapping windows, each with its own copy of its frames."""
    return {name: each[0].unfold(0, context, 1).movedim(-1, 1).contiguous() for name, each in frames.items()}
