"""Prompting a person through a session, and cutting each repetition out of the signal."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Literal

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import GAP_PERIODS, Stream
from myofuse.live.chunks import end_of, in_sequence
from myofuse.live.plan import Take, title_of
from myofuse.live.session_folder import SessionFolder

Phase = Literal["countdown", "go", "relax", "saving", "stopped"]

_TRACE_RATE_HZ = 100.0
_STRAGGLERS_S = 2.0  # how long the last samples may take to arrive
_MOST_LOST = 0.1  # of a repetition
_NEVER_STILL = ("emg", "amode", "bmode")
_MOST_BYTES = 1 << 30


class Recorder:
    """Goes through `takes` as `tick` is called. Each is on disk before the next countdown begins."""

    phase: Phase
    cue_s: float
    _start_s: float
    _release_s: float
    _end_s: float
    _pieces: dict[str, list[Stream]]
    _reached_s: dict[str, float]

    def __init__(
        self, session: SessionFolder, takes: list[Take], headers: Mapping[str, Stream], writer: Executor, now_s: float
    ) -> None:
        self.session, self.plan = session, session.plan
        self._takes, self._headers, self._writer = takes, headers, writer
        longest_s = max((each.end_s - each.start_s for each in map(self.plan.timing, takes)), default=0)
        needed = longest_s * sum(
            each.rate * math.prod(each.samples.shape[1:]) * each.samples.dtype.itemsize for each in headers.values()
        )
        if needed > _MOST_BYTES:
            raise MyofuseError(
                f"One repetition would take {needed / 1e9:.1f} GB. Shorten it, or lower the video's size=."
            )
        self.problem = ""
        self._saving: Future[None] | None = None
        self._begin(now_s)

    @property
    def take(self) -> Take:
        return self._takes[0]

    def add(self, chunks: Mapping[str, Stream]) -> None:
        for name in self._pieces.keys() & chunks.keys() if self.phase != "saving" else ():
            if len(part := chunks[name].between(self._start_s, self._end_s)):
                self._pieces[name].append(part)
            self._reached_s[name] = end_of(chunks[name])

    def tick(self, now_s: float) -> None:
        try:
            if self.phase == "countdown" and now_s >= self.cue_s:
                self.phase = "go"
            elif self.phase == "go" and now_s >= self._release_s:
                self.phase = "relax"
            elif self.phase == "relax" and now_s >= self._end_s:
                if min(self._reached_s.values()) >= self._end_s or now_s > self._end_s + _STRAGGLERS_S:
                    self._saving, self.phase = self._writer.submit(self._save, self.take, self._pieces), "saving"
            elif self.phase == "saving" and self._saving and self._saving.done():
                self._saving.result()
                self._takes = self._takes[1:]
                self._begin(now_s)
        except MyofuseError as error:
            self.stop(str(error))

    def stop(self, problem: str = "") -> None:
        """The repetition in progress is dropped, unless it is being saved already."""
        self.phase, self.problem, self._pieces = "stopped", problem, {}

    def _begin(self, now_s: float) -> None:
        if not self._takes:
            return self.stop()
        self.phase, self.cue_s = "countdown", now_s + self.plan.countdown_s
        self._start_s, self._release_s, self._end_s = (self.cue_s + each for each in self.plan.timing(self.take))
        self._pieces = {name: [] for name in self._headers}
        self._reached_s = dict.fromkeys(self._headers, -math.inf)

    def _save(self, take: Take, pieces: Mapping[str, list[Stream]]) -> None:
        streams = {name: self._whole(take, name, each) for name, each in pieces.items()}
        if self.session.prompts_targets:
            times = self._start_s + np.arange(math.ceil(self.plan.hold_s * _TRACE_RATE_HZ) + 1) / _TRACE_RATE_HZ
            values = self.plan.low + (self.plan.high - self.plan.low) * self.plan.bends(take, times - self.cue_s)
            streams["targets"] = Stream(values, _TRACE_RATE_HZ, self.plan.names, self.plan.unit, self._start_s)
        zero_s = max(streams.values(), key=lambda each: each.rate).start_s
        cues = [(max(0.0, self.cue_s + time_s - zero_s), label) for time_s, label in self.plan.cues(take)]
        self.session.save(take, _on_one_device_clock(streams), cues)

    def _whole(self, take: Take, name: str, pieces: list[Stream]) -> Stream:
        stream, header, sound_s = in_sequence(pieces) if pieces else None, self._headers[name], 0.0
        if stream and stream.samples.shape[1:] == header.samples.shape[1:] and stream.rate == header.rate:
            times = stream.times[np.isfinite(stream.samples[:]).reshape(len(stream), -1).all(1)]
            steps_s = np.diff([self._start_s, *times, self._end_s])
            sound_s = steps_s[steps_s <= GAP_PERIODS / header.rate].sum()
        lost = 1 - sound_s / (self._end_s - self._start_s)
        if not stream or len(stream) < 2 or lost > _MOST_LOST:
            cause = f"{lost:.0%} of its {name} was lost"
        elif name in _NEVER_STILL and not stream.is_envelope and (stream.samples[:] == stream.samples[:1]).all():
            cause = f"its {name} never changes"
        else:
            return stream
        raise MyofuseError(
            f"'{title_of(take.label)}' {take.repetition} was not saved: {cause}. Check the source, and continue."
        )


def _on_one_device_clock(streams: Mapping[str, Stream]) -> dict[str, Stream]:
    """From 0, as the fastest sensor counts. Every repetition then has the nominal rates, however a crystal errs."""
    fastest = max(streams.values(), key=lambda each: each.rate)
    steps = np.diff(fastest.times) * fastest.rate
    counted_s = np.concatenate([[0], np.rint(steps).clip(1).cumsum()]) / fastest.rate

    def retimed(stream: Stream) -> Stream:
        times = stream.times + np.interp(stream.times, fastest.times, counted_s - fastest.times)
        numbers = np.concatenate([[0], np.rint(np.diff(times) * stream.rate).clip(1).cumsum()])
        even = times[0] + numbers / stream.rate
        if stream is fastest or np.abs(times - even).max() < 1 / stream.rate:
            times = counted_s if stream is fastest else even
        return replace(stream, timestamps=times)

    return {name: retimed(each) for name, each in streams.items()}
