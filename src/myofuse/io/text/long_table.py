"""A quick way through a long plain table of numbers, whose text is never in memory as a whole.

The dialect and the header are those of an excerpt. If any row then departs from them, nothing is made of it, and the
general reader takes the file, with its repairs and its errors.
"""

import codecs
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from pathlib import Path

import numpy as np
import pandas as pd

from myofuse.core.errors import MyofuseError
from myofuse.core.notices import gathered
from myofuse.core.recording import Recording
from myofuse.core.scratch import allocate, in_memory, pieces_of, release
from myofuse.core.threads import usable_cores
from myofuse.io.base import ReadOptions
from myofuse.io.text.body import MAX_CELLS, MAX_COLUMNS, Body
from myofuse.io.text.decoding import MAX_TEXT_BYTES, as_utf8, wide_encoding
from myofuse.io.text.header import Header, read_header
from myofuse.io.text.numbers import parse_rows
from myofuse.io.text.plain import recording_of
from myofuse.io.text.sheet import Sheet, sheet_of_numbers
from myofuse.io.text.vendors import is_plain

_LONG_BYTES = 2 << 20
_EXCERPT, _BLOCK = 1 << 17, 1 << 19  # characters
_MOST_THREADS = 4
_FEED, _RETURN = b"\n\r"


def read_long_table(path: Path, options: ReadOptions) -> Recording | None:
    try:
        if not _LONG_BYTES <= path.stat().st_size <= MAX_TEXT_BYTES:
            return None
    except OSError:
        return None
    with gathered() as notices:
        try:
            found = _read(_Characters(path), options)
        except (MyofuseError, OSError):
            found = None
        if found is None:
            notices.clear()
    return recording_of(*found, options.rate, options.label_column) if found else None


class _Characters:
    """A file's code units, which in a row of numbers are its characters."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(4096)
        wide = wide_encoding(head) or ""
        is_big = wide.endswith("be") or head.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        self.path, self._unit = path, np.dtype(f"{'>' if is_big else '<'}u{int(wide[4:6] or 8) // 8}")
        self.mark = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8) + (wide in ("utf-16", "utf-32"))
        self.count, self.stray_bytes = divmod(path.stat().st_size, self._unit.itemsize)

    def between(self, start: int, stop: int) -> np.ndarray:
        units = np.empty(stop - start, self._unit)
        with self.path.open("rb") as file:
            file.seek(start * units.itemsize)
            return units[: file.readinto(units.view(np.uint8).data) // units.itemsize]


def _read(text: _Characters, options: ReadOptions) -> tuple[Header, Body] | None:
    ends = [_EXCERPT, text.count // 3, 2 * text.count // 3, text.count]
    head, *others = parts = [text.between(end - _EXCERPT, end) for end in ends]
    feeds = [np.flatnonzero(part == _FEED) for part in parts]
    has_lone_returns = (head[1:][head[:-1] == _RETURN] != _FEED).any()
    if text.stray_bytes or has_lone_returns or min(map(len, feeds)) < 3:
        return None
    lines = [part[each[0] + 1 : each[-1] + 1] for part, each in zip(others, feeds[1:], strict=True)]
    data = as_utf8(text.path, b"".join(each.tobytes() for each in (head[: feeds[0][-1] + 1], *lines)), options.encoding)
    header = read_header(sheet := sheet_of_numbers(text.path, data, options.decimal))
    above = data[: data.index(b"\n", header.first_row.offset) + 1]  # below, there is no room for a vendor's signature
    if not is_plain(above):
        return None
    if (line := header.first_row.line) > len(feeds[0]) or header.numeric != set(range(len(header.names))):
        return None
    start = int(feeds[0][line - 2]) + 1 if line > 1 else text.mark
    stop = text.count - int(np.argmax((others[-1][::-1] != _FEED) & (others[-1][::-1] != _RETURN)))
    table = _parsed(text, start, stop, sheet, len(header.names))
    return None if table is None else (header, _Numbers(sheet, line, table))


def _parsed(text: _Characters, start: int, stop: int, sheet: Sheet, width: int) -> np.ndarray | None:
    """The rows are counted first, so that each thread can fill its own part of one array."""

    def rows_and_end(first: int) -> tuple[int, int]:
        is_feed = text.between(first, min(first + _BLOCK, stop)) == _FEED
        rows = int(np.count_nonzero(is_feed))
        if first + _BLOCK >= stop:
            return rows + 1, stop + 1  # the last row is given a line feed of its own
        return rows, first + 1 + is_feed.tobytes().rfind(1)

    def parse(first: int, end: int, rows: np.ndarray) -> bool:
        units = text.between(first, min(end, stop))
        if units.itemsize > 1 and units.max(initial=0) > 127:
            return False
        block = units.astype(np.uint8, copy=False)
        is_parsed = parse_rows(
            np.append(block, np.uint8(_FEED)) if end > stop else block, sheet.separator, sheet.decimal, rows
        )
        release(rows)
        return is_parsed

    threads = ThreadPoolExecutor(min(_MOST_THREADS, usable_cores()))
    try:
        counts, ends = zip(*threads.map(rows_and_end, range(start, stop, _BLOCK)), strict=True)
        if not all(counts) or width > MAX_COLUMNS or width * sum(counts) > min(MAX_CELLS, stop - start):
            return None
        table = allocate((sum(counts), width), np.float64)
        shares = np.split(table, list(accumulate(counts[:-1])))
        return table if all(threads.map(parse, (start, *ends[:-1]), ends, shares)) else None
    finally:
        threads.shutdown(cancel_futures=True)


class _Numbers(Body):
    """Rows that are known to be complete, without any between them. `sheet` holds only the excerpt."""

    def __init__(self, sheet: Sheet, first_line: int, table: np.ndarray) -> None:
        self.sheet, self.separator_lines, self._table = sheet, [], table
        self.lines = range(first_line, first_line + len(table))

    def __len__(self) -> int:
        return len(self._table)

    def _cells(self, column: int) -> pd.Series:
        return pd.Series(self.numbers(column, ""), copy=False)

    def is_empty(self, column: int) -> bool:
        cells = self._table[:, column]
        return bool(np.isnan(cells[0])) and all(np.isnan(piece).all() for piece in pieces_of(cells))

    def numbers(self, column: int, name: str) -> np.ndarray:
        return in_memory(self._table[:, column])

    def matrix(self, columns: Sequence[int], names: Sequence[str]) -> np.ndarray:
        span = self._table[:, columns[0] : columns[-1] + 1]
        if list(columns) == list(range(columns[0], columns[-1] + 1)):
            return span
        matrix = allocate((len(columns), len(self)), np.float64)
        for row, column in zip(matrix, columns, strict=True):
            row[:] = self.numbers(column, "")
            release(matrix)
        return matrix.T

    def first_strings(self, column: int) -> list[str]:
        return []

    def require_width(self, needed: int, allowed: int) -> None:
        pass
