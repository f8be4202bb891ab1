"""Following a new participant with a `PopulationNet` or a `PopulationControlNet`."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from myofuse.adaptation.clustering import OnlineClusters, squared_distances
from myofuse.adaptation.follower import stored
from myofuse.adaptation.labelling import Labelling, LabelSearch, confidence, sameness
from myofuse.adaptation.learner import INTERVAL_NOISE, GestureLearner, ShiftEvidence, spread_frames
from myofuse.adaptation.moving_head import MovingTemplates
from myofuse.adaptation.trust import HELD_COUNT, Trust
from myofuse.core.recording import Stream
from myofuse.inference.adapters import Belief, Segments
from myofuse.inference.frontend import Frontend
from myofuse.inference.pipeline import Pipeline
from myofuse.models.population import PARTS
from myofuse.models.population_net import CLOSENESS, POSTURES

_IGNORED_EFFORT, _IGNORED_SPECTRUM = 0.65, 0.3  # by the distance between postures
_TOLERANCE = 1.0
# An interval's noise is measured between neighbours, as this quantile of the latest; it begins at the usual figure.
_USUAL_NOISE, _NOISE_QUANTILE, _NOISE_INTERVALS = 0.7, 0.35, 200
# In that noise: how far an interval may lie from the last, and its ends apart. Beyond, it is between two gestures.
_TRANSITION, _UNSTEADY = 11.0, 10.0
_REACH, _FRAME_NOISE = 1.7, 1.8  # how far a frame lies from its posture: this much, and so many intervals' noise
_SETTLING_GESTURES, _SETTLING_PROBABILITY = 3, 0.9
_MOST_ASKED = 2
_TAUGHT_COUNTS = "taught_beats"  # the key in stored snapshots
_FAINTEST = 9.0  # that rest can be, as the logarithm of its power below the other postures
_EXPECTED_COUNT = 2.0  # what the population's gesture counts for beside the wearer's clusters of it, in intervals
_RIDGE = 0.0026  # nearly all that the space has added to a covariance, by its trace; the templates add their own
_AS_PRETRAINED = ("points", "gains", "floor", "views")  # of the templates, which a snapshot keeps in its baseline
_REMEMBERED_COUNT = 4  # what a snapshot's cluster counts for on a later day


class PopulationFollower(GestureLearner):
    """Clusters the intervals into postures, labels those, and tells the network of both.

    Vectors are kept less an `origin` that puts the first interval at the population's level, so that any unit works.
    """

    keeps_channel_levels = False
    writes: tuple[str, ...] = ("origin", "postures", "posture_shares")

    def __init__(self, decoder: Pipeline) -> None:
        super().__init__(decoder)
        network: Any = decoder.network
        self._network, people, baseline = network, network.population, self.baseline
        self._space, self._rest, self._entries = (space := people.space), people.rest, people.entries
        self._whitening, self._frame_variances = people.whitening.numpy(), people.frame_variances.numpy()
        self._means = people.placed(self.electrodes).astype(np.float32) @ self._whitening
        self._search = LabelSearch(self._means, people.shared_variances.numpy())
        self._distinctness = np.square(self._means[0] - self._means[0].mean(0)).sum(1)
        self._level = float(people.means.numpy().mean(0) @ space.effort)
        self._least_structure = np.delete(space.structure(people.means.numpy()), self._rest).min(initial=np.inf) / 3

        bands = np.eye(space.bands) * (1 - _IGNORED_SPECTRUM) + _IGNORED_SPECTRUM / space.bands
        metric = (np.eye(space.size) - _IGNORED_EFFORT * np.outer(space.effort, space.effort)) @ space.mixing(bands)
        self._to_points = (metric / math.sqrt(INTERVAL_NOISE * space.size)).astype(np.float32)
        self._repair = np.eye(space.size, dtype=np.float32)
        self._clusters = OnlineClusters(POSTURES, space.size, (space.size,), _TOLERANCE)
        self._allow_teaching(np.arange(len(decoder.outputs)), (space.size,))
        self._steps = deque([_USUAL_NOISE] * 3, maxlen=_NOISE_INTERVALS)
        self._noise = _USUAL_NOISE
        self._origin = network.origin.numpy().copy() if network.origin.any() else None
        if "taught" in baseline:
            self._taught[:], self._taught_counts[:] = baseline["taught"], baseline[_TAUGHT_COUNTS]
        # In intervals, as the clusters' are; infinite where there is no teaching that is known to hold.
        self._taught_ages = np.where(self._taught_counts > 0, 0, np.inf)
        for cluster in baseline["clusters"].repeat(_REMEMBERED_COUNT, axis=0):
            self._clusters.add(cluster @ self._to_points, cluster)
        self._evidence = ShiftEvidence(len(self._entries), len(decoder.outputs))
        self._placements = np.full(len(self._means), 1 / len(self._means))
        self._trust: Trust | None = None
        # The gestures that it is sure to have seen, and the point of each one's largest cluster.
        self._seen, self._seen_points = np.zeros(0, dtype=int), np.zeros((0, space.size), dtype=np.float32)

    @classmethod
    def remember(cls, frontend: Frontend, streams: Sequence[Stream], segments: Segments) -> dict[str, Tensor]:
        """Nothing of other people. A snapshot keeps its wearer's postures and taught gestures here."""
        return stored({"clusters": np.zeros(0)})

    @property
    def belief(self) -> Belief:
        outputs, gestures = self.decoder.outputs, np.arange(len(self.decoder.outputs))
        placed, is_sure_of_place = self._placed()
        needs = self._trust.needs if self._trust else np.zeros(len(outputs))
        unseen = ~np.isin(gestures, [*self._seen, self._rest])
        settled = (
            not needs.any()
            and self._has_seen_enough
            and self._evidence.is_quiet
            and (is_sure_of_place or not unseen.any())  # the placing names the gestures that are still to come
        )
        if settled:
            return replace(placed, settled=True)
        # With no name in doubt it needs to see more, and the most distinct gestures tell the most.
        order = np.lexsort((-self._distinctness, -self._taught_ages, ~unseen, -needs))
        wanted = order[needs[order] > 0] if needs.any() else order[order != self._rest]
        return replace(placed, ask_for=tuple(outputs[each] for each in wanted[:_MOST_ASKED]))

    def leave_out(self, bad: np.ndarray) -> None:
        self._repair = self._space.repair(~bad).astype(np.float32)
        self._do_at_once(self._learning())

    def observe(self, features: Tensor) -> None:
        vectors = self._network.vectors(spread_frames(features)).numpy() @ self._repair
        if not np.isfinite(vectors).all():
            return self.interrupt()
        if self._origin is None:
            self._origin = ((vectors.mean(0) @ self._space.effort - self._level) * self._space.effort).astype("f4")
        points = (vectors := vectors - self._origin) @ self._to_points
        interval, point = vectors.mean(0), points.mean(0)
        self._recent.append(interval)
        last, self._last_point = self._last_point, point
        if last is not None:
            self._steps.append(float(np.square(point - last).sum()) / 2)
            self._noise = max(1e-3, sorted(self._steps)[int(_NOISE_QUANTILE * len(self._steps))])
            if 2 * self._steps[-1] > _TRANSITION * self._noise:
                return
        if np.square(points[0] - points[-1]).sum() < _UNSTEADY * self._noise:
            counts = self._clusters.add(point, interval)
            self._taught_ages += 1
            self._watch_for_a_turn(point)
            self._learn_if_due(counts)

    def finish(self, snapshot: Pipeline) -> None:
        clusters = self._clusters.means[self._clusters.counts >= HELD_COUNT]
        kept = {"clusters": clusters, "taught": self._taught, _TAUGHT_COUNTS: self._taught_counts}
        self._change_baseline(snapshot, stored(kept))

    @property
    def _has_seen_enough(self) -> bool:
        return bool((self._seen != self._rest).sum() >= min(_SETTLING_GESTURES, len(self.decoder.outputs) - 1))

    def _placed(self) -> tuple[Belief, bool]:
        """How the band most likely lies, and whether all else is ruled out."""
        if len(self._entries) == 1:
            return Belief(), True
        columns = self.electrodes.columns
        mirrored, whole, part = np.unravel_index(np.arange(len(self._placements)), (2, columns, len(PARTS)))
        along, best = whole + np.where(mirrored, -1, 1) * np.take(PARTS, part), int(self._placements.argmax())
        near = (mirrored == mirrored[best]) & (np.abs(self.electrodes.wrapped(along - along[best])) < 1)
        shift = float(self.electrodes.wrapped(along)[best]), 0.0
        belief = Belief(self.electrodes.degrees(float(along[best])), shift, mirrored=bool(mirrored[best]))
        return belief, bool(self._placements[near].sum() > _SETTLING_PROBABILITY)

    def _take_in(self, gesture: int, shown: np.ndarray) -> None:
        """Where teaching is all there is to go by, one that contradicts an earlier one puts all the earlier in doubt.

        The band may have slipped by less than a turn can explain. They keep their names until they are taught anew.
        """
        if self._trust and self._trust.is_stranger and np.isfinite(self._taught_ages[gesture]):
            points = np.array([self._taught[gesture], shown.mean(0)]) @ self._repair @ self._to_points
            counts = np.array([self._taught_counts[gesture], len(shown)])
            if sameness(squared_distances(points, points), counts, self._noise)[0, 1] < 0:
                self._taught_ages[:] = np.inf
                self._clusters.forget_all_but(len(shown))
        if np.isinf(self._taught_ages[gesture]):
            self._taught_counts[gesture] = 0
        self._taught_ages[gesture] = 0
        super()._take_in(gesture, shown)

    def _learning(self) -> Iterator[None]:
        online, taught = self._clusters, np.flatnonzero(self._taught_counts)
        used = np.argsort(-online.counts, kind="stable")[: np.count_nonzero(online.counts)]
        if len(used):
            used = used[~self._is_noise(online.means[used])][: max(0, POSTURES - len(taught))]
        elif not len(taught):
            return
        clusters = np.concatenate([self._taught[taught], online.means[used]]) @ self._repair
        counts = np.concatenate([self._taught_counts[taught], online.counts[used]])
        ages = np.concatenate([self._taught_ages[taught], online.ages[used]])
        points = clusters @ self._to_points
        same = sameness(squared_distances(points, points), counts, self._noise)
        labels, kept = _as_taught(same, taught)
        clusters, points, counts, labels = clusters[kept], points[kept], counts[kept], labels[kept]
        whitened, held_since = clusters @ self._whitening, ages[kept, None] < self._taught_ages
        labelling = yield from self._search.label(whitened, counts, same[kept][:, kept], labels)
        untaught = np.isinf(self._taught_ages)
        self._trust = Trust(labelling, whitened, counts, self._means, self._rest, labels >= 0, untaught, held_since)
        points, counts, shares = points[:POSTURES], counts[:POSTURES], labelling.shares[:POSTURES]
        self._network.origin.numpy()[:] = self._origin
        self._write(labelling, clusters[:POSTURES], counts)
        self._placements = labelling.placements
        held = (counts >= HELD_COUNT) | (np.arange(len(counts)) < len(taught))
        self._seen, largest = np.unique(shares[held].argmax(1), return_index=True)
        self._seen_points = points[held][largest]

    def _is_noise(self, clusters: np.ndarray) -> np.ndarray:
        """What has no pattern is rest, unless it is louder than the postures that have one, or a band not yet worn."""
        plain, levels = self._space.structure(clusters) < self._least_structure, clusters @ self._space.effort
        if plain.all():
            return ~plain
        excess = (levels - levels[~plain].mean()) * self._space.effort.max()
        return plain & ((excess > 0) | (excess < -_FAINTEST))

    def _write(self, labelling: Labelling, clusters: np.ndarray, counts: np.ndarray) -> None:
        """To the network's own memory, as arrays can in any of torch's modes."""
        network, count, shares = self._network, len(clusters), labelling.shares[: len(clusters)]
        scales = (1 + self._frame_variances + labelling.uncertainty) ** -0.5
        network.to_people.numpy()[:] = self._repair @ (self._whitening * scales)
        network.expected.numpy()[:] = (self._means + labelling.offsets[:, None]) * scales
        network.log_shares.numpy()[:] = np.log(labelling.unseen + 1e-30)
        network.to_postures.numpy()[:] = self._repair @ self._to_points
        network.postures.numpy()[:count] = clusters @ self._to_points
        network.reaches.numpy()[:count] = _REACH + self._noise * (_FRAME_NOISE + 1 / counts)
        network.posture_shares.numpy()[:count] = confidence(counts)[:, None] * shares
        network.posture_shares.numpy()[count:] = 0

    def _watch_for_a_turn(self, point: np.ndarray) -> None:
        """Of the band in mid-stream, after which an interval is a known posture only when it is turned back."""
        self._evidence.wait()
        if (self._seen != self._rest).sum() < min(_SETTLING_GESTURES, max(1, len(self.decoder.outputs) - 1)):
            return
        distances = squared_distances(point[self._entries], self._seen_points)
        gestures, nearest = self._seen[distances.argmin(1)], distances.min(1) + 1e-3
        if gestures[nearest.argmin()] == self._rest or nearest.min() > 2 * (_REACH + self._noise):
            return
        if found := self._evidence.add(CLOSENESS * np.log(nearest[0] / nearest), gestures):
            self._forget_all_but(found.age)
            self._evidence, self._seen = ShiftEvidence(len(self._entries), len(self.decoder.outputs)), self._seen[:0]
            self._trust, self._taught_ages[:] = None, np.inf


def _as_taught(same: np.ndarray, taught: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's taught gesture or -1, and whether to keep it. The first clusters are the `taught` themselves.

    What is the same as a taught posture has its name: the population would outvote the wearer just where it is wrong.
    What is the same as two may be a blend of both, and would blur them.
    """
    matches = same[:, : len(taught)] > 0
    matches[: len(taught)] = np.eye(len(taught), dtype=bool)
    return matches @ (taught + 1) - 1, matches.sum(1) < 2


class PopulationTemplateFollower(PopulationFollower):
    """Moves the population's templates onto the clusters that it has labelled."""

    writes = ("origin", "templates.points")

    def __init__(self, decoder: Pipeline) -> None:
        super().__init__(decoder)
        people, self._pretrained = self._network.population, deepcopy(self._network.templates)
        self._pretrained.order.copy_(torch.arange(self._space.channels))
        for name in (each for each in _AS_PRETRAINED if each in self.baseline):
            getattr(self._pretrained, name).copy_(torch.from_numpy(self.baseline[name]))
        covariances = self._covariances(people.means.numpy())
        self._head = MovingTemplates(self._network, np.arange(len(covariances)), covariances, self._pretrained)
        self._orders, self._colouring = people.orders.numpy(), np.linalg.inv(self._whitening)
        self._good = np.ones(self._space.channels, dtype=bool)

    def leave_out(self, bad: np.ndarray) -> None:
        self._good = ~bad
        super().leave_out(bad)

    def finish(self, snapshot: Pipeline) -> None:
        super().finish(snapshot)
        self._change_baseline(snapshot, {name: getattr(self._pretrained, name).clone() for name in _AS_PRETRAINED})

    def _write(self, labelling: Labelling, clusters: np.ndarray, counts: np.ndarray) -> None:
        assert self._origin is not None
        best, effort = int(labelling.placements.argmax()), self._space.effort
        expected = (self._means[best] + labelling.offsets[best]) @ self._colouring
        weights = counts * labelling.shares[: len(clusters)].T
        today = (weights @ clusters + _EXPECTED_COUNT * expected) / (weights.sum(1, keepdims=True) + _EXPECTED_COUNT)
        order = self._orders[best * len(self._orders) // len(self._means)]
        gains = self._good * math.exp(-self._origin @ effort * effort.max() / 2)
        # A taught gesture owes nothing to the population, whose templates lie wider than two of the wearer's may.
        covariances, taught = self._covariances(today + self._origin), self._taught_counts > 0
        taught[self._rest] |= np.delete(taught, self._rest).all()  # which is then known by elimination
        powers = np.trace(covariances[taught], axis1=-2, axis2=-1)[..., None, None]
        covariances[taught] -= _RIDGE * self._space.is_whole * powers * np.eye(len(order))
        self._head.write(self._head.moves(covariances, order, gains), order, gains, np.flatnonzero(taught))

    def _covariances(self, vectors: np.ndarray) -> np.ndarray:
        """Where the space has only powers, so have the templates."""
        return self._space.covariances(vectors, None if self._space.is_whole else np.eye(self._space.channels))
