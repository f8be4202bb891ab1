"""Small tables of text with known column names, such as a manifest or a list of events."""

import math
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.files import restore_text
from myofuse.io.text.cells import is_comment, is_unit, name_key, split_unit, to_number
from myofuse.io.text.decoding import read_utf8
from myofuse.io.text.sheet import SEPARATORS, Row, Sheet
from myofuse.io.text.xlsx import workbook_text

MAX_RECORD_BYTES = 64 << 20
_TITLE_LINES = 100
_QUANTITY = re.compile(r"(.{0,40}\d) ?([^\W\d]+)")


@dataclass(frozen=True)
class Records:
    header: Row
    rows: list[Row]
    units: Row | None
    separator: str

    def quantity(self, cell: str, column: int, scales: Mapping[str, float], unit: str, scale: float = 1.0) -> float:
        """A cell's number in `unit`. Its own unit follows it, its column's name, or stands below that name."""
        parts = _QUANTITY.fullmatch(cell)
        text, stated = (parts[1], parts[2]) if parts else (cell, "")
        stated = stated or split_unit(self.header.cell(column))[1] or (self.units.cell(column) if self.units else "")
        key = name_key(stated.strip("()[]-"))
        point, comma = to_number(text), to_number(text, ",")
        value = comma if point is None or ("," in text and comma is not None) else point
        if value is None or not math.isfinite(value) or (key and key not in scales):
            raise MyofuseError(f"{cell[:40]!r} is not a number of {unit}. Correct it.")
        if point not in (None, value) and self.separator != ";":  # semicolons are used because the comma is taken
            raise MyofuseError(f"the comma in {cell!r} may mark decimals or thousands. Write it with a point or none.")
        return value * scales.get(key, scale)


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
    return Records(header, rows[has_units:], rows[0] if has_units else None, sheet.separator)
