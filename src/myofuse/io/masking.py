"""Samples that are not to be used: those missing, and those that an annotation marks as bad."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from myofuse.core.recording import TIME_TOLERANCE_S, Event, Stream
from myofuse.io.base import some_of

logger = logging.getLogger(__name__)

# As MNE and BIDS write them. `BAD` alone and `bad_form` may be classes.
_BAD = re.compile(r"BAD[_ ]|(?i:bad[_ ](?:segment|acq|boundary|break|blink|muscle|flat|peak|nan|arte?i?fact|noise))")


def is_bad(event: Event) -> bool:
    return bool(_BAD.match(event.label))


def masked_where_bad(stream: Stream, events: Sequence[Event]) -> Stream:
    """A mark without a duration is a break in the recording, so it masks one sample, which no window then spans."""
    spans = [(event.start_s, event.start_s + event.duration_s) for event in events if is_bad(event)]
    if not spans or not isinstance(stream.samples, np.ndarray) or stream.samples.dtype.kind != "f":
        return stream
    samples, times = stream.samples.copy(), stream.times
    for start_s, end_s in spans:
        if end_s > stream.start_s:
            first, stop = np.searchsorted(times, [start_s - TIME_TOLERANCE_S, end_s - TIME_TOLERANCE_S])
            samples[first : max(stop, first + 1)] = np.nan
    return replace(stream, samples=samples)


def count_masked(path: Path, name: str, stream: Stream, events: Sequence[Event] = ()) -> Stream:
    """Say how many samples are masked. Infinities are masked too, and what `events` mark as bad."""
    samples = (stream := masked_where_bad(stream, events)).samples
    if not isinstance(samples, np.ndarray) or samples.dtype.kind != "f":
        return stream
    masked, has_infinities = np.zeros(samples.shape[1], int), False
    for chunk in stream.chunks():
        if not (finite := np.isfinite(chunk)).all():
            masked += np.count_nonzero(~finite.reshape(*chunk.shape[:2], -1).all(axis=2), axis=0)
            has_infinities |= bool(np.isinf(chunk).any())
    if not masked.any():
        return stream
    channels, total = list(compress(stream.channels, masked)), len(samples) * len(masked)
    where = f" (in {some_of(channels, 5)})" if channels else ""
    marks = list(dict.fromkeys(event.label for event in events if is_bad(event)))
    cause = f"missing or marked {', '.join(marks[:3])}," if marks else "missing"
    logger.warning("%s: %d of %d samples of '%s' are %s and masked%s.", path, masked.sum(), total, name, cause, where)
    return replace(stream, samples=np.where(np.isinf(samples), np.nan, samples)) if has_infinities else stream
