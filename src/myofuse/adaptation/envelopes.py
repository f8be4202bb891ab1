"""Following the turn and the gains of the sEMG envelopes that a motion network reads."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from torch import Tensor

from myofuse.adaptation.follower import EmgFollower, stored
from myofuse.core.electrodes import Electrodes
from myofuse.core.recording import Stream
from myofuse.inference.adapters import Belief, Segments
from myofuse.inference.frontend import Frontend
from myofuse.inference.pipeline import Pipeline

# These treat all channels alike and pass a gain on unchanged, so a turn or a gain can be undone after them.
_TRANSPARENT_STAGES = {"butterworth", "envelope"}
# The average to go by: smooth, yet over within an interval or two, so that it does not depend on what came before.
_AVERAGE_S = 0.15
# Enough for a hundred frames a pattern, and few enough to cluster in a tenth of a second.
_MOST_FRAMES = 8000
# Each pattern of log envelopes varies along a few directions, such as effort, and by some 20 % in every channel.
_PATTERNS, _DIRECTIONS, _LEAST_SD = 32, 3, 0.2
# A channel this near its lowest log level shows noise, which changes from day to day whatever the gain does.
_QUIET_WITHIN, _QUIET_SD = 0.4, 0.45
# An electrode that has slid beyond the old edge of a row or grid is only roughly like the last one there.
_BEYOND_EDGE_SD = 0.7
# Envelopes under this share of the usual level are all alike; their logarithm would have no bound.
_FLOOR = 0.02
# A lost channel is inferred through this many principal components, with this variance left to each scaled feature.
_COMPONENTS, _UNEXPLAINED = 24, 0.1
# An interval whose squared distance from the patterns is above this for each channel is an artefact, and is dropped.
_OUTLIER = 4.0

_BY_CHANNEL = ("log_floor", "components", "means", "variances", "directions")  # what `remember` keeps

# How far log gains are expected to be off.
_GAIN_SD = 0.3
# Repeats of one pattern share their errors, so however often it is seen it counts for less than one independent frame:
# for half of one after the first number of intervals. After the second it is no longer new.
_HALF_WORTH_COUNT, _FAMILIAR_COUNT = 4, 12
# Gains are forgotten over this many intervals of new patterns. A long rest, which brings none, forgets nothing.
_MEMORY_INTERVALS = 60
# Effort alone moves the estimates. They are phased in as the largest log gain goes from the one to the other.
_PHASE_IN = (0.15, 0.25)

# In log likelihood: what one interval, and all intervals of one pattern, can count for a shift; and what it takes to
# win. So it takes three patterns, and neither rest nor a held posture can turn the ring.
_INTERVAL_EVIDENCE, _PATTERN_EVIDENCE, _DECISIVE = 3.0, 10.0, 25.0
# Each interval favours the present shift by this much, so that chance leads die away.
_INERTIA = 0.5


class EnvelopeFollower(EmgFollower):
    """Matches log envelopes with patterns from the training data, at every shift of the electrodes.

    Each shift has its own gains, and gathers evidence against the present one as in a CUSUM test. The winner's gains go
    into the frontend's scaling, and its order of channels into that and the network's first layer.
    """

    writes = ("adapter.emg.weight",)

    def __init__(self, decoder: Pipeline) -> None:
        super().__init__(decoder)
        frontend, electrodes = self.frontend, self.electrodes
        self._baseline = {name: values.astype(float) for name, values in self.baseline.items()}
        self._average, self._power = _average_of(frontend), _power_of(frontend)
        self._mean, self._deviation, self._weight = (each.copy() for each in self._weights())
        self._shifts, self._held = _shifts_of(electrodes), 0
        # For each shift and channel, the training channel whose place it has taken.
        self._sources = np.array([electrodes.order(-along, -across) for along, across in self._shifts])
        carriers = np.array([electrodes.order(*shift) for shift in self._shifts])
        beyond_edge = np.take_along_axis(carriers, self._sources, axis=1) != np.arange(electrodes.channels)
        self._mixtures = _Mixtures(self._baseline, self._sources, beyond_edge)
        # (shifts, patterns): the evidence for each shift over the present one, and against it.
        self._for, self._against = np.zeros((2, len(self._shifts), len(self.baseline["means"])))

    @classmethod
    def suits(cls, decoder: Pipeline) -> bool:
        spec = decoder.frontends["emg"].spec
        stages = [stage["name"] for stage in spec["stages"]]
        return (
            stages[-1:] == ["averages"]
            and set(stages[:-1]) <= _TRANSPARENT_STAGES
            and spec["features"]["name"] == "root"
            and spec["scaling"] == "element"
        )

    @classmethod
    def remember(cls, frontend: Frontend, streams: Sequence[Stream], segments: Segments) -> dict[str, Tensor]:
        frames = _spread_frames(segments, frontend.feature_shape)
        envelopes = frames[:, _average_of(frontend)] ** (1 / _power_of(frontend))
        floor = np.full(envelopes.shape[1], _FLOOR * np.median(envelopes.mean(0)) or 1.0)
        scaled = (frames - frontend.mean.cpu().numpy()) / frontend.deviation.cpu().numpy()
        components, _ = _principal(np.where(np.isfinite(scaled), scaled, 0).reshape(len(frames), -1), _COMPONENTS)
        patterns = _find_patterns(np.log(np.maximum(envelopes, floor)))
        kept = {"log_floor": np.log(floor), "components": components.reshape(-1, *frames.shape[1:])} | patterns
        return stored(kept, np.float16)  # logarithms and standard scores need no more

    @property
    def belief(self) -> Belief:
        along, across = self._shifts[self._held]
        ruled_out = (self._against.sum(1) > _DECISIVE) & (self._for.sum(1) < _PATTERN_EVIDENCE)
        return Belief(
            turn_deg=self.electrodes.degrees(along),
            shift=(float(along), float(across)) if self.electrodes.columns else None,
            settled=bool(np.delete(ruled_out, self._held).all()),
        )

    def leave_out(self, bad: np.ndarray) -> None:
        if not np.array_equal(good := ~np.asarray(bad, dtype=bool), self._mixtures.good):
            self._mixtures.use(good)
            self._rewire()

    def observe(self, features: Tensor) -> None:
        envelope = features[-1, self._average].numpy().astype(np.float64) ** (1 / self._power)
        if not np.isfinite(envelope).all():
            return
        likelihoods, shares = self._mixtures.learn(envelope)
        if not shares.any():
            return
        self._weigh(likelihoods - likelihoods[self._held], shares)
        evidence = self._for.sum(1)
        # What a losing shift has learnt is wrong, and would hold it back if the electrodes moved there later.
        self._mixtures.restart((evidence == 0) & (np.arange(len(evidence)) != self._held), like=self._held)
        if evidence.max() > _DECISIVE:
            self._held = int(evidence.argmax())
            self._for[:] = self._against[:] = 0
            self._rewire()
        self._rescale()

    def finish(self, snapshot: Pipeline) -> None:
        sources, log_gains = self._sources[self._held], self._log_gains()
        moved = {name: self._baseline[name][..., sources] for name in _BY_CHANNEL}
        moved |= {name: moved[name] + log_gains for name in ("means", "log_floor")}
        self._change_baseline(snapshot, stored(moved, np.float16))

    def _weigh(self, leads: np.ndarray, shares: np.ndarray) -> None:
        """Credit each shift's lead to the patterns that it saw; a loss scales down all that it has gathered."""
        leads = (leads - _INERTIA).clip(-_INTERVAL_EVIDENCE, _INTERVAL_EVIDENCE)[:, None]
        left = 1 + leads.clip(max=0) / np.maximum(self._for.sum(1, keepdims=True), 1e-9)
        self._for = np.minimum(self._for * left.clip(0) + shares * leads.clip(0), _PATTERN_EVIDENCE)
        self._against = (self._against - shares[self._held] * (leads + _INERTIA)).clip(0, _PATTERN_EVIDENCE)

    def _log_gains(self) -> np.ndarray:
        estimates = self._mixtures.log_gains[self._held]
        return estimates * np.interp(np.abs(estimates).max(), _PHASE_IN, (0, 1))

    def _weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The decoder's own memory, which arrays can write to in any of torch's modes."""
        weight = self.decoder.network.get_parameter("adapter.emg.weight")
        return self.frontend.mean.numpy(), self.frontend.deviation.numpy(), weight.detach().numpy()

    def _rescale(self) -> None:
        sources, factors = self._sources[self._held], np.exp(self._power * self._log_gains())
        mean, deviation, _ = self._weights()
        mean[:], deviation[:] = self._mean[:, sources] * factors, self._deviation[:, sources] * factors

    def _rewire(self) -> None:
        """Move each training channel's weights to the channel that now carries it, or share them out if none does."""
        carriers = self.electrodes.order(*self._shifts[self._held])
        present = (self._sources[self._held, carriers] == np.arange(len(carriers))) & self._mixtures.good[carriers]
        fitted, components = self._weight.reshape(-1, *self._mean.shape), self._baseline["components"]
        known, lost = (components[..., each].reshape(len(components), -1) for each in (present, ~present))
        to_components = np.linalg.inv(known @ known.T + _UNEXPLAINED * np.eye(len(known))) @ known
        inherited = fitted[..., ~present].reshape(len(fitted), -1) @ lost.T @ to_components
        weight = np.zeros_like(fitted)
        weight[..., carriers[present]] = fitted[..., present] + inherited.reshape(*fitted.shape[:2], -1)
        self._weights()[2][:] = weight.reshape(len(weight), -1)


class _Mixtures:
    """The training patterns as each shift would show them, with its `log_gains`. Axes: shifts, patterns, channels."""

    def __init__(self, baseline: Mapping[str, np.ndarray], sources: np.ndarray, beyond_edge: np.ndarray) -> None:
        self._log_floor = baseline["log_floor"][sources]
        self._means, self._variances, self._directions = (
            np.moveaxis(baseline[name][..., sources], -2, 0).copy() for name in ("means", "variances", "directions")
        )
        self._variances += beyond_edge[:, None] * _BEYOND_EDGE_SD**2
        self.log_gains = np.zeros(sources.shape)
        self._counts = np.zeros(self._means.shape[:2])
        self._offsets = np.zeros_like(self._means)  # of the intervals that each pattern took, from its mean
        self.use(np.ones(sources.shape[1], dtype=bool))

    def use(self, good: np.ndarray) -> None:
        """Go by these channels alone. By Woodbury's identity, each inverse covariance is a diagonal less a low rank."""
        self.good, self._precisions = good, good / self._variances
        weighted = self._directions * self._precisions[:, :, None]
        roots = np.linalg.cholesky(np.eye(weighted.shape[2]) + weighted @ self._directions.mT)
        self._low_rank = np.linalg.inv(roots) @ weighted
        self._log_volumes = np.log(self._variances) @ good / 2 + np.log(roots.diagonal(axis1=2, axis2=3)).sum(2)

    def learn(self, envelope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shift's log likelihood before learning, and its patterns' shares in it: none for an outlier."""
        log_gains = self.log_gains[:, None]
        levels = np.log(np.maximum(envelope, np.exp(self._log_floor + self.log_gains)))
        offsets = np.where(self.good, levels[:, None] - self._means, log_gains)
        distances = np.vecdot(offsets - log_gains, self._over_covariance(offsets - log_gains))
        densities = -self._log_volumes - distances / 2
        likelihoods = np.logaddexp.reduce(densities, axis=1)
        shares = np.exp(densities - likelihoods[:, None])
        shares *= np.vecdot(shares, distances)[:, None] < _OUTLIER * self.good.sum()

        novelty = np.vecdot(shares, 1 - self._counts / _FAMILIAR_COUNT)[:, None]
        self._counts = np.minimum(self._counts * (1 - novelty / _MEMORY_INTERVALS) + shares, _FAMILIAR_COUNT)
        self._offsets += (shares / np.maximum(self._counts, 1e-9))[..., None] * (offsets - self._offsets)
        # One step toward the most probable gains. The diagonal overstates the curvature, so it never overshoots.
        worth = (self._counts / (self._counts + _HALF_WORTH_COUNT))[:, None]
        slope = worth @ self._over_covariance(self._offsets - log_gains) - log_gains / _GAIN_SD**2
        self.log_gains += (slope / (worth @ self._precisions + 1 / _GAIN_SD**2))[:, 0]
        return likelihoods, shares

    def restart(self, shifts: np.ndarray, like: int) -> None:
        self._counts[shifts] = 0
        self.log_gains[shifts] = self.log_gains[like]

    def _over_covariance(self, residuals: np.ndarray) -> np.ndarray:
        along = np.vecdot(self._low_rank, residuals[:, :, None])
        return self._precisions * residuals - np.einsum("spd,spdc->spc", along, self._low_rank)


def _average_of(frontend: Frontend) -> int:
    times_s = frontend.spec["stages"][-1]["times_s"]
    return int(np.argmin([np.abs(np.log(np.divide(each, _AVERAGE_S))).max() for each in times_s]))


def _power_of(frontend: Frontend) -> float:
    return float(frontend.spec["features"]["power"])


def _shifts_of(electrodes: Electrodes) -> list[tuple[int, int]]:
    """(along, across), starting with none: every turn of a ring, or one electrode each way."""
    count = electrodes.columns
    if electrodes.ring:
        return [(turn - count if 2 * turn >= count else turn, 0) for turn in range(count)]
    along, across = ((0, 1, -1) if size > 2 else (0,) for size in (count, electrodes.rows))
    return list(product(along, across))


def _spread_frames(segments: Segments, shape: tuple[int, ...]) -> np.ndarray:
    """Evenly spaced frames, in bounded memory."""
    parts, step, seen = [np.zeros((0, *shape))], 1, 0
    for features, _ in segments:
        parts.append(features[-seen % step :: step].cpu().numpy().astype(np.float64))
        seen += len(features)
        while seen > step * _MOST_FRAMES:
            parts, step = [np.concatenate(parts)[::2]], 2 * step
    frames = np.concatenate(parts)
    frames = frames[np.isfinite(frames).all((1, 2))]
    return frames if len(frames) else np.zeros((1, *shape))


def _principal(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first components, each as long as its standard deviation, and the variance that they leave in each column."""
    centred = rows - rows.mean(0)
    covariance = centred.T @ centred / len(rows)
    variances, directions = np.linalg.eigh(covariance)
    components = (directions * np.sqrt(variances.clip(0))).T[::-1][:count]
    return components, (covariance.diagonal() - np.square(components).sum(0)).clip(0)


def _find_patterns(levels: np.ndarray) -> dict[str, np.ndarray]:
    """How common each was is left out: in use it will be otherwise."""
    from scipy.cluster.vq import kmeans2

    count = min(_PATTERNS, len(np.unique(levels.round(2), axis=0)))
    with warnings.catch_warnings(action="ignore"):  # of empty clusters, which are dropped
        _, labels = kmeans2(levels, count, minit="++", seed=np.random.default_rng(0))
    groups = [levels[labels == label] for label in np.unique(labels)]
    directions, variances = zip(*(_principal(group, _DIRECTIONS) for group in groups), strict=True)
    means = np.array([group.mean(0) for group in groups])
    quiet = means < means.min(0) + _QUIET_WITHIN
    return {
        "means": means,
        "variances": np.array(variances) + np.where(quiet, _QUIET_SD, _LEAST_SD) ** 2,
        "directions": np.array(directions),
    }
