"""Recordings, played as if they were a device."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import GAP_PERIODS, Recording
from myofuse.datasets.manifest import read_inputs
from myofuse.datasets.manifest.vocabulary import INPUTS
from myofuse.io.base import ReadOptions
from myofuse.live.sources.base import Chunks, SourceSettings
from myofuse.live.sources.paced import PacedSource, Speed

if TYPE_CHECKING:
    from myofuse.inference.decoder import Decoder

_BLOCK_S = 0.01


class ReplaySource(PacedSource):
    """`replay:FILE`, or a folder with a manifest. A short gap lies between recordings, so that no window spans two."""

    kind = "replay"

    def __init__(
        self, address: str, settings: SourceSettings | None = None, *, speed: Speed = 1.0, loop: bool = True
    ) -> None:
        super().__init__(address, settings, speed=speed)
        self._loops, self._modalities = loop, set(INPUTS)

    def expect(self, decoder: "Decoder") -> None:
        self._modalities |= decoder.frontends.keys()

    def blocks(self) -> Iterator[tuple[float, Chunks]]:
        recordings = list(read_inputs(Path(self.address).expanduser(), ReadOptions(self.settings.rate)))
        self.simulated, elapsed_s = any(each.simulated for each in recordings), 0.0
        for recording in cycle(recordings) if self._loops else recordings:
            if not (streams := {name: each for name, each in recording.streams.items() if name in self._modalities}):
                raise MyofuseError(
                    f"{self.address}: holds {', '.join(recording.streams)}, but nothing to decode. Name its channels "
                    "in a manifest, and replay the folder."
                )
            start_s = min(each.start_s for each in streams.values())
            for after_s, chunks in blocks_of(Recording(streams), _BLOCK_S):
                yield elapsed_s + after_s, {name: each.shifted(elapsed_s - start_s) for name, each in chunks.items()}
            elapsed_s += after_s + (GAP_PERIODS + 1) / min(each.rate for each in streams.values())


def blocks_of(
    recording: Recording, block_s: float, until: Callable[..., float] = max
) -> Iterator[tuple[float, Chunks]]:
    """The samples of each `block_s`, with their own times, and how long after the start a device would have them.

    `until` chooses the end among those of the streams.
    """
    streams = recording.streams
    times = {name: stream.times for name, stream in streams.items()}
    start_s, end_s = min(each[0] for each in times.values()), until(each[-1] for each in times.values())
    given = dict.fromkeys(streams, 0)
    for block in range(1, math.ceil((end_s - start_s) / block_s) + 2):
        chunks = {}
        for name, stream in streams.items():
            due = slice(given[name], int(times[name].searchsorted(start_s + block * block_s)))
            if due.stop > due.start:
                stamps = None if stream.timestamps is None else times[name][due]
                first_s, given[name] = float(times[name][due.start]), due.stop
                chunks[name] = replace(stream, samples=stream.samples[due], start_s=first_s, timestamps=stamps)
        yield block * block_s, chunks
