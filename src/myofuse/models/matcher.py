"""A small network that tells how well a frame matches a second of each gesture."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from myofuse.models.log_euclidean import LogEuclidean

_CONTEXT, _DIFFERENCES, _DISTANCES = 5, 9, 7  # how many of each kind of feature `forward` makes
_ABSENT = -1e4
_EFFORT = 0.12  # a gesture is made harder and softer, so its level counts for this much of its pattern
_MOST_CORRECTION = 6.0  # in logits. Left free, the network learns the habits of the pretraining's lab


def _with_neighbours(values: Tensor) -> Tensor:
    """(..., channels, features) -> (..., channels, 3 x features)"""
    return torch.cat([values, values.roll(1, -2), values.roll(-1, -2)], -1)


class Matcher(nn.Module):
    """A plain distance from each prototype, corrected by a perceptron whose weights all channels share.

    The perceptron sees the frame, the prototype, the person's other prototypes, and an embedding of the gesture's name
    for each place on the arm. Name number `gestures` stands for any that it was not trained on.
    """

    by_channel: Tensor

    def __init__(self, space: LogEuclidean, gestures: int, width: int) -> None:
        super().__init__()
        self.register_buffer("by_channel", torch.from_numpy(space.by_channel().copy()), persistent=False)
        channels, bands, offsets = self.by_channel.shape
        described = bands * (offsets + 2) + 1
        self.frame, self.prototype = nn.Linear(described, width), nn.Linear(described + _CONTEXT, width)
        self.names = nn.Parameter(torch.zeros(gestures + 1, channels, width))
        self.difference, self.hidden = nn.Linear(_DIFFERENCES, width), nn.Linear(width, width)
        self.attention = nn.Linear(width, 3)
        self.correction = nn.Sequential(nn.Linear(width + _DISTANCES, width), nn.GELU(), nn.Linear(width, 1))
        self.weighting = nn.Linear(_DISTANCES, 1, bias=False)
        nn.init.zeros_(self.weighting.weight)
        self.log_sharpness = nn.Parameter(torch.tensor(1.8))

    def forward(self, frames: Tensor, prototypes: Tensor, names: Tensor, present: Tensor) -> Tensor:
        """(people, frames, size) and (people, gestures, size) -> (people, frames, gestures), in logits.

        Both are space vectors in the population's order. `names` and `present` are (people, gestures).
        """
        (powers, shared), (own_powers, own_shared) = self._split(frames), self._split(prototypes)
        levels, absent = own_powers.mean(-1, keepdim=True), ~present[..., None, None]
        highest = levels.masked_fill(absent, _ABSENT).amax(1, keepdim=True)
        lowest = levels.masked_fill(absent, -_ABSENT).amin(1, keepdim=True)
        usual = (levels * ~absent).sum(1, keepdim=True) / (~absent).sum(1, keepdim=True)
        unit, effort = highest.mean(-2, keepdim=True), (levels - lowest).mean(-2, keepdim=True).clamp(min=0)
        context = torch.broadcast_tensors(
            levels - lowest, levels - highest, levels - usual, lowest - unit, 4 * (-effort).exp()
        )
        own = self.prototype(
            torch.cat([self._described(own_powers - unit, own_shared), torch.cat(context, -1) / 2], -1)
        )
        seen = self.frame(self._described(powers - unit, shared))[:, :, None] + (own + self.names[names])[:, None]

        changes = powers[:, :, None] - own_powers[:, None]
        pattern = changes.mean(-1, keepdim=True)
        spectrum = (changes - pattern).square().mean(-1, keepdim=True)
        level = pattern.mean(-2, keepdim=True)
        pattern = pattern - level
        correlation = (shared[:, :, None] - own_shared[:, None]).square().sum(-1, keepdim=True)
        squares = torch.cat([pattern.square(), spectrum, 3 * correlation / max(1, shared.shape[-1])], -1)
        nearby, louder = _with_neighbours(pattern), level.expand_as(pattern)
        agreement = pattern * nearby[..., 1:].sum(-1, keepdim=True) / 4
        differences = torch.cat([squares.log1p(), nearby, louder, louder.abs(), agreement], -1)
        hidden = functional.gelu(self.hidden(functional.gelu(seen + self.difference(differences))))

        plain, loudness = squares.mean(-2), level[..., 0].square()
        attended = (2 * self.attention(hidden).sigmoid() * squares).mean(-2)
        distances = (3 * torch.cat([attended, plain, loudness / 4], -1)).log1p()
        correction = self.weighting(distances) + self.correction(torch.cat([hidden.mean(-2), distances], -1))
        correction = correction - (correction * present[:, None, :, None]).sum(2, keepdim=True) / (~absent).sum(1, True)
        distance = plain.sum(-1, keepdim=True) + _EFFORT * loudness + 1e-3
        logits = _MOST_CORRECTION * (correction / _MOST_CORRECTION).tanh() - self.log_sharpness.exp() * distance.log()
        return logits[..., 0].masked_fill(~present[:, None], _ABSENT)

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For each channel, its log powers, and the entries that it shares with other channels."""
        entries = vectors.index_select(-1, self.by_channel.flatten()).unflatten(-1, self.by_channel.shape)
        return entries[..., 0], entries[..., 1:].flatten(-2)

    @staticmethod
    def _described(powers: Tensor, shared: Tensor) -> Tensor:
        level = powers.mean((-2, -1), keepdim=True)
        return torch.cat([_with_neighbours(powers - level) / 2, level.expand_as(powers[..., :1]) / 2, 1.4 * shared], -1)
