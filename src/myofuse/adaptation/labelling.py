"""Labelling a new participant's postures, all at once, by what the gestures look like in other people."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from myofuse.adaptation.clustering import squared_distances
from myofuse.models.population_net import CLOSENESS, FREEDOM

_BEAM = 96
_SHARED_AXES = 32  # along the others, a person's gestures have next to nothing in common
_CLUSTERS_A_STEP = 7
_SURE_COUNT = 2.0  # a cluster of so many counts for half
# Two holds this far apart, beyond their noise, are as likely to be one gesture as two. The log odds go no lower than
# the next figure, and no higher than twice that.
_HOLD, _MOST_ODDS = 1.0, 3.5
_REPEAT = 0.5  # what a gesture's further clusters together say of the person, as a share of its first
_UNUSED_LABEL = 0.5  # in log odds, for a label that no cluster has yet


@dataclass(frozen=True)
class Labelling:
    shares: np.ndarray  # (clusters, gestures)
    placements: np.ndarray  # (placements,) the probability of each
    offsets: np.ndarray  # (placements, size) of the person, whitened
    unseen: np.ndarray  # (placements, gestures) the weight of a posture that no cluster has shown
    uncertainty: np.ndarray  # (size,) the variances of the offsets


def confidence(counts: np.ndarray) -> np.ndarray:
    return counts / (counts + _SURE_COUNT)


def sameness(gaps: np.ndarray, counts: np.ndarray, noise: float) -> np.ndarray:
    """The log odds that two clusters are one gesture, from their squared distances and the `noise` of one interval."""
    return CLOSENESS * np.log((_HOLD + noise / counts[:, None] + noise / counts) / (gaps + 1e-3))


class LabelSearch:
    """A beam search over the band's placement and each cluster's label, with the person's offset integrated out.

    Alone, a new participant's gesture is often closer to another one of the population. What puts that right is that
    clusters far apart are seldom one gesture, and that all share an offset. `means` are whitened, and have the shape
    (placements, gestures, size).
    """

    def __init__(self, means: np.ndarray, shared_variances: np.ndarray) -> None:
        self._shared = shared_variances[-_SHARED_AXES:]
        self._split = means.shape[2] - len(self._shared)
        self._own_means = means[..., : self._split].reshape(means[..., 0].size, -1).copy()
        self._shared_means = means[..., self._split :].copy()

    def label(
        self, clusters: np.ndarray, counts: np.ndarray, same: np.ndarray, taught: np.ndarray
    ) -> Generator[None, None, Labelling]:
        """`clusters` are whitened, with the surest first, and `taught` has each one's gesture or -1.

        `same` is their `sameness`. It pauses between steps.
        """
        placements, gestures, _ = self._shared_means.shape
        count, size = clusters.shape
        same = same.clip(-_MOST_ODDS, 2 * _MOST_ODDS)
        earlier, sure = np.tril(np.exp(same), -1), np.where(taught < 0, confidence(counts), 1)
        novelty = 1 / (1 + earlier.sum(1))
        weights = (sure * (novelty + _REPEAT * (1 - novelty) / (1 + (earlier > 1).sum(1)))).astype(np.float32)
        similarity = np.stack([sure[:, None] * same * counts, np.broadcast_to(counts, same.shape)], -1).astype(
            np.float32
        )
        own = squared_distances(clusters[:, : self._split], self._own_means).reshape(count, placements, gestures)

        placement, scores = np.arange(placements), np.zeros(placements, dtype=np.float32)
        residuals, uncertainty = np.zeros((placements, len(self._shared)), dtype=np.float32), self._shared
        members = np.zeros((placements, gestures, count), dtype=np.float32)
        for index, (cluster, weight) in enumerate(zip(clusters[:, self._split :], weights, strict=True)):
            departures = (cluster - residuals * uncertainty)[:, None] - self._shared_means[placement]
            misfits = own[index, placement] + np.square(departures) @ (1 / (1 + weight * uncertainty))
            odds, sizes = (members.reshape(-1, count) @ similarity[index]).T
            options = (scores[:, None] - weight * (FREEDOM + size) / 2 * np.log1p(misfits / FREEDOM)).ravel()
            options += np.where(sizes > 0, odds / (sizes + 1e-9), _UNUSED_LABEL)
            if taught[index] >= 0:
                options[np.arange(len(options)) % gestures != taught[index]] -= 1e6
            # The first clusters cannot tell the placement yet, so the beam begins wider.
            width = min(_BEAM * max(1, 4 >> index), len(options))
            kept = np.argpartition(-options, width - 1)[:width]
            parents, labels = np.divmod(kept, gestures)
            placement, scores, members = placement[parents], options[kept], members[parents]
            residuals = residuals[parents] + weight * (cluster - self._shared_means[placement, labels])
            uncertainty = uncertainty / (1 + weight * uncertainty)
            members[np.arange(width), labels, index] = 1
            if index % _CLUSTERS_A_STEP == 2 and index < count - 1:
                yield

        probabilities = np.exp(scores - scores.max())
        by_placement = (placement == np.arange(placements)[:, None]) * (
            probabilities := probabilities / probabilities.sum()
        )
        totals, unshared = by_placement.sum(1), (self._split, 0)
        return Labelling(
            shares=np.tensordot(probabilities, members, 1).T,
            placements=totals,
            offsets=np.pad(by_placement @ (residuals * uncertainty) / (totals[:, None] + 1e-30), ((0, 0), unshared)),
            unseen=by_placement @ np.where(members.any(2), np.exp(-_MOST_ODDS), 1),
            uncertainty=np.pad(uncertainty, unshared),
        )
