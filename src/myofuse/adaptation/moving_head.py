"""Moving the gestures of a fitted `CovarianceNet` or `ControlNet`."""

from copy import deepcopy
from typing import cast

import numpy as np
import torch
from torch import Tensor

from myofuse.adaptation.clustering import squared_distances
from myofuse.models.control_net import ControlNet
from myofuse.models.covariance_net import CovarianceNet
from myofuse.models.population_net import PersonalNet
from myofuse.models.templates import SHOWN, Templates

# On real data, so few centres do as well as a thousand, and their weights can be solved for at every interval.
_CENTRES_A_GESTURE, _MOST_CENTRES = 8, 96
_RIDGE, _SMOOTHNESS = 0.05, 0.02
_LLOYD_STEPS = 10
# The mean squared distance between a person's gestures in the first view. Of much closer ones, the intent holds on to
# the one before.
_USUALLY_APART, _MOST_ZOOM = 0.55, 1.6


class MovingHead:
    """Writes to the network's own memory, as arrays can in any of torch's modes.

    The discriminant's means and the radial centres move with their gesture. The radial weights are then solved anew:
    those of close gestures are large and cancel, so they hold for one arrangement only.
    """

    def __init__(self, network: CovarianceNet, gestures: np.ndarray, covariances: np.ndarray) -> None:
        """`gestures` are indices of outputs, and `covariances` their means as the network was fitted."""
        self._network, self._gestures, self._adapter = network, gestures, deepcopy(network.adapter)
        self._origins = self._points(covariances)
        # A channel that is read twice, at the end of a row, would leave it a singular matrix unless it has many.
        self.takes_twins = network.adapter.mixing.shape[-1] < network.shape[1]
        weight, bias = network.head.weight.detach().numpy()[gestures], network.head.bias.detach().numpy()[gestures]
        self._linear, self._bias, radial = weight[:, : network.adapter.size], bias, weight[:, network.adapter.size :]
        # A discriminant's weights are its mean times this, and its bias is minus half their product with the mean.
        self._sharpness = max(0.0, float(np.median(np.square(self._linear).sum(1) / (-2 * bias - 1e-30))))

        used = radial.any(0)
        frames = network.centres.detach().numpy()[used]
        outputs = _closeness(frames, frames) @ radial[:, used].T
        labels = (frames @ self._linear.T + bias + outputs).argmax(1)
        count = max(1, min(_CENTRES_A_GESTURE, _MOST_CENTRES // len(gestures)))
        groups = [_clustered(frames[labels == gesture], count) for gesture in range(len(gestures))]
        self._centres, self._labels = np.concatenate(groups), np.repeat(range(len(groups)), [*map(len, groups)])
        # What the few centres must answer, wherever they are moved, to imitate the many and so stay calibrated.
        near, kernel = _closeness(frames, self._centres), self._kernel(self._centres)
        self._targets = kernel @ np.linalg.solve(near.T @ near + _SMOOTHNESS * kernel, near.T @ outputs)

    def moves(self, covariances: np.ndarray, order: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Of the gestures, if these are their means and the network reads `(samples * good)[:, order]`."""
        return (
            self._points(covariances[..., order[:, None], order] * np.outer(good[order], good[order])) - self._origins
        )

    def write(self, moves: np.ndarray, order: np.ndarray, good: np.ndarray) -> None:
        network, size = self._network, self._adapter.size
        centres = self._centres + moves[self._labels]
        rows = np.zeros((len(moves), network.head.in_features), dtype=np.float32)
        rows[:, :size] = self._linear + self._sharpness * moves
        rows[:, size : size + len(centres)] = np.linalg.solve(self._kernel(centres), self._targets).T
        bias = self._bias - np.vecdot(self._linear + self._sharpness * moves / 2, moves)
        network.adapter.whitening.numpy()[:] = self._adapter.whitening.numpy() @ (np.eye(len(order))[order] * good)
        network.head.weight.detach().numpy()[self._gestures] = rows
        network.head.bias.detach().numpy()[self._gestures] = bias
        network.centres.detach().numpy()[: len(centres)] = centres

    def _points(self, covariances: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._network.metric(self._adapter(torch.from_numpy(covariances).float())).numpy()

    @staticmethod
    def _kernel(centres: np.ndarray) -> np.ndarray:
        return _closeness(centres, centres) + _RIDGE * np.eye(len(centres))


class MovingPrototypes(MovingHead):
    """Moves a `PersonalNet`'s prototypes too. Its matcher never met a bad channel, so it has no say while one is."""

    def __init__(self, network: CovarianceNet, gestures: np.ndarray, covariances: np.ndarray) -> None:
        super().__init__(network := cast(PersonalNet, network), gestures, covariances)
        self._personal, self._entries, self._say = network, network.entries.numpy().copy(), float(network.say)
        self._prototypes = network.prototypes.numpy()[gestures] - self._vectors(covariances)[:, self._entries]

    def moves(self, covariances: np.ndarray, order: np.ndarray, good: np.ndarray) -> np.ndarray:
        self._today = self._vectors(covariances)
        return super().moves(covariances, order, good)

    def write(self, moves: np.ndarray, order: np.ndarray, good: np.ndarray) -> None:
        super().write(moves, order, good)
        network = self._personal
        network.entries.numpy()[:] = entries = network.population.space.entries(order)[self._entries]
        network.prototypes.numpy()[self._gestures] = self._prototypes + self._today[:, entries]
        network.say.numpy()[...] = self._say * good.all()

    def _vectors(self, covariances: np.ndarray) -> np.ndarray:
        return self._personal.vectors(torch.from_numpy(covariances).float()).numpy()


class MovingTemplates:
    """The same for a `ControlNet`, all of whose templates move with their gesture."""

    def __init__(
        self, network: ControlNet, gestures: np.ndarray, covariances: np.ndarray, fitted: Templates | None = None
    ) -> None:
        """`fitted` are the templates that the `covariances` belong to, if those are not the network's present ones."""
        self._templates, self._gestures = network.templates, gestures
        self._fitted = deepcopy(network.templates) if fitted is None else fitted
        self._origins = self._fitted(torch.from_numpy(covariances).float()).numpy()
        self.takes_twins = self._fitted.log is None

    def moves(self, covariances: np.ndarray, order: np.ndarray, good: np.ndarray) -> np.ndarray:
        """`good` may also hold each channel's gain."""
        fitted = self._fitted
        vectors = fitted.vectors(torch.from_numpy(covariances).float(), *self._reading(order, good))
        return ((vectors - fitted.centre) @ fitted.views).numpy() - self._origins

    def write(self, moves: np.ndarray, order: np.ndarray, good: np.ndarray, exact: np.ndarray | None = None) -> None:
        """The shown templates of `exact` gestures come to lie on today's mean, not about it as they were fitted."""
        fitted, templates = self._fitted, self._templates
        is_rest = fitted.kinds.numpy()[self._gestures, 0] > 0
        templates.order.numpy()[:], templates.gains.numpy()[:] = self._reading(order, good)
        templates.points.numpy()[self._gestures] = fitted.points.numpy()[self._gestures] + moves[:, None]
        if exact is not None:
            points, today = templates.points.numpy(), (self._origins + moves)[exact, None]
            points[exact, SHOWN:] += today - points[exact, SHOWN, None]
            points[exact, :SHOWN] = today
            templates.views.numpy()[:] = fitted.views.numpy()
            if len(exact) == len(points):
                self._refocus(~is_rest)
        rest_moves = moves[is_rest] if is_rest.any() else moves
        templates.floor.numpy()[:] = fitted.floor.numpy() + rest_moves[:, -fitted.channels :].mean(0)
        templates.facts.numpy()[:] = templates.facts_of(templates.points, templates.floor).numpy()

    def _refocus(self, is_moving: np.ndarray) -> None:
        """Make the views those of today's gestures: where these differ, and enlarged if they lie unusually close."""
        templates, size = self._templates, self._templates.size
        points, views, count = templates.points.numpy(), templates.views.numpy(), int(templates.members[1].sum())
        means = points[:, SHOWN, :size] - points[:, SHOWN, :size].mean(0)
        directions = np.linalg.svd(means, full_matrices=False)[2][:count].T * np.sqrt(size / count)
        apart = 2 * means[is_moving].var(0).sum()
        zoom = np.sqrt(_USUALLY_APART / np.clip(apart, _USUALLY_APART / _MOST_ZOOM**2, _USUALLY_APART))
        for each in (points, views):
            each[..., size : size + count] = each[..., :size] @ directions
            each[..., : -templates.channels] *= zoom

    def _reading(self, order: np.ndarray, good: np.ndarray) -> tuple[Tensor, Tensor]:
        order = order[self._fitted.order.numpy()]
        return torch.from_numpy(order), self._fitted.gains * torch.from_numpy(good[order]).float()


def _closeness(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.exp(-squared_distances(points, centres) / points.shape[1]).astype(np.float64)


def _clustered(points: np.ndarray, count: int) -> np.ndarray:
    """k-means from evenly spaced points, so that it draws no random numbers."""
    if len(points) <= count:
        return points
    centres = points[np.arange(count) * len(points) // count]
    for _ in range(_LLOYD_STEPS):
        nearest = squared_distances(points, centres).argmin(1)
        centres = np.stack([points[nearest == each].mean(0) for each in np.unique(nearest)])
    return centres
