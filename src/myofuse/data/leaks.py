"""Finding the same samples on two sides of a split, whatever the files are called and wherever they were cut."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from myofuse.data.splits import Partition
from myofuse.errors import MyofuseError
from myofuse.recording import Stream, rows_of_source

log = logging.getLogger(__name__)

_RUN = 32  # samples in a row that no two recordings share by chance; a power of two
_PROBES = 6  # runs that are looked for of each recording: its first, its last, and some between in case those are flat
_COLUMNS = 3  # of which a sample's hash is made
_TABLE_BITS = 22
_MOST_MATCHES = 8  # of one run in one recording; only a synthetic signal repeats itself
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_SHOWN = 10


class _Member(NamedTuple):
    side: str
    name: str
    stream: Stream


def refuse_leaks(partition: Partition, modalities: Iterable[str]) -> None:
    """Refuse identical recordings on any two sides, and samples that the test set shares with another."""
    identical: dict[str, None] = {}
    overlapping: dict[str, bool] = {}
    for modality in modalities:
        members = [
            _Member(side, recording.name, recording.streams[modality])
            for side, recordings in vars(partition).items()
            for recording in recordings
            if modality in recording.streams
        ]
        seen: dict[str, _Member] = {}
        for member in members:
            if (first := seen.setdefault(member.stream.content_hash, member)).side != member.side:
                identical[f"  {first.name} ({first.side}) = {member.name} ({member.side})"] = None
        for first, second, count in _overlaps(members) if not identical else ():
            line = f"  {first.name} ({first.side}) and {second.name} ({second.side}): {count / first.stream.rate:.3g} s"
            overlapping[line] = "test" in (first.side, second.side)
    if identical:
        cause = "Identical recordings are on both sides of the split, which would inflate the scores:"
        raise MyofuseError(_listing(cause, [*identical], "Leave one of each pair out."))
    if tested := [line for line, is_tested in overlapping.items() if is_tested]:
        cause = "Test samples are training samples too, which would inflate the scores. These recordings overlap:"
        raise MyofuseError(_listing(cause, tested, "Test on stretches or files that are not trained on."))
    if overlapping:
        log.warning("%s", _listing("Validation overlaps training, so its scores are too good:", [*overlapping], ""))


def _listing(cause: str, lines: list[str], remedy: str) -> str:
    more = [f"  and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
    return "\n".join([cause, *lines[:_SHOWN], *more, remedy]).strip()


def _overlaps(members: Sequence[_Member]) -> Iterator[tuple[_Member, _Member, int]]:
    """Pairs on different sides, with the number of samples that they share."""
    if len({member.side for member in members}) < 2:
        return
    sources = defaultdict(list)
    for member in members:
        if not isinstance(member.stream.samples, np.ndarray):  # frames on disk are known by their file
            source, rows = rows_of_source(member.stream.samples)
            sources[source].append((member, rows))
    for (first, one), (second, other) in (pair for own in sources.values() for pair in combinations(own, 2)):
        if first.side != second.side and (count := min(one.stop, other.stop) - max(one.start, other.start)) > 0:
            yield first, second, count
    arrays = [each for each in members if isinstance(each.stream.samples, np.ndarray) and len(each.stream) >= _RUN]
    for pair, count in sorted(_shared_runs(arrays).items()):
        yield arrays[pair[0]], arrays[pair[1]], count


def _shared_runs(members: Sequence[_Member]) -> dict[tuple[int, int], int]:
    """Of two stretches that overlap, one holds an end of the other. So a few runs of each are sought in all."""
    tables = [member.stream.samples[:].reshape(len(member.stream), -1) for member in members]
    probes = defaultdict(list)
    for index, table in enumerate(tables):
        starts = np.unique(np.linspace(0, len(table) - _RUN, _PROBES).astype(int))
        runs = _columns(table[(starts[:, None] + np.arange(_RUN)).ravel()])
        is_lively = (np.abs(np.diff(runs.reshape(len(starts), _RUN, -1), axis=1)) > 0).any(axis=2).mean(axis=1) > 0.5
        for start, key in zip(starts[is_lively].tolist(), _run_hashes(runs)[::_RUN][is_lively].tolist(), strict=True):
            probes[key].append((index, start))
    shift, may_be_probe = np.uint64(64 - _TABLE_BITS), np.zeros(1 << _TABLE_BITS, dtype=bool)
    may_be_probe[np.array([*probes], dtype=np.uint64) >> shift] = True
    shared: dict[tuple[int, int], int] = {}
    for index, table in enumerate(tables if probes else ()):
        hashes, tries = _run_hashes(_columns(table)), defaultdict[tuple[int, int], int](int)
        for row in np.flatnonzero(may_be_probe[hashes >> shift]).tolist():
            for other, start in probes.get(int(hashes[row]), ()):
                pair = min(index, other), max(index, other)
                if members[other].side != members[index].side and pair not in shared:
                    tries[other, start] += 1
                    if tries[other, start] <= _MOST_MATCHES and (count := _alike(table, tables[other], row - start)):
                        shared[pair] = count
    return shared


def _columns(table: np.ndarray) -> np.ndarray:
    """A few from the middle, since the edges of an image or an echo are often blank."""
    return np.asarray(table[:, (2 * np.arange(_COLUMNS) + 1) * table.shape[1] // (2 * _COLUMNS)], dtype=np.float32)


def _run_hashes(columns: np.ndarray) -> np.ndarray:
    """One for the run that begins at each row."""
    hashes = np.zeros(len(columns), dtype=np.uint64)
    for column in columns.T:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column.view(np.uint32)) * _MIXER
    for length in 2 ** np.arange(_RUN.bit_length() - 1):
        hashes = ((hashes[:-length] >> np.uint64(29)) ^ hashes[:-length]) * _MIXER + hashes[length:]
    return hashes


def _alike(first: np.ndarray, second: np.ndarray, lead: int) -> int:
    """How many rows they share if the second begins `lead` rows into the first: all that then lie together, or none."""
    first, second = first[max(0, lead) :], second[max(0, -lead) :]
    count = min(len(first), len(second))
    is_equal = (
        first.shape[1] == second.shape[1]
        and ((first[:count] == second[:count]) | np.isnan(first[:count]) | np.isnan(second[:count])).all()
    )
    return count if is_equal else 0
