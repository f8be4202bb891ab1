"""What is fitted before any gradient step: the scaling of inputs and targets, and a network's closed-form part."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from myofuse.data.frame_table import FrameTable
from myofuse.data.targets import target_limits
from myofuse.errors import MyofuseError
from myofuse.models.base import Inputs


def fit_closed_form(table: FrameTable, network: bool = True) -> None:
    fit_input_scaling(table)
    fit_target_scaling(table)
    if network:
        table.decoder.network.fit(ScaledExamples(table))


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

    def __init__(self, table: FrameTable) -> None:
        self._table = table

    def __iter__(self) -> Iterator[tuple[Inputs, Tensor]]:
        table, decoder = self._table, self._table.decoder
        for first, stop in table.stretches:
            inputs = table.scaled(np.arange(first, stop))
            targets = torch.from_numpy(np.array(table.targets[first:stop]))
            if decoder.task == "regression":
                targets = (targets.float() - decoder.target_minimum) / decoder.target_range
            yield inputs, targets
