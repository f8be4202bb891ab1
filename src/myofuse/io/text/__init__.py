"""Tables of samples in text files and workbooks, recognised by their content."""

from pathlib import Path

from myofuse.io.base import ReadOptions
from myofuse.io.text.decoding import read_utf8
from myofuse.io.text.delsys import is_delsys, read_delsys
from myofuse.io.text.plain import read_plain
from myofuse.io.text.sheet import Sheet, sheet_of_numbers
from myofuse.io.text.vicon import is_vicon, read_vicon
from myofuse.io.text.xlsx import workbook_text
from myofuse.recording import Recording


def read_text(path: Path, options: ReadOptions, label_column: str | None = None) -> Recording:
    """Delimited text, Delsys Trigno CSV or Vicon Nexus CSV. In a plain table, `label_column` alone gives the events."""
    sheet = sheet_of_numbers(path, read_utf8(path, options.encoding), options.decimal)
    return _read_sheet(sheet, options, label_column)


def read_xlsx(path: Path, options: ReadOptions, label_column: str | None = None) -> Recording:
    """The first sheet of a workbook, laid out as any of the text formats."""
    return _read_sheet(sheet_of_numbers(path, workbook_text(path), None, "\t"), options, label_column)


def _read_sheet(sheet: Sheet, options: ReadOptions, label_column: str | None) -> Recording:
    if is_vicon(sheet.data):
        return read_vicon(sheet)
    if is_delsys(sheet.data):
        return read_delsys(sheet)
    return read_plain(sheet, options.rate, label_column)
