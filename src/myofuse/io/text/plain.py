"""A plain table: a row for each sample, a column for each channel."""

import logging
import re

import numpy as np

from myofuse.errors import MyofuseError, name_choices
from myofuse.io.text.body import Body
from myofuse.io.text.cells import is_value, name_key, to_number
from myofuse.io.text.clock import Clock
from myofuse.io.text.columns import stream_of
from myofuse.io.text.header import Header, read_header
from myofuse.io.text.sheet import Sheet
from myofuse.io.text.timing import Timing
from myofuse.recording import Event, Recording

logger = logging.getLogger(__name__)

_LABEL_NAME = re.compile(r"(?:label|class|gesture|movement|(?:re)?stimulus|event|annotation)s?(?:_?(?:id|name|code))?")
# Numbers in these columns give the answer away, so they must never be taken for signals.
_ORIGIN = "(?:re)?repetition|rep|trial|subject|participant|session"
_BOOKKEEPING_NAME = re.compile(rf"(?:(?P<origin>{_ORIGIN})|trigger|marker|comment|note)s?(?:_?(?:id|no|number))?")
_MISSPELT_NUMBER = re.compile(r"\W{0,3}\d+[.,]\d+\W?(?: ?\S{1,5})?|\(\d+\)|\d+-|-?\d+ ?[mµμu]?V")


def read_plain(sheet: Sheet, rate: float | None, label_column: str | None = None) -> Recording:
    header = read_header(sheet)
    width = len(header.names)
    texts = [column for column in range(width) if column not in header.numeric]
    body = Body(sheet, header.first_row.offset, None, width, texts)
    timing = Timing(header, body)
    chosen = _find(sheet, header, label_column) if label_column else None
    signals, extras, labels = _sort_columns(header, body, timing.columns | {chosen})
    if not signals:
        raise MyofuseError(f"{sheet.path}: has no column of numbers besides time. Export the signals too.")
    body.require_width(max(signals) + 1, width)
    clock = timing.clock(rate)
    if body.separator_lines and body.separator_lines[0] < body.lines[-1] and not timing.columns:
        logger.warning(
            "%s, line %d: rows of empty cells were skipped as blank. If they are lost samples, write NaN in them.",
            *(sheet.path, body.separator_lines[0]),
        )
    groups = _groups(header, signals) | {name_key(header.names[column]): [column] for column in extras}
    streams = {}
    for name, columns in groups.items():
        channels = [header.names[column] or f"ch{signals.index(column) + 1}" for column in columns]
        units = [header.units[column] for column in columns]
        streams[name] = stream_of(body.matrix(columns, channels), clock, channels, units)
    named = [column for column in labels if is_label_name(header.names[column])]
    remarks = [column for column in labels if not _tells_origin(header.names[column])]
    sources = [chosen] if chosen is not None else named or remarks
    events = [event for column in sources for event in _events(body, column, clock)]
    return Recording(streams, name=sheet.path.stem, events=sorted(events, key=lambda event: event.start_s))


def is_label_name(name: str) -> bool:
    return bool(_LABEL_NAME.fullmatch(name_key(name)))


def is_bookkeeping(name: str) -> bool:
    return is_label_name(name) or bool(_BOOKKEEPING_NAME.fullmatch(name_key(name)))


def _tells_origin(name: str) -> bool:
    match = _BOOKKEEPING_NAME.fullmatch(name_key(name))
    return bool(match and match["origin"])


def events_of_runs(codes: np.ndarray, labels: list[str], times: np.ndarray, rate: float) -> list[Event]:
    """An event for each run of one code whose label is not empty."""
    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
    lasts = np.append(firsts[1:], len(codes)) - 1
    ends = np.minimum(times[lasts] + 1 / rate, np.append(times[firsts[1:]], np.inf))
    return [
        Event(start, end - start, labels[code])
        for start, end, code in zip(times[firsts].tolist(), ends.tolist(), codes[firsts].tolist(), strict=True)
        if labels[code]
    ]


def _events(body: Body, column: int, clock: Clock) -> list[Event]:
    return events_of_runs(*body.labels(column), clock.times(len(body)), clock.rate)


def _find(sheet: Sheet, header: Header, name: str) -> int:
    keys = [name_key(each) or f"ch{column + 1}" for column, each in enumerate(header.names)]
    if name_key(name) not in keys:
        raise MyofuseError(f"{sheet.path}: has no column '{name}'. {name_choices(name, keys)}")
    return keys.index(name_key(name))


def _sort_columns(header: Header, body: Body, taken: set[int | None]) -> tuple[list[int], list[int], list[int]]:
    """The columns of signals, of other numbers, and of text."""
    signals: list[int] = []
    extras: list[int] = []
    labels: list[int] = []
    for column, name in enumerate(header.names):
        is_aside = is_bookkeeping(name)
        if column in taken or (body.is_empty(column) and (is_aside or not name)):
            continue
        if is_aside:
            only_numbers = all(to_number(text, body.sheet.decimal) is not None for text in body.labels(column)[1])
            (extras if only_numbers else labels).append(column)
        elif column in header.numeric or _is_meant_as_numbers(body.labels(column)[1][:100]):
            signals.append(column)
        else:
            labels.append(column)
            logger.info("%s: column %r holds text, so it is not a signal.", body.sheet.path, name or column + 1)
    return (signals, extras, labels) if signals else (extras, [], labels)


def _is_meant_as_numbers(texts: list[str]) -> bool:
    numbers = sum(is_value(text) or bool(_MISSPELT_NUMBER.fullmatch(text)) for text in texts)
    return 2 * numbers >= sum(is_value(text) or to_number(text) is None for text in texts)


def _groups(header: Header, signals: list[int]) -> dict[str, list[int]]:
    emg = [column for column in signals if "emg" in header.names[column].lower()]
    other = [column for column in signals if column not in emg]
    return {"emg": emg, "other": other} if emg and other else {"emg": signals}
