"""Cutting streams into aligned windows. Training, scoring and live decoding all go through here."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import (
    GAP_PERIODS,
    TIME_TOLERANCE_S,
    Recording,
    Stream,
    are_placeholders,
    are_untitled,
    require_overlap,
    runs_of,
)
from myofuse.inference.frontend import Frontend, require_window

MOST_TICKS = 256
_VALUES_PER_BATCH = 1 << 21
# (modality, raw samples, their times) -> the samples that its stages get
Correction = Callable[[str, np.ndarray, np.ndarray], np.ndarray]


def longest_window_s(frontends: Mapping[str, Frontend]) -> float:
    return max(each.length / each.rate_hz for each in frontends.values())


def ticks_per_batch(frontends: Mapping[str, Frontend]) -> int:
    """How many ticks to handle at once for memory to stay small."""
    values = sum(
        max(math.prod(each.feature_shape), math.prod(each.staged_shape) * each.length) for each in frontends.values()
    )
    return max(1, min(MOST_TICKS, _VALUES_PER_BATCH // values))


def runs(flags: np.ndarray) -> list[tuple[int, int, bool]]:
    """(first, stop, value) of each run of equal flags. Live, nearly always all are set."""
    return [(0, len(flags), True)] if len(flags) and flags.all() else runs_of(flags)


class Track:
    """Runs a frontend's stages over arriving samples and keeps those that a window may still need.

    A fault (NaN, or a gap in time) restarts the stages. Windows are sound again once they have left it behind.
    """

    def __init__(self, frontend: Frontend, step_s: float) -> None:
        self.modality, self.length = frontend.modality, frontend.length
        self.period_s = 1 / frontend.rate_hz
        self.last_s = -math.inf
        self.complete_until_s = -math.inf  # no sample at or before this time is still to come
        self.samples = np.zeros((0, *frontend.staged_shape), dtype=np.float32)
        self._times = np.zeros(0)
        self.dropped = 0  # rows that came before `samples`
        self._faults = np.zeros(0, dtype=np.int64)  # the latest rows that were lost, counted from the very first
        # However short the window, a fault spoils at least one tick.
        self.spoilt = max(self.length, round(step_s * frontend.rate_hz))
        self._pad = frontend.spec["pad"]
        self._stages = frontend.new_stages()

    def extend(self, chunk: np.ndarray, times: np.ndarray, regular: bool) -> np.ndarray:
        """Take samples, and return their times with one more for each gap.

        `regular` promises that the next sample is a whole period away, which lets a tick go out without waiting.
        """
        gap_s = GAP_PERIODS * self.period_s
        starts = [] if regular else (np.flatnonzero(np.diff(times) > gap_s) + 1).tolist()
        taken = []
        for first, stop in pairwise([0, *starts, len(times)]):
            if math.isfinite(self.last_s) and times[first] - self.last_s > gap_s:
                taken.append(np.array([self.last_s + self.period_s]))
                self._add_fault(taken[-1])
            taken.append(times[first:stop])
            self._add_unbroken(chunk[first:stop], taken[-1])
        self.complete_until_s = self.last_s + (self.period_s - 2 * TIME_TOLERANCE_S if regular else TIME_TOLERANCE_S)
        return taken[0] if len(taken) == 1 else np.concatenate(taken)

    def give_up_until(self, start_s: float, end_s: float) -> np.ndarray:
        """Mark the samples that are overdue at `end_s` as lost, and return their times."""
        first_s = self.last_s + self.period_s if math.isfinite(self.last_s) else start_s
        times = (
            first_s + np.arange(math.floor((end_s + TIME_TOLERANCE_S - first_s) / self.period_s) + 1) * self.period_s
        )
        if len(times):
            self._add_fault(times)
            self.complete_until_s = self.last_s + self.period_s - 2 * TIME_TOLERANCE_S
        return times

    def locate(self, ticks_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each tick: where its window ends in `samples`, whether the stream had begun, and whether it is sound."""
        ends = self._times.searchsorted(ticks_s + TIME_TOLERANCE_S, side="right")
        begun = ends >= self.length - self.dropped
        if not len(self._faults):
            return ends, begun, begun
        stops = ends + self.dropped
        return (
            ends,
            begun,
            begun & (self._faults.searchsorted(stops - self.spoilt) == self._faults.searchsorted(stops)),
        )

    def forget_before(self, tick_s: float) -> None:
        spare = int(self._times.searchsorted(tick_s, side="right")) - self.length
        if spare > 0:
            self.samples, self._times, self.dropped = self.samples[spare:], self._times[spare:], self.dropped + spare
            if len(self._faults):
                self._faults = self._faults[self._faults >= self.dropped + self.length - self.spoilt]

    def _add_unbroken(self, chunk: np.ndarray, times: np.ndarray) -> None:
        if chunk.dtype == np.uint8 or np.count_nonzero(np.isfinite(chunk)) == chunk.size:
            self._add_sound(chunk, times)
            return
        for first, stop, sound in runs(np.isfinite(chunk).reshape(len(chunk), -1).all(1)):
            if sound:
                self._add_sound(chunk[first:stop], times[first:stop])
            else:
                self._add_fault(times[first:stop])

    def _add_sound(self, chunk: np.ndarray, times: np.ndarray) -> None:
        if chunk.dtype != np.uint8:
            # One precision whatever the source, so that a file and a device give the same answers.
            chunk = chunk.astype(np.float32, copy=False)
        for stage in self._stages:
            chunk = stage(chunk)
        if self._pad and self.last_s == -math.inf:
            repeats = [self.length] + [1] * (len(times) - 1)
            chunk, times = chunk.repeat(repeats, axis=0), times.repeat(repeats)
        self._append(chunk, times)

    def _add_fault(self, times: np.ndarray) -> None:
        for stage in self._stages:
            stage.reset()
        blank = np.zeros((len(times), *self.samples.shape[1:]), dtype=np.float32)
        self._faults = np.append(self._faults, self.dropped + len(self._times) + np.arange(len(times)))
        self._append(blank, times)

    def _append(self, chunk: np.ndarray, times: np.ndarray) -> None:
        self.samples = np.concatenate([self.samples, chunk], dtype=np.float32)
        self._times = np.concatenate([self._times, times])
        self.last_s = float(times[-1])


@dataclass(frozen=True)
class Windows:
    """One modality's windows for a batch of ticks: `samples[end - length : end]` where `sound`."""

    frontend: Frontend
    samples: np.ndarray
    ends: np.ndarray
    sound: np.ndarray
    offset: int = 0  # how many of the stream's rows came before `samples`

    def take(self, ticks: np.ndarray) -> "Windows":
        return replace(self, ends=self.ends[ticks], sound=self.sound[ticks])

    def raw(self) -> np.ndarray:
        """(ticks, *shape, length), NaN where unsound."""
        rows = np.maximum(self.ends[:, None] + np.arange(-self.frontend.length, 0), 0)
        windows = np.moveaxis(self.samples[rows], 1, -1).copy()
        windows[~self.sound] = np.nan
        return windows

    def features(self, projection: Tensor | None = None) -> Tensor:
        """(ticks, *feature shape), NaN where unsound. Or the smaller matrices of a network's `projection`."""
        if np.count_nonzero(self.sound) == len(self.sound):
            return self._features(self.ends, projection)
        shape = self.frontend.feature_shape if projection is None else (*projection.shape[:2], projection.shape[1])
        features = torch.full((len(self.ends), *shape), torch.nan)
        if self.sound.any():
            features[torch.from_numpy(self.sound)] = self._features(self.ends[self.sound], projection)
        return features

    def _features(self, ends: np.ndarray, projection: Tensor | None) -> Tensor:
        features: Any = self.frontend.features
        length = self.frontend.length
        first = int(ends[0]) - length
        windows = self.samples[first : ends[-1]], ends - first, length
        if projection is None:
            return features.sliding(*windows)
        return features.sliding_through(projection, *windows)


@dataclass(frozen=True)
class Frames:
    times: np.ndarray
    windows: dict[str, Windows]


class Framer:
    """Turns samples, pushed in any chunks, into frames.

    The slowest modality is the clock: it ticks every `stride` samples. A frame holds each modality's window that
    ends at or just before a tick, found by time stamp, and is complete once every modality has reached that time.
    """

    def __init__(self, frontends: Mapping[str, Frontend], step_s: float, correct: Correction | None = None) -> None:
        self._frontends, self._correct = dict(frontends), correct
        clock = min(frontends.values(), key=lambda frontend: frontend.rate_hz)
        self.clock = clock.modality
        self.stride = max(1, round(step_s * clock.rate_hz))
        self.step_s = self.stride / clock.rate_hz
        self.tracks = {name: Track(frontend, self.step_s) for name, frontend in frontends.items()}
        self._until_tick = 0 if clock.spec["pad"] else clock.length - 1
        self._pending_s = np.zeros(0)
        self._batch = ticks_per_batch(frontends)

    def push(self, modality: str, chunk: np.ndarray, times: np.ndarray, regular: bool) -> None:
        if self._correct:
            chunk = self._correct(modality, chunk, times)
        self._count(modality, self.tracks[modality].extend(chunk, times, regular))

    def give_up(self, modality: str, start_s: float, end_s: float) -> None:
        """Stop waiting for a stalled sensor's samples up to `end_s`; `start_s` is used if it never sent any."""
        self._count(modality, self.tracks[modality].give_up_until(start_s, end_s))

    def _count(self, modality: str, times: np.ndarray) -> None:
        if modality == self.clock:
            ticks_s = times[self._until_tick :: self.stride]
            self._pending_s = np.concatenate([self._pending_s, ticks_s])
            self._until_tick += len(ticks_s) * self.stride - len(times)

    @property
    def is_waiting(self) -> bool:
        """Whether the clock has not ticked since the last frame, so that there is nothing to ask `completed` for."""
        return not len(self._pending_s)

    def completed(self) -> Iterator[Frames]:
        """The frames that have become complete, in batches of bounded size."""
        horizon_s = min(track.complete_until_s for track in self.tracks.values())
        count = int(self._pending_s.searchsorted(horizon_s, side="right"))
        ready_s, self._pending_s = self._pending_s[:count], self._pending_s[count:]
        for first in range(0, count, self._batch):
            times = ready_s[first : first + self._batch]
            located = {name: track.locate(times) for name, track in self.tracks.items()}
            early = max(len(times) - np.count_nonzero(begun) for _, begun, _ in located.values())
            if early < len(times):
                windows = {}
                for name, (ends, _, sound) in located.items():
                    track = self.tracks[name]
                    windows[name] = Windows(
                        self._frontends[name], track.samples, ends[early:], sound[early:], track.dropped
                    )
                yield Frames(times[early:], windows)
        next_tick_s = self._pending_s[0] if len(self._pending_s) else self.tracks[self.clock].last_s
        for track in self.tracks.values():
            track.forget_before(next_tick_s)


def conform_streams(frontends: Mapping[str, Frontend], recording: Recording) -> dict[str, Stream]:
    """The streams that the frontends need, checked against them and against each other."""
    found = {name: stream_for(frontend, recording) for name, frontend in frontends.items()}
    if missing := [name for name, stream in found.items() if stream is None]:
        raise MyofuseError(
            f"{recording.name}: the decoder needs the modality {' and '.join(missing)}, but the recording has "
            f"{', '.join(recording.streams) or 'no stream'}. Add it, for example through a manifest."
        )
    streams = {name: frontends[name].conform(each, recording.name) for name, each in found.items() if each is not None}
    for name, stream in streams.items():
        require_window(frontends[name].spec, stream, f"{recording.name}: the {name} stream")
    require_overlap(streams, recording.name)
    return streams


def stream_for(frontend: Frontend, recording: Recording) -> Stream | None:
    """A decoder may have been trained on channels that a reader puts in other streams, since they are not muscle."""
    own, wanted = recording.streams.get(frontend.modality), frontend.spec["channels"]
    if len(frontend.shape) > 1 or (own is not None and _may_be_all(own.channels, wanted)):
        return own
    pooled = [
        each
        for name, each in recording.streams.items()
        if name != "targets" and len(each.samples.shape) == 2 and not set(each.channels).isdisjoint(wanted)
    ]
    names = [name for each in pooled for name in each.channels]
    clocks = {(len(each), each.rate, each.start_s) for each in pooled}
    is_titled = not are_placeholders(wanted)
    if len(clocks) != 1 or any(names.count(name) != 1 for name in wanted) or not (own in pooled or is_titled):
        return own
    samples = np.hstack([each.samples[:] for each in pooled])[:, [names.index(name) for name in wanted]]
    unit = pooled[0].unit if len({each.unit for each in pooled}) == 1 else ""
    return replace(pooled[0], samples=samples, channels=wanted, unit=unit, layout=None)


def _may_be_all(given: Sequence[str], wanted: Sequence[str]) -> bool:
    """By name or, without titles, by their number."""
    return set(wanted) <= set(given) or (are_untitled(wanted) and len(given) >= len(wanted))


def frames_of(
    frontends: Mapping[str, Frontend], step_s: float, streams: Mapping[str, Stream], correct: Correction | None = None
) -> Iterator[Frames]:
    """The frames of whole, conformed streams, read a piece at a time."""
    framer = Framer(frontends, step_s, correct)
    pieces = {name: _pieces(stream, whole=not frontends[name].causal) for name, stream in streams.items()}
    while True:
        behind = min(pieces, key=lambda name: framer.tracks[name].complete_until_s)
        if (piece := next(pieces[behind], None)) is None:
            return
        framer.push(behind, *piece, regular=streams[behind].timestamps is None)
        yield from framer.completed()


def _pieces(stream: Stream, whole: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return iter([(np.asarray(stream.samples[:]), stream.times)]) if whole else stream.timed_chunks()
