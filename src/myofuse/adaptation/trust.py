"""Whether the names of a new participant's postures can be trusted, and which gestures would decide."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from myofuse.adaptation.labelling import Labelling

HELD_COUNT = 3  # a cluster of fewer intervals may be the way from one gesture to another
# The search compares names only with each other, and is too sure. The log odds that a name is right are its own times
# the first figure, plus the second times the resemblance beyond the third: a logistic fit on people of other labs.
_TEMPER, _ODDS_A_RESEMBLANCE, _USUAL_RESEMBLANCE = 0.43, 7.0, 0.42
_MOST_DOUBT = 1 / 3
_LEAST_RESEMBLANCE = 0.35  # below it, names are little better than guesses, however sure the search is
_LEAST_SHARE = 0.05  # of a posture, for a gesture to be worth asking for


@dataclass(frozen=True)
class Trust:
    """A judgement of one `Labelling`. It is worked out when first asked for, so that no push waits for it."""

    labelling: Labelling
    clusters: np.ndarray  # (clusters, size) whitened
    counts: np.ndarray
    means: np.ndarray  # (placements, gestures, size) of the population, whitened
    rest: int
    vouched: np.ndarray  # (clusters,) whether each is a taught posture, or as near to one as two holds are
    untaught: np.ndarray  # (gestures,)
    held_since: np.ndarray  # (clusters, gestures) whether the posture has been held since the gesture was taught

    @cached_property
    def resemblance(self) -> float:
        """The correlation of how the wearer's gestures differ from each other with how those of their names do.

        The distance from the population would not tell: postures that are like no gesture lie near the middle of all.
        """
        names = self.labelling.shares.argmax(1)
        weights = self.counts * (self.counts >= HELD_COUNT) * (names != self.rest)
        if len(np.unique(names[weights > 0])) < 2:
            return _USUAL_RESEMBLANCE
        own, theirs = (
            np.sqrt(weights)[:, None] * (each - np.average(each, 0, weights))
            for each in (self.clusters, self.means[self.labelling.placements.argmax(), names])
        )
        return float(np.vdot(own, theirs) / (np.linalg.norm(own) * np.linalg.norm(theirs) + 1e-9))

    @property
    def is_stranger(self) -> bool:
        """Whether the wearer is so unlike the population that it tells nothing of their names."""
        return self.resemblance < _LEAST_RESEMBLANCE

    @cached_property
    def needs(self) -> np.ndarray:
        """For each gesture, about how many wrong names teaching it would put right. All are 0 if none is in doubt."""
        shares = self.labelling.shares.clip(1e-4, 1 - 1e-4)
        names, best = shares.argmax(1), shares.max(1)
        likeness = (self.resemblance - _USUAL_RESEMBLANCE) * (names != self.rest)  # anyone's rest is known by its quiet
        odds = _TEMPER * np.log(best / (1 - best)) + _ODDS_A_RESEMBLANCE * likeness
        doubts = (self.counts >= HELD_COUNT) * ~self.vouched / (1 + np.exp(odds))
        # Either side of a doubt decides it: the name that the posture has, or one that it might have instead.
        is_name = names[:, None] == np.arange(shares.shape[1])
        rivals = ~is_name * shares / (~is_name * shares).sum(1, keepdims=True)
        sides = np.where(is_name, 1, rivals * (shares > _LEAST_SHARE))
        needs = self.untaught * ((doubts * (doubts > _MOST_DOUBT)) @ sides)
        if not self.is_stranger:
            return needs
        # Only teaching vouches for such a wearer, and two of their gestures may be hidden in one posture.
        strays = (is_name & self.held_since)[doubts > 0].any(0)
        return needs + (self.untaught | strays) * (np.arange(len(needs)) != self.rest)
