"""A manifest's rows, from patterns that the paths of the files follow."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import natural_order
from myofuse.datasets.manifest.vocabulary import FACTS, MANIFEST_NAME, SPLITS, identity, misspelt
from myofuse.io.base import some_of

log = logging.getLogger(__name__)

Fields = dict[str, str]
# Of two fields around an underscore, the label takes the extra words: `power_grip`.
_FIELD_FORMS = {"repetition": r"(?<![0-9])[0-9]+", "split": "|".join(SPLITS), "label": "[^/]+"}
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}


def draft_rows(folder: Path, patterns: Mapping[str, str]) -> list[Fields]:
    """A row for each match of the first pattern. The other columns' files join it by the fields that they share."""
    forms = {column: _compile(pattern) for column, pattern in patterns.items()}
    files, folders = _walk(folder)
    found: dict[str, dict[str, Fields]] = {}
    for column, form in forms.items():
        paths = files + folders if column == "bmode" else files  # a folder of images is one recording
        matches = {path: form.fullmatch(unicodedata.normalize("NFC", path)) for path in paths}
        found[column] = {path: match.groupdict() for path, match in matches.items() if match}
        if not found[column]:
            present = f"It holds {some_of(files, 4)}" if files else "It holds no files"
            raise MyofuseError(
                f"{folder}: no file matches '{patterns[column]}'. {present}. Describe their paths with --pattern, "
                f"using {', '.join(f'{{{fact}}}' for fact in FACTS)} and *."
            )
    first, *others = patterns
    rows = [{**fields, first: path} for path, fields in found[first].items()]
    for column in others:
        shared = [name for name in forms[first].groupindex if name in forms[column].groupindex]
        _pair(rows, first, column, found[column], shared)
    used = {row[column] for row in rows for column in patterns if column in row}
    suffixes = {Path(path).suffix.lower() for path in used}
    unused = [path for path in files if path not in used and Path(path).suffix.lower() in suffixes]
    if unused := [path for path in unused if str(Path(path).parent) not in used]:
        log.warning("Left out, as they fit no row: %s.", some_of(unused, 4))
    return [{"subject": "1", **{key: row[key] for key in (*FACTS, *patterns) if key in row}} for row in rows]


def _compile(pattern: str) -> re.Pattern[str]:
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./").rstrip("/")
    parts, seen = [], set()
    for token in re.split(r"(\{[A-Za-z]\w*\}|\*\*/|[*?])", text, flags=re.ASCII):
        if field := re.fullmatch(r"\{([A-Za-z]\w*)\}", token, re.ASCII):
            name = field[1].lower()
            if name not in FACTS and (meant := misspelt(name, FACTS) or (name == "rep" and "repetition")):
                raise MyofuseError(f"The pattern '{pattern}' has the field {token}. Did you mean {{{meant}}}?")
            parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>{_FIELD_FORMS.get(name, '[^/]+?')})")
            seen.add(name)
        elif "{" in token or "}" in token:
            raise MyofuseError(f"The pattern '{pattern}' has a stray brace. Write each field like {{subject}}.")
        else:
            parts.append(_WILDCARDS.get(token) or re.escape(token))
    return re.compile("".join(parts), re.IGNORECASE)


def _walk(folder: Path) -> tuple[list[str], list[str]]:
    """Files and folders below `folder`, without hidden ones and a spreadsheet's lock files."""
    files, folders, visited = [], [], set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        visited.add(Path(parent).resolve())
        subfolders[:] = [name for name in subfolders if name[0] != "." and Path(parent, name).resolve() not in visited]
        here = Path(parent).relative_to(folder)
        folders += [(here / name).as_posix() for name in subfolders]
        files += [(here / name).as_posix() for name in names if not name.startswith((".", "~$"))]
    return sorted(set(files) - {MANIFEST_NAME}, key=natural_order), sorted(folders, key=natural_order)


def _pair(rows: Sequence[Fields], first: str, column: str, files: Mapping[str, Fields], shared: Sequence[str]) -> None:
    by_key, lonely = defaultdict(list), []
    for path, fields in files.items():
        by_key[tuple(identity(fields[name]) for name in shared)].append(path)
    owners: dict[str, str] = {}
    remedy = "Tell them apart with a field that both patterns have, such as {trial}."
    for row in rows:
        partners = by_key[tuple(identity(row[name]) for name in shared)]
        if len(partners) > 1:
            raise MyofuseError(f"{row[first]} goes with both {partners[0]} and {partners[1]}. {remedy}")
        if not partners:
            lonely.append(row[first])
        # One list of cues may serve every recording, but a signal belongs to one.
        elif owners.setdefault(partners[0], row[first]) != row[first] and column != "events":
            raise MyofuseError(f"{partners[0]} goes with both {owners[partners[0]]} and {row[first]}. {remedy}")
        else:
            row.update({**files[partners[0]], **row, column: partners[0]})
    if lonely:
        log.warning("%s %s no %s file.", some_of(lonely, 4), "has" if len(lonely) == 1 else "have", column)
