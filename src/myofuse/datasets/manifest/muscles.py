"""Which of a file's channels are a row's `emg`."""

import logging
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from functools import partial
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Stream, are_untitled
from myofuse.datasets.manifest.channels import choose_channels
from myofuse.io.base import Channel
from myofuse.io.muscles import SIGNAL, Judge, look_of
from myofuse.io.sorting import Place, sorted_places
from myofuse.io.titles import CLOCK, COUNTER, DIGITAL, EMG, LABEL, TIME

log = logging.getLogger(__name__)


class Looks:
    """What the values of each untitled channel look like over all rows, so that every row gets the same channels.

    A digital line may lie still throughout one file, and a failing electrode may look like one. A column that is
    constant in each file, but differs between them, numbers the files, and would give the answer away.
    """

    def __init__(self) -> None:
        self._looks: dict[tuple[int, str], str] = {}
        self._constants: dict[tuple[int, str], float] = {}
        self.has_changed = False  # a verdict on which an earlier row was opened

    def judge(self, streams: Mapping[str, Stream]) -> Judge:
        return partial(self._look, sum(len(stream.channels) for stream in streams.values()))

    def _look(self, width: int, channel: Channel) -> str:
        key, look = (width, channel.name), look_of(channel.samples)
        if look in (COUNTER, CLOCK):
            return look
        known, first = self._looks.get(key), float(channel.samples[0])
        if not look and (channel.samples == first).all() and self._constants.setdefault(key, first) != first:
            look = DIGITAL
        look = self._looks[key] = SIGNAL if known == SIGNAL else look or known or ""
        self.has_changed |= known is not None and (known == DIGITAL) != (look == DIGITAL)
        return look


class Sorted:
    """One file's channels by what they measure, apart from those that the row has `taken` for another use."""

    def __init__(self, path: Path, streams: Mapping[str, Stream], looks: Looks, taken: Set[Place], quiet: bool) -> None:
        self._path, self._streams = path, streams
        self.groups = sorted_places(path, streams, looks.judge(streams), taken, quiet)
        self.muscles = self.groups.get(EMG, [])
        # What no decoder should take in or give out.
        self.bookkeeping = {
            place: kind
            for name, places in self.groups.items()
            if (kind := name.partition("_")[0]) in (COUNTER, CLOCK, DIGITAL, LABEL, TIME)
            for place in places
        }

    def listed(self, cell: str, streams: Mapping[str, Stream]) -> list[Place]:
        """Positions count the columns as they are stored. Where that cannot be meant, they count the muscles."""
        among_muscles = None
        if self.muscles and not are_untitled(self._titles(self.muscles)):
            with suppress(MyofuseError):
                among_muscles = choose_channels(cell, streams, self.groups, self.muscles)
        try:
            chosen = choose_channels(cell, streams, self.groups)
        except MyofuseError:
            if among_muscles is None:
                raise
            return among_muscles
        odd = [place for place in chosen if place in self.bookkeeping]
        if among_muscles and among_muscles != chosen:
            if odd:
                return among_muscles
            log.warning(
                "%s: emg_channels counts columns as they are stored, so '%s' takes %s. Name the channels to be sure.",
                *(self._path, cell, ", ".join(self._titles(chosen))),
            )
        if odd:
            kinds = (f"{title} ({self.bookkeeping[at]})" for title, at in zip(self._titles(odd), odd, strict=True))
            log.warning("%s: emg_channels takes %s, which is no muscle. Leave it out.", self._path, ", ".join(kinds))
        return chosen

    def unlisted(self, stored: Sequence[Place]) -> list[Place]:
        """The muscles or, if there seem to be none, what is `stored` where they should be: the row does call it EMG."""
        if others := [name for name in self.groups if name.startswith(f"{EMG}_")]:
            log.warning(
                "%s: its muscles %s have another rate or unit than %s, and are left out. Export all at one rate.",
                self._path,
                *(
                    ", ".join(self._titles(places))
                    for places in ([p for n in others for p in self.groups[n]], self.muscles)
                ),
            )
        if self.muscles:
            return self.muscles
        chosen = [place for place in stored if place not in self.bookkeeping]
        if kinds := [name for name, places in self.groups.items() if set(places) & set(chosen)]:
            log.warning(
                "%s: has no channel that seems to be muscle, so %s (%s) are taken as emg. If that is meant, list them "
                "in emg_channels.",
                *(self._path, ", ".join(self._titles(chosen)), ", ".join(kinds)),
            )
        return chosen

    def _titles(self, places: Sequence[Place]) -> list[str]:
        return [self._streams[each.stream].channels[each.place] for each in places]
