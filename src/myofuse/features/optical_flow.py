"""Which way tissue moves, and how fast: what block correlation loses."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from myofuse.errors import MyofuseError
from myofuse.features.base import FEATURES, STAGES, Signal, Stage, WindowFeatures
from myofuse.features.bmode import frame_size
from myofuse.features.grid import Grid
from myofuse.features.memory import starting_samples
from myofuse.settings.checks import Count, Fraction

_COARSEST = 16  # pixels of the pyramid's last level, at least
_REACH = 4  # pixels that move together, each way
_ITERATIONS = 2
# Where the image is this much flatter than on average, in squared gradient, the estimate of the coarser level stands.
_DAMPING = 0.1
_ROUNDING = 1e-5
_FARTHEST = 0.15  # of the image in one frame; beyond that, frames do not show the same tissue


@STAGES.register("optical_flow")
class OpticalFlow(Stage):
    """(time, height, width) -> (time, 3, rows, columns): a thumbnail, then its velocity down and to the right.

    The thumbnail has at most `pixels` each way. Velocities are in heights and widths of the image a second, from the
    frame before, by Lucas and Kanade's method from coarse to fine. They are 0 while `averages` start, so that a
    recording which begins in mid-movement is not taken to have moved like that for ever.
    """

    def __init__(self, signal: Signal, *, pixels: Count = 70) -> None:
        shape = np.minimum(frame_size(signal.shape), pixels)
        if shape.min() < 2:
            raise MyofuseError(f"optical_flow needs at least 2 x 2 pixels, not {shape[0]} x {shape[1]}. Crop less.")
        self._per_second = (signal.rate_hz / shape).astype(np.float32)[:, None, None]
        self._levels = [_Level(signal, *shape)]
        while (shape := (shape + 1) // 2).min() >= _COARSEST:
            self._levels.append(_Level(replace(signal, shape=self._levels[-1].shape), *shape))
        self._starting = starting_samples(signal.rate_hz)
        self._previous: list[np.ndarray] = []
        self._seen = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        maps = np.zeros((len(chunk), 3, *self._levels[0].shape), np.float32)
        for frame, own in zip(chunk, maps, strict=True):
            pyramid = [frame := level.reduce(frame[None])[0] for level in self._levels]
            own[0] = pyramid[0]
            if self._seen >= self._starting:
                moves = np.zeros((2, *self._levels[-1].shape), np.float32)
                for level, old, new in reversed([*zip(self._levels, self._previous, pyramid, strict=True)]):
                    moves = level.refined(moves, old, new)
                own[1:] = moves * self._per_second
            self._previous, self._seen = pyramid, self._seen + 1
        return maps

    def reset(self) -> None:
        self._seen = 0

    def describe(self) -> dict[str, object]:
        return {
            "method": "pyramidal Lucas-Kanade from the frame before, with the newer frame's gradients",
            "levels": [list(level.shape) for level in self._levels],
            "reduce": "each level from the one before, as by the stage grid",
            "window": f"triangular, reaching {_REACH} pixels",
            "iterations": _ITERATIONS,
            "damping": f"{_DAMPING} of the level's mean squared gradient, toward the estimate so far",
            "farthest": f"{_FARTHEST} of the image in one frame",
            "starting_samples": self._starting,
        }


class _Level:
    """One size of the pyramid."""

    def __init__(self, finer: Signal, rows: int, columns: int) -> None:
        self.shape = int(rows), int(columns)
        self.reduce = Grid(finer, cells=self.shape)
        self._places = np.indices(self.shape, np.float32)
        sizes = np.array(self.shape, np.float32)[:, None, None]
        self._last, self._farthest = sizes - 1, _FARTHEST * sizes
        distances = [np.abs(np.subtract.outer(np.arange(size), np.arange(size))) for size in self.shape]
        weights = [np.maximum(_REACH - each, 0).astype(np.float32) for each in distances]
        self._down, self._across = (each / each.sum(1, keepdims=True) for each in weights)

    def refined(self, moves: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """(2, rows, columns) pixels by which `old` has moved to `new`, from a guess that may be coarser."""
        from scipy.ndimage import map_coordinates

        if moves.shape[1:] != self.shape:
            moves = 2 * moves.repeat(2, 1).repeat(2, 2)[:, : self.shape[0], : self.shape[1]]
        slopes = np.array(np.gradient(new))
        damping = _DAMPING * np.square(slopes).mean()
        if damping <= np.square(_ROUNDING * new).mean():  # a blank frame
            return np.zeros_like(moves)
        slopes, old, new = (each / np.sqrt(damping) for each in (slopes, old, new))
        (yy, xx), xy = self._local(slopes**2) + 1, self._local(slopes[0] * slopes[1])
        for _ in range(_ITERATIONS):
            sources = self._places - moves
            is_seen = ((sources >= 0) & (sources <= self._last)).all(0)
            unexplained = (map_coordinates(old, sources, order=1, mode="nearest") - new) * is_seen
            y, x = self._local(slopes * (unexplained + (slopes * moves).sum(0)) + moves)
            moves = np.array([xx * y - xy * x, yy * x - xy * y]) / (yy * xx - xy**2)
            moves = moves.clip(-self._farthest, self._farthest)
        return moves

    def _local(self, values: np.ndarray) -> np.ndarray:
        return self._down @ values @ self._across.T


@FEATURES.register("flow_maps")
class FlowMaps(WindowFeatures):
    """(batch, averages, 3, rows, columns, length) -> (batch, maps, rows, columns): the newest maps of `optical_flow`.

    Brightness is raised to `power`, and velocities are left as they are. Without that stage it is the same as `root`.
    """

    def __init__(self, signal: Signal, length: int, *, power: Fraction = 0.5) -> None:
        super().__init__()
        self.power, self._has_flow = power, signal.shape[1:-2] == (3,)

    def forward(self, windows: Tensor) -> Tensor:
        newest = windows[..., -1]
        if not self._has_flow:
            return newest.abs().pow(self.power)
        return torch.cat([newest[:, :, :1].abs().pow(self.power), newest[:, :, 1:]], dim=2).flatten(1, 2)
