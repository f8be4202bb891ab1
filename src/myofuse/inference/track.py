"""One modality's recent past: filtered samples on a clock, and which of them can be trusted."""

import math
from itertools import pairwise

import numpy as np

from myofuse.core.recording import GAP_PERIODS, TIME_TOLERANCE_S
from myofuse.inference.frontend import Frontend


def runs(flags: np.ndarray) -> list[tuple[int, int, bool]]:
    """(first, stop, value) of each stretch of equal flags."""
    if flags.all():
        return [(0, len(flags), True)] if len(flags) else []
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    return [(first, stop, bool(flags[first])) for first, stop in pairwise(edges)]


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
        self._spoilt = max(self.length, round(step_s * frontend.rate_hz))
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
            begun & (self._faults.searchsorted(stops - self._spoilt) == self._faults.searchsorted(stops)),
        )

    def forget_before(self, tick_s: float) -> None:
        spare = int(self._times.searchsorted(tick_s, side="right")) - self.length
        if spare > 0:
            self.samples, self._times, self.dropped = self.samples[spare:], self._times[spare:], self.dropped + spare
            if len(self._faults):
                self._faults = self._faults[self._faults >= self.dropped + self.length - self._spoilt]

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
