"""Small tables of text with known column names, such as a manifest or a list of events."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from myofuse.errors import MyofuseError
from myofuse.files import restore_text
from myofuse.io.text.cells import is_comment, is_unit
from myofuse.io.text.decoding import read_utf8
from myofuse.io.text.sheet import SEPARATORS, Row, Sheet
from myofuse.io.text.xlsx import workbook_text

MAX_RECORD_BYTES = 64 << 20
_TITLE_LINES = 100


@dataclass(frozen=True)
class Records:
    header: Row
    rows: list[Row]
    units: Row | None

    def unit(self, column: int) -> str:
        return self.units.cell(column).strip("()[]") if self.units else ""


def read_records(path: Path, is_known: Callable[[str], bool], expected: str, encoding: str | None = None) -> Records:
    """The header is the row, under any separator, with the most known names; `expected` describes them."""
    data = workbook_text(path) if zipfile.is_zipfile(path) else read_utf8(path, encoding)
    if len(data) > MAX_RECORD_BYTES:
        raise MyofuseError(f"{path}: is over the limit of {MAX_RECORD_BYTES >> 20} MiB for a list. Split it.")
    candidates = [
        (len(set(filter(is_known, row.cells))), sheet, row)
        for sheet in (Sheet(path, data, separator) for separator in SEPARATORS)
        for row in islice(sheet.rows(), _TITLE_LINES)
        if not is_comment(row.cells[0]) or (row.cells[0] == "#" and sheet.separator != " ")
    ]
    # Split at spaces, a title that mentions the columns would pass for their names.
    delimited = [each for each in candidates if each[1].separator != " " and each[0] > 1]
    known, sheet, header = max(delimited or candidates, key=lambda each: each[0], default=(0, None, None))
    if not known or sheet is None or header is None:
        raise MyofuseError(f"{path}: has no row of column names. It needs {expected}.")
    rows = [
        row._replace(cells=[restore_text(cell) for cell in row.cells])
        for row in islice(sheet.rows(header.offset), 1, None)
        if not is_comment(row.cells[0]) and row.cells != header.cells
    ]
    has_units = bool(rows) and all(is_unit(cell) or cell in ("", "-") for cell in rows[0].cells)
    return Records(header, rows[has_units:], rows[0] if has_units else None)
