"""From channels as a reader groups them to streams by what they measure, so that `emg` is muscle and nothing else."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from myofuse.core.recording import Stream
from myofuse.io.base import Columns, distinct, in_one_unit, unused_name
from myofuse.io.muscles import Judge, is_emg_stream, kinds_of
from myofuse.io.titles import EMG, TIME


class Place(NamedTuple):
    """Where a channel is."""

    stream: str  # as the file's reader names it
    place: int


def sorted_streams(path: Path, streams: Mapping[str, Stream]) -> dict[str, Stream]:
    tables = {name: stream for name, stream in streams.items() if isinstance(stream, Columns)}
    groups = {name: joined(tables, places) for name, places in sorted_places(path, streams).items() if name != TIME}
    whole = {name: groups.get(name, stream) for name, stream in streams.items() if name in groups or name not in tables}
    return dict(sorted((whole | groups).items(), key=lambda item: item[0] != EMG))


def sorted_places(
    path: Path,
    streams: Mapping[str, Stream],
    by_values: Judge | None = None,
    without: Container[Place] = (),
    quiet: bool = False,
) -> dict[str, list[Place]]:
    """The channels of all `Columns`, by the stream that they belong in. Only those that enter or leave `emg` move."""
    tables = {name: stream for name, stream in streams.items() if isinstance(stream, Columns)}
    places = [Place(name, place) for name, table in tables.items() for place in range(len(table.channels))]
    places = [each for each in places if each not in without]
    places.sort(key=lambda each: tables[each.stream].places[each.place])
    kinds = kinds_of(path, [tables[each.stream].channel(*each) for each in places], by_values, quiet)
    groups: dict[str, list[Place]] = {}
    arrivals: dict[tuple[str, str], str] = {}
    for each, kind in zip(places, kinds, strict=True):
        name = each.stream
        if (kind == EMG) != is_emg_stream(name):
            homes = [other for other in tables if is_emg_stream(other)] if kind == EMG else []
            homes = [home for home in homes if _share_a_clock(tables[home], tables[name])]
            new = unused_name(kind, {*streams, *arrivals.values()})
            name = homes[0] if homes else arrivals.setdefault((kind, name), new)
        groups.setdefault(name, []).append(each)
    if EMG not in groups and (EMG in tables or EMG not in streams) and (others := list(filter(is_emg_stream, groups))):
        groups[EMG] = groups.pop(others[0])
    return groups


def joined(tables: Mapping[str, Columns], places: Sequence[Place]) -> Stream:
    """Channels on one clock, side by side."""
    first = tables[places[0].stream]
    if len({each.stream for each in places}) == 1:
        return first.take([each.place for each in places])
    channels = [tables[each.stream].channel(*each) for each in places]
    samples, unit = in_one_unit(np.column_stack([each.samples for each in channels]), [each.unit for each in channels])
    return replace(first.take(), samples=samples, channels=distinct([each.name for each in channels]), unit=unit)


def _share_a_clock(first: Stream, second: Stream) -> bool:
    return len(first) == len(second) and np.allclose(first.times, second.times, rtol=0, atol=1 / first.rate)
