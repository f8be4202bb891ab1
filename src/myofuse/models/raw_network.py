"""What the networks on the raw signal share: a learnt filterbank in front, and a linear head behind."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from myofuse.core.errors import MyofuseError
from myofuse.core.tasks import TASKS
from myofuse.features.band_covariance import band_edges_hz, of_eigenvalues, ridged_log
from myofuse.models.base import Examples, Inputs, Network, Parts, Problem
from myofuse.models.lda import discriminant

_REACH = 0.2  # of a new filter, as a share of the way round the limb
_LENGTH = 2.0  # of a filter's weights, which sets how fast it turns at a given learning rate
_FEW_CHANNELS, _MANY_PATCHES = 16, 128
_RIDGE = 1e-4  # so that whitening does not seek out a flat or bridged channel
_FLOOR = 3e-4  # beside a mean power of one, so that a flat channel has a logarithm
_SHRINKAGE = 0.8
_LOGIT_SPREAD = 1.5  # a discriminant's own logits are so far apart that the first gradient steps would undo it
LEVEL_REMOVED = 0.8  # the level follows effort more than gesture, but it is what tells rest


def band_bases(rate_hz: float, length: int, bands: int) -> Tensor:
    """Weighted cosines, (bands, frequencies, length). Narrower bands end in rows of zeros.

    Bands are triangles that overlap by half, as in a mel filterbank, since a short patch has few frequencies. Where a
    band has none, it takes the nearest.
    """
    orders = torch.arange(length)
    cosines = (torch.pi / length * torch.outer(orders, orders + 0.5)).cos() * 2**0.5 / length
    frequencies_hz, edges_hz = orders.numpy() * rate_hz / (2 * length), band_edges_hz(rate_hz, bands)
    places = np.interp(frequencies_hz, edges_hz, np.arange(bands + 1) - 0.5, right=np.inf)
    weights = torch.from_numpy(1 - np.abs(places - np.arange(bands)[:, None])).float()
    weights[range(bands), weights.argmax(1)] = 1
    return pad_sequence([(cosines * each[:, None].sqrt())[each > 0] for each in weights], batch_first=True)


def dropped(values: Tensor, owner: Any) -> Tensor:
    """By the owner's share `dropout`. As a layer it would slow a streamed step down, even where it does nothing."""
    return functional.dropout(values, owner.dropout) if owner.training else values


class Filterbank(nn.Module):
    """(patches, channels, samples) -> (patches, bands * filters): the log power of spatial filters in each band.

    Bands are shares of the spectrum that the rate allows, so no weight depends on the rate or the patch's length.
    """

    cosines: Tensor

    def __init__(self, rate_hz: float, channels: int, length: int, bands: int, filters: int) -> None:
        super().__init__()
        self.register_buffer("cosines", band_bases(rate_hz, length, bands), persistent=False)
        turns_away = (torch.arange(channels) / channels - torch.rand(bands, filters, 1) + 0.5) % 1 - 0.5
        nearness = (-0.5 * (turns_away / _REACH).square()).exp()
        self.filters = nn.Parameter(_LENGTH * functional.normalize(nearness * torch.randn_like(nearness), dim=-1))

    def spectra(self, patches: Tensor) -> Tensor:
        """(patches, channels, samples) -> (bands, frequencies, patches, channels)"""
        spectra = functional.linear(self.cosines, patches.flatten(0, 1))
        return spectra.view(*spectra.shape[:2], *patches.shape[:2])

    def forward(self, patches: Tensor) -> Tensor:
        count, channels, _ = patches.shape
        is_quicker = patches.is_cpu and channels <= _FEW_CHANNELS and count >= _MANY_PATCHES
        powers = self.powers_by_covariance(patches) if is_quicker else self.powers(patches)
        logarithms = (powers.transpose(0, 1).flatten(1) + _FLOOR).log()
        return logarithms.sub(logarithms.mean(-1, keepdim=True), alpha=LEVEL_REMOVED)

    def powers(self, patches: Tensor) -> Tensor:
        """(bands, patches, filters)"""
        spectra = self.spectra(patches)
        filtered = spectra.flatten(1, 2).bmm(self.filters.mT).to(patches.dtype)  # squares overflow in half precision
        return filtered.square().view(*spectra.shape[:3], -1).sum(1)

    def powers_by_covariance(self, patches: Tensor) -> Tensor:
        """The same. For a batch of ten channels on a CPU, it takes a fifth of the time with its gradient."""
        with torch.autocast("cpu", enabled=False):  # the terms nearly cancel
            spectra = self.spectra(patches).transpose(1, 2)
            products = self.filters[..., None] * self.filters[..., None, :]
            return (spectra.mT @ spectra).flatten(2).bmm(products.flatten(2).mT).clamp(min=0)

    @torch.no_grad()
    def whiten(self, segments: Iterable[Tensor]) -> None:
        """Turn the filters away from what the channels share, or nearly all would see the same few strong sources."""
        covariances = self.filters.new_zeros(len(self.filters), *2 * self.filters.shape[-1:])
        for spectra in map(self.spectra, segments):
            levels = spectra.square().sum((1, 3), keepdim=True).sqrt().clamp(min=1e-12)
            rows = (spectra / levels).flatten(1, 2)  # quiet patches count as much as loud ones
            covariances += rows.mT @ rows
        whitening = of_eigenvalues(covariances, lambda values: (-0.5 * ridged_log(values, _RIDGE, _FLOOR)).exp())
        self.filters.copy_(_LENGTH * functional.normalize(self.filters @ whitening, dim=-1))


class RawNetwork(Network):
    """A frame is a patch of raw samples. A subclass writes `represent`, which holds all of the memory."""

    parts = Parts(input_stage=("filterbank",), body=("embedding", "convolutions", "lstm_norm", "lstm", "layers"))
    suits_any_rig = True

    def __init__(self, problem: Problem, bands: int, filters: int, width: int, dropout: float) -> None:
        super().__init__()
        (self.modality, shape), *others = problem.shapes.items()
        if others or len(shape) != 2:
            raise MyofuseError(
                f"A network on the raw signal takes (channels, samples) of one sensor, but got {dict(problem.shapes)}. "
                "Set data.modalities=[emg], with the features `raw`."
            )
        if TASKS[problem.task].has_classes:
            self.default_objective, self.ample_calibration_s = "mixup", 400.0
        self.filterbank = Filterbank(problem.rates[self.modality], *shape, bands, filters)
        self.norm = nn.BatchNorm1d(bands * filters, affine=False)
        self.embedding = nn.Linear(bands * filters, width)
        self.dropout = dropout
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # without labels there are no outputs
            self.head = nn.Linear(width, len(problem.outputs))

    def start_from_data(self, examples: Examples) -> None:
        if not self.norm.num_batches_tracked:
            self.filterbank.whiten(inputs[self.modality] for inputs, _ in examples)
        elif self.ample_calibration_s:  # only its head is new
            was_training = self.training
            self.eval()._solve_head(examples)
            self.train(was_training)

    @torch.no_grad()
    def _solve_head(self, examples: Examples) -> None:
        """As a discriminant, which seconds of calibration support better than they do gradient steps."""
        # The statistics become this person's first, as they would in the gradient steps that follow.
        powers = (self.filterbank(inputs[self.modality]).double() for inputs, _ in examples)
        count, total, squares = torch.stack([torch.stack([each**0, each, each**2]).sum(1) for each in powers]).sum(0)
        self.norm.get_buffer("running_mean").copy_(mean := total / count)
        self.norm.get_buffer("running_var").copy_((squares / count - mean**2).clamp(min=0))

        def segments() -> Iterator[tuple[Tensor, Tensor]]:
            for inputs, labels in examples:
                features = self.represent(self.encode({self.modality: inputs[self.modality][None]}), None)[0][0]
                yield features[labels >= 0].double(), labels[labels >= 0]

        classes, width = self.head.weight.shape
        weight, bias, _ = discriminant(segments(), width, classes, _SHRINKAGE, self.head.weight.device)
        spread = torch.cat([(each @ weight.T + bias).std(1, correction=0) for each, _ in segments()]).mean()
        self.head.weight.copy_(weight * (scale := _LOGIT_SPREAD / spread.clamp(min=1e-9)))
        self.head.bias.copy_(bias * scale)

    def carried_over(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Spatial filters are interpolated, as if the channels of both rigs lay in order round the limb."""
        filters, now = tensors.get("filterbank.filters"), self.filterbank.filters.shape[-1]
        if filters is None or (before := filters.shape[-1]) == now:
            return dict(tensors)
        turns_apart = ((torch.arange(before)[:, None] / before - torch.arange(now) / now + 0.5) % 1 - 0.5).abs()
        return {**tensors, "filterbank.filters": filters @ (1 - min(before, now) * turns_apart).clamp(min=0)}

    def encode(self, inputs: Inputs) -> Tensor:
        patches = inputs[self.modality]
        return self.embedding(self.norm(self.filterbank(patches.flatten(0, 1)))).view(*patches.shape[:2], -1)

    def represent(self, codes: Tensor, state: Any) -> tuple[Tensor, Any]:
        """As `step`, but it gives what the head reads: (batch, time, width)."""
        raise NotImplementedError

    def step(self, codes: Tensor, state: Any) -> tuple[Tensor, Any]:
        features, state = self.represent(codes, state)
        return self.head(dropped(features, self)), state
