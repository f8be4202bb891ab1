"""An Excel workbook as tab-separated text, so that it is read like any other table."""

import csv
import datetime
import io
import logging
import warnings
import zipfile
from pathlib import Path
from typing import Any

from myofuse.core.errors import MyofuseError
from myofuse.io.failures import parsing
from myofuse.io.limits import MAX_CHANNELS

logger = logging.getLogger(__name__)

MAX_UNPACKED_BYTES = 1 << 30
MAX_PACKING_RATIO = 200  # a sheet of numbers packs about tenfold
MAX_ROWS = 1 << 20  # Excel's own limit


def workbook_text(path: Path) -> bytes:
    """The first visible sheet that has anything in it."""
    import openpyxl

    with parsing(path, "xlsx workbook"):
        budget_bytes = _check_size(path)
        # From a handle, because openpyxl would judge a path by its suffix.
        with path.open("rb") as handle, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no samples
            workbook = openpyxl.load_workbook(handle, read_only=True, data_only=True, keep_links=False)
            sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                text = _sheet_text(path, sheet, budget_bytes)
                if text.strip():
                    if len(sheets) > 1:
                        logger.warning("%s: has %d sheets; only %r was read.", path, len(sheets), sheet.title)
                    return text.encode(errors="replace")
    raise MyofuseError(f"{path}: is empty. Export it again.")


def _check_size(path: Path) -> int:
    budget_bytes = min(MAX_UNPACKED_BYTES, MAX_PACKING_RATIO * path.stat().st_size + (1 << 24))
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > budget_bytes:
            raise _too_large(path)
    return budget_bytes


def _too_large(path: Path) -> MyofuseError:
    return MyofuseError(
        f"{path}: is over the limit for a workbook ({MAX_ROWS} rows, {MAX_UNPACKED_BYTES >> 30} GiB unpacked, "
        f"{MAX_PACKING_RATIO} times its size on disk). Save it as CSV."
    )


def _sheet_text(path: Path, sheet: Any, budget_bytes: int) -> str:
    sheet.reset_dimensions()  # the declared size is often wrong, and rows would be padded to it
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    width = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if count > MAX_ROWS or len(row) > MAX_CHANNELS or text.tell() > budget_bytes:
            raise _too_large(path)
        cells = [_cell_text(cell) for cell in row]
        width = max(width, len(cells))
        # A workbook does not store the empty cells at the end of a row.
        writer.writerow(cells + [""] * (width - len(cells)) if any(cells) else [])
    return text.getvalue()


def _cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, datetime.timedelta):
        return str(cell % datetime.timedelta(days=1))
    return "" if cell is None else str(cell)
