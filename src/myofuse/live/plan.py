"""What a person is asked to do in one session."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from myofuse.core.checks import Settings
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.core.tasks import TASKS, TaskType
from myofuse.datasets.manifest.vocabulary import identity
from myofuse.io.text.cells import label_text
from myofuse.live import trace
from myofuse.live.decisions import HOLD
from myofuse.live.trace import TOGETHER

Name = Annotated[str, Field(max_length=60), "a name of up to 60 characters"]
_RESERVED = {"gestures": (HOLD, REJECTED), "trace": (TOGETHER, "subject", "recording", "time")}


class Take(NamedTuple):
    """One repetition of one gesture, or of one target's trace."""

    label: str
    repetition: int


@dataclass(frozen=True)
class Plan(Settings):
    """`names` are gestures to hold, or targets that each follow a trace between `low` and `high`, and then together."""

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
    pairs: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        # As the manifest will read them back.
        object.__setattr__(self, "person", label_text(self.person))
        object.__setattr__(self, "names", [label_text(each) for each in self.names])
        if not all(each and each.isprintable() for each in (self.person, *self.names)):
            raise MyofuseError("A name is empty or holds a control character. Type the person's, and each movement's.")
        keys = [identity(each) for each in self.names]
        for name, key in zip(self.names, keys, strict=True):
            if key in _RESERVED[self.kind] or keys.count(key) > 1:
                cause = "is there twice" if keys.count(key) > 1 else "has a meaning of its own in myofuse"
                raise MyofuseError(f"'{name}' {cause}. Give it another name.")
        if self.kind == "gestures" and len(self.names) < 2:
            raise MyofuseError("A decoder tells gestures apart. Name at least two, such as rest and fist.")
        if self.kind == "trace" and not 1e-6 < abs(self.high - self.low) < 1e9:
            raise MyofuseError("The trace has no usable range. Set its two ends apart.")

    @property
    def task_type(self) -> TaskType:
        return TASKS["classification" if self.kind == "gestures" else "regression"]

    @property
    def labels(self) -> list[str]:
        return list(trace.movements(self.names, self.pairs)) if self.kind == "trace" else self.names

    @property
    def takes(self) -> list[Take]:
        """Round by round, so that tiring affects every gesture alike."""
        return [Take(label, each + 1) for each in range(self.repetitions) for label in self.labels]

    def bends(self, take: Take, elapsed_s: np.ndarray) -> np.ndarray:
        """(time, targets) from 0 to 1, by the time since the cue."""
        return trace.bends(self.names, self.pairs, *take, self.hold_s, elapsed_s - self.reaction_s)
