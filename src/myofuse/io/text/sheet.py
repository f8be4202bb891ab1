"""A text file seen as rows of cells, and the detection of its separator and decimal mark."""

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from myofuse.core.errors import MyofuseError
from myofuse.io.text.cells import clean, is_comment, is_value, to_number

logger = logging.getLogger(__name__)

SEPARATORS = ("\t", ";", ",", "|", " ")  # a space stands for any run of spaces and tabs
MAX_LINE_BYTES = 1 << 20
MAX_HEADER_LINES = 2000

_SAMPLE_LINES = 12
_SAMPLE_CELLS = 64
_LINES_IN_A_CELL = 4
_SEPARATOR_LINE = re.compile(rb'"?sep=([,;\t|])"?[,;\t|]*\n', re.IGNORECASE)


class Row(NamedTuple):
    line: int  # from 1
    offset: int  # of its first byte
    cells: list[str]  # without the empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    path: Path
    data: bytes  # UTF-8, every line ending in a line feed
    separator: str
    decimal: str = "."

    def error(self, line: int, message: str) -> MyofuseError:
        return MyofuseError(f"{self.path}, line {line}: {message}")

    def rows(self, start: int = 0, stop: int | None = None, line: int | None = None) -> Iterator[Row]:
        """The rows that are not blank, between two byte offsets. `line` saves counting up to the first."""
        line = line or self.data.count(b"\n", 0, start) + 1
        while start < (len(self.data) if stop is None else stop):
            end = self._row_end(start)
            if end - start > MAX_LINE_BYTES:
                raise self.error(line, f"is over the limit of {MAX_LINE_BYTES} bytes. Write one sample a line.")
            text = self.data[start:end]
            if not _SEPARATOR_LINE.fullmatch(text) and (cells := split(text.decode(), self.separator)):
                yield Row(line, start, cells)
            line, start = line + text.count(b"\n"), end

    def _row_end(self, start: int) -> int:
        """A quoted cell may hold a few line breaks; a stray quote does not swallow the rest of the file."""
        first_end = end = self.data.index(b"\n", start) + 1
        for _ in range(_LINES_IN_A_CELL):
            if self.data.count(b'"', start, end) % 2 == 0:
                return end
            end = self.data.find(b"\n", end) + 1 or end
        return first_end

    def sample(self) -> list[list[str]]:
        """Rows from the last two thirds of the file, where a header is least likely to be."""
        rows = (split(line, self.separator) for line in _sample_lines(self.data))
        return [cells for cells in rows if any(map(is_value, cells))]


def split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line.rstrip("\n")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be a name or a number
        cells = line.split(separator)
    cells = [clean(cell.replace("\n", " ")) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sheet_of_numbers(path: Path, data: bytes, decimal: str | None, separator: str | None = None) -> Sheet:
    """The sheet in the dialect under which most cells are numbers."""
    lines = _sample_lines(data)
    if separator is None and (declared := _SEPARATOR_LINE.match(data)):
        separator = declared[1].decode()
    if separator is None:
        separator = max(SEPARATORS, key=lambda each: sum(_plausibility(line, each) for line in lines))
        if separator == "," and _is_one_column_with_decimal_commas(Sheet(path, data, ";"), decimal):
            return Sheet(path, data, ";", ",")
    sheet = Sheet(path, data, separator)
    return replace(sheet, decimal=decimal or _decimal_mark(sheet))


def _sample_lines(data: bytes) -> list[str]:
    lines: dict[int, str] = {}
    for share in (1, 2 / 3, 1 / 3):
        end, found = data.rfind(b"\n", 0, int(len(data) * share)), 0
        for _ in range(MAX_HEADER_LINES):
            if end <= 0 or found == _SAMPLE_LINES:
                break
            start = data.rfind(b"\n", 0, end) + 1
            line = data[start : min(end, start + MAX_LINE_BYTES)].decode(errors="ignore")
            if re.search(r"\d", line) and not is_comment(line.lstrip(' "')):
                lines[start], found = line, found + 1
            end = start - 1
    return [lines[start] for start in sorted(lines)]


def _plausibility(line: str, separator: str) -> float:
    """The count of numbers, marked down for cells that have digits but are not numbers."""
    cells = split(line[:4096], separator)[:_SAMPLE_CELLS]
    values = [is_value(cell) for cell in cells if re.search(r"\d", cell)]
    if separator == " " and 2 * sum(values) < len(cells):  # prose with a number in it
        return 0.0
    return max(sum(values) - values.count(False) / 2, sum(values) / 100)


def _is_one_column_with_decimal_commas(sheet: Sheet, decimal: str | None) -> bool:
    """`12,5` is one number or two."""
    lines = [line.strip() for line in _sample_lines(sheet.data)]
    numbers = [line for line in lines if re.match(r"[+-]?\d", line)]
    if decimal == "." or not numbers or not all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", n) for n in numbers):
        return False
    if decimal == "," or any(re.match(r"-0,|.*,0\d", number) for number in numbers):
        return True
    header = None
    for row in sheet.rows(0, min(len(sheet.data), MAX_LINE_BYTES)):
        if is_value(row.cells[0]):
            break
        header = row
    if header and not is_comment(header.cells[0]):
        return "," not in header.cells[0]
    if len(numbers) < 2 * _SAMPLE_LINES:  # among more, some fraction would have begun with a zero
        logger.warning("%s: %r was read as two columns. If it is one number, give decimal=','.", sheet.path, numbers[0])
    return False


def _decimal_mark(sheet: Sheet) -> str:
    cells = [cell for row in sheet.sample() for cell in row[: 4 * _SAMPLE_CELLS]]
    if sheet.separator != "," and not any(re.search(r"\d[.,]\d", cell) for cell in cells) and b"," in sheet.data:
        # The sample holds whole numbers only, as a signal at rest may.
        cells = [cell.decode() for cell in re.findall(rb"(?<![\d.,])\d+,\d+", sheet.data)[:1000]]
    readings = [(cell, to_number(cell), to_number(cell, ",")) for cell in cells if "," in cell or "." in cell]
    points = sum(point is not None and comma is None for _, point, comma in readings)
    commas = sum(point is None and comma is not None for _, point, comma in readings)
    if points or commas:
        return "," if commas > points else "."
    doubtful = next((cell for cell, point, _ in readings if "," in cell and point is not None), None)
    if doubtful is None:
        return "."
    if sheet.separator == ";":  # semicolons are used because the comma is taken
        return ","
    line = sheet.data.count(b"\n", 0, max(0, sheet.data.find(doubtful.encode()))) + 1
    raise sheet.error(
        line, f"the comma in {doubtful!r} may mark decimals or thousands. Give decimal=',' or decimal='.'."
    )
