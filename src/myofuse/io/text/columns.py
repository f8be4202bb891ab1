"""Columns that share a clock, joined into a stream."""

from collections.abc import Sequence

import numpy as np

from myofuse.io.text.cells import VOLTS_PER_UNIT, unit_key
from myofuse.io.text.clock import Clock
from myofuse.recording import Stream

_SYMBOLS = {"v": "V", "volt": "V", "volts": "V", "mv": "mV", "uv": "uV"}


def stream_of(samples: np.ndarray, clock: Clock, channels: Sequence[str], units: Sequence[str]) -> Stream:
    """A stream has one unit: voltages are converted to the first channel's, and any other mixture has none."""
    keys = [unit_key(each) for each in units]
    unit = _SYMBOLS.get(keys[0], units[0])
    if len(set(keys)) > 1:
        volts = np.array([VOLTS_PER_UNIT.get(key, np.nan) for key in keys])
        samples, unit = (samples, "") if np.isnan(volts).any() else (samples * (volts / volts[0]), unit)
    return Stream(samples, clock.rate, channels, unit, clock.start_s, clock.timestamps)
