"""The recent commands, as runs."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from myofuse.live.decisions import Decision

SPAN_S = 15.0


@dataclass
class _Run:
    start_s: float
    end_s: float
    command: str
    reason: str | None


class Timeline:
    """By the time of arrival, since a source that is played fast has a clock of its own."""

    def __init__(self) -> None:
        self._runs: deque[_Run] = deque()

    def add(self, decision: Decision, now_s: float) -> None:
        runs = self._runs
        if not (runs and (runs[-1].command, runs[-1].reason) == (decision.command, decision.reason)):
            runs.append(_Run(runs[-1].end_s if runs else now_s, now_s, decision.command, decision.reason))
        runs[-1].end_s = now_s
        while runs[0].end_s < now_s - SPAN_S:
            runs.popleft()

    def view(self, now_s: float) -> dict[str, Any]:
        runs = [
            [round(each.start_s - now_s, 2), round(each.end_s - now_s, 2), each.command, each.reason]
            for each in self._runs
        ]
        return {"span_s": SPAN_S, "runs": runs}
