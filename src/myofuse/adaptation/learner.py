"""What the followers of gestures share: work spread over frames, taught labels, and noticing a new shift."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from myofuse.adaptation.clustering import OnlineClusters
from myofuse.adaptation.follower import INTERVAL_S, EmgFollower
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.inference.pipeline import Pipeline

INTERVAL_NOISE = 0.09  # the variance of an interval's entries in a space
_FRAMES_USED = 3
# An interval that joins a larger cluster than this changes little, so up to that many of them are learnt from together.
_NOVEL_COUNT, _LONGEST_WAIT = 4, 4
_MOST_TAUGHT_S = 10.0
_STRAY = 3.0  # of the usual squared distance from the middle of a taught hold
# In log likelihood: what an interval can count for a new shift, and against it; what all intervals of one gesture can;
# and what it takes to start again. So one gesture alone cannot turn a band that has settled.
_INTERVAL_EVIDENCE, _INERTIA, _GESTURE_EVIDENCE, _DECISIVE = 5.0, 2.0, 20.0, 30.0


def spread_frames(features: Tensor) -> Tensor:
    return features[np.linspace(0, len(features) - 1, _FRAMES_USED).astype(int)]


def _steady(intervals: np.ndarray) -> np.ndarray:
    """Those of the hold itself. The seconds that are taught often begin with the end of another gesture."""
    distances = np.square(intervals - np.median(intervals, axis=0)).reshape(len(intervals), -1).sum(1)
    return intervals[distances <= _STRAY * np.median(distances)]


class GestureLearner(EmgFollower):
    """A follower of band covariances that learns in `_learning`, and can be taught."""

    _clusters: OnlineClusters
    _work: Iterator[None] | None = None
    _last_point: np.ndarray | None = None
    _novelty = 1.0  # it learns again when this reaches one

    @classmethod
    def suits(cls, decoder: Pipeline) -> bool:
        frontend = decoder.frontends["emg"]
        return (
            frontend.staged_shape == frontend.shape
            and all(stage.get("keep") is None for stage in frontend.spec["stages"])
            and frontend.spec["features"]["name"] == "band_covariance"
            and frontend.spec["scaling"] == "none"
        )

    @classmethod
    def why_not(cls, decoder: Pipeline) -> str | None:
        if others := " and ".join(name for name in decoder.frontends if name != "emg"):
            return (
                f"it reads {others} too, and gestures are followed by sEMG alone. Train it with data.modalities=[emg]"
            )
        return super().why_not(decoder)

    @property
    def busy(self) -> bool:
        return self._work is not None

    def work(self) -> None:
        if self._work is not None and next(self._work, True):
            self._work = None

    def interrupt(self) -> None:
        self._last_point = None
        self._recent.clear()

    def teach(self, label: str, seconds: float) -> None:
        if label not in (outputs := self.decoder.outputs):
            raise MyofuseError(f"teach: the decoder has no gesture '{label}'. {name_choices(label, outputs)}")
        output, count = outputs.index(label), max(1, round(seconds / INTERVAL_S))
        if not self._recent or output not in self._teachable:
            cause = "the decoder was fitted without that gesture" if self._recent else "there are no sound samples yet"
            raise MyofuseError(f"teach: {cause}. Push a second or two of a fitted gesture, then name it.")
        self._take_in(int(self._teachable.searchsorted(output)), _steady(np.array(self._recent)[-count:]))
        self._novelty = 0.0
        self._do_at_once(self._learning())

    def _take_in(self, gesture: int, shown: np.ndarray) -> None:
        # The latest teaching counts for at least half, as it is given because the earlier ones no longer hold.
        before = min(self._taught_counts[gesture], len(shown))
        self._taught_counts[gesture] = before + len(shown)
        self._taught[gesture] = (before * self._taught[gesture] + np.sum(shown, axis=0)) / (before + len(shown))

    def _allow_teaching(self, outputs: np.ndarray, shape: tuple[int, ...]) -> None:
        self._teachable, self._recent = outputs, deque[np.ndarray](maxlen=round(_MOST_TAUGHT_S / INTERVAL_S))
        self._taught = np.zeros((len(outputs), *shape), dtype=np.float32)
        self._taught_counts = np.zeros(len(outputs), dtype=np.float32)

    def _learning(self) -> Iterator[None]:
        """It pauses often enough for no push to be slow, and changes nothing until its last step."""
        raise NotImplementedError

    def _learn_if_due(self, cluster_size: float) -> None:
        self._novelty += 1 / min(cluster_size / _NOVEL_COUNT, _LONGEST_WAIT)
        if self._novelty >= 1 and not self.busy:
            self._novelty, self._work = 0.0, self._learning()

    def _forget_all_but(self, age: int) -> None:
        """After a new shift, which came `age` intervals ago."""
        self._clusters.forget_all_but(age)
        self._taught_counts[:] = 0
        self._novelty, self._work = 1.0, None

    def _do_at_once(self, work: Iterator[None]) -> None:
        self._work = work
        while self.busy:
            self.work()


class NewShift(NamedTuple):
    shift: int
    age: int  # in intervals


class ShiftEvidence:
    """A CUSUM test of each shift against the one that is held. Old clusters would outvote a new one for minutes."""

    def __init__(self, shifts: int, gestures: int) -> None:
        self._evidence, self._ages = np.zeros((shifts, gestures)), np.zeros(shifts, dtype=int)

    @property
    def is_quiet(self) -> bool:
        return bool(self._evidence.sum(1).max() < _GESTURE_EVIDENCE / 2)

    def wait(self) -> None:
        """Once an interval."""
        self._ages += 1

    def add(self, leads: np.ndarray, gestures: np.ndarray) -> NewShift | None:
        """For each shift, its lead in the log likelihood of an interval, and the gesture that it would then be."""
        leads = (leads - _INERTIA).clip(-_INTERVAL_EVIDENCE, _INTERVAL_EVIDENCE)
        self._evidence *= (1 + leads.clip(max=0) / (self._evidence.sum(1) + 1e-9)).clip(0)[:, None]
        credited = np.arange(len(leads)), gestures
        self._evidence[credited] = np.minimum(self._evidence[credited] + leads.clip(0), _GESTURE_EVIDENCE)
        totals = self._evidence.sum(1)
        self._ages[totals == 0] = 0
        return NewShift(best := int(totals.argmax()), int(self._ages[best])) if totals.max() > _DECISIVE else None
