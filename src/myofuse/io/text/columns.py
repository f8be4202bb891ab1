"""Columns that share a clock, joined into a stream."""

from collections.abc import Sequence

import numpy as np

from myofuse.io.text.cells import VOLTS_PER_UNIT, name_key
from myofuse.io.text.clock import Clock
from myofuse.recording import Stream


def stream_of(samples: np.ndarray, clock: Clock, channels: Sequence[str], units: Sequence[str]) -> Stream:
    """A stream has one unit: voltages are converted to the first channel's, and any other mixture has none."""
    unit = units[0]
    if len(set(units)) > 1:
        volts = np.array([VOLTS_PER_UNIT.get(name_key(each), np.nan) for each in units])
        samples, unit = (samples, "") if np.isnan(volts).any() else (samples * (volts / volts[0]), unit)
    return Stream(samples, clock.rate, channels, unit, clock.start_s, clock.timestamps)
