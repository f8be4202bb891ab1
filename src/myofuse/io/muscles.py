"""Which channels are muscle: by what the file states, then by titles and units, and last by their values."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from myofuse.io.base import Channel
from myofuse.io.titles import CLOCK, COUNTER, DIGITAL, EMG, MUSCLE, kind_of

logger = logging.getLogger(__name__)

SIGNAL = "signal"
_UNKNOWN = "other"
_AXIS = re.compile(r"(.*?)(?:[\s_.:-]+[xyzXYZ]|(?<![A-Z])[XYZ]|^[xyz])([\s_]*\d*)")
_FEWEST_SAMPLES = 20
_GLANCE = 4096  # samples, which show most signals for what they are
_NAMES_SHOWN = 12


def sort_channels(
    path: Path, channels: Sequence[Channel], by_values: Callable[[Channel], str] | None = None
) -> list[Channel]:
    """Give each channel its stream. One that has a stream already, because the file states its type, keeps it."""
    kinds = [channel.stream or kind_of(channel.name, channel.unit) for channel in channels]
    kinds = _with_positions(channels, kinds)
    judge = by_values or (lambda channel: look_of(channel.samples))
    looks = [judge(channel) if kind in ("", MUSCLE, EMG) else "" for channel, kind in zip(channels, kinds, strict=True)]
    # A table of nothing but ramps or steps is somebody's test signal.
    guessed = [
        place for place, look in enumerate(looks) if not kinds[place] and look not in ("", SIGNAL) and SIGNAL in looks
    ]
    unknown = [place for place, kind in enumerate(kinds) if not kind and place not in guessed]
    left = unknown if EMG in kinds else []
    for place in guessed:
        kinds[place] = looks[place]
    for place in unknown:
        kinds[place] = _UNKNOWN if left else EMG
    result = [replace(each, stream=EMG if kind == MUSCLE else kind) for each, kind in zip(channels, kinds, strict=True)]
    _announce(path, channels, result, guessed, left)
    if not left:
        _warn_of_slow(path, [result[place] for place in unknown], [each for each in result if each.stream == EMG])
    return result


def look_of(samples: np.ndarray) -> str:
    """`SIGNAL`, `COUNTER`, `CLOCK` or `DIGITAL`; '' for a channel too flat or too short to tell."""
    if len(samples) > _GLANCE and look_of(samples[:_GLANCE]) == SIGNAL:
        return SIGNAL
    values = samples[np.isfinite(samples)].astype(np.float64)
    if len(values) and _is_unix_time(values):
        return CLOCK
    steps = np.diff(values)
    moves = steps[steps != 0]
    if len(values) < _FEWEST_SAMPLES or not len(moves):
        return ""
    is_whole = not (values % 1).any()
    rises = moves[moves > 0]
    if len(rises) >= 10 and 100 * len(moves) > len(steps):
        usual = np.median(rises)
        # A counter falls only to begin again, where a signal that rose in even steps would fall in them too.
        if is_whole and np.mean(moves == usual) > 0.7 and (moves[moves < 0] < -2 * usual).all():
            return COUNTER
        if len(rises) > 0.98 * len(moves) and (moves[moves < 0] < -20 * usual).all() and _climbs_evenly(values, moves):
            return CLOCK
    is_on_or_off = values.min() == 0 and np.isin(values, (0, values.max())).all()
    if is_on_or_off or (is_whole and 50 * len(moves) <= len(steps) + 50):
        return DIGITAL
    return SIGNAL


def _is_unix_time(values: np.ndarray) -> bool:
    """In seconds, or thousandths of them, and so on: between 1990 and 2060, and within about a week."""
    low, high = values.min(), values.max()
    return any(6.3e8 * scale < low < 2.8e9 * scale for scale in (1, 1e3, 1e6, 1e9)) and 0 < high - low < 4e-4 * low


def _climbs_evenly(values: np.ndarray, moves: np.ndarray) -> bool:
    return bool((moves < 0).any() or np.corrcoef(values - values[0], np.arange(len(values)))[0, 1] > 0.9)


def _with_positions(channels: Sequence[Channel], kinds: list[str]) -> list[str]:
    """Three titles that differ only in X, Y and Z are a point or a vector, whatever it is named after."""
    stems = [match.groups() if (match := _AXIS.fullmatch(channel.name[:200])) else None for channel in channels]
    counts = Counter(stems)
    return [
        "position" if stem and counts[stem] == 3 and kind in ("", MUSCLE) else kind
        for stem, kind in zip(stems, kinds, strict=True)
    ]


def _announce(
    path: Path, given: Sequence[Channel], result: Sequence[Channel], guessed: list[int], left: list[int]
) -> None:
    """What the file does not state outright is said, and what is in doubt is warned of."""
    reasons = defaultdict(list)
    for place, (before, channel) in enumerate(zip(given, result, strict=True)):
        if not before.stream and channel.stream != EMG:
            why = f"{channel.stream}, by its values" if place in guessed else channel.stream
            reasons["not titled as EMG or a muscle" if place in left else why].append(channel)
    taken = [channel for channel in result if channel.stream == EMG]
    if reasons and taken:
        logger.log(
            logging.WARNING if guessed or left else logging.INFO,
            "%s: emg is %s. Left out of it: %s.%s",
            *(path, listed(taken), "; ".join(f"{listed(each)} ({why})" for why, each in reasons.items())),
            " To choose otherwise, list the muscles in a manifest's emg_channels." if guessed or left else "",
        )


def _warn_of_slow(path: Path, unknown: Sequence[Channel], emg: Sequence[Channel]) -> None:
    """An untitled angle or force cannot be told from a muscle's envelope, so it stays, but is named."""
    roughness = {channel: _roughness(channel.samples[:_GLANCE]) for channel in (emg if unknown else ())}
    if max(roughness.values(), default=0) > 0.5 and (slow := [each for each in unknown if 0 < roughness[each] < 0.003]):
        logger.warning(
            "%s: %s in emg change far more slowly than the other channels. If they are not muscle, list those that "
            "are in a manifest's emg_channels.",
            *(path, listed(slow)),
        )


def _roughness(samples: np.ndarray) -> float:
    """2 for white noise, and near 0 for a curve."""
    values = samples[np.isfinite(samples)].astype(np.float64)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.diff(values).var() / values.var())) if len(values) >= 100 else 0.0


def listed(channels: Sequence[Channel]) -> str:
    names = [channel.name for channel in channels]
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN))
