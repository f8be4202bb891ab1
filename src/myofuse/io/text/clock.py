"""The rate behind a column of time stamps, which may be rounded, jittered or have gaps."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from myofuse.io.base import SLOWEST_UNITLESS_HZ
from myofuse.io.text.cells import CLOCK_TEXT, SECONDS_PER_UNIT, name_key, to_number

if TYPE_CHECKING:
    import pandas as pd

_DAY_S = 86_400
_PIECE = 1 << 15
_CLOCK_PARTS = r"(?:^|[ T])(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?) ?([AP]M)?"


class UnevenClockError(Exception):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


@dataclass(frozen=True)
class Clock:
    rate: float
    start_s: float = 0.0
    timestamps: np.ndarray | None = None  # only where there are gaps

    def times(self, count: int) -> np.ndarray:
        return self.start_s + np.arange(count) / self.rate if self.timestamps is None else self.timestamps


def rate_of_period(text: str, unit: str = "s") -> float | None:
    """The roundest rate that has this period, to as many digits as are given: 0.000488 s is 2048 Hz."""
    text, scale = text.strip().replace(",", "."), SECONDS_PER_UNIT.get(name_key(unit or "s"), 0.0)
    period = (to_number(text) or 0.0) * scale
    if not 1e-9 < period < (1e3 if unit else 1 / SLOWEST_UNITLESS_HZ):
        return None
    # A period of one or two digits, such as 0.003, is exact.
    rounding = min(0.5 * 10.0 ** int(Decimal(text).as_tuple().exponent) * scale, 0.002 * period)
    rates = [float(f"{1 / period:.{digits}g}") for digits in range(1, 10)]
    rates.insert(2, 2.0 ** round(-math.log2(period)))
    is_exact = len(Decimal(text).as_tuple().digits) < 3
    return next((rate for rate in rates if abs(1 / rate - period) <= rounding and not is_exact), rates[-1])


def counted_clock(counts: np.ndarray, rate: float) -> Clock:
    """A counter never gives the rate, but a jump in it shows where samples were lost. It may wrap round."""
    steps = np.diff(counts)
    if not len(steps) or not np.isfinite(steps).all() or np.abs(steps).max() > 1e9:
        return Clock(rate)
    usual = np.median(steps)  # a board that pairs two converters counts in twos
    if (falls := steps < 0).any():
        sizes, times = np.unique(steps[falls], return_counts=True)
        steps = np.where(falls, steps - sizes[times.argmax()] + usual, steps)
    is_steady = np.mean(steps == usual) > 0.8 or (usual == 1 and not falls.any() and steps.all())
    if not (usual >= 1 and is_steady and (steps >= 2 * usual).any()):
        return Clock(rate)
    steps = np.round(steps / usual)
    return Clock(rate, 0.0, np.cumsum(np.maximum(np.append(1, steps), 1)) / rate - 1 / rate)


def clock_text_seconds(cells: "pd.Series") -> np.ndarray:
    """Seconds from times of day, which may pass midnight. Dates are not read, so their order does not matter."""
    valid = cells.str.fullmatch(CLOCK_TEXT.pattern, flags=re.ASCII)
    if (wrong := ~valid & (cells != "")).any():
        raise UnevenClockError(int(wrong.argmax()), f"{cells[wrong].iloc[0][:40]!r} is not a time of day")
    parts = cells.str.replace(r",|(?<=:\d\d:\d\d):", ".", regex=True).str.extract(_CLOCK_PARTS)
    hours = parts[0].astype(float).fillna(0)
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * (parts[3] == "PM"))
    seconds = np.array(hours * 3600 + parts[1].astype(float) * 60 + parts[2].astype(float))
    known = ~np.isnan(seconds)
    seconds[known] = np.unwrap(seconds[known], period=_DAY_S if parts[0].notna().any() else 3600)
    return seconds


def fit_clock(stamps_s: np.ndarray) -> Clock:
    """The simplest regular clock that explains the stamps, with as few gaps as possible."""
    if clock := _steady_clock(stamps_s):
        return clock
    stamps_s = _fill_missing(stamps_s)
    elapsed = stamps_s - stamps_s[0]
    steps = np.diff(elapsed)
    if (steps < 0).any():
        raise UnevenClockError(int(np.argmax(steps < 0)) + 1, "the time goes backwards")
    if not 1e-9 < elapsed[-1] < 1e12:
        raise UnevenClockError(0, "the time does not advance at a usable pace")
    usual_step = float(np.quantile(steps[steps > 0][:: len(steps) // 10_000 + 1], 0.5, method="lower"))
    long_steps = steps > 1.5 * usual_step
    resolution = _resolution(stamps_s)
    fits = (_Fit(elapsed, steps > multiple * usual_step) for multiple in (np.inf, 2.5, 1.5))
    for fit in fits:
        if _is_close(fit.spread, fit.period, resolution) and _is_rounding(long_steps & ~fit.gaps):
            return fit.clock(float(stamps_s[0]))
    # Stamps taken on arrival scatter around the true clock, but unlike lost samples they do not add up.
    fit = _Fit(elapsed, steps > 3 * max(usual_step, np.quantile(steps, 0.99, method="lower")))
    if len(steps) >= 50 and fit.drift() <= 0.5 * max(fit.period, fit.spread / 2):
        return fit.clock(float(stamps_s[0]))
    if (steps == 0).any():
        raise UnevenClockError(int(np.argmax(steps == 0)) + 1, "the time repeats and is too uneven to give a rate")
    return Clock(float(f"{1 / steps[~long_steps].mean():.6g}"), float(stamps_s[0]), stamps_s)


def _steady_clock(stamps_s: np.ndarray) -> Clock | None:
    """What `fit_clock` finds for many stamps without a long step, a piece at a time: sooner, and in little memory."""
    if (count := len(stamps_s)) < _PIECE or not 1e-9 < (span_s := stamps_s[-1] - stamps_s[0]) < 1e12:
        return None
    rows, middle = np.arange(_PIECE + 1.0), (count - 1) / 2
    pieces = {first: stamps_s[first : first + _PIECE + 1] for first in range(0, count - 1, _PIECE)}  # they overlap

    def extremes(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.array([(each.min(), each.max()) for each in arrays])

    def errors(first: int, period: float) -> np.ndarray:
        return pieces[first] - stamps_s[0] - period * (first + rows[: len(pieces[first])])

    def spread(period: float) -> float:
        return float(np.ptp(extremes(errors(first, period) for first in pieces)))

    steps = extremes(map(np.diff, pieces.values()))
    if not 1e-12 < steps.max() < 1.5 * steps.min():
        return None
    period = float(span_s / (count - 1))
    tilt = sum((errors(at, period)[1:] * (at - middle + rows[1 : len(each)])).sum() for at, each in pieces.items())
    period += tilt / (count * (count**2 - 1) / 12)  # least squares
    if not _is_close(least := spread(period), period, _resolution(stamps_s)):
        return None
    return Clock(_roundest_rate(period, spread, least, abs(stamps_s[0]) + span_s), float(stamps_s[0]))


def _is_close(spread: float, period: float, resolution: float) -> bool:
    return spread <= max(1.25 * resolution, 0.75 * period)


def _roundest_rate(period: float, spread_for: Callable[[float], float], least_spread: float, end_s: float) -> float:
    """2000 rather than 1999.98, when the stamps cannot tell them apart."""
    allowed = 1.05 * least_spread + 4 * np.spacing(end_s)
    candidates = dict.fromkeys(float(f"{1 / period:.{digits}g}") for digits in range(1, 10))
    return next((rate for rate in candidates if spread_for(1 / rate) <= allowed), float(1 / period))


class _Fit:
    """Parallel lines through the stamps, one for each segment between gaps."""

    def __init__(self, elapsed: np.ndarray, gaps: np.ndarray) -> None:
        self.elapsed, self.gaps = elapsed, gaps
        self.firsts = np.concatenate([[0], np.flatnonzero(gaps) + 1])
        self.lengths = np.diff(self.firsts, append=len(elapsed))
        self.rows = self._centred(np.arange(len(elapsed), dtype=np.float64))
        self.centred = self._centred(elapsed)
        self.period = float(self.rows @ self.centred / (self.rows @ self.rows))
        if not self.period > 1e-12:
            raise UnevenClockError(0, "the time is too coarse to give a rate")
        self.spread = self._spread(self.period)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.repeat(np.add.reduceat(values, self.firsts) / self.lengths, self.lengths)

    def _spread(self, period: float) -> float:
        errors = self.centred - period * self.rows
        return float(np.max(np.maximum.reduceat(errors, self.firsts) - np.minimum.reduceat(errors, self.firsts)))

    def drift(self) -> float:
        errors = self.centred - self.period * self.rows
        return float(np.ptp([np.mean(block) for block in np.array_split(errors, min(20, len(errors) // 25))]))

    def clock(self, start_s: float) -> Clock:
        rate = _roundest_rate(self.period, self._spread, self.spread, abs(start_s) + self.elapsed[-1])
        if not self.gaps.any():
            return Clock(rate, start_s)
        stamps = self.elapsed - self.centred + self.rows / rate
        if (np.diff(stamps) <= 0).any():
            raise UnevenClockError(int(np.argmax(np.diff(stamps) <= 0)), "the time is too uneven to give a rate")
        return Clock(rate, start_s, stamps - stamps[0] + start_s)


def _fill_missing(stamps: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(stamps))
    if len(known) < 2 or np.abs(stamps[known]).max() > 1e30:
        raise UnevenClockError(0, "there are too few usable time stamps to give a rate")
    if len(known) == len(stamps):
        return stamps
    rows = np.arange(len(stamps))
    period = (stamps[known[-1]] - stamps[known[0]]) / (known[-1] - known[0])
    return np.interp(rows, known, stamps[known] - known * period) + rows * period


def _resolution(stamps: np.ndarray) -> float:
    """The last decimal place in use at the end, where a fixed number of digits leaves the fewest."""
    last = stamps[-1000:]
    for place in (1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5):
        if np.abs(last / place - np.round(last / place)).max() < 0.01 and np.ptp(last) >= 0.99 * place:
            return place
    return 0.0


def _is_rounding(long_steps: np.ndarray) -> bool:
    """960 Hz in whole milliseconds takes a double step at even intervals; lost samples come when they like."""
    intervals = np.diff(np.flatnonzero(long_steps))
    if len(intervals) < 2:
        return not long_steps.any()
    return bool(np.quantile(np.abs(intervals - np.median(intervals)), 0.75) <= 1)
