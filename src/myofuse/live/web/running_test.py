"""A target test from its start to its saved result, under one set of conditions."""

from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from myofuse.evaluation.fitts import score_trials
from myofuse.live.session_folder import new_folder
from myofuse.live.status import Status
from myofuse.live.target_test import TargetTest
from myofuse.live.web.views import of_result


def conditions_of(status: Status) -> dict[str, Any]:
    """All of a session that a test's scores depend on."""
    return {"decoder": status.decoder and status.decoder.name, "following": status.follows, "decision": status.rules}


class RunningTest:
    def __init__(self, test: TargetTest, status: Status) -> None:
        self.test, self.conditions, self._simulated = test, conditions_of(status), status.simulated
        self._result: dict[str, Any] | None = None
        self._saving: Future[str] | None = None

    @property
    def is_over(self) -> bool:
        return self._result is not None

    @property
    def result(self) -> dict[str, Any] | None:
        return of_result(self._result, self._saving) if self._result and self._saving else self._result

    def end(self, why: str, parent: Path, writer: Executor) -> None:
        """What there is of it is saved. `why` is told if it was cut short."""
        trials, planned = self.test.trials, self.test.settings.targets
        self._result = {
            **self.conditions,
            "simulated": self._simulated,
            "planned": planned,
            "tried": len(trials),
            "reached": sum(each.completed for each in trials),
            "cut_short": why if len(trials) < planned else None,
            "scores": score_trials(trials) if trials else None,
        }
        self._saving = writer.submit(self._save, parent) if trials else None

    def _save(self, parent: Path) -> str:
        from myofuse.reports.fitts_report import write_fitts_report

        settings = {**self.conditions, **self.test.settings.as_config()}
        write_fitts_report(folder := new_folder(parent, "target test"), self.test.trials, settings, self._simulated)
        return folder.name
