"""One fit, as the page watches it."""

import json
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from myofuse.live.own_parts import OwnParts
from myofuse.live.processes import Link
from myofuse.live.session_folder import SessionFolder, new_folder

_MOST_CONFUSIONS, _LEAST_CONFUSION = 5, 0.01


class FitJob:
    """`view` is replaced as the fit goes on. Its state is running, done or failed."""

    def __init__(self, session: SessionFolder, checkpoint: Path | None, own: OwnParts, parent: Path) -> None:
        self._run_dir = new_folder(parent, f"{session.plan.person} {'adapted' if checkpoint else 'decoder'}")
        self.view: dict[str, Any] = {"name": self._run_dir.name, "state": "running", "stage": "Starting", "notes": []}
        # One core is left to the decoder.
        self._link, self._process = Link.to_child("myofuse.live.fitting", max(1, min(4, (os.cpu_count() or 1) - 1)))
        self._link.send(session.folder, checkpoint, own, self._run_dir)
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def cancel(self) -> None:
        self._process.kill()
        self._thread.join()

    def _watch(self) -> None:
        outcome: dict[str, Any] = {"state": "failed", "problem": "The fit was stopped."}
        for kind, *content in self._link:
            if kind == "progress":
                self.view = self.view | {"stage": content[0], "share": content[1]}
            elif kind == "note":
                self.view = self.view | {"notes": list(dict.fromkeys([*self.view["notes"], content[0]]))}
            else:
                outcome = {"state": kind} | ({"problem": content[0]} if content else _scores(self._run_dir))
        self._link.close()
        self._process.wait()
        with suppress(OSError):
            self._run_dir.rmdir()  # if it is still empty
        self.view = self.view | outcome


def _scores(run_dir: Path) -> dict[str, Any]:
    metrics = json.loads((run_dir / "metrics.json").read_text("utf-8"))
    scores, shown = metrics["scores"], {"simulated": metrics["simulated"], "held_out": len(metrics["split"]["test"])}
    if "confusion" not in scores:
        return shown | {key: scores[key] for key in ("r", "nrmse", "targets")}
    labels, counts = scores["confusion"]["labels"], scores["confusion"]["counts"]
    shares = [[count / sum(row) if sum(row) else None for count in row[: len(labels)]] for row in counts]
    confused = [
        (share, labels[made], labels[taken])
        for made, row in enumerate(shares)
        for taken, share in enumerate(row)
        if made != taken and share and share >= _LEAST_CONFUSION
    ]
    worst = sorted(confused, reverse=True)[:_MOST_CONFUSIONS]
    return shown | {"accuracy": scores["accuracy"], "labels": labels, "shares": shares, "confused": worst}
