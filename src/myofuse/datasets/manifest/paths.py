"""The files that a manifest's cells name, whichever system the paths were typed on."""

import re
import unicodedata
from difflib import get_close_matches
from pathlib import Path

from myofuse.core.errors import MyofuseError


def find_files(folder: Path, cell: str) -> list[Path]:
    """One path, or several with semicolons between them."""
    try:
        return [find_file(folder, cell)]
    except MyofuseError:
        if len(parts := [part.strip() for part in re.split("[;|]", cell) if part.strip()]) < 2:
            raise
    return [find_file(folder, part) for part in parts]


def find_file(folder: Path, cell: str) -> Path:
    """Backslashes, letter case and the form of accents are forgiven, as Windows and macOS forgive them."""
    path = folder
    try:
        for part in Path(cell.replace("\\", "/")).parts:
            path = path / part if (path / part).exists() else _respelt(path, part, cell)
    except OSError as error:
        raise MyofuseError(f"the file {cell[:200]!r} cannot be opened ({error.strerror}). Check the path.") from error
    return path


def _respelt(folder: Path, name: str, cell: str) -> Path:
    present = {each.name: _folded(each.name) for each in folder.iterdir()} if folder.is_dir() else {}
    if len(matches := [each for each, folded in present.items() if folded == _folded(name)]) == 1:
        return folder / matches[0]
    nearest = matches or get_close_matches(name, present, n=1)
    remedy = f"Did you mean '{nearest[0]}'?" if nearest else "Give its path from the manifest's folder."
    raise MyofuseError(f"the file '{cell}' does not exist. {remedy}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
