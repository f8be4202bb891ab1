"""Putting the pieces of streams together: one after another, and side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import GAP_PERIODS, Stream
from myofuse.io.base import same_rate
from myofuse.io.sorting import join

_LONGEST_WAIT_S = 2.0


def same_set_up(first: Stream, second: Stream) -> bool:
    return (
        first.rate == second.rate
        and first.samples.shape[1:] == second.samples.shape[1:]
        and first.channels == second.channels
        and first.unit == second.unit
    )


def header_of(stream: Stream) -> Stream:
    """Its description alone: a stream without samples."""
    return replace(stream, samples=stream.samples[:0].copy(), start_s=0.0, timestamps=None)


def in_sequence(pieces: Sequence[Stream]) -> Stream:
    """One sensor's pieces as one stream. Any from before its set-up or its clock last changed are left out."""
    first = len(pieces) - 1
    while first and same_set_up(pieces[first - 1], pieces[-1]) and end_of(pieces[first - 1]) < pieces[first].start_s:
        first -= 1
    if len(pieces := pieces[first:]) == 1:
        return pieces[0]
    samples, times = (
        np.concatenate([each.samples[:] for each in pieces]),
        np.concatenate([each.times for each in pieces]),
    )
    return replace(pieces[-1], samples=samples, timestamps=times)


def end_of(stream: Stream) -> float:
    """The time of its last sample."""
    return stream.start_s + stream.duration_s - 1 / stream.rate


class SideBySide:
    """The channels of several devices of one modality as one stream, at the sample times of the first."""

    def __init__(self, names: Sequence[str], headers: Sequence[Stream]) -> None:
        if not all(same_rate(each.rate, headers[0].rate) and len(each.samples.shape) == 2 for each in headers):
            given = " and ".join(f"{name} ({each.rate:g} Hz)" for name, each in zip(names, headers, strict=True))
            raise MyofuseError(
                f"{given} give the same modality, but only channels at one rate can be joined. Leave one out, or say "
                "what it is, as in modality=targets."
            )
        self.header = join(headers)
        self._waiting: list[Stream | None] = [None] * len(headers)

    def add(self, member: int, chunk: Stream) -> Stream | None:
        """The samples that every device has now reached."""
        earlier = self._waiting[member]
        whole = in_sequence([earlier, chunk]) if earlier else chunk
        self._waiting[member] = whole.between(chunk.start_s - _LONGEST_WAIT_S, np.inf)
        if len(waiting := [each for each in self._waiting if each]) < len(self._waiting):
            return None
        first, *others = waiting
        until_s = min(map(end_of, waiting)) + 0.5 / first.rate
        if not len(ready := first.between(-np.inf, until_s)):
            return None
        self._waiting[0] = first.between(until_s, np.inf)
        for place, other in enumerate(others, 1):
            self._waiting[place] = other.between(min(until_s, end_of(other)) - GAP_PERIODS / other.rate, np.inf)
        return join([ready, *(_nearest(other, ready) for other in others)])


def _nearest(stream: Stream, ticks: Stream) -> Stream:
    """NaN where the stream had a gap."""
    times, wanted = stream.times, ticks.times
    rows = times.searchsorted(wanted - 0.5 / stream.rate).clip(max=len(times) - 1)
    near = np.abs(times[rows] - wanted) < GAP_PERIODS / stream.rate
    return replace(stream, samples=np.where(near[:, None], stream.samples[:][rows], np.nan), timestamps=wanted)
