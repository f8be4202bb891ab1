"""The folder of one session: a file for each repetition, and a manifest that always lists those that are whole."""

import json
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from myofuse.core.errors import MyofuseError
from myofuse.core.files import atomic_path, locked, write_csv, write_json
from myofuse.core.recording import Stream
from myofuse.datasets.manifest.paths import find_files
from myofuse.datasets.manifest.vocabulary import MANIFEST_NAME, STREAMS, column_named, identity
from myofuse.io.base import read_sidecar
from myofuse.io.text.records import read_records
from myofuse.live.plan import Plan, Take, title_of

PLAN_NAME = "plan.json"
FORMAT_VERSION = 2
_WITHDRAWN_NAME = "withdrawn.csv"
_PROMPT = "prompt"  # the column that names the gesture of a row with events, which can have no label
_MOST_LISTED = 8
_SHORTEST_ALONE_S = 0.7


def file_name(text: str) -> str:
    """The letters and digits of a user's text, in any script, which are safe in a path on any system."""
    lower = unicodedata.normalize("NFKC", text).lower()
    kept = "".join(each if unicodedata.category(each)[0] in "LMN" else " " for each in lower)
    return "_".join(kept.split())[:40] or "unnamed"


def numbered(stem: str) -> Iterator[str]:
    return (stem if number == 1 else f"{stem}-{number}" for number in count(1))


def new_folder(parent: Path, label: str) -> Path:
    """One that did not exist, named by the time and the label."""
    for name in numbered(f"{datetime.now():%Y%m%d-%H%M%S}-{file_name(label)}"):
        try:
            parent.mkdir(parents=True, exist_ok=True)
            if not (parent / name).exists():
                (parent / name).mkdir()
                break
        except OSError as error:
            raise MyofuseError(f"{parent}: cannot be written ({error.strerror}). Choose another --folder.") from error
    return parent / name


class SessionFolder:
    """`done` has the takes whose files were all there at the last `refresh`."""

    done: set[Take]

    def __init__(self, folder: Path) -> None:
        stored = read_sidecar(folder / PLAN_NAME)
        if stored.get("format_version") not in range(1, FORMAT_VERSION + 1) or not stored.keys() >= {"plan", "set_up"}:
            raise MyofuseError(f"{folder / PLAN_NAME}: is not a plan that this myofuse reads. Upgrade myofuse.")
        self.folder, self.plan, self._set_up = folder, Plan.of(stored["plan"]), stored["set_up"]
        self._identity = folder.stat()
        self.refresh()

    @classmethod
    def create(cls, parent: Path, plan: Plan, streams: Mapping[str, Stream], simulated: bool) -> "SessionFolder":
        folder = new_folder(parent, plan.person)
        stored = {"format_version": FORMAT_VERSION, "plan": plan.as_config(), "set_up": _set_up(streams, simulated)}
        write_json(folder / PLAN_NAME, stored)
        return cls(folder)

    @property
    def modalities(self) -> list[str]:
        return list(self._set_up["streams"])

    @property
    def prompts_targets(self) -> bool:
        """Whether the trace stands for the targets. A glove knows better."""
        return self.plan.kind == "trace" and "targets" not in self.modalities

    @property
    def missing(self) -> list[Take]:
        return [take for take in self.plan.prompts if take not in self.done]

    @property
    def whole_rounds(self) -> list[int]:
        lacking = {take.repetition for take in self.missing}
        return [each for each in range(1, self.plan.repetitions + 1) if each not in lacking]

    def refresh(self) -> None:
        """Its owner may rename the folder, edit the manifest or delete a file at any time."""
        self.done = set()
        self._find()
        whole = {_key_of_row(row) for row in self._rows(MANIFEST_NAME) if self._has_files(row)}
        self.done = {take for take in self.plan.takes if _key(take) in whole}

    def require_same_set_up(self, streams: Mapping[str, Stream], simulated: bool) -> None:
        if _set_up(streams, simulated) != self._set_up:
            raise MyofuseError(
                f"{self.folder.name} was recorded with other sensors or settings. Start a new recording."
            )

    def save(self, take: Take, streams: Mapping[str, Stream], cues: Sequence[tuple[float, str]] = ()) -> None:
        """Add a repetition, or put it in the place of an earlier try, whose files stay.

        With `cues`, each a time and a label, it is a long recording.
        """
        row = {"repetition": str(take.repetition), "subject": self.plan.person, "label": take.label}
        arrays: dict[str, Any] = {"simulated": self._set_up["simulated"], "prompted": self.prompts_targets}
        self._find()
        with locked(self.folder):
            stems = numbered(f"{file_name(title_of(take.label))}_{take.repetition}")
            stem = next(each for each in stems if not (self.folder / f"{each}.npz").exists())
            for modality, stream in streams.items():
                arrays |= _arrays(modality, stream)
                row[modality] = f"{stem}.npz"
                facts = {"layout": stream.layout, "depth_rate": stream.depth_rate_hz}
                facts["rate"] = None if modality in STREAMS else stream.rate  # which marks the column as a stream
                row |= {f"{modality}_{key}": str(value) for key, value in facts.items() if value}
            if cues:
                row |= {"label": "", "events": f"{stem}_events.csv", _PROMPT: take.label}
                arrays["cue_reaction_s"] = self.plan.reaction_s
                write_csv(self.folder / row["events"], pd.DataFrame(cues, columns=["onset", "label"]).round(4))
            with atomic_path(self.folder / f"{stem}.npz") as partial:
                np.savez(partial, **arrays)
            rows = self._rows(MANIFEST_NAME)  # read again, since its owner may have added notes or struck a row out
            if earlier := _row_of(take, rows):
                earlier |= row
            else:
                rows.append(_row_of(take, self._rows(_WITHDRAWN_NAME)[::-1]) | row)
            self._write(MANIFEST_NAME, rows)
        self.done = self.done | {take}

    def withdraw(self, take: Take) -> None:
        """A take that is to be redone was no good, whether or not the new try is finished. Its row is kept apart."""
        self._find()
        with locked(self.folder):
            if row := _row_of(take, rows := self._rows(MANIFEST_NAME)):
                self._write(_WITHDRAWN_NAME, [*self._rows(_WITHDRAWN_NAME), row])
                self._write(MANIFEST_NAME, [each for each in rows if each is not row])
        self.done = self.done - {take}

    def require_whole_round(self) -> None:
        """Only in those has every movement the same chance to be fitted on and scored."""
        if not self.whole_rounds:
            nearest, _ = Counter(take.repetition for take in reversed(self.missing)).most_common()[-1]
            fewest = [take for take in self.missing if take.repetition == nearest]
            raise MyofuseError(
                f"{self.folder.name} has no round with every movement: it lacks {listing(fewest)}. Open it in step 2, "
                "and continue."
            )
        if len(self.whole_rounds) == 1 and min(self.plan.hold_s, self.plan.free_s or math.inf) < _SHORTEST_ALONE_S:
            raise MyofuseError(
                f"One repetition of under {_SHORTEST_ALONE_S} s is too little to both fit on and score. Record two."
            )

    def manifest_to_fit(self) -> Path:
        """The folder; or, if a take is missing, a manifest beside its own that has the whole rounds alone."""
        self.require_whole_round()
        if not self.missing:
            return self.folder
        rounds = list(map(str, self.whole_rounds))
        name = f"rounds_{'_'.join(rounds)}.csv"
        self._write(name, [row for row in self._rows(MANIFEST_NAME) if _key_of_row(row)[1] in rounds])
        return self.folder / name

    def _find(self) -> None:
        """Under whichever name it has now. Writing to the old one would begin a second folder."""
        if (self.folder / PLAN_NAME).is_file():
            return
        for plan in self.folder.parent.glob(f"*/{PLAN_NAME}"):
            with suppress(OSError):
                is_same_plan = read_sidecar(plan).get("plan", {}).get("seed") == self.plan.seed  # inodes are reused
                if os.path.samestat(plan.parent.stat(), self._identity) and is_same_plan:
                    self.folder = plan.parent
                    return
        raise MyofuseError(f"{self.folder} has been moved or deleted. Put it back, or start a new recording.")

    def _has_files(self, row: Mapping[str, str]) -> bool:
        try:
            return all(
                find_files(self.folder, row[column]) for column in (*self.modalities, "events") if row.get(column)
            )
        except MyofuseError:
            return False

    def _rows(self, name: str) -> list[dict[str, str]]:
        if not (path := self.folder / name).exists():
            return []
        records = read_records(path, lambda title: bool(column_named(title)), "`label` and `repetition`")
        titles = [column_named(title) or title for title in records.header.cells]
        return [{title: row.cell(place) for place, title in enumerate(titles)} for row in records.rows]

    def _write(self, name: str, rows: list[dict[str, str]]) -> None:
        write_csv(self.folder / name, pd.DataFrame(rows or {"repetition": [], "subject": [], "label": []}))


def listing(takes: Sequence[Take]) -> str:
    more = f" and {len(takes) - _MOST_LISTED} more" if len(takes) > _MOST_LISTED else ""
    return ", ".join(map(str, takes[:_MOST_LISTED])) + more


def _row_of(take: Take, rows: Iterable[dict[str, str]]) -> dict[str, str]:
    return next((each for each in rows if _key_of_row(each) == _key(take)), {})


def _key(take: Take) -> tuple[str, str]:
    return identity(take.label), str(take.repetition)


def _key_of_row(row: Mapping[str, str]) -> tuple[str, str]:
    return identity(row.get("label") or row.get(_PROMPT, "")), identity(row.get("repetition", ""))


def _set_up(streams: Mapping[str, Stream], simulated: bool) -> dict[str, Any]:
    described = {
        name: [each.rate, each.samples.shape[1:], each.channels, each.unit, each.layout, each.is_envelope]
        for name, each in streams.items()
    }
    return json.loads(json.dumps({"simulated": simulated, "streams": described}))  # as plan.json gives it back


def _arrays(name: str, stream: Stream) -> dict[str, Any]:
    """Under the names by which the reader of NPZ files knows them."""
    arrays = {name: stream.samples[:], f"{name}_rate": stream.rate, f"{name}_unit": stream.unit}
    if stream.channels:
        arrays[f"{name}_channels"] = np.array(stream.channels)
    if stream.is_envelope:
        arrays[f"{name}_is_envelope"] = True
    return arrays | {f"{name}_time_s": stream.times}
