"""Lines of numbers, as a microcontroller prints them, made into samples."""

import logging
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.io.base import distinct
from myofuse.live.sources.base import SettingsError

log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 16
_LINES_TO_LEARN = 24
_USUAL_SHARE = 0.6  # of the first lines must have one form
_NAME = re.compile(r"([^\W\d][^,;:=\t]{0,60}?) ?[:=] *")
_CELL = re.compile(r"[^\s,;>]+")


class Line(NamedTuple):
    """`tag` leads a list, as in `EMG: 1 2 3`; `names` are those of `a:1 b:2`."""

    values: list[float]
    names: tuple[str, ...] = ()
    tag: str = ""


class Lines:
    """The first lines show the form of a sample. After them a message is passed over, and a garbled line becomes NaN.

    `known` are the channels' names on an earlier connection, since a device may print its header only once.
    """

    def __init__(self, source: str, known: list[str] | None = None, warn_of_counters: bool = True) -> None:
        self.names: list[str] = []
        self._source, self._warn_of_counters = source, warn_of_counters
        self._unfinished, self._first = b"", list[Line]()
        self._headers = {len(known): known} if known else {}
        self._form = Line([])
        self._begun, self._unreadable = False, 0

    def take(self, received: bytes) -> np.ndarray:
        *lines, self._unfinished = re.split(rb"[\r\n]+", self._unfinished + received)
        if len(self._unfinished) > _LONGEST_LINE or (self._unreadable > 4 * _LINES_TO_LEARN and not self.names):
            raise MyofuseError(
                f"{self._source}: it sends no lines of numbers. Check baud=, and what the device prints."
            )
        rows = []
        for text in (each.decode("utf-8-sig", "replace").strip() for each in lines if each.strip()):
            if (line := _parse(text)) is None:
                cells = [each.strip() for each in re.split("[,;\t]", text.rstrip(",;"))]
                # A greeting would pass for the header of one channel.
                self._headers |= {len(cells): cells} if len(cells) > 1 and not self.names else {}
                self._unreadable += 1
            elif self.names:
                rows += self._sample(line)
            elif self._begun:  # the port was opened in the midst of the first line
                self._first.append(line)
                rows += self._learn() if len(self._first) == _LINES_TO_LEARN else []
            self._begun = True
        return np.array(rows, dtype=np.float64).reshape(len(rows), len(self.names))

    def _sample(self, line: Line) -> list[list[float]]:
        """Nothing for a message that has numbers in it, such as `battery:87`."""
        form, own = self._form, {*line.names, line.tag} - {""}
        if own and not own & {*form.names, form.tag}:
            return []
        if (len(line.values), line.tag, set(line.names)) != (len(form.values), form.tag, set(form.names)):
            return [[np.nan] * len(form.values)]
        return [
            line.values if line.names == form.names else [line.values[line.names.index(each)] for each in form.names]
        ]

    def _learn(self) -> list[list[float]]:
        lines, self._first = self._first, []
        forms = [(len(each.values), each.names, each.tag) for each in lines if not np.isnan(each.values).any()]
        if len(forms) < _USUAL_SHARE * len(lines):
            self._unreadable += len(lines)
            return []
        (((count, names, tag), times),) = Counter(forms).most_common(1)
        if times < _USUAL_SHARE * len(forms):
            raise SettingsError(
                f"{self._source}: its lines differ in form. Print every channel on each line, as in 512,498."
            )
        self._form, self.names = (
            Line([0.0] * count, names, tag),
            distinct(names or self._headers.get(count) or [""] * count),
        )
        samples = [row for each in lines for row in self._sample(each)]
        steps = np.diff(samples, axis=0)
        rising = ((steps < 0).sum(0) <= 1) & ((steps > 0).mean(0) > 0.4) & self._warn_of_counters
        if counters := [name for name, is_rising in zip(self.names, rising, strict=True) if is_rising]:
            log.warning(
                "%s: %s only rises, as a counter or a clock does. Choose the muscles, as in channels=2-%d.",
                *(self._source, ", ".join(counters), count),
            )
        return samples


def _parse(text: str) -> Line | None:
    """None for a line of words."""
    before, *parts = _NAME.split(text) if ":" in text or "=" in text else [text]
    names, groups = tuple(each.strip() for each in parts[::2]), [_CELL.findall(each) for each in (before, *parts[1::2])]
    cells = [cell for group in groups for cell in group]
    words = [cell for cell in cells if cell[0].isalpha() and cell.lower() not in ("nan", "inf", "ovf")]
    if not cells or (words and (words[0] == cells[0] or 2 * len(words) > len(cells))):
        return None
    values = [_number(cell) for cell in cells]
    if names and not groups[0] and all(len(group) == 1 for group in groups[1:]):
        return Line(values, names)
    return Line(values, tag=" ".join(names))


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
