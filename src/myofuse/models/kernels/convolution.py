"""The cascade's convolutions on the CPU.

With a handful of channels, the library's kernels spend their time writing and rereading the whole batch before pooling.
Here a few lines of that map exist at a time, and the gradient visits only the pixels that won. The weights are read as
they are stored, so nothing goes stale when they change.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from myofuse.core.compiling import compiled_sums

_SHUT = 4  # in place of the winner among four pixels, where ReLU passes nothing
_NO_WINNERS = torch.empty(0, 0, 0, 0, dtype=torch.uint8)  # only the gradient needs them
_VALUES_A_THREAD = 1 << 18
_BAND_PIXELS = 2048
_FEW_CHANNELS, _MANY_PIXELS = 3, 4096


def upsampled(images: Tensor, layers: nn.ModuleList) -> Tensor:
    """(batch, height, width) -> (batch, maps, taller, wider), by 2 x 2 stride-2 transposed convolutions with ReLU.

    Their kernels never overlap, so each layer is one matrix product. The pixels are put in their places at the end.
    """
    pixels = images.flatten(1)[:, None]
    for index, layer in enumerate(layers):
        assert isinstance(layer, nn.ConvTranspose2d)
        assert layer.bias is not None
        weight, bias = layer.weight.flatten(1).T.expand(len(images), -1, -1), layer.bias.repeat_interleave(4)[:, None]
        grown = torch.baddbmm(bias, weight, pixels)
        pixels = (grown.relu_() if index < len(layers) - 1 else grown).unflatten(1, (-1, 4)).flatten(2)
    places = torch.from_numpy(_places(*images.shape[1:], len(layers)))
    return pixels.gather(2, places.flatten().expand_as(pixels)).unflatten(2, places.shape)


@lru_cache(maxsize=8)
def _places(height: int, width: int, layers: int) -> np.ndarray:
    """Where `upsampled` has each pixel of its result: a layer puts the quarter that a pixel is of its parent first."""
    places = np.arange(height * width).reshape(height, width)
    for _ in range(layers):
        quarters = places.size * np.tile([[0, 1], [2, 3]], places.shape)
        places = places.repeat(2, axis=0).repeat(2, axis=1) + quarters
    return places


def pooling_pays(maps: Tensor) -> bool:
    """Whether `pooled_convolution` is quicker than the library: for one live frame, and for thin and large maps."""
    is_live = len(maps) == 1 and not torch.is_grad_enabled()
    return is_live or (maps.shape[1] <= _FEW_CHANNELS and maps.shape[2] * maps.shape[3] >= _MANY_PIXELS)


def pooled_convolution(maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A 2 x 2 convolution with padding 1, 2 x 2 max-pooling and ReLU in one pass.

    float32 (batch, inputs, height, width) -> (batch, outputs, ceil(height / 2), ceil(width / 2))
    """
    if torch.is_grad_enabled():
        return _PooledConvolution.apply(maps, weight, bias)
    pooled = _empty_pooled(maps, weight)
    _share_frames(_forward, [maps, pooled, _NO_WINNERS], weight, bias)
    return pooled


def _empty_pooled(maps: Tensor, weight: Tensor) -> Tensor:
    batch, _, height, width = maps.shape
    return maps.new_empty(batch, weight.shape[0], (height + 1) // 2, (width + 1) // 2)


class _PooledConvolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        pooled = _empty_pooled(maps := maps.contiguous(), weight)
        winners = torch.empty_like(pooled, dtype=torch.uint8)
        _share_frames(_forward, [maps, pooled, winners], weight, bias)
        context.save_for_backward(maps, weight, winners)
        return pooled

    @staticmethod
    @once_differentiable
    def backward(context: Any, of_pooled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        maps, weight, winners = context.saved_tensors
        of_maps = torch.empty_like(maps)
        sums = torch.from_numpy(np.sum(_share_frames(_backward, [maps, winners, of_pooled, of_maps], weight), axis=0))
        return of_maps, sums[:, :-1].reshape(weight.shape), sums[:, -1]


def _share_frames(kernel: Callable[..., np.ndarray], by_frame: list[Tensor], *common: Tensor) -> list[np.ndarray]:
    """Run the kernel on a share of the frames in each of torch's threads."""
    count = max(1, min(torch.get_num_threads(), len(by_frame[0]), by_frame[0].numel() // _VALUES_A_THREAD))

    def run(*tensors: Tensor) -> np.ndarray:
        return kernel(*(each.detach().contiguous().numpy() for each in (*tensors, *common)))

    if count == 1:
        return [run(*by_frame)]
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(run, *(each.detach().tensor_split(count) for each in by_frame)))


@compiled_sums
def _forward(maps: np.ndarray, pooled: np.ndarray, winners: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> Any:
    """A padded map is one long row, in which a single zero parts each line from the next. A NaN shows."""
    inputs, height, width = maps.shape[1:]
    line = width + 1
    padded = np.zeros((inputs, (height + 2) * line + 1), np.float32)
    # Two outputs at once share their loads, and a band of lines at a time stays in the nearest cache.
    band = 2 * max(1, _BAND_PIXELS // (2 * line))
    both = np.empty((2, band * line), np.float32)
    for frame in range(len(maps)):
        for channel in range(inputs):
            for row in range(height):
                source, target = maps[frame, channel, row], padded[channel, (row + 1) * line + 1 :]
                for column in range(width):
                    target[column] = source[column]
        for top in range(0, 2 * pooled.shape[2], band):
            lines = min(band, 2 * pooled.shape[2] - top)
            sums, twins = both[0, : lines * line], both[1, : lines * line]
            for output in range(0, len(weight), 2):
                twin = min(output + 1, len(weight) - 1)
                sums[:], twins[:] = bias[output], bias[twin]
                for channel in range(inputs):
                    upper, lower = padded[channel, top * line :], padded[channel, (top + 1) * line :]
                    own, other = weight[output, channel], weight[twin, channel]
                    a, b, c, d = own[0, 0], own[0, 1], own[1, 0], own[1, 1]
                    e, f, g, h = other[0, 0], other[0, 1], other[1, 0], other[1, 1]
                    for n in range(len(sums)):
                        w, x, y, z = upper[n], upper[n + 1], lower[n], lower[n + 1]
                        sums[n] += a * w + b * x + c * y + d * z
                        twins[n] += e * w + f * x + g * y + h * z
                for which in range(twin - output + 1):
                    for row in range(lines // 2):
                        upper, lower = both[which, 2 * row * line :], both[which, (2 * row + 1) * line :]
                        target = pooled[frame, output + which, top // 2 + row]
                        for n in range(len(target)):
                            above = np.maximum(upper[2 * n], upper[2 * n + 1])
                            below = np.maximum(lower[2 * n], lower[2 * n + 1])
                            target[n] = np.maximum(np.maximum(above, below), np.float32(0))
                        if winners.size:
                            places = winners[frame, output + which, top // 2 + row]
                            for n in range(len(target)):  # the first wins a tie
                                best = target[n]
                                winner = 2 if lower[2 * n] == best else 3
                                winner = 1 if upper[2 * n + 1] == best else winner
                                winner = 0 if upper[2 * n] == best else winner
                                places[n] = _SHUT if best == 0 else winner
    return pooled


@compiled_sums
def _backward(
    maps: np.ndarray, winners: np.ndarray, of_pooled: np.ndarray, of_maps: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Fills `of_maps`, and gives for each output the gradient of its weights followed by that of its bias.

    It sees a padded frame as one row a channel, and indexes it by unsigned numbers, which need no check for sign.
    """
    inputs, height, width = maps.shape[1:]
    padded, line = np.zeros((inputs, height + 2, width + 2), np.float32), width + 2
    of_padded, totals = np.zeros_like(padded), np.zeros((len(weight), 4 * inputs + 1))
    corners, gradients = np.empty(winners[0, 0].size, np.uint32), np.empty(winners[0, 0].size, np.float32)
    for frame in range(len(maps)):
        for channel in range(inputs):
            for row in range(height):
                for column in range(width):
                    padded[channel, row + 1, column + 1] = maps[frame, channel, row, column]
                    of_padded[channel, row + 1, column + 1] = 0
        for output in range(len(weight)):
            count = np.uint64(0)
            for row in range(winners.shape[2]):
                for column in range(winners.shape[3]):
                    winner = winners[frame, output, row, column]
                    corners[count] = (2 * row + winner // 2) * line + 2 * column + winner % 2
                    gradients[count] = of_pooled[frame, output, row, column]
                    count += np.uint64(winner != _SHUT)
            totals[output, -1] += gradients[:count].sum()
            for channel in range(inputs):
                upper, lower = padded[channel].ravel(), padded[channel].ravel()[line:]
                of_upper, of_lower = of_padded[channel].ravel(), of_padded[channel].ravel()[line:]
                (a, b), (c, d) = weight[output, channel, 0], weight[output, channel, 1]
                of_a = of_b = of_c = of_d = np.float32(0)
                for n in range(count):
                    left, right, gradient = corners[n], corners[n] + np.uint32(1), gradients[n]
                    of_a, of_b = of_a + gradient * upper[left], of_b + gradient * upper[right]
                    of_c, of_d = of_c + gradient * lower[left], of_d + gradient * lower[right]
                    of_upper[left] += gradient * a
                    of_upper[right] += gradient * b
                    of_lower[left] += gradient * c
                    of_lower[right] += gradient * d
                for tap, total in enumerate((of_a, of_b, of_c, of_d)):
                    totals[output, 4 * channel + tap] += total
        for channel in range(inputs):
            for row in range(height):
                for column in range(width):
                    of_maps[frame, channel, row, column] = of_padded[channel, row + 1, column + 1]
    return totals.astype(np.float32)
