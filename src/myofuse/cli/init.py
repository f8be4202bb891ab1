"""`myofuse init`"""

import argparse
import logging
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.notices import gathered

log = logging.getLogger(__name__)

_TARGET_STREAMS = ("targets", "angle", "moment", "force", "other", "misc")
DEFAULT_PATTERN = "S{subject}/{label}_{repetition}.csv"


def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)

    import pandas as pd

    from myofuse.core.files import write_csv
    from myofuse.datasets.manifest.draft import draft_rows
    from myofuse.datasets.manifest.vocabulary import FACTS, MANIFEST_NAME, STREAMS

    folder = options.folder.expanduser()
    if not folder.is_dir():
        raise MyofuseError(f"{folder}: is not a folder. Give the one that holds the recordings.")
    if (manifest := folder / MANIFEST_NAME).exists() and not options.overwrite:
        raise MyofuseError(f"{manifest}: already exists. Edit it, or replace it with --overwrite.")
    patterns = _by_stream("--pattern", options.pattern or [DEFAULT_PATTERN], "emg", [*STREAMS, "events"])
    if not (first := next((name for name in patterns if name != "events"), None)):
        raise MyofuseError("--pattern names only events. Add one for the signals.")
    channels = _by_stream("--channels", options.channels, first, STREAMS)
    patterns |= {name: patterns[first] for name in channels if name not in patterns}
    streams = [name for name in patterns if name != "events"]
    rates = {name: _rate(text) for name, text in _by_stream("--rate", options.rate, streams[0], streams).items()}
    rows = draft_rows(folder, {name: patterns[name] for name in [*streams, *patterns]})
    guests = [name for name in streams if any(name in row and row[name] == row.get(streams[0]) for row in rows)][1:]

    table = pd.DataFrame(rows, dtype=object)
    table = table[[column for column in (*FACTS, *patterns) if column in table]]
    if shared_rate := next((rates[name] for name in guests if name in rates), None):
        rates.setdefault(first, shared_rate)
    unknown = [name for name in streams if name not in [*rates, *guests] and _needs_rate(folder, name, rows)]
    table = table.assign(**{f"{name}_rate": rates.get(name) for name in streams if name in [*rates, *unknown]})
    unnamed = [name for name in guests if name not in channels and first not in channels]
    if unnamed == ["targets"] and (found := _measurements(folder / rows[0][first], rates.get(first))):
        channels["targets"], unnamed = "; ".join(found), []
        print(f"The targets are taken to be {', '.join(found)}. Choose others with --channels targets=NAMES.")
    table = table.assign(**{f"{name}_channels": channels.get(name) for name in [*channels, *unnamed]})
    if options.label_column:
        table["label_column"] = options.label_column
    write_csv(manifest, table)

    counts = [
        f"{table[fact].nunique()} {fact}{'s' * (table[fact].nunique() > 1)}" for fact in FACTS[:4] if fact in table
    ]
    print(f"Wrote {manifest}: {len(table)} row{'s' * (len(table) > 1)}, {', '.join(counts)}.")
    if unknown:
        print(f"Fill in its empty rate column, as the {' and '.join(unknown)} files state no rate (or use --rate).")
    for name in unnamed:
        print(f"Fill in {name}_channels, as {name} and {first} share their files (or use --channels {name}=NAMES).")
    experiment = "motion" if patterns.keys() & {"targets", "markers"} else "gesture"
    experiment = "amode_gesture" if experiment == "gesture" and "amode" in patterns else experiment
    root = shlex.quote(f"data.root={folder}")
    print(f"Check it in a spreadsheet, then:\n  myofuse train experiment={experiment} data=manifest {root}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "myofuse init",
        description="Draft DIR/recordings.csv from the paths of the files in DIR.",
        epilog="Fields: {subject} {session} {repetition} {label} {split}, and any other, such as {trial}, to pair the "
        "files of several streams. * matches within a name, and **/ any folders.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument(
        "--pattern",
        action="append",
        metavar="[STREAM=]PATTERN",
        help=f"the paths of one stream's files (emg, unless named) or of events; default: {DEFAULT_PATTERN}",
    )
    parser.add_argument(
        "--rate", action="append", default=[], metavar="[STREAM=]HZ", help="the rate of files that state none"
    )
    parser.add_argument(
        "--channels",
        action="append",
        default=[],
        metavar="[STREAM=]NAMES",
        help="names or positions, as in 'targets=angle; torque'; a stream without a pattern shares the first's files",
    )
    parser.add_argument("--label-column", metavar="NAME", help="the name or position of the column with the labels")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing recordings.csv")
    return parser


def _by_stream(option: str, values: Sequence[str], default: str, known: Sequence[str]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for value in values:
        name, equals, rest = value.partition("=")
        name, rest = (name.lower(), rest) if equals and name.isalpha() else (default, value)
        if name not in known:
            raise MyofuseError(f"{option} {value}: there is no stream '{name}'. {name_choices(name, known)}")
        if chosen.setdefault(name, rest) != rest:
            raise MyofuseError(f"{option} is given twice for {name}. Name each one's stream, as in targets={rest}.")
    return chosen


def _rate(text: str) -> str:
    try:
        if 0 < float(text) < float("inf"):
            return f"{float(text):.12g}"
    except ValueError:
        pass
    raise MyofuseError(f"--rate: '{text}' is not a rate. Give a positive number of Hz.")


def _needs_rate(folder: Path, stream: str, rows: Sequence[Mapping[str, str]]) -> bool:
    """Judged by the stream's first file. Any other fault in it is told now, and again before training."""
    from myofuse.io import read
    from myofuse.io.base import MissingRateError

    for path in [row[stream] for row in rows if stream in row][:1]:
        try:
            read(folder / path)
        except MissingRateError:
            return True
        except MyofuseError as error:
            log.warning("%s", error)
    return False


def _measurements(path: Path, rate: str | None) -> list[str]:
    """The channels of a file that may be what is to be estimated."""
    from myofuse.io import read

    with suppress(MyofuseError), gathered() as notices:
        streams = read(path, float(rate or 1000)).streams  # any rate shows the titles
        notices.clear()
        kinds = [kind for kind in _TARGET_STREAMS if kind in streams and "emg" in streams]
        return [name for kind in kinds for name in streams[kind].channels]
    return []
