"""The rows of samples, parsed by pandas in one pass. Only cells that it cannot read are looked at one by one."""

import io
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from myofuse.core.errors import MyofuseError
from myofuse.io.text.cells import COMMENT_START, label_text, name_key, to_number
from myofuse.io.text.sheet import Sheet, split

MAX_COLUMNS = 16_384
MAX_CELLS = 1 << 30


class Body:
    """The table between two byte offsets of a sheet, without blank rows and comments."""

    lines: np.ndarray | range

    def __init__(
        self, sheet: Sheet, start: int, stop: int | None, width: int, text_columns: Sequence[int] = ()
    ) -> None:
        self.sheet = sheet
        self.separator_lines: list[int] = []  # skipped lines that hold separators and nothing else
        stop = len(sheet.data) if stop is None else stop
        self._data, self._start, self.lines = self._without_blank_rows(start, stop)
        first_line = self._data[self._start : self._data.find(b"\n", self._start)]
        try:
            self._frame = self._parse(max(width, self._count_cells(first_line)), text_columns)
        except pd.errors.ParserError:
            self._frame = self._parse_ragged(width, text_columns)
        if len(self._frame) != len(self.lines):
            self._skip_lines_inside_quotes()

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def _text(self) -> bytes:
        return self._data[self._start :]

    def _cells(self, column: int) -> pd.Series:
        return self._frame[column]

    def is_empty(self, column: int) -> bool:
        return bool(self._frame[column].isna().all())

    def numbers(self, column: int, name: str) -> np.ndarray:
        """A column as float64, with NaN where a value is missing or not finite."""
        cells = self._frame[column]
        if cells.dtype.kind in "iu":
            return cells.to_numpy(np.float64)
        values = cells.to_numpy() if cells.dtype.kind == "f" else self._convert(cells, name)
        infinite = np.isinf(values)
        return np.where(infinite, np.nan, values) if infinite.any() else values

    def matrix(self, columns: Sequence[int], names: Sequence[str]) -> np.ndarray:
        """Columns side by side: (time, columns)."""
        return np.stack([self.numbers(column, name) for column, name in zip(columns, names, strict=True)]).T

    def strings(self, column: int) -> pd.Series:
        return self._cells(column).fillna("").astype(str).str.strip()

    def first_strings(self, column: int) -> list[str]:
        return [cell.strip() for cell in self._frame[column].iloc[:5] if isinstance(cell, str)]

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A code for each row and the text of each code. Empty cells have the text ''."""
        codes, spellings = pd.factorize(self._cells(column))
        texts = [label_text(each if isinstance(each, float) else str(each)) for each in spellings]
        first_spelt: dict[str, str] = {}
        texts = [first_spelt.setdefault(name_key(text).rstrip("."), text) for text in ["", *texts]][1:]
        merged, distinct = pd.factorize(np.array([*texts, ""], dtype=object))
        return merged[codes], list(distinct)

    def require_width(self, needed: int, allowed: int) -> None:
        """Refuse rows with cells too few or too many, which would put values under the wrong names."""
        for column in self._frame.columns[allowed:]:
            if not self.is_empty(column):
                row = int(self._frame[column].notna().argmax())
                raise self._width_error(row, column + 1, allowed)
        suspects = np.flatnonzero(self._frame[needed - 1].isna().to_numpy()[:-1])  # the last line may be cut short
        lines = self.sheet.data.split(b"\n") if len(suspects) else []
        for row in suspects.tolist():
            if (count := self._count_cells(lines[self.lines[row] - 1])) < needed:
                raise self._width_error(row, count, allowed)

    def _width_error(self, row: int, count: int, expected: int) -> MyofuseError:
        return self.sheet.error(
            self.lines[row],
            f"has {count} cells where the table has {expected} columns. Give every row the same cells, "
            "and do not use one mark both between cells and within numbers.",
        )

    def _count_cells(self, line: bytes) -> int:
        if self.sheet.separator == " ":
            return len(split(line.decode(), " ") if b'"' in line else line.split())
        return line.count(self.sheet.separator.encode()) + 1

    def _without_blank_rows(self, start: int, stop: int) -> tuple[bytes, int, np.ndarray]:
        """Bytes that end with the rows, the offset of the first, and each one's line. Few files need a copy."""
        data, separator = self.sheet.data, re.escape(self.sheet.separator)
        first_line = data.count(b"\n", 0, start) + 1
        # A lone "" is how a masked sample is written in a table of one column, so it stays.
        blank = rf'\n(?![-\d])(?:[ \t]*+"?(?:{COMMENT_START}).*|(?!""\n)(?:[ \t"{separator}]|\xc2\xa0)*+)(?=\n)'
        pieces, skipped, position, line = [], [], start, 0
        for match in re.compile(blank.encode()).finditer(data, start, stop):
            line += data.count(b"\n", position, match.start() + 1)
            pieces.append(data[position : match.start() + 1])
            skipped.append(line)
            if self.sheet.separator != " " and set(match[0]) - set(b'\n "') == set(self.sheet.separator.encode()):
                self.separator_lines.append(first_line + line)
            position, line = match.end() + 1, line + 1
        lines = np.arange(first_line, first_line + data.count(b"\n", start, stop))
        if not skipped:
            return data[:stop], start, lines
        return b"".join([*pieces, memoryview(data)[position:stop]]), 0, np.delete(lines, skipped)

    def _parse(self, width: int, text_columns: Sequence[int]) -> pd.DataFrame:
        # An honest table spends a byte on every cell; short rows under one wide row would be padded without end.
        if width > MAX_COLUMNS or width * len(self.lines) > min(MAX_CELLS, 4 * len(self._data) + (1 << 22)):
            raise self.sheet.error(
                self.lines[0],
                f"a table of {len(self.lines)} rows and {width} columns is over the limit ({MAX_COLUMNS} columns, "
                f"{MAX_CELLS} cells, most of them present). Write one sample a row, and split long recordings.",
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `_convert` takes columns of mixed type
            try:
                return self._read_csv(width, dict.fromkeys(text_columns, object))
            except OverflowError:  # an integer of hundreds of digits
                return self._read_csv(width, dict.fromkeys(range(width), object))

    def _read_csv(self, width: int, types: dict[int, type]) -> pd.DataFrame:
        rows = io.BytesIO(self._data)
        rows.seek(self._start)
        return pd.read_csv(
            rows,
            sep=r"\s+" if self.sheet.separator == " " else self.sheet.separator,
            decimal=self.sheet.decimal,
            header=None,
            names=range(width),
            dtype=types or None,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,  # `None` and `NA` may be the names of gestures
            na_values=["", "NaN", "nan"],
        )

    def _parse_ragged(self, width: int, text_columns: Sequence[int]) -> pd.DataFrame:
        lines = self._text.split(b"\n")
        try:
            return self._parse(max(width, *map(self._count_cells, lines)), text_columns)
        except pd.errors.ParserError as error:
            row = next((row for row, line in enumerate(lines) if line.count(b'"') % 2), 0)
            raise self._quote_error(row) from error

    def _quote_error(self, row: int) -> MyofuseError:
        return self.sheet.error(self.lines[row], "a quotation mark is opened and not closed. Remove or close it.")

    def _skip_lines_inside_quotes(self) -> None:
        breaks = np.zeros(len(self), dtype=int)
        for column in self._frame.select_dtypes(exclude="number"):
            cells = self._frame[column].fillna("").astype(str)
            swallowed_rows = cells.str.contains(rf"\n.*\d{re.escape(self.sheet.separator)}")
            if swallowed_rows.any():
                raise self._quote_error(int(swallowed_rows.argmax()))
            breaks += cells.str.count("\n").to_numpy(int)
        if len(self) + breaks.sum() != len(self.lines):
            raise self._quote_error(self._text.count(b"\n", 0, max(0, self._text.find(b'"'))))
        self.lines = self.lines[np.arange(len(self)) + np.cumsum(breaks) - breaks]

    def _convert(self, cells: pd.Series, name: str) -> np.ndarray:
        codes, spellings = pd.factorize(cells)
        values = np.full(len(spellings) + 1, np.nan)
        for code, cell in enumerate(spellings):
            value = cell if isinstance(cell, float) else to_number(str(cell), self.sheet.decimal)
            if value is None:
                raise self.sheet.error(
                    self.lines[np.argmax(codes == code)],
                    f"{str(cell)[:40]!r} in column {name!r} is not a number with the decimal mark "
                    f"'{self.sheet.decimal}'. Correct it, or empty the cell to mask the sample.",
                )
            values[code] = value
        return values[codes]
