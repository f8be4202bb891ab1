"""What all readers share: their options, their errors, and how channels become named streams."""

import json
import math
import re
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from myofuse.errors import MyofuseError
from myofuse.io.limits import MAX_SIDECAR_BYTES
from myofuse.recording import Stream

RATE_TOLERANCE = 0.01
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "\u03bcv": 1e-6, "microv": 1e-6, "nv": 1e-9, "volt": 1.0, "volts": 1.0}


@dataclass(frozen=True)
class ReadOptions:
    """What the user knows and the file may not say. `encoding` and `decimal` apply to text."""

    rate: float | None = None
    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal of a format that stores each apart, and the stream it belongs in."""

    stream: str
    name: str
    samples: np.ndarray
    rate: float
    unit: str = ""
    start_s: float = 0.0


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into an error that names the file."""
    try:
        yield
    except MyofuseError as error:
        if str(path) in str(error) or str(error).startswith(str(path.parent)):
            raise
        raise MyofuseError(f"{path}: {error}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise MyofuseError(f"{path}: cannot be opened ({error.strerror}). Check the path.") from error
    except Exception as error:  # each library fails in its own ways on damaged bytes
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200] or type(error).__name__
        raise MyofuseError(
            f"{path}: is not a readable {kind} ({cause}). It may be corrupt or cut off; copy or export it again."
        ) from error


def require_rate(path: Path, stated: float | None, given: float | None) -> float:
    """The file's own rate, or else the user's. A rate is never guessed."""
    rate = stated or given
    if not rate:
        raise MyofuseError(
            f"{path}: states no sampling rate. Give the rate in Hz: --rate, rate=, or <stream>_rate in a manifest."
        )
    return rate


def stream_name(text: str) -> str:
    return re.sub(r"\W+", "_", text.casefold()).strip("_") or "other"


def unused_name(name: str, taken: Container[str]) -> str:
    candidates = (name if number == 1 else f"{name}_{number}" for number in count(1))
    return next(candidate for candidate in candidates if candidate not in taken)


def distinct(names: Sequence[str]) -> list[str]:
    """Channels are matched by name, so one that is empty or repeats is numbered by its place."""
    chosen: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        chosen[unused_name(f"{name}_{place}" if name in chosen else name or f"ch{place}", chosen)] = None
    return list(chosen)


def is_voltage(unit: str) -> bool:
    return unit.casefold() in _VOLTS


def volts_per(unit: str) -> float:
    return _VOLTS[unit.casefold()]


def emg_among(names: Sequence[str], units: Sequence[str]) -> list[bool]:
    """Which channels are EMG: those in volts or without a unit, and of these only the ones named so, if any is."""
    possible = [is_voltage(unit) or unit.casefold() in ("", "a.u.", "au") for unit in units]
    # A sensor named EMG also gives accelerations, which their unit rules out.
    named = [may_be and "emg" in name.casefold() for name, may_be in zip(names, possible, strict=True)]
    named = named if any(named) else ["emg" in name.casefold() for name in names]
    return named if any(named) else possible


def read_sidecar(path: Path) -> dict[str, Any]:
    """A small JSON object that describes the recording beside it."""
    with parsing(path, "JSON file"):
        if not path.is_file() or path.stat().st_size > MAX_SIDECAR_BYTES:
            raise MyofuseError(f"{path}: is not a JSON file of up to {MAX_SIDECAR_BYTES >> 20} MiB. Replace it.")
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict):
            raise ValueError("it holds no object")
    return content


def join_channels(channels: Sequence[Channel]) -> dict[str, Stream]:
    """Channels of one stream that share a clock and a kind of unit are joined; the largest group keeps the name."""
    groups: dict[tuple[str, float, str], list[Channel]] = {}
    for channel in channels:
        key = channel.stream, round(channel.rate, 6), "V" if is_voltage(channel.unit) else channel.unit
        groups.setdefault(key, []).append(channel)
    streams: dict[str, Stream] = {}
    for (name, _, kind), group in sorted(groups.items(), key=lambda item: (item[0][2] != "V", -len(item[1]))):
        first = group[0]
        # A converter that samples its channels in turn may stop between two of them.
        length = min(len(channel.samples) for channel in group)
        if any(len(c.samples) > length + 1 or abs(c.start_s - first.start_s) > 1 / first.rate for c in group):
            raise MyofuseError(f"the channels of '{name}' cover different times. Export them over one time range.")
        scales = [volts_per(c.unit) / volts_per(first.unit) if kind == "V" else 1.0 for c in group]
        samples = np.column_stack([c.samples[:length] * scale for c, scale in zip(group, scales, strict=True)])
        names = distinct([channel.name for channel in group])
        streams[unused_name(name, streams)] = Stream(samples, first.rate, names, first.unit, first.start_s)
    return dict(sorted(streams.items(), key=lambda item: item[0] != "emg"))


def fit_stamps(stamps_s: np.ndarray, resolution_s: float = 0.0) -> tuple[float, np.ndarray | None]:
    """The nominal rate of rising time stamps, and the stamps themselves unless they are evenly spaced."""
    steps = np.diff(stamps_s)
    if not len(steps) or not (steps > 0).all():
        raise MyofuseError("its time stamps do not rise from each sample to the next. Export it again.")
    typical = np.sort(steps)[(len(steps) - 1) // 2]
    regular = steps[steps <= 1.5 * typical]
    rate = float(f"{1 / regular.mean():.9g}")
    drift_s = np.abs(stamps_s - stamps_s[0] - np.arange(len(stamps_s)) / rate).max()
    is_even = len(regular) == len(steps) and drift_s <= max(resolution_s, 0.05 / rate)
    return rate, None if is_even else stamps_s


def same_rate(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=RATE_TOLERANCE)
