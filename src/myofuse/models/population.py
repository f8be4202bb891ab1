"""What each gesture looks like across people."""

import numpy as np
import torch
from torch import Tensor, nn

from myofuse.core.electrodes import Electrodes
from myofuse.models.log_euclidean import LogEuclidean

PARTS = (0.0, 0.25, -0.25, 0.5)  # of an electrode, by which a ring may lie between two whole turns
_ALIGNMENTS = 8
_RIDGE = 0.04  # a few dozen people cannot show all the ways in which the next will differ
# Other labs differ from these people by more than they do from each other, in each band's level above all. The level
# of all bands together is free, as it depends on the unit.
_WIDER, _BAND_LEVEL, _LEVEL = 2.0, 4.0, 1000.0


def orders_of(electrodes: Electrodes) -> np.ndarray:
    """The ways to put a band on, (ways, channels): each turn of a ring, then each turn of its mirror image."""
    turns = np.array([electrodes.order(along) for along in range(electrodes.columns if electrodes.ring else 1)])
    if not electrodes.ring:
        return turns
    mirror, ring = turns[0].copy(), slice(electrodes.first, electrodes.first + electrodes.columns)
    mirror[ring] = turns[0][ring][::-1]
    return np.concatenate([turns, turns[:, mirror]])


def _scatter(deviations: np.ndarray) -> np.ndarray:
    rows = deviations.reshape(-1, deviations.shape[-1])
    rows = rows[np.isfinite(rows[:, 0])]
    return rows.T @ rows / max(1, len(rows))


class Population(nn.Module):
    """A Gaussian model of the gestures' means in a `LogEuclidean`, for people whose bands are turned into agreement.

    A person's mean is the gesture's own, plus an offset that all their gestures share, plus one of its own. After
    `whitening`, the last has unit variance, the shared one `shared_variances`, and a frame's noise `frame_variances`.
    `samples[:, orders[way]]` agree with the population. The covariances are the same for every way.
    """

    means: Tensor
    orders: Tensor
    whitening: Tensor
    shared_variances: Tensor
    frame_variances: Tensor

    def __init__(self, space: LogEuclidean, gestures: int) -> None:
        super().__init__()
        self.space = space
        self.register_buffer("means", torch.zeros(gestures, space.size))
        self.register_buffer("orders", torch.zeros(0, dtype=torch.long))
        self.register_buffer("whitening", torch.eye(space.size))
        self.register_buffer("shared_variances", torch.zeros(space.size))
        self.register_buffer("frame_variances", torch.zeros(space.size))

    @property
    def rest(self) -> int:
        return int((self.means.cpu().numpy() @ self.space.effort).argmin())

    @property
    def entries(self) -> np.ndarray:
        """By way, what `orders` do to vectors."""
        return np.array([self.space.entries(order) for order in self.orders.cpu().numpy()])

    def placed(self, electrodes: Electrodes) -> np.ndarray:
        """The means as the electrodes would see them, (ways x parts, gestures, size)."""
        parts = self._parts(self.means.cpu().double().numpy(), electrodes)
        return np.concatenate([parts[..., np.argsort(entries)] for entries in self.entries])

    def way_of(self, means: np.ndarray, gestures: np.ndarray) -> int:
        """How the band was put on, from a person's (count, size) means of some of the `gestures`."""
        departures = means[:, self.entries] - self.means.cpu().numpy()[gestures, None]
        return int(self._misfits(departures).argmin()) if len(gestures) else 0

    def fit(self, means: np.ndarray, frame_scatter: np.ndarray, electrodes: Electrodes) -> None:
        """`means` are (sessions, gestures, size), and NaN where a session lacks a gesture."""
        self.orders = torch.from_numpy(orders_of(electrodes))
        entries, present = self.entries, np.isfinite(means[..., 0])
        # Until sessions agree, their scatter would tell nothing, so the first rounds use plain distances.
        self.whitening.copy_(torch.eye(self.space.size))
        self.shared_variances.zero_()
        usual = np.nanmean(means, 0)
        usual = np.where(present[fullest := present.sum(1).argmax(), :, None], means[fullest], usual)
        for alignment in range(_ALIGNMENTS):
            parts, aligned = self._parts(usual, electrodes), np.empty_like(means)
            for index, (own, seen) in enumerate(zip(means, present, strict=True)):
                departures = own[seen][:, entries, None].swapaxes(2, 3) - parts.swapaxes(0, 1)[seen, None]
                way, part = divmod(int(self._misfits(departures).argmin()), len(parts))
                aligned[index] = self.space.shifted(own[:, entries[way]], electrodes, -PARTS[part], 0)
            usual = np.nanmean(aligned, 0)
            if 2 * alignment >= _ALIGNMENTS:
                self._fit_covariances(aligned - usual, frame_scatter)
        self.means.copy_(torch.from_numpy(usual))

    def _parts(self, means: np.ndarray, electrodes: Electrodes) -> np.ndarray:
        return np.array([self.space.shifted(means, electrodes, part, 0) for part in PARTS[: len(self.orders)]])

    def _misfits(self, departures: np.ndarray) -> np.ndarray:
        """(gestures, ..., size) -> (...): twice the negative log likelihood of one person, whatever their level."""
        levels = departures.mean(0) @ self.space.effort
        whitened = (departures - levels[..., None] * self.space.effort) @ self.whitening.cpu().numpy()
        shared = self.shared_variances.cpu().numpy()
        return np.square(whitened).sum((0, -1)) - np.square(whitened.sum(0)) @ (shared / (1 + len(whitened) * shared))

    def _fit_covariances(self, departures: np.ndarray, frame_scatter: np.ndarray) -> None:
        from scipy.linalg import eigh

        space, count, ways = self.space, departures.shape[1], self.entries

        def symmetric(scatter: np.ndarray) -> np.ndarray:
            return np.mean([scatter[entries][:, entries] for entries in ways], axis=0)

        offsets = np.nanmean(departures, 1)
        own = symmetric(_scatter(departures - offsets[:, None])) * count / max(1, count - 1)
        values, axes = np.linalg.eigh(symmetric(_scatter(offsets)) - own / count)
        levels = np.outer(space.effort, space.effort)
        band_levels = space.bands * levels * np.kron(np.eye(space.bands), np.ones((space.size // space.bands,) * 2))
        shared = _WIDER * (axes * values.clip(0)) @ axes.T + _BAND_LEVEL * band_levels + _LEVEL * levels
        variances, whitening = eigh(shared, own + _RIDGE * np.eye(space.size))
        self.whitening.copy_(torch.from_numpy(whitening))
        self.shared_variances.copy_(torch.from_numpy(variances.clip(0)))
        self.frame_variances.copy_(torch.from_numpy((symmetric(frame_scatter) @ whitening * whitening).sum(0)))
