"""The folder of one run: claiming it, resuming in it, and never losing what it holds."""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from myofuse.errors import MyofuseError
from myofuse.files import PARTIAL_PREFIX, write_json, write_text

# Settings that do not change the result, and so may differ when a run is resumed.
_INCIDENTAL = (
    "resume",
    "overwrite",
    "run_dir",
    "report",
    "logger",
    "cache",
    "data.root",
    "trainer.enable_progress_bar",
)


def unique_name(label: str) -> str:
    """Sorts by time, and differs even between jobs that start in the same second on different machines."""
    return f"{datetime.now():%Y%m%d-%H%M%S}-{label}-{uuid.uuid4().hex[:8]}"


class RunFolder:
    """`metrics.json` is written after the model and the predictions, and so marks a finished run."""

    def __init__(self, settings: Mapping[str, Any], label: str) -> None:
        self._settings = settings
        if settings["resume"] and (settings["run_dir"] is None or settings["overwrite"]):
            raise MyofuseError("resume=true needs the run_dir of the run to carry on, and no overwrite=true.")
        self.path = Path(str(settings["run_dir"] or Path("runs") / unique_name(label))).expanduser()
        self.config, self.metrics = self.path / "config.yaml", self.path / "metrics.json"
        self.model, self.checkpoint = self.path / "model.ckpt", self.path / "last.ckpt"
        self.predictions, self.examples = self.path / "predictions.csv", self.path / "examples.npz"
        self.report, self.dashboard_id = self.path / "report.html", self.path / "dashboard_id.txt"
        self._data = self.path / "data.json"

    @property
    def finished(self) -> bool:
        return self.metrics.is_file() and not self._settings["overwrite"]

    @property
    def resumable(self) -> bool:
        return self._settings["resume"] and self.checkpoint.is_file()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other processes, once it is clear that this run may use it."""
        lock = FileLock(self.path / ".lock", blocking=False)
        is_new = not self.path.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout as error:
            raise MyofuseError(
                f"{self.path}: another process is running in it. Wait, or choose another run_dir."
            ) from error
        except OSError as error:
            raise MyofuseError(
                f"{self.path}: it cannot be a run folder ({error.strerror}). Choose another run_dir."
            ) from error
        try:
            self._check_use()
            yield
        finally:
            lock.release()
            if is_new and not self.config.exists():  # a mistake in the command leaves nothing behind
                with suppress(OSError):
                    (self.path / ".lock").unlink(missing_ok=True)
                    self.path.rmdir()

    def begin(self, data_hashes: Mapping[str, str]) -> None:
        """Record the run's settings and data. An overwritten run is removed only now that both are known to load."""
        if self.resumable and self._data.is_file() and json.loads(self._data.read_text("utf-8")) != data_hashes:
            raise MyofuseError(f"{self.path}: the recordings have changed since this run began. Start a new run.")
        stale = list(self.path.glob(f"{PARTIAL_PREFIX}*"))
        if self._settings["overwrite"]:
            stale += [self.metrics, self.report, self.predictions, self.model, self.checkpoint, self.dashboard_id]
        for path in stale:
            path.unlink(missing_ok=True)
        write_json(self._data, dict(data_hashes))
        write_text(self.config, yaml.safe_dump(dict(self._settings), sort_keys=False, allow_unicode=True))

    def end(self) -> None:
        """Remove what only a resume needed."""
        for path in (self.checkpoint, self._data):
            path.unlink(missing_ok=True)

    def _check_use(self) -> None:
        holds_work = any(path.exists() for path in (self.metrics, self.model, self.checkpoint))
        if not holds_work or self._settings["overwrite"]:
            return
        if not (self._settings["resume"] and self.config.is_file()):
            state, remedy = (
                ("a finished", "") if self.metrics.exists() else ("an unfinished", "resume=true to carry on, ")
            )
            raise MyofuseError(
                f"{self.path}: it already holds {state} run. Add {remedy}overwrite=true to replace it, or choose "
                "another run_dir."
            )
        before, now = _flatten(yaml.safe_load(self.config.read_text("utf-8"))), _flatten(self._settings)
        # A key that only a later release has is no change of mind, but one added to the trainer is.
        keys = [*before, *(key for key in now.keys() - before.keys() if key.startswith("trainer."))]
        differing = [key for key in keys if before.get(key) != now.get(key)]
        if changed := [f"{key} was {before.get(key)}" for key in differing if not key.startswith(_INCIDENTAL)]:
            raise MyofuseError(
                f"{self.path}: its run had other settings ({'; '.join(changed[:5])}). Repeat the original command, or "
                "start a new run."
            )


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
