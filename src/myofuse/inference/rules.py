"""Decision rules: from what a network says of each frame to what the wearer gets."""

import math
from collections import Counter, deque

import numpy as np

from myofuse.config.recipe import Block
from myofuse.config.run import Postprocessing
from myofuse.core.checks import Count, Positive, Share
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.core.registry import Registry
from myofuse.core.tasks import TASKS
from myofuse.models.base import Problem


class DecisionRule:
    """Built as `Rule(problem, **settings)`, anew at the start and after each gap. It is called for each row in turn.

    It may keep any state in its attributes. Since it never sees a later row, it is causal, and the same when streamed.

    Args:
        problem: Has the names of the `outputs`, and the `step_s` between rows.

    Example:
        >>> class NeverFist(DecisionRule):
        ...     def __call__(self, values, gesture):
        ...         return values, "rejected" if gesture == "fist" else gesture

        `DECISION_RULES.register("never_fist")(NeverFist)` then lets a recipe name it as `model.decision`.
    """

    def __init__(self, problem: Problem | None = None) -> None:
        pass

    def __call__(self, values: np.ndarray, gesture: str | None) -> tuple[np.ndarray, str | None]:
        """One row, changed or not.

        `values` are the probabilities or the targets, (outputs,). `gesture` is one of the outputs or "rejected"; the
        first rule gets the most probable. For motion it is `None`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `__call__(values, gesture)`.")


DECISION_RULES: Registry[DecisionRule] = Registry("decision rule", "myofuse.inference")


@DECISION_RULES.register("smooth")
class Smooth(DecisionRule):
    """An exponential mean of the values, with the time constant `time_s`. It chooses the gesture anew."""

    def __init__(self, problem: Problem, *, time_s: Positive) -> None:
        self._outputs, self._kept = problem.outputs, math.exp(-problem.step_s / time_s)
        self._mean: np.ndarray | None = None

    def __call__(self, values: np.ndarray, gesture: str | None) -> tuple[np.ndarray, str | None]:
        self._mean = mean = values if self._mean is None else values + self._kept * (self._mean - values)
        return mean.copy(), None if gesture is None else self._outputs[mean.argmax()]


@DECISION_RULES.register("reject")
class Reject(DecisionRule):
    """Rejects a row in which no gesture has a probability of at least `below`."""

    def __init__(self, problem: Problem, *, below: Share) -> None:
        _require_gestures(problem)
        self._least = below

    def __call__(self, values: np.ndarray, gesture: str | None) -> tuple[np.ndarray, str | None]:
        return values, REJECTED if values.max() < self._least else gesture


@DECISION_RULES.register("vote")
class Vote(DecisionRule):
    """The most frequent gesture of the latest `frames`."""

    def __init__(self, problem: Problem, *, frames: Count) -> None:
        _require_gestures(problem)
        self._votes: deque[str | None] = deque(maxlen=frames)

    def __call__(self, values: np.ndarray, gesture: str | None) -> tuple[np.ndarray, str | None]:
        self._votes.appendleft(gesture)  # newest first, so that it wins a tie
        return values, Counter(self._votes).most_common(1)[0][0]


def rules_of(postprocessing: Postprocessing) -> list[Block]:
    """The rules that these options are short for."""
    smooth_s, below, frames = postprocessing.smooth_s, postprocessing.reject_below, postprocessing.vote
    rules: list[Block] = [{"name": "smooth", "time_s": smooth_s}] if smooth_s else []
    rules += [] if below is None else [{"name": "reject", "below": below}]
    return rules + ([{"name": "vote", "frames": frames}] if frames > 1 else [])


def _require_gestures(problem: Problem) -> None:
    if not TASKS[problem.task].has_classes:
        raise MyofuseError("Voting and rejection are for gestures. For a regression decoder use smooth_s.")
