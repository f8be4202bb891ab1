"""What the page has told the simulated wearer to do."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from myofuse.core.recording import REJECTED
from myofuse.datasets.simulator.wearer import Intent
from myofuse.live.recorder import Recorder
from myofuse.live.simulated_wearer import SimulatedWearer
from myofuse.live.status import Status
from myofuse.live.target_test import TargetTest
from myofuse.live.web.views import gestures_of_wearer

Effort = Annotated[float, Field(ge=0, le=2), "0 to 2"]
Turn = Annotated[float, Field(ge=-180, le=180), "-180 to 180"]


class WearerControls:
    """Without a `gesture` it goes through all of them. That may also be a joint to bend, or "rejected"."""

    def __init__(self, tell: Callable[..., object]) -> None:
        self._tell, self._wearer, self._doing = tell, SimulatedWearer(self._intend), Intent()
        self._gesture, self._turn_deg, self._stalled = "", 0.0, False

    def change(self, gesture: str | None, effort: float | None, turn_deg: float | None, stalled: bool | None) -> None:
        self._gesture = self._gesture if gesture is None else gesture
        self._wearer.effort = self._wearer.effort if effort is None else effort
        if turn_deg is not None:
            self._turn_deg = turn_deg
            self._tell("wearer", "turn", turn_deg)
        if stalled is not None:
            self._stalled = stalled
            self._tell("stall", stalled)

    def react(self, shown: Recorder | TargetTest | None, status: Status, now_s: float) -> None:
        gesture, effort, choices = self._chosen(status), self._wearer.effort, _choices(status)
        if not (gestures := gestures_of_wearer(status)) and gesture in choices:
            self._wearer.chosen = Intent(bends={each: min(1.0, effort) * (each == gesture) for each in choices})
        else:
            self._wearer.chosen = Intent(gesture, effort) if gesture else None
        self._wearer.react(shown or gestures, now_s)

    def view(self, status: Status) -> dict[str, Any]:
        return {
            "choices": _choices(status),
            "gesture": self._chosen(status),
            "doing": self._doing.gesture,
            "effort": self._wearer.effort,
            "turn_deg": self._turn_deg,
            "stalled": self._stalled,
        }

    def _chosen(self, status: Status) -> str:
        """None that the decoder in use lacks."""
        return self._gesture if self._gesture in (*_choices(status), REJECTED) else ""

    def _intend(self, intent: Intent, after_s: float) -> None:
        self._doing = intent
        self._tell("wearer", "intend", intent, after_s)


def _choices(status: Status) -> list[str]:
    """Its gestures, or else the joints."""
    return gestures_of_wearer(status) or (status.decoder.outputs if status.decoder else [])
