"""The folder of one session: a file for each repetition, and a manifest that always lists those that are whole."""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from myofuse.core.errors import MyofuseError
from myofuse.core.files import atomic_path, locked, write_csv, write_json
from myofuse.core.recording import Stream
from myofuse.datasets.manifest.vocabulary import MANIFEST_NAME, STREAMS, column_named, identity
from myofuse.io.base import read_sidecar
from myofuse.io.text.records import read_records
from myofuse.live.plan import Plan, Take

PLAN_NAME = "plan.json"
FORMAT_VERSION = 1


def file_name(text: str) -> str:
    """What is left of a user's text that is safe in a path on any system."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "_", plain.lower()).strip("_")[:40] or "unnamed"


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
    def __init__(self, folder: Path) -> None:
        stored = read_sidecar(folder / PLAN_NAME)
        if stored.get("format_version") != FORMAT_VERSION or not stored.keys() >= {"plan", "set_up"}:
            raise MyofuseError(f"{folder / PLAN_NAME}: is not a plan that this myofuse reads. Upgrade myofuse.")
        self.folder, self.plan, self._set_up = folder, Plan.of(stored["plan"]), stored["set_up"]
        self.done = {take for take in self.plan.takes if _key(take) in map(_key_of_row, self._rows())}

    @classmethod
    def create(cls, parent: Path, plan: Plan, streams: Mapping[str, Stream], simulated: bool) -> "SessionFolder":
        folder = new_folder(parent, plan.person)
        stored = {"format_version": FORMAT_VERSION, "plan": plan.as_config(), "set_up": _set_up(streams, simulated)}
        write_json(folder / PLAN_NAME, stored)
        return cls(folder)

    @property
    def modalities(self) -> list[str]:
        return list(self._set_up["streams"])

    def require_same_set_up(self, streams: Mapping[str, Stream], simulated: bool) -> None:
        if _set_up(streams, simulated) != self._set_up:
            raise MyofuseError(
                f"{self.folder.name} was recorded with other sensors or settings. Start a new recording."
            )

    def save(self, take: Take, streams: Mapping[str, Stream]) -> None:
        """Add a repetition, or put it in the place of an earlier try, whose file stays."""
        row = {"repetition": str(take.repetition), "subject": self.plan.person, "label": take.label}
        arrays: dict[str, Any] = {"simulated": self._set_up["simulated"]}
        with locked(self.folder):
            names = (f"{each}.npz" for each in numbered(f"{file_name(take.label)}_{take.repetition}"))
            name = next(each for each in names if not (self.folder / each).exists())
            for modality, stream in streams.items():
                arrays |= _arrays(modality, stream)
                row[modality] = name
                facts = {"layout": stream.layout, "depth_rate": stream.depth_rate_hz}
                facts["rate"] = None if modality in STREAMS else stream.rate  # which marks the column as a stream
                row |= {f"{modality}_{key}": str(value) for key, value in facts.items() if value}
            with atomic_path(self.folder / name) as partial:
                np.savez(partial, **arrays)
            rows = self._rows()  # read again, since its owner may have added notes or struck a row out
            if earlier := next((each for each in rows if _key_of_row(each) == _key(take)), None):
                earlier |= row
            write_csv(self.folder / MANIFEST_NAME, pd.DataFrame(rows if earlier else [*rows, row]))
        self.done = self.done | {take}

    def _rows(self) -> list[dict[str, str]]:
        if not (path := self.folder / MANIFEST_NAME).exists():
            return []
        records = read_records(path, lambda title: bool(column_named(title)), "`label` and `repetition`")
        titles = [column_named(title) or title for title in records.header.cells]
        return [{title: row.cell(place) for place, title in enumerate(titles)} for row in records.rows]


def _key(take: Take) -> tuple[str, str]:
    return identity(take.label), str(take.repetition)


def _key_of_row(row: Mapping[str, str]) -> tuple[str, str]:
    return identity(row.get("label", "")), identity(row.get("repetition", ""))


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
