"""What is fitted before any gradient step: the scaling, a network's closed-form part, and baselines to follow from."""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import torch
from torch import Tensor

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Stream
from myofuse.core.tasks import target_limits
from myofuse.data.batches import Loader
from myofuse.data.frame_table import FrameTable
from myofuse.inference.adapters import Segments, adapter_type
from myofuse.inference.strength import remember_strengths
from myofuse.models.base import Examples, Inputs
from myofuse.models.frames import Sample


def fit_closed_form(table: FrameTable, network: bool = True) -> None:
    fit_input_scaling(table)
    fit_target_scaling(table)
    table.decoder.start_from_data(ScaledExamples(table, table.decoder.target_range.device))
    if network:
        fit_network(table)
    fit_baselines(table)


def fit_network(table: FrameTable, further: bool = False) -> None:
    """Its closed-form part, on the table's device if it can be solved there."""
    network = table.decoder.network
    device, home = table.device if network.fits_on_device else "cpu", table.decoder.target_range.device
    try:
        network.to(device)
        kind = ScaledExamples if table.decoder.projection is None else _Projectable
        (network.fit_further if further else network.fit)(kind(table, device))
    finally:
        network.to(home)


def fit_baselines(table: FrameTable) -> None:
    def streams(modality: str) -> list[Stream]:
        frontend = table.decoder.frontends[modality]
        return [frontend.conform(each.streams[modality], each.name) for each in table.recordings]

    def stretches(modality: str, most_frames: int | None) -> Segments:
        for first, stop in table.stretches:
            step = math.ceil((stop - first) / most_frames) if most_frames else 1
            frames = [features[modality] for _, features, _ in table.batches(first, stop, step=step)]
            yield torch.cat(frames), table.targets[first:stop]

    adapter_type(table.decoder).remember(table.decoder, streams, stretches)
    remember_strengths(table.decoder, table.recordings)


def fit_input_scaling(table: FrameTable) -> None:
    for name, frontend in table.decoder.frontends.items():
        frontend.fit_scaling(
            features[name] for stretch in table.stretches for _, features, _ in table.batches(*stretch)
        )
        if not (frontend.mean.isfinite().all() and frontend.deviation.isfinite().all()):
            raise MyofuseError(
                f"The {name} features of the training data are not finite. Look for huge values with `myofuse inspect`."
            )


def fit_target_scaling(table: FrameTable) -> None:
    decoder = table.decoder
    if decoder.task == "regression":
        minimum, extent = target_limits(table.recordings, decoder.outputs, decoder.step_s)
        decoder.target_minimum.copy_(torch.from_numpy(minimum))
        decoder.target_range.copy_(torch.from_numpy(extent))


class ScaledExamples:
    """A table as `Network.fit` takes it: each unbroken stretch, scaled."""

    def __init__(self, table: FrameTable, device: torch.device | str = "cpu") -> None:
        self._table, self._device = table, device

    def __iter__(self) -> Iterator[tuple[Inputs, Tensor]]:
        return (self._at(np.arange(first, stop)) for first, stop in self._table.stretches)

    def by_session(self, most_frames: int) -> Iterator[tuple[Hashable, Inputs, Tensor]]:
        for first, stop in self._table.stretches:
            recording = self._table.recording_at(first)
            rows = np.arange(first, stop, math.ceil((stop - first) / most_frames))
            yield (recording.subject, recording.session), *self._at(rows)

    def layout(self, modality: str) -> str | None:
        return self._table.decoder.frontends[modality].spec.get("layout")

    def _at(self, rows: np.ndarray) -> tuple[Inputs, Tensor]:
        decoder, targets = self._table.decoder, torch.from_numpy(self._table.targets[rows])
        if decoder.task == "regression":
            targets = (targets.float() - decoder.target_minimum) / decoder.target_range
        inputs = {name: each.to(self._device) for name, each in self._table.scaled(rows).items()}
        return inputs, targets.to(self._device)


class _Projectable(ScaledExamples):
    """The `ProjectableExamples` of a decoder with a `projection`."""

    def thinned(self, most_frames: int) -> Examples:
        rows = (torch.arange(first, stop) for first, stop in self._table.stretches)
        kept = Sample.draw(((each, each) for each in rows), most_frames)
        return Loader(lambda: (self._at(kept.vectors[kept.segments == each]) for each in np.unique(kept.segments)))

    def projected(self) -> Examples:
        def at(rows: np.ndarray) -> tuple[Inputs, Tensor]:
            inputs = {name: each.to(self._device) for name, each in self._table.projected(rows).items()}
            return inputs, torch.from_numpy(self._table.targets[rows]).to(self._device)

        return Loader(lambda: (at(np.arange(first, stop)) for first, stop in self._table.stretches))
