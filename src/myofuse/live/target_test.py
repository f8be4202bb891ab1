"""A Fitts target test: a cursor that decisions move, on a field from -1 to 1."""

import cmath
import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from myofuse.core.checks import Settings, Whole
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.evaluation.fitts import Point, Trial
from myofuse.live.decisions import Decision
from myofuse.live.status import DecoderFacts

DIRECTIONS = {"right": (1, 0), "left": (-1, 0), "up": (0, 1), "down": (0, -1)}
USED_RANGE = 0.7  # of a target's range in training spans the field, so that its edges can be reached
_DISTANCES, _WIDTHS = (0.4, 0.8), (0.12, 0.24)
_READY_S = 2.0
_LONGEST_STEP_S = 0.25


@dataclass(frozen=True)
class TargetSettings(Settings):
    """Gestures move the cursor, at `speed` times their strength. A motion decoder's `right` and `up` are its place."""

    right: str
    left: str | None = None
    up: str | None = None
    down: str | None = None
    targets: Annotated[int, Field(ge=1, le=200), "a whole number from 1 to 200"] = 12
    dwell_s: Annotated[float, Field(ge=0.1, le=5), "0.1 to 5 s"] = 0.5
    timeout_s: Annotated[float, Field(ge=1, le=60), "1 to 60 s"] = 15.0
    speed: Annotated[float, Field(ge=0.1, le=5), "0.1 to 5"] = 1.0
    seed: Whole = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dwell_s >= self.timeout_s:
            raise MyofuseError(
                f"With a dwell of {self.dwell_s:g} s and a time limit of {self.timeout_s:g} s, no target could be "
                "reached. Make the dwell shorter, or the limit longer."
            )


class TargetTest:
    """Its time is that of the decisions, so it stands still while the input is invalid or stalled."""

    def __init__(self, settings: TargetSettings, decoder: DecoderFacts) -> None:
        self.settings, self.decoder, self.by_gestures = settings, decoder, decoder.has_classes
        self.controls = {way: settings[way] for way in DIRECTIONS if settings[way]}
        for name in set(self.controls.values()) - set(decoder.outputs):
            raise MyofuseError(f"The decoder has no output '{name}'. {name_choices(name, decoder.outputs)}")
        for name in set(self.controls.values()) - set(decoder.commands):
            raise MyofuseError(f"'{name}' keeps the cursor still, so it cannot be a direction. Choose a gesture.")
        line, plane = ({"right", "left"}, set(DIRECTIONS)) if self.by_gestures else ({"right"}, {"right", "up"})
        if set(self.controls) not in (line, plane) or len(set(self.controls.values())) < len(self.controls):
            wanted = "right and left, or for all four ways" if self.by_gestures else "across, and perhaps for up"
            raise MyofuseError(f"The cursor could not reach every target. Choose different movements for {wanted}.")
        self._random = np.random.default_rng(settings.seed)
        kinds = list(product(_DISTANCES, _WIDTHS))
        self._kinds = [
            kinds[each] for _ in range(0, settings.targets, len(kinds)) for each in self._random.permutation(len(kinds))
        ]
        self.cursor: Point = (0.0, 0.0)
        self.trials: list[Trial] = []  # those that are over
        self.trial: Trial | None = None
        self.elapsed_s = -_READY_S  # since the target appeared
        self._last_s: float | None = None

    @property
    def finished(self) -> bool:
        return len(self.trials) == self.settings.targets

    def advance(self, decision: Decision) -> None:
        if decision.reason not in (None, "rejected") or self.finished:
            self._last_s = None
            return
        step_s = 0.0 if self._last_s is None else min(max(0.0, decision.time - self._last_s), _LONGEST_STEP_S)
        self._last_s, self.elapsed_s = decision.time, self.elapsed_s + step_s
        x, y = self._moved(decision, step_s if self.trial else 0.0) if self.by_gestures else self._placed(decision)
        self.cursor = min(1.0, max(-1.0, x)), min(1.0, max(-1.0, y))
        if trial := self.trial:
            trial.move_to(self.elapsed_s, self.cursor)
            trial.completed = (
                trial.entered_s is not None and self.elapsed_s - trial.entered_s >= self.settings.dwell_s - 1e-6
            )
            if trial.completed or self.elapsed_s >= self.settings.timeout_s:
                self.trials, self.trial = [*self.trials, trial], None
        if not (self.trial or self.finished) and self.elapsed_s >= 0:
            self.trial, self.elapsed_s = self._next_target(), 0.0
            self.trial.move_to(0.0, self.cursor)

    def _moved(self, decision: Decision, step_s: float) -> Point:
        ways = [DIRECTIONS[way] for way, name in self.controls.items() if name == decision.command]
        (across, up), length = ways[0] if ways else (0, 0), self.settings.speed * decision.strength * step_s
        return self.cursor[0] + across * length, self.cursor[1] + up * length

    def _placed(self, decision: Decision) -> Point:
        def place(way: str) -> float:
            if (name := self.controls.get(way, "")) not in decision.targets:
                return 0.0
            index = self.decoder.outputs.index(name)
            share = (decision.targets[name] - self.decoder.lowest[index]) / self.decoder.ranges[index]
            return (2 * share - 1) / USED_RANGE

        return place("right"), place("up")

    def _next_target(self) -> Trial:
        """At its distance from wherever the cursor is, in a direction that keeps it on the field."""
        distance, width = self._kinds[len(self.trials)]
        while True:
            angle = (
                self._random.uniform(0, 2 * math.pi) if "up" in self.controls else math.pi * self._random.integers(2)
            )
            centre = complex(*self.cursor) + cmath.rect(distance, angle)
            if max(abs(centre.real), abs(centre.imag)) <= 1 - width / 2:
                return Trial((centre.real, centre.imag), width)
