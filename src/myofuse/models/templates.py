"""What a person's gestures look like, and how well a frame matches each, in terms that are the same on any rig."""

import math

import torch
from torch import Tensor, nn

from myofuse.models.frames import k_means, squared_distances
from myofuse.models.tangent_space import RidgedLog

SHOWN = 8  # templates of each gesture as it was made
EFFORTS = (1.0, 0.04, 0.12, 0.35, 2.5, 6.0)  # and of its mean at these powers
_REST_EFFORTS = (1.0, 0.5, 0.7, 1.4, 2.0, 2.0)
_FRAMES_A_TEMPLATE = 8
VIEWS = 4
DISTANCES, EVIDENCE = 4 * VIEWS, 8 * VIEWS + 14  # how many of each `evidence` gives

_MOST_CHANNELS = 12  # of more, the powers alone are used
SILENCE = 1e-3  # of the usual gesture's power; nothing counts as quieter
FAINTEST = 0.024  # of a frame's mean power, likewise: what `RidgedLog` adds to eight channels
# What may change while the gesture does not. The first two are shares of the scatter within and between gestures. The
# others are variances: of every entry, of a channel's gain, and of the effort.
_WITHIN, _BETWEEN, _NOISE, _GAIN, _EFFORT = 0.5, 0.03, 0.035, 0.15, 0.03
_IGNORED_LEVEL = 0.85  # by the view of the pattern
_STILL_REST = 0.7  # a gesture's frame is left out if its squared distance from rest is under this share of its own
_QUIETER_REST = 0.7  # the others follow a gesture, or are fidgeting
_NO_REST = 0.05  # where rest was not recorded, it is taken for this share of the quietest gesture's power


class Templates(nn.Module):
    """A frame is the logarithms of its band covariances. It is compared with each gesture's templates in four views.

    The views are: everything, whitened by what may change within a gesture; of that, only the directions in which
    gestures differ; the pattern of power across the channels; and the spectra and correlations, which a moved band
    changes least and another movement does change. All of it is fitted in closed form.
    """

    order: Tensor
    gains: Tensor
    centre: Tensor
    views: Tensor
    points: Tensor
    floor: Tensor
    spreads: Tensor
    kinds: Tensor
    facts: Tensor
    members: Tensor
    entries: Tensor
    weights: Tensor

    def __init__(self, bands: int, channels: int, gestures: int) -> None:
        super().__init__()
        self.bands, self.channels = bands, channels
        # An envelope has one band, and its channels' products tell nothing that their powers do not.
        self.log = RidgedLog(channels) if bands > 1 and channels <= _MOST_CHANNELS else None
        rows, columns = torch.triu_indices(channels, channels, 1)
        places = torch.arange(bands)[:, None] * channels**2
        powers, products = places + torch.arange(channels) * (channels + 1), places + rows * channels + columns
        entries = powers.flatten() if self.log is None else torch.cat([powers.flatten(), products.flatten()])
        self.size = len(entries)
        self.register_buffer("entries", entries, persistent=False)
        weights = torch.where(torch.arange(self.size) < bands * channels, 1, math.sqrt(2))
        self.register_buffer("weights", weights, persistent=False)

        # A code is the four views side by side, and then each channel's plain log power.
        widths = torch.tensor([self.size, min(gestures - 1, self.size), channels, self.size, channels])
        members = torch.arange(len(widths)).repeat_interleave(widths) == torch.arange(VIEWS)[:, None]
        self.register_buffer("members", members.float(), persistent=False)
        width = members.shape[1]
        self.register_buffer("order", torch.arange(channels))
        self.register_buffer("gains", torch.ones(channels))
        self.register_buffer("centre", torch.zeros(self.size))
        self.register_buffer("views", torch.zeros(self.size, width))
        self.register_buffer("points", torch.zeros(gestures, SHOWN + len(EFFORTS), width))
        self.register_buffer("floor", torch.zeros(channels))  # the log powers of a quiet rest
        self.register_buffer("spreads", torch.ones(gestures, VIEWS - 1))
        self.register_buffer("kinds", torch.zeros(gestures, 2))  # whether it is rest, and whether any other movement
        self.register_buffer("facts", torch.zeros(gestures, EVIDENCE - 2 * DISTANCES - 3))

    def forward(self, covariances: Tensor) -> Tensor:
        """(..., bands, channels, channels) -> (..., width), the codes."""
        return (self.vectors(covariances, self.order, self.gains) - self.centre) @ self.views

    def vectors(self, covariances: Tensor, order: Tensor, gains: Tensor) -> Tensor:
        """(..., size): each band's log powers, then its other entries, as if of `samples[:, order] * gains`."""
        if self.log is None:
            powers = powers_of(covariances).index_select(-1, order) * gains.square() + SILENCE
            return (powers + FAINTEST * powers.mean(-1, keepdim=True)).log().flatten(-2)
        mixing = self.log.identity[order] * gains[:, None]
        logarithms = self.log((mixing @ covariances @ mixing.T + SILENCE * self.log.identity).flatten(0, -3))
        return logarithms.reshape(*covariances.shape[:-3], -1).index_select(-1, self.entries) * self.weights

    def needed_of(self, covariances: Tensor) -> Tensor:
        """All that any method reads of them, which on a large grid is far less: its powers, as (..., channels, 1)."""
        return powers_of(covariances)[..., None] if self.log is None else covariances

    def evidence(self, codes: Tensor, averaged: Tensor) -> Tensor:
        """(batch, time, width) of frames, and of their recent means -> (batch, time, gestures, `EVIDENCE`).

        For each gesture: the log distance of both from its nearest shown template and its nearest effort, in each view;
        how those compare with the best other gesture's; how far the frame has come toward it from rest; its `facts`.
        """
        squared = self._squared(torch.stack([codes, averaged], 2), self.points.flatten(0, 1))
        shown, efforts = squared.flatten(2, 3).unflatten(-1, self.points.shape[:2]).split([SHOWN, len(EFFORTS)], -1)
        distances = (torch.cat([shown.amin(-1), efforts.amin(-1)], 2) + 0.04).log()
        best, second = distances.topk(2, largest=False).values.split(1, -1)
        leads = 2 * (2 * (torch.where(distances > best, best, second) - distances)).tanh()

        rise, ways = codes[..., -self.channels :] - self.floor, self.points[:, SHOWN, -self.channels :] - self.floor
        along, lengths = rise @ ways.T / self.channels, ways.square().mean(-1) + 0.05
        cosines = along * (lengths * (rise.square().mean(-1, keepdim=True) + 0.05)).rsqrt()
        progress = [2 * cosines, (along / (lengths + 0.3)).clamp(-2, 3), (rise.mean(-1, True) - ways.mean(-1)) / 2]
        facts = self.facts.T.expand(*codes.shape[:2], -1, -1)
        return torch.cat([distances, leads, torch.stack(progress, 2), facts], 2).mT

    def _squared(self, codes: Tensor, points: Tensor) -> Tensor:
        """(..., width) and (points, width) -> (..., views, points)"""
        lengths = (codes.square() @ self.members.T)[..., None] + self.members @ points.square().T
        return (lengths - 2 * (codes[..., None, :] * self.members) @ points.T).clamp(min=0)

    @torch.no_grad()
    def fit(self, covariances: Tensor, labels: Tensor, rest: int | None, other: int | None = None) -> None:
        """On frames of every gesture. `rest` and `other` label no movement and any other, if they were recorded."""
        count, powers = len(self.points), powers_of(covariances).mean(1)
        is_moving = torch.tensor([each not in (rest, other) for each in range(count)], device=labels.device)
        self.kinds.copy_(torch.tensor([[each == rest, each == other] for each in range(count)]))
        self._fit_gains(torch.stack([powers[labels == each].median(0).values for each in range(count)]), is_moving)
        vectors = self.vectors(covariances, self.order, self.gains)
        if rest is not None:
            begun = self._has_begun(vectors[:, : self.bands * self.channels], labels, rest)
            covariances, vectors, labels = covariances[begun], vectors[begun], labels[begun]
        shares = _shares(labels, count)
        means, mean_covariances = shares @ vectors, (shares @ covariances.flatten(1)).view(-1, *covariances.shape[1:])
        self._fit_views(vectors - means[labels], shares[self.kinds[:, 1] == 0].mean(0), means)

        quietest = int(means[:, : self.bands * self.channels].mean(1).argmin()) if rest is None else rest
        levels = vectors[labels == quietest, : self.bands * self.channels].mean(1)
        quiet = covariances[labels == quietest][levels <= levels.quantile(_QUIETER_REST)].mean(0)
        quiet = quiet * (_NO_REST if rest is None else 1)
        self.floor.copy_(self(quiet[None])[0, -self.channels :])

        # A weaker gesture sinks toward the person's rest, not toward silence.
        efforts = torch.where(is_moving[:, None], means.new_tensor(EFFORTS), means.new_tensor(_REST_EFFORTS))
        sunk = ((1 - efforts).clamp(min=0) * is_moving[:, None])[..., None, None, None] * quiet
        at_efforts = self(efforts[..., None, None, None] * mean_covariances[:, None] + sunk)
        codes, mean_codes = (vectors - self.centre) @ self.views, (means - self.centre) @ self.views
        self.points[:, SHOWN:] = at_efforts - at_efforts[:, :1] + mean_codes[:, None]
        for gesture in range(count):
            own = codes[labels == gesture]
            groups = min(SHOWN, 1 + len(own) // _FRAMES_A_TEMPLATE)
            centres = _shares(k_means(own[:, : int(self.members[:2].sum())], groups)) @ own
            self.points[gesture, :SHOWN] = centres[torch.arange(SHOWN) % len(centres)]
            self.spreads[gesture] = ((own - mean_codes[gesture]).square() @ self.members[:-1].T).median(0).values
        self.facts.copy_(self.facts_of(self.points, self.floor))

    def facts_of(self, points: Tensor, floor: Tensor) -> Tensor:
        """Of each gesture: how far off the nearest other is, how widely it was made, how strong it is, and the rig."""
        means = points[:, SHOWN]
        apart = self._squared(means, means)[:, :-1] + 1e9 * torch.eye(len(means), device=means.device)[:, None]
        strength = (means[:, -self.channels :] - floor).square().mean(-1, keepdim=True)
        # Richer rigs than it was trained on are no different to it.
        rig = means.new_tensor([self.log is not None, math.log(min(self.size, 108) / 100) / 2]).expand(len(means), -1)
        logarithms = (torch.cat([apart.amin(-1), self.spreads, strength], 1) + 0.05).log()
        return torch.cat([logarithms, self.kinds, rig], 1)

    def _fit_gains(self, powers: Tensor, is_moving: Tensor) -> None:
        """From (gestures, channels). Channels come out equally loud, and the usual gesture with a power of one."""
        gains = (powers + SILENCE * powers.mean() + 1e-30).log().mean(0).mul(-0.5).exp()
        usual = (powers * gains.square())[is_moving | ~is_moving.any()].mean(1).median()
        self.order.copy_(torch.arange(self.channels))
        self.gains.copy_(gains * usual.clamp(min=1e-6).rsqrt())

    def _has_begun(self, powers: Tensor, labels: Tensor, rest: int) -> Tensor:
        """False for a gesture's frames that are rest: a cue comes before the movement, and a brief one ends early."""
        shares = _shares(labels, len(self.points))
        distances = squared_distances(powers, shares @ powers)
        begun = distances[:, rest] >= _STILL_REST * distances.gather(1, labels[:, None])[:, 0]
        return begun | (labels == rest) | (shares @ begun.float() < 0.25)[labels]

    def _fit_views(self, deviations: Tensor, weights: Tensor, means: Tensor) -> None:
        def identity(size: int) -> Tensor:
            return torch.eye(size, device=means.device)

        powers = nn.functional.pad(identity(self.channels).repeat(self.bands, 1), (0, 0, 0, self.size))[: self.size]
        self.centre.copy_(means.mean(0))
        between, level = means - self.centre, powers.sum(1, keepdim=True)
        nuisance = (
            _WITHIN * (deviations.T * weights) @ deviations
            + _BETWEEN * between.T @ between / len(means)
            + _NOISE * identity(self.size)
            + _GAIN * powers @ powers.T
            + _EFFORT * level @ level.T
        )
        whitening = torch.linalg.solve_triangular(torch.linalg.cholesky(nuisance), identity(self.size), upper=False).T
        directions = torch.linalg.svd(between @ whitening, full_matrices=False).Vh[: int(self.members[1].sum())]
        views = [
            whitening,
            whitening @ directions.T,
            2 * powers / self.bands @ (identity(self.channels) - _IGNORED_LEVEL / self.channels),
            3 * (identity(self.size) - powers @ powers.T / self.bands),
        ]
        self.views.copy_(torch.cat([*(each / math.sqrt(each.shape[1]) for each in views), powers / self.bands], 1))


def powers_of(covariances: Tensor) -> Tensor:
    """(..., channels, channels), or what `needed_of` leaves of that -> (..., channels)"""
    return covariances.flatten(-2)[..., :: 1 if covariances.shape[-1] == 1 else covariances.shape[-1] + 1]


def _shares(labels: Tensor, count: int | None = None) -> Tensor:
    """(labels, frames), whose product with the frames is each label's mean. Without `count`, of those that occur."""
    members = (labels == (labels.unique() if count is None else torch.arange(count).to(labels))[:, None]).float()
    return members / members.sum(1, keepdim=True)
