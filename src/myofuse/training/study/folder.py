"""The folder of a study: claiming it, and never mixing in results that were made another way."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from myofuse.errors import MyofuseError
from myofuse.files import write_text
from myofuse.training.study.definition import Study
from myofuse.training.study.runs import Run

RESULTS, MARKDOWN, LATEX, REPORT = OUTPUTS = ("results.csv", "tables.md", "tables.tex", "report.html")
_RECORD = "study_record.yaml"
# Where things lie and who is told changes no score. The recordings themselves are compared by their hashes.
_INCIDENTAL = ("run_dir", "logger.", "cache.", "data.root")
_REMEDY = "Repeat the original command, choose another run_dir, or add overwrite=true to start again."


@contextmanager
def claimed(folder: Path, study: Study, overwrite: bool) -> Iterator[None]:
    """Hold the folder against other processes, once it is clear that this study may use it."""
    if not (folder / _RECORD).is_file() and any((folder / name).exists() for name in (*OUTPUTS, "cells", "model.ckpt")):
        raise MyofuseError(f"{folder}: it holds results that are not a study's. Choose another run_dir.")
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise MyofuseError(f"{folder}: another study is running in it. Wait, or choose another run_dir.") from error
    except OSError as error:
        raise MyofuseError(f"{folder}: it cannot hold a study ({error.strerror}). Choose another run_dir.") from error
    try:
        if overwrite:
            shutil.rmtree(folder / "cells", ignore_errors=True)
            remove_outputs(folder)
        elif (folder / _RECORD).is_file() and (other := _read(folder / _RECORD).get("name")) != study.name:
            raise MyofuseError(f"{folder}: it holds the study '{other}', not '{study.name}'. {_REMEDY}")
        yield
    finally:
        lock.release()


def record(folder: Path, study: Study, overrides: Iterable[str]) -> None:
    content = {**asdict(study), "overrides": list(overrides)}
    write_text(folder / _RECORD, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))


def remove_outputs(folder: Path) -> None:
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)


def refuse_other_settings(runs: Iterable[Run], data_hashes: set[tuple[str, str]]) -> None:
    """Each of these runs that has begun must have done so with today's settings and recordings."""
    names = {name for name, _ in data_hashes}
    for run in runs:
        if not (run.finished or (run.folder / "last.ckpt").is_file()):
            continue
        if changed := list(_differences(_read(run.folder / "config.yaml"), run.settings)):
            raise MyofuseError(f"{run.folder}: this cell had other settings ({'; '.join(changed[:4])}). {_REMEDY}")
        hashes = run.metrics()["provenance"]["data_hashes"] if run.finished else {}
        # A stretch cut from a recording has a name of its own, which no dataset lists.
        if stale := [name for name, each in hashes.items() if name in names and (name, each) not in data_hashes]:
            raise MyofuseError(f"{run.folder}: the recording {stale[0]} has changed since this cell ran. {_REMEDY}")


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif key == "checkpoint":
        if Path(str(before)).parent.name != Path(str(now)).parent.name:  # a study's folder may have been moved
            yield "it began from another pretraining"
    elif before != now and not key.startswith(_INCIDENTAL):
        yield f"{key} was {'not set' if before is None else before}"


def _read(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (OSError, ValueError, yaml.YAMLError):
        content = None
    if not isinstance(content, dict):
        raise MyofuseError(f"{path}: it is missing or damaged. Delete its folder to run that part again.")
    return content
