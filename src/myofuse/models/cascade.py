"""The cascade CNN-LSTM: joint angles from sEMG spectra and B-mode correlation matrices."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Annotated

import torch
from einops import rearrange
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from myofuse.core.checks import Count, Share
from myofuse.models.base import NETWORKS, Examples, Inputs, Network, Problem
from myofuse.models.cascade_frame import convolved_and_pooled, upsampled
from myofuse.models.cascade_start import spread_frames, standardise
from myofuse.models.loops import suits_loops
from myofuse.models.pooled_convolution import pooled_convolution

_ADAPTER_UNITS = 96
_FEW_CHANNELS, _MANY_PIXELS = 3, 4096
# Of a start from the data. Hidden maps begin this many deviations above ReLU's edge. Features and gates begin small,
# since Adam moves thousands of weights into one gate at once, and would saturate it.
_OPEN, _FEATURE_SD, _GATE_SD = 0.5, 0.25, 0.3
Widths = Annotated[Sequence[Count], Field(min_length=1), "a list of at least one width, each from 1 up"]


class Adapter(nn.Module):
    """Mixes a map's rows and its columns, starting as the identity: (batch, height, width) -> the same.

    Mixing the columns of an sEMG spectrum can turn an armband back; mixing both axes of an image can shift it. People
    also use their muscles differently, which no linear mixing undoes, so a small perceptron adds a correction.
    """

    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        # Stored as departures from the identity, so that weight decay pulls towards doing nothing.
        self.rows = nn.Parameter(torch.zeros(height, height))
        self.columns = nn.Parameter(torch.zeros(width, width))
        output = nn.Linear(_ADAPTER_UNITS, height * width)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.correction = nn.Sequential(nn.Linear(height * width, _ADAPTER_UNITS), nn.GELU(), output)

    def forward(self, maps: Tensor) -> Tensor:
        mixed = maps + maps @ self.columns
        return mixed + self.rows @ mixed + self.correction(maps.flatten(1)).view_as(maps)


class Upsampling(nn.Module):
    """Stage 1, 2 x 2 stride-2 transposed convolutions: (batch, height, width) -> (batch, maps, taller, wider).

    Their kernels never overlap, so each pixel grows into a patch of its own, by one matrix product a layer. The
    patches are put in their places once, at the end.
    """

    def __init__(self, size: tuple[int, int], widths: Sequence[int], adapter: bool) -> None:
        super().__init__()
        self.adapter = Adapter(*size) if adapter else nn.Identity()
        self.layers = nn.ModuleList(nn.ConvTranspose2d(*pair, 2, stride=2) for pair in pairwise([1, *widths]))
        for name, parameter in self.layers.named_parameters():
            if name.endswith("bias"):
                # With as few as three units, one that starts dead is a real loss.
                nn.init.constant_(parameter, 0.1)

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.adapter(maps)
        if _is_live(maps):
            return upsampled(maps[0], self.layers)[None]
        patches, side = maps.reshape(-1, 1), 1
        for layer in self.layers:
            assert isinstance(layer, nn.ConvTranspose2d)
            assert layer.bias is not None
            same = torch.eye(side, dtype=layer.weight.dtype, device=layer.weight.device)
            weight = torch.einsum("yY,xX,ioab->yxiYaXbo", same, same, layer.weight).flatten(0, 2).flatten(1)
            patches = torch.addmm(layer.bias.repeat(4 * side**2), patches.relu_() if side > 1 else patches, weight)
            side *= 2
        sizes = {"height": maps.shape[1], "width": maps.shape[2], "y": side, "x": side}
        placed = rearrange(patches, "(batch height width) (y x maps) -> batch (height y) (width x) maps", **sizes)
        return placed.permute(0, 3, 1, 2)

    def start_from(self, maps: Tensor) -> Tensor:
        *hidden, last = self.layers
        maps = self.adapter(maps[:, 0])[:, None]
        for layer in hidden:
            maps = standardise(layer, maps, _OPEN, 1).relu()
        return standardise(last, maps, 0, 1)


class Downsampling(nn.Module):
    """Stage 2, 2 x 2 convolutions with ReLU and max-pooling: (batch, maps, height, width) -> (batch, features)."""

    def __init__(self, widths: Sequence[int], pointwise: bool) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv2d(*pair, 2, padding=1) for pair in pairwise(widths))
        self.pointwise = nn.Conv2d(widths[-1], widths[-1], 1) if pointwise else None
        for name, parameter in self.named_parameters():
            if name.endswith("weight"):
                nn.init.kaiming_normal_(parameter, nonlinearity="relu")
            else:
                nn.init.constant_(parameter, 0.01)

    def forward(self, maps: Tensor) -> Tensor:
        for layer in self.layers:
            assert isinstance(layer, nn.Conv2d)
            assert layer.bias is not None
            if _is_live(maps):
                maps = convolved_and_pooled(maps[0], layer.weight, layer.bias)[None]
            elif _is_thin_and_large(maps):
                maps = pooled_convolution(maps, layer.weight, layer.bias)
            else:  # ReLU commutes with max-pooling, and has a quarter of the work after it
                maps = _convolve_and_pool(layer, maps).relu()
        if self.pointwise is not None:
            maps = functional.max_pool2d(self.pointwise(maps), 2, ceil_mode=True).relu()
        return maps.flatten(1)

    def start_from(self, maps: Tensor) -> Tensor:
        layers = [*self.layers, *([] if self.pointwise is None else [self.pointwise])]
        for layer in layers:
            pool = partial(functional.max_pool2d, kernel_size=2, ceil_mode=layer is self.pointwise)
            mean, deviation = (0, _FEATURE_SD) if layer is layers[-1] else (_OPEN, 1)
            maps = standardise(layer, maps, mean, deviation, pool).relu()
        return maps.flatten(1)


def _is_live(maps: Tensor) -> bool:
    return suits_loops(maps) and len(maps) == 1 and not torch.is_grad_enabled()


def _is_thin_and_large(maps: Tensor) -> bool:
    """Whether `pooled_convolution` beats the library's kernels."""
    return suits_loops(maps) and maps.shape[1] <= _FEW_CHANNELS and maps.shape[2] * maps.shape[3] >= _MANY_PIXELS


def _convolve_and_pool(layer: nn.Conv2d, maps: Tensor) -> Tensor:
    maps = layer(maps.contiguous(memory_format=torch.channels_last))
    return functional.max_pool2d(maps.contiguous(memory_format=torch.channels_last), 2)


@NETWORKS.register("cascade")
class Cascade(Network):
    """An upsampling and a downsampling stage for each modality, then an LSTM over `context` frames and an MLP.

    The frames are `stride` ticks apart. With `scaled_start`, the random weights are scaled to the training data.

    Chen, Zhang, Li, He, Shou and Zhang, "Towards Neurorobotic Interface for Finger Joint Angle Estimation: A
    Multi-Stage CNN-LSTM Network with Transfer Learning".
    """

    def __init__(
        self,
        problem: Problem,
        *,
        upsampling: bool = True,
        adapter: bool = False,
        upsampling_widths: Widths = (8, 3, 1),
        downsampling_widths: Widths = (3, 8, 16, 32, 64),
        hidden: Count = 100,
        context: Count = 4,
        stride: Count = 1,
        dropout: Share = 0.0,
        scaled_start: bool = False,
    ) -> None:
        super().__init__()
        self.scaled_start = scaled_start
        self.context, self.stride = (context - 1) * stride + 1, stride
        # Any features are seen as a map; per-frame measurements make a single row.
        self.sizes = {name: (math.prod(shape[:-1]), shape[-1]) for name, shape in problem.shapes.items()}
        self.upsampling = nn.ModuleDict(
            {name: Upsampling(size, upsampling_widths, adapter) for name, size in self.sizes.items() if upsampling}
        )
        widths = [upsampling_widths[-1] if upsampling else 1, *downsampling_widths]
        self.downsampling = nn.ModuleDict({name: Downsampling(widths, name == "bmode") for name in self.sizes})
        with torch.no_grad():
            self.feature_counts = {
                name: self._branch(name, torch.zeros(1, *size)).shape[1] for name, size in self.sizes.items()
            }
        self.dropout = nn.Dropout(dropout)
        self.lstm = nn.LSTMCell(sum(self.feature_counts.values()), hidden)
        with torch.no_grad():
            self.lstm.bias_hh[hidden : 2 * hidden] += 1  # forget gates that start open let the past reach the loss
        output = nn.Linear(hidden, len(problem.outputs))
        nn.init.constant_(output.bias, 0.5)  # the middle of the scaled targets; climbing there saturates the LSTM
        self.head = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), output)

    def _branch(self, name: str, maps: Tensor) -> Tensor:
        return self.downsampling[name](self.upsampling[name](maps) if name in self.upsampling else maps[:, None])

    @torch.no_grad()
    def start_from_data(self, examples: Examples) -> None:
        if not self.scaled_start:
            return
        frames, features = spread_frames(examples), []
        for name, size in self.sizes.items():
            maps = frames[name].reshape(-1, 1, *size)
            for stage in (stages[name] for stages in (self.upsampling, self.downsampling) if name in stages):
                assert isinstance(stage, Upsampling | Downsampling)
                maps = stage.start_from(maps)
            features.append(maps)
        deviations, means = torch.std_mean(torch.cat(features, dim=1) @ self.lstm.weight_ih.T, dim=0, correction=0)
        gain = _GATE_SD / deviations.mean() if deviations.mean() > 1e-6 else 1
        self.lstm.weight_ih.mul_(gain)
        self.lstm.bias_ih.copy_(-gain * means)

    def encode(self, inputs: Inputs) -> Tensor:
        """A frame's code is its share of the LSTM's gates, which is the same in every window that holds it."""
        features = [self._branch(name, inputs[name].reshape(-1, *size)) for name, size in self.sizes.items()]
        joined = self.dropout(torch.cat(features, dim=1))
        gates = functional.linear(joined, self.lstm.weight_ih, self.lstm.bias_ih + self.lstm.bias_hh)
        return gates.unflatten(0, next(iter(inputs.values())).shape[:2])

    def decode(self, codes: Tensor) -> Tensor:
        """Runs the LSTM of every window at once, each from a blank state."""
        windows = codes.shape[1] - self.context + 1
        hidden = cell = codes.new_zeros(codes.shape[0], windows, self.lstm.hidden_size)
        for frame in range(0, self.context, self.stride):
            gates = codes[:, frame : frame + windows] + functional.linear(hidden, self.lstm.weight_hh)
            admit, forget, candidate, emit = gates.chunk(4, dim=-1)
            cell = forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
            hidden = emit.sigmoid() * cell.tanh()
        return self.head(hidden)
