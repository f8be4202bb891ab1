"""Tables of samples in text files and workbooks, recognised by their content."""

from dataclasses import replace
from pathlib import Path

from myofuse.core.recording import Recording
from myofuse.io.base import ReadOptions
from myofuse.io.text.decoding import read_utf8
from myofuse.io.text.delsys import is_delsys, read_delsys
from myofuse.io.text.layout import HEAD_BYTES, read_layout, recognised
from myofuse.io.text.long_table import read_long_table
from myofuse.io.text.plain import read_plain, recording_of
from myofuse.io.text.sheet import sheet_of_numbers
from myofuse.io.text.vendors import LAYOUTS
from myofuse.io.text.vicon import is_vicon, read_vicon
from myofuse.io.text.xlsx import workbook_text

_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}".encode()


def read_text(path: Path, options: ReadOptions, label_column: str | None = None) -> Recording:
    """A plain table or a vendor's export. Where it is given, `label_column` alone gives the events."""
    if long := read_long_table(path, options):
        return recording_of(*long, options.rate, label_column)
    return _read_table(path, read_utf8(path, options.encoding), options, label_column)


def read_xlsx(path: Path, options: ReadOptions, label_column: str | None = None) -> Recording:
    """The first sheet of a workbook, laid out as any of the text formats."""
    return _read_table(path, workbook_text(path), replace(options, decimal=None), label_column, "\t")


def _read_table(
    path: Path, data: bytes, options: ReadOptions, label_column: str | None, separator: str | None = None
) -> Recording:
    # Text that has been through a mail program or a web page has spaces that do not break.
    spaced = data.replace(_NO_BREAK_SPACE, b" ") if _NO_BREAK_SPACE in data[:HEAD_BYTES] else data
    if found := recognised(spaced, LAYOUTS):
        return read_layout(path, spaced, *found, options, label_column)
    sheet = sheet_of_numbers(path, data, options.decimal, separator)
    if is_vicon(data):
        return read_vicon(sheet)
    if is_delsys(spaced):
        return read_delsys(replace(sheet, data=spaced))
    return read_plain(sheet, options.rate, label_column)
