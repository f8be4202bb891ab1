"""How the simulated wearer responds to what the page shows."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from myofuse.core.recording import REJECTED
from myofuse.datasets.simulator.hand import FINGERS, MUSCLE_LAG_S
from myofuse.datasets.simulator.wearer import REACTION_S, Intent
from myofuse.live.recorder import Recorder
from myofuse.live.target_test import DIRECTIONS, USED_RANGE, TargetTest

# An intent, and how long the wearer takes to act on it.
Response = tuple[Intent, float]

_IDLE_S = 2.0  # for each gesture or finger in turn
_IN_FLIGHT_S = REACTION_S + 0.2  # from an intent until the cursor shows it
_USUAL_STRENGTH = 0.75
_EFFORT_A_UNIT, _LEAST_EFFORT, _MOST_EFFORT = 2.5, 0.2, 1.2
_NEAR_ENOUGH = 0.3  # of a target's width
_CORRECTION_A_S = 1.0


class SimulatedWearer:
    """Follows the prompts, steers the cursor, or else does what is `chosen`. `intend` gets each new `Response`."""

    def __init__(self, intend: Callable[[Intent, float], object]) -> None:
        self.chosen: Intent | None = None
        self.effort: float = 1.0  # of going through everything in turn
        self._intend = intend
        self._steering: _Steering | None = None
        self._last: Response | None = None

    def react(self, shown: Recorder | TargetTest | Sequence[str], now_s: float) -> None:
        """With neither prompts nor targets, `shown` has the gestures to go through."""
        if isinstance(shown, Recorder):
            response = _prompted(shown, now_s)
        elif isinstance(shown, TargetTest):
            if not (self._steering and self._steering.test is shown):
                self._steering = _Steering(shown)
            response = self._steering.response(now_s)
        else:
            response = self.chosen or _idling(shown, self.effort, now_s), 0.0
        if response != self._last:
            self._last = response
            self._intend(*response)


def _prompted(recorder: Recorder, now_s: float) -> Response:
    if recorder.phase != "go":
        return Intent(), REACTION_S
    if recorder.plan.kind == "gestures":
        return Intent(recorder.take.label), REACTION_S
    # A trace is seen coming, so there is no reaction time, and the muscles can lead.
    (bends,) = recorder.plan.bends(recorder.take, np.array([now_s - recorder.cue_s + MUSCLE_LAG_S]))
    return Intent(bends=dict(zip(recorder.plan.names, bends.tolist(), strict=True))), 0.0


def _idling(gestures: Sequence[str], effort: float, now_s: float) -> Intent:
    """Each gesture in turn, or without any each finger."""
    turn, share = divmod(now_s / _IDLE_S, 1)
    if taught := [each for each in gestures if each != REJECTED]:
        return Intent(taught[int(turn) % len(taught)], effort)
    bend = min(1.0, effort * (1 - math.cos(2 * math.pi * share)) / 2)
    return Intent(bends={FINGERS[int(turn) % len(FINGERS)]: bend})


class _Steering:
    """Drives the cursor toward the target, one axis at a time, allowing for what it has done but not yet seen."""

    def __init__(self, test: TargetTest) -> None:
        self.test = test
        self._in_flight: deque[tuple[float, np.ndarray]] = deque()
        self._velocity, self._correction, self._axis = np.zeros(2), np.zeros(2), 0
        self._last_s: float | None = None

    def response(self, now_s: float) -> Response:
        test, step_s, self._last_s = self.test, now_s - (self._last_s or now_s), now_s
        aim = np.array(test.trial.centre if test.trial else (0.0, 0.0))
        if not test.by_gestures:
            if test.elapsed_s > 2 * _IN_FLIGHT_S:
                self._correction = (self._correction + _CORRECTION_A_S * step_s * (aim - test.cursor)).clip(-1, 1)
            bends = ((1 + USED_RANGE * (aim + self._correction)) / 2).clip(0, 1).tolist()
            return Intent(bends=dict(zip(test.controls.values(), bends, strict=False))), REACTION_S

        self._in_flight.append((now_s, self._velocity * step_s))
        while self._in_flight[0][0] < now_s - _IN_FLIGHT_S:
            self._in_flight.popleft()
        error, self._velocity = aim - test.cursor - sum(move for _, move in self._in_flight), np.zeros(2)
        if not test.trial or np.hypot(*error) < _NEAR_ENOUGH * test.trial.width:
            return Intent(), REACTION_S
        if abs(error[1 - self._axis]) > 2 * abs(error[self._axis]):
            self._axis = 1 - self._axis
        heading = np.sign(error) * (np.arange(2) == self._axis)
        effort = float(
            np.clip(_EFFORT_A_UNIT * abs(error[self._axis]) / test.settings.speed, _LEAST_EFFORT, _MOST_EFFORT)
        )
        self._velocity = heading * effort * _USUAL_STRENGTH * test.settings.speed
        way = next(way for way, direction in DIRECTIONS.items() if direction == tuple(heading))
        return Intent(test.controls.get(way), round(effort, 1)), REACTION_S
