"""What a person is asked to do in one session."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from myofuse.core.checks import Settings, Whole
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED, Event
from myofuse.core.tasks import TASKS, TaskType
from myofuse.datasets.manifest.events import NO_VALUE
from myofuse.datasets.manifest.vocabulary import identity
from myofuse.io.masking import is_bad
from myofuse.io.text.cells import label_text
from myofuse.live import trace
from myofuse.live.decisions import HOLD
from myofuse.live.trace import TOGETHER
from myofuse.models.gesture_names import usual_name

Name = Annotated[str, Field(max_length=60), "a name of up to 60 characters"]
_RESERVED = {"gestures": (HOLD, REJECTED), "trace": (TOGETHER, "subject", "recording", "time")}
_SHORTEST_S = 0.5  # of anything that gets a label
_REST_BEFORE_S, _REST_AFTER_S = 1.5, 0.8  # the latter follows the reaction time


class Take(NamedTuple):
    """One repetition of one gesture, or of one target's trace."""

    label: str
    repetition: int

    def __str__(self) -> str:
        return f"{title_of(self.label)} {self.repetition}"


class Timing(NamedTuple):
    """Of a take, in seconds from its cue: when the recording starts, the person may let go, and the recording ends."""

    start_s: float
    release_s: float
    end_s: float


def title_of(label: str) -> str:
    return "free movement" if label == REJECTED else label


@dataclass(frozen=True)
class Plan(Settings):
    """`names` are gestures to hold, or targets that follow a trace between `low` and `high`.

    The last four fields are off in a plan of format 1, which had none of them.
    """

    person: Name
    kind: Literal["gestures", "trace"]
    names: Annotated[list[Name], Field(min_length=1, max_length=40), "1 to 40 names of up to 60 characters"]
    repetitions: Annotated[int, Field(ge=1, le=50), "a whole number from 1 to 50"] = 3
    hold_s: Annotated[float, Field(ge=0.5, le=120), "0.5 to 120 s"] = 3.0
    countdown_s: Annotated[float, Field(ge=0, le=60), "0 to 60 s"] = 2.0
    reaction_s: Annotated[float, Field(ge=0, le=5), "0 to 5 s"] = 0.7
    low: Annotated[float, Field(allow_inf_nan=False), "a number"] = 10.0
    high: Annotated[float, Field(allow_inf_nan=False), "a number"] = 80.0
    unit: Name = "deg"
    pairs: bool = False  # of joints, beside each alone and all together
    transitions: bool = False  # whether a gesture is recorded with the rest before and after it
    free_s: Annotated[float, Field(ge=0, le=120), "0 to 120 s"] = 0.0  # of free movement in each round of gestures
    seed: Whole | None = None  # shuffles each round of gestures

    def __post_init__(self) -> None:
        super().__post_init__()
        # As the manifest will read them back.
        object.__setattr__(self, "person", label_text(self.person))
        object.__setattr__(self, "names", [label_text(each) for each in self.names])
        if not all(each and each.isprintable() for each in (self.person, *self.names)):
            raise MyofuseError("A name is empty or holds a control character. Type the person's, and each movement's.")
        keys = [identity(each) for each in self.names]
        for name, key in zip(self.names, keys, strict=True):
            is_no_event = self.transitions and (name.lower() in NO_VALUE or is_bad(Event(0, 0, name)))
            if key in _RESERVED[self.kind] or is_no_event or keys.count(key) > 1:
                cause = "is there twice" if keys.count(key) > 1 else "has a meaning of its own in myofuse"
                raise MyofuseError(f"'{name}' {cause}. Give it another name.")
        if self.kind == "gestures" and len(self.names) < 2:
            raise MyofuseError("A decoder tells gestures apart. Name at least two, such as rest and fist.")
        if 0 < self.free_s < _SHORTEST_S:
            raise MyofuseError(f"Free movement takes at least {_SHORTEST_S} s. Set it to 0 to leave it out.")
        if self.kind == "trace" and not 1e-6 < abs(self.high - self.low) < 1e9:
            raise MyofuseError("The trace has no usable range. Set its two ends apart.")

    @property
    def task_type(self) -> TaskType:
        return TASKS["classification" if self.kind == "gestures" else "regression"]

    @property
    def labels(self) -> list[str]:
        if self.kind == "trace":
            return list(trace.movements(self.names, self.pairs))
        return [*self.names, REJECTED] if self.free_s else self.names

    @property
    def rest(self) -> str | None:
        """The gesture that stands for a relaxed arm."""
        return next((each for each in self.names if self.kind == "gestures" and usual_name(each) == "rest"), None)

    @property
    def takes(self) -> list[Take]:
        """Round by round, so that tiring affects every gesture alike."""
        return [Take(label, each + 1) for each in range(self.repetitions) for label in self.labels]

    @property
    def prompts(self) -> list[Take]:
        """The takes as they are asked for. In a fixed order, people begin a gesture before its cue."""
        if self.seed is None or self.kind == "trace":
            return self.takes
        places = dict(zip(self.takes, np.random.default_rng(self.seed).random(len(self.takes)), strict=True))
        return sorted(places, key=lambda take: (take.repetition, places[take]))

    def timing(self, take: Take) -> Timing:
        release_s = self.reaction_s + (self.free_s if take.label == REJECTED else self.hold_s)
        if not self._has_transitions(take):
            return Timing(self.reaction_s, release_s, release_s)
        before_s = min(self.countdown_s, _REST_BEFORE_S) if self.countdown_s >= _SHORTEST_S else 0.0
        return Timing(-before_s, release_s, release_s + self.reaction_s + _REST_AFTER_S)

    def cues(self, take: Take) -> list[tuple[float, str]]:
        """What is asked from when on, by the time since the take's cue. None for a take of one label throughout."""
        if not (self.rest and self._has_transitions(take)):
            return []
        start_s, release_s, _ = self.timing(take)
        return [*([(start_s, self.rest)] if start_s else []), (0.0, take.label), (release_s, self.rest)]

    def _has_transitions(self, take: Take) -> bool:
        return self.transitions and self.rest is not None and take.label not in (self.rest, REJECTED)

    def bends(self, take: Take, elapsed_s: np.ndarray) -> np.ndarray:
        """(time, targets) from 0 to 1, by the time since the cue."""
        return trace.bends(self.names, self.pairs, *take, self.hold_s, elapsed_s - self.reaction_s)
