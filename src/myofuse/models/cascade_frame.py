"""The cascade's stages for one frame, as it comes live, without gradients.

A frame has too few channels for the library's convolutions. The weights are read as they are stored, so nothing goes
stale when they change.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.core.compiling import compiled_sums

_BAND_PIXELS = 2048


def upsampled(image: Tensor, layers: nn.ModuleList) -> Tensor:
    """(height, width) -> (maps, taller, wider), by 2 x 2 stride-2 transposed convolutions with ReLU between them."""
    pixels = image.reshape(1, -1)
    for index, layer in enumerate(layers):
        assert isinstance(layer, nn.ConvTranspose2d)
        assert layer.bias is not None
        grown = layer.weight.flatten(1).T @ (pixels.relu_() if index else pixels)
        pixels = grown.view(layer.out_channels, -1).add_(layer.bias[:, None])
    return torch.from_numpy(pixels.numpy().take(_places(*image.shape, len(layers)), axis=1, mode="wrap"))


@lru_cache(maxsize=8)
def _places(height: int, width: int, layers: int) -> np.ndarray:
    """Where `upsampled` has each pixel of its result: a layer puts the quarter that a pixel is of its parent first."""
    places = np.arange(height * width).reshape(height, width)
    for _ in range(layers):
        quarters = places.size * np.tile([[0, 1], [2, 3]], places.shape)
        places = places.repeat(2, axis=0).repeat(2, axis=1) + quarters
    return places


def convolved_and_pooled(maps: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """What `pooled_convolution` gives for one frame's (inputs, height, width), however many its maps."""
    return torch.from_numpy(
        _convolved_and_pooled(*(each.detach().contiguous().numpy() for each in (maps, weight, bias)))
    )


@compiled_sums
def _convolved_and_pooled(maps: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """A padded map is one long row, in which a single zero parts each line from the next. A NaN shows."""
    inputs, height, width = maps.shape
    line = width + 1
    padded = np.zeros((inputs, (height + 2) * line + 1), np.float32)
    for channel in range(inputs):
        for row in range(height):
            source, target = maps[channel, row], padded[channel, (row + 1) * line + 1 :]
            for column in range(width):
                target[column] = source[column]
    pooled = np.empty((len(weight), (height + 1) // 2, line // 2), np.float32)
    # Two outputs at once share their loads, and a band of lines at a time stays in the nearest cache.
    band = 2 * max(1, _BAND_PIXELS // (2 * line))
    both = np.empty((2, band * line), np.float32)
    for top in range(0, 2 * pooled.shape[1], band):
        lines = min(band, 2 * pooled.shape[1] - top)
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
                    target = pooled[output + which, top // 2 + row]
                    for n in range(len(target)):
                        left, right = (
                            np.maximum(upper[2 * n], lower[2 * n]),
                            np.maximum(upper[2 * n + 1], lower[2 * n + 1]),
                        )
                        target[n] = np.maximum(np.maximum(left, right), np.float32(0))
    return pooled
