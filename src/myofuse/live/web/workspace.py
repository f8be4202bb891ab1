"""The page's folder. A browser chooses among the names listed here, and never gives a path."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import RATE_TOLERANCE, Stream
from myofuse.live.own_parts import OwnParts
from myofuse.live.session_folder import PLAN_NAME

Listed = TypeVar("Listed")


class Workspace:
    """`given` are the checkpoints from outside the folder, each with the inputs that it needs if they are known."""

    def __init__(self, folder: Path, given: Mapping[str, tuple[Path, Mapping[str, Any] | None]], own: OwnParts) -> None:
        self.folder, self._given, self.own = folder, given, own

    def sessions(self) -> dict[str, Path]:
        return self._found(f"*/{PLAN_NAME}")

    def reports(self) -> dict[str, Path]:
        return {name: folder / "report.html" for name, folder in self._found("*/report.html").items()}

    def checkpoints(self, streams: Mapping[str, Stream]) -> dict[str, Path]:
        own = {name: folder / "model.ckpt" for name, folder in self._found("*/model.ckpt").items()}
        return own | {name: file for name, (file, inputs) in self._given.items() if _suits(inputs or {}, streams)}

    def _found(self, pattern: str) -> dict[str, Path]:
        """The folders that hold such a file, the newest first."""
        return {each.parent.name: each.parent for each in sorted(self.folder.glob(pattern), reverse=True)}


def chosen(name: str, listed: Mapping[str, Listed]) -> Listed:
    if name not in listed:
        raise MyofuseError(f"There is no '{name}' in the folder. Choose from the list.")
    return listed[name]


def _suits(inputs: Mapping[str, Any], streams: Mapping[str, Stream]) -> bool:
    return all(
        name in streams
        and list(streams[name].samples.shape[1:]) == spec["shape"]
        and math.isclose(streams[name].rate, spec["rate_hz"], rel_tol=RATE_TOLERANCE)
        for name, spec in inputs.items()
    )
