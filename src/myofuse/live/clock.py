"""The one clock of a session, and how a device's samples are placed on it."""

import math
import time

import numpy as np

from myofuse.core.recording import GAP_PERIODS

now = time.perf_counter  # the same in every process of a computer

# Samples that are this late were not delayed but preceded by lost ones: by a device's stamps, and by their arrival.
_LOST_S, _LOST_ON_ARRIVAL_S = 0.1, 0.3
# A delay is usually the link's, but nothing arrives early. So the clock yields slowly to one, and quickly to the other.
_LATE_S, _EARLY_S = 1.0, 0.1
_MOST_SLEW_LATE, _MOST_SLEW_EARLY = 0.05, 0.25
_FOREIGN_S = 10.0  # stamps so far from now count from another origin
_MEASURED_OVER_S = 4.0


class SampleClock:
    """Evenly spaced, rising times for samples whose stamps jitter, repeat within a packet, or are missing.

    It counts samples at their nominal rate and leans toward the stamps, so that devices with crystals of their own
    stay aligned. Where samples were lost it jumps, and a decoder sees a gap.
    """

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.measured_hz: float | None = None  # over the latest seconds without a pause
        self._last_s: float | None = None
        self._offset_s = 0.0
        self._counted, self._counting_since_s, self._seen_s = 0, 0.0, -math.inf

    def place(self, count: int, stamps_s: np.ndarray | None = None) -> tuple[float, np.ndarray | None]:
        """The time of the first of the next `count` samples, and of each unless they are a period apart.

        Without stamps, they are taken to have just arrived.
        """
        period_s, span_s, seen_s = 1 / self.rate_hz, count / self.rate_hz, now()
        if stamps_s is not None and math.isfinite(newest_s := float(stamps_s[-1])):
            if abs(newest_s + self._offset_s - seen_s) > _FOREIGN_S:
                self._offset_s, self._seen_s = seen_s - newest_s, -math.inf
            seen_s = newest_s + self._offset_s
        else:
            stamps_s = None
        lost_s = max(_LOST_ON_ARRIVAL_S if stamps_s is None else _LOST_S, GAP_PERIODS * period_s)
        last_s = seen_s - span_s if self._last_s is None else self._last_s
        error_s, jumps_s = seen_s - last_s - span_s, None
        if error_s > lost_s:
            stamps_s = np.full(count, seen_s) if stamps_s is None else stamps_s + self._offset_s
            # Lateness that later samples make up for was only a delay.
            lasting_s = np.fmin.accumulate((stamps_s - last_s - np.arange(1, count + 1) * period_s)[::-1])[::-1]
            steps_s = np.diff(lasting_s.clip(0), prepend=0)
            jumps_s = np.where(steps_s > lost_s, steps_s, 0).cumsum()
            error_s -= float(jumps_s[-1])
        slew = min(max(error_s / max(span_s, _LATE_S if error_s > 0 else _EARLY_S), -_MOST_SLEW_EARLY), _MOST_SLEW_LATE)
        self._measure(count, seen_s)
        if jumps_s is None and abs(slew) * count < 0.5:  # the usual case, which must be quick
            self._last_s = last_s + span_s * (1 + slew)
            return self._last_s - span_s + period_s, None
        times = last_s + np.arange(1, count + 1) * period_s * (1 + slew) + (0 if jumps_s is None else jumps_s)
        self._last_s = float(times[-1])
        return float(times[0]), times

    def _measure(self, count: int, seen_s: float) -> None:
        paused = seen_s - self._seen_s - count / self.rate_hz > _LOST_ON_ARRIVAL_S
        self._counted, self._seen_s = self._counted + count, seen_s
        if paused or (span_s := seen_s - self._counting_since_s) >= _MEASURED_OVER_S:
            self.measured_hz = self.measured_hz if paused else self._counted / span_s
            self._counted, self._counting_since_s = 0, seen_s
