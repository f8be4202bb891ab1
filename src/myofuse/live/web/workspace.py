"""The page's folder. A browser chooses among the names listed here, and never gives a path."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import RATE_TOLERANCE, Stream
from myofuse.live.own_parts import OwnParts
from myofuse.live.session_folder import PLAN_NAME

Listed = TypeVar("Listed")
UNFINISHED_NAME = ".unfinished"
_TITLES = {"emg": "sEMG", "amode": "A-mode", "bmode": "B-mode video"}


def checkpoint_name(file: Path) -> str:
    return file.parent.name if file.name == "model.ckpt" else file.stem


class Workspace:
    """`given` are the checkpoints from outside the folder, each with the inputs that it needs if they are known."""

    def __init__(self, folder: Path, given: Mapping[str, tuple[Path, Mapping[str, Any] | None]], own: OwnParts) -> None:
        self.folder, self._given, self.own = folder, given, own

    def sessions(self) -> dict[str, Path]:
        return self._found(f"*/{PLAN_NAME}")

    def reports(self) -> dict[str, Path]:
        return {name: folder / "report.html" for name, folder in self._found("*/report.html").items()}

    def fits(self) -> dict[str, Path]:
        scored = self._found("*/metrics.json")
        return {name: folder for name, folder in self._found("*/model.ckpt").items() if name in scored}

    def checkpoints(self, streams: Mapping[str, Stream]) -> dict[str, Path]:
        own = {name: folder / "model.ckpt" for name, folder in self._found("*/model.ckpt").items()}
        unsuited = self.unsuited(streams)
        return own | {name: file for name, (file, _) in self._given.items() if name not in unsuited}

    def unsuited(self, streams: Mapping[str, Stream]) -> dict[str, str]:
        """The checkpoints that cannot take these streams, each with the reason."""
        reasons = {name: _why_unsuited(inputs or {}, streams) for name, (_, inputs) in self._given.items()}
        return {name: reason for name, reason in reasons.items() if reason}

    def _found(self, pattern: str) -> dict[str, Path]:
        """The finished folders that hold such a file, the newest first."""
        folders = sorted((each.parent for each in self.folder.glob(pattern)), reverse=True)
        return {each.name: each for each in folders if not (each / UNFINISHED_NAME).exists()}


def chosen(name: str, listed: Mapping[str, Listed]) -> Listed:
    if name not in listed:
        raise MyofuseError(f"There is no '{name}' in the folder. Choose from the list.")
    return listed[name]


def _why_unsuited(inputs: Mapping[str, Any], streams: Mapping[str, Stream]) -> str:
    def described(shape: Sequence[int], rate_hz: float) -> str:
        return f"{' by '.join(map(str, shape))}{' channels' * (len(shape) == 1)} at {rate_hz:g} Hz"

    for name, spec in inputs.items():
        title = _TITLES.get(name, name)
        if name not in streams:
            return f"it needs {title}"
        shape, rate_hz = list(streams[name].samples.shape[1:]), streams[name].rate
        if shape != spec["shape"] or not math.isclose(rate_hz, spec["rate_hz"], rel_tol=RATE_TOLERANCE):
            return f"it needs {title} of {described(spec['shape'], spec['rate_hz'])}, not {described(shape, rate_hz)}"
    return ""
