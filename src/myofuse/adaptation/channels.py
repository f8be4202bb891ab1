"""Noticing an electrode that has gone flat, saturates, or fills with hum."""

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from myofuse.adaptation.follower import INTERVAL_S
from myofuse.core.recording import Stream
from myofuse.inference.frontend import Frontend

CAUSES = ("", "flat", "saturated", "hum")
_MAINS_HZ = (50.0, 60.0)
_MOST_BLOCKS, _VALUES_AT_ONCE = 2000, 1 << 16
_FLAT = 0.01  # of the variance at rest
# Shares of a block's samples that lie on its two extremes, and of its variance that is hum. A strong contraction
# clips a few samples too. A channel is given up at the first figure of a pair, and trusted again below the second.
_CLIPPED, _HUMMING = (0.5, 0.1), (0.6, 0.3)
_BLOCKS_TO_RETURN = 8


def too_many_bad(bad: int, channels: int) -> bool:
    """So many at once are a band that is off or shaken, and the few left could not stand in for them."""
    return 2 * bad > channels


class ChannelWatch:
    """Judges raw samples in blocks of one interval, against what `remember` saw in training or else against each other.

    `verdicts` gets (time, each channel's index into `CAUSES`) whenever that changes.
    """

    def __init__(self, frontend: Frontend) -> None:
        self._blocks, baseline = _Blocks(frontend), frontend.baseline.tensors
        self._levels, idle = None, np.full(frontend.shape, np.nan)
        if "channel_levels" in baseline:
            self._levels = baseline["channel_levels"].tolist()
            # An envelope idles at its lowest step, and a channel may have been flat in training too.
            idle = np.where(baseline["idles"].numpy(), baseline["idle_levels"].numpy(), idle)
        self._idle = idle[None] if frontend.spec["is_envelope"] else idle[:, None]
        self._causes, self._suspected, self._clean_blocks = np.zeros((3, *frontend.shape), dtype=int)
        self._waiting = np.zeros((0, *frontend.shape), dtype=np.float32)
        self.verdicts: deque[tuple[float, np.ndarray]] = deque()

    @staticmethod
    def remember(frontend: Frontend, streams: Sequence[Stream]) -> dict[str, Tensor]:
        blocks = _Blocks(frontend)
        stride = 1 + sum(map(len, streams)) // (blocks.length * _MOST_BLOCKS)
        taken = (blocks.cut(np.asarray(each.samples[:]))[::stride] for each in streams)
        # A few blocks at a time stay in the processor's cache.
        at_once = 1 + _VALUES_AT_ONCE // (blocks.length * frontend.shape[0])
        parts = (each[first : first + at_once] for each in taken for first in range(0, len(each), at_once))
        sound = (part[np.isfinite(part).all((1, 2))] for part in parts)
        measured = [np.stack([*blocks.measure(part), np.abs(part).max(1)]) for part in sound if len(part)]
        levels, variances, hums, peaks = np.concatenate(measured or [np.zeros((4, 1, *frontend.shape))], axis=1)
        quiet, active = np.median(np.quantile(variances, [0.05, 0.75], axis=0), axis=1)
        flat = variances == 0
        peak = np.median(np.quantile(peaks, 0.95, axis=0))
        return {
            "channel_levels": torch.tensor([quiet, active, np.quantile(hums, 0.95, axis=0).max(), peak]).double(),
            "idles": torch.from_numpy(flat.mean(0) > 0.01),
            "idle_levels": torch.from_numpy(np.ma.median(np.ma.array(levels, mask=~flat), axis=0).filled(0)),
        }

    def watch(self, chunk: np.ndarray, times: np.ndarray) -> None:
        length, carried = self._blocks.length, len(self._waiting)
        samples = np.concatenate([self._waiting, chunk], dtype=np.float32)
        if len(samples) < length:
            self._waiting = samples
            return
        for block, time_s in zip(self._blocks.cut(samples), times[length - 1 - carried :: length], strict=True):
            if np.isfinite(block).all():
                self._judge(block, float(time_s))
        self._waiting = samples[len(samples) // length * length :].copy()

    def restart(self) -> None:
        """Before samples on another clock."""
        self._waiting = self._waiting[:0]
        self.verdicts = deque((-np.inf, causes) for _, causes in self.verdicts)

    def _judge(self, block: np.ndarray, time_s: float) -> None:
        level, variance, hum = self._blocks.measure(block)
        bad = self._causes > 0
        quiet, active, most_hum, peak = self._levels or _levels_among(block, variance)
        idling = (np.abs(level[:, None] - self._idle) <= np.abs(self._idle) / 2).any(1)
        flat = (variance <= _FLAT * quiet) & ~idling
        clipped = ((block == block.max(0)) | (block == block.min(0))).mean(0) > np.take(_CLIPPED, bad)
        saturated = clipped & (np.abs(block).max(0) > peak)
        humming = (hum > np.take(_HUMMING, bad) * variance) & (hum > max(active, 4 * most_hum))
        found = np.where(saturated, 2, np.where(flat, 1, 3 * humming))
        # A movement can clip or hum for a moment, so those have to last. Nothing but a fault is flat.
        confirmed = (found > 0) & (flat | (self._suspected > 0))
        self._suspected, self._clean_blocks = found, np.where(found > 0, 0, self._clean_blocks + 1)
        causes = np.where(confirmed, found, self._causes * (self._clean_blocks < _BLOCKS_TO_RETURN))
        if (causes != self._causes).any():
            self._causes = causes
            self.verdicts.append((time_s, causes))


def _levels_among(block: np.ndarray, variances: np.ndarray) -> tuple[float, float, float, float]:
    """What stands in for the levels of training, where the unit is not known."""
    usual = float(np.median(variances))
    return usual / 100, 8 * usual, 0, 2 * float(np.median(np.abs(block).max(0)))


class _Blocks:
    def __init__(self, frontend: Frontend) -> None:
        self.length = max(2, round(INTERVAL_S * frontend.rate_hz))
        audible = [each for each in _MAINS_HZ if each < frontend.rate_hz / 2 and not frontend.spec["is_envelope"]]
        phases = 2 * np.pi * np.outer(audible, np.arange(self.length) / frontend.rate_hz)
        self._waves = np.cos(phases) / self.length, np.sin(phases) / self.length

    def cut(self, samples: np.ndarray) -> np.ndarray:
        """(time, channels) -> (blocks, length, channels), without the remainder."""
        whole = samples[: len(samples) // self.length * self.length]
        return whole.astype(np.float32, copy=False).reshape(-1, self.length, samples.shape[1])

    def measure(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each channel's mean, its variance, and how much of that is hum."""
        levels = blocks.mean(-2, dtype=np.float64, keepdims=True)
        centred = blocks - levels
        hums = 2 * np.add(*(np.square(wave @ centred) for wave in self._waves)).max(-2, initial=0)
        return levels[..., 0, :], np.square(centred).mean(-2), hums
