"""A 2 x 2 convolution with padding 1, 2 x 2 max-pooling and ReLU in one pass, for large maps on the CPU.

With a handful of channels, the library's kernels spend their time writing and rereading the whole batch before pooling.
Here that map exists for one channel of one frame at a time, and the gradient visits only the pixels that won.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from myofuse.core.compiling import compiled_sums

_SHUT = 4  # in place of the winner among four pixels, where ReLU passes nothing
_VALUES_A_THREAD = 1 << 18


def pooled_convolution(maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """float32 (batch, inputs, height, width) -> (batch, outputs, ceil(height / 2), ceil(width / 2))"""
    return _PooledConvolution.apply(maps, weight, bias)


class _PooledConvolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        maps, (height, width) = maps.contiguous(), ((size + 1) // 2 for size in maps.shape[2:])
        pooled = maps.new_empty(len(maps), len(weight), height, width)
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


# The kernels see a padded frame as one row a channel, and index it by unsigned numbers, which need no check for sign.


@compiled_sums
def _forward(maps: np.ndarray, pooled: np.ndarray, winners: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> Any:
    inputs, height, width = maps.shape[1:]
    padded, line = np.zeros((inputs, height + 2, width + 2), np.float32), width + 2
    convolved = np.empty((height + 1) * line, np.float32)
    for frame in range(len(maps)):
        for channel in range(inputs):
            for row in range(height):
                for column in range(width):
                    padded[channel, row + 1, column + 1] = maps[frame, channel, row, column]
        for output in range(len(weight)):
            convolved[:] = bias[output]
            for channel in range(inputs):
                upper, lower = padded[channel].ravel(), padded[channel].ravel()[line:]
                (a, b), (c, d) = weight[output, channel, 0], weight[output, channel, 1]
                for n in range(len(convolved) - 1):
                    convolved[n] += a * upper[n] + b * upper[n + 1] + c * lower[n] + d * lower[n + 1]
            for row in range(pooled.shape[2]):
                upper, lower = convolved[2 * row * line :], convolved[(2 * row + 1) * line :]
                values, places = pooled[frame, output, row], winners[frame, output, row]
                for n in range(len(values)):
                    best, winner = np.float32(0), _SHUT
                    for place, pixel in enumerate((upper[2 * n], upper[2 * n + 1], lower[2 * n], lower[2 * n + 1])):
                        wins = (pixel > best) | (pixel != pixel)  # a NaN must show
                        best, winner = (pixel if wins else best), (place if wins else winner)
                    values[n], places[n] = best, winner
    return pooled


@compiled_sums
def _backward(
    maps: np.ndarray, winners: np.ndarray, of_pooled: np.ndarray, of_maps: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Fills `of_maps`, and gives for each output the gradient of its weights followed by that of its bias."""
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
