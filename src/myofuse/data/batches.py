"""What a training step takes, and how the batches of anyone's own DataLoader become that."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from myofuse.core.errors import MyofuseError
from myofuse.inference.decoder import Decoder

Item = TypeVar("Item")


class Batch(NamedTuple):
    """`features`: {modality: (batch, context - 1 + outputs, *shape)}; `targets`: (batch, outputs[, targets])."""

    features: dict[str, Tensor]
    targets: Tensor


class Loader(Generic[Item]):
    """Whole batches, made anew for each pass. A DataLoader would add nothing but a sampler that must be kept out."""

    def __init__(self, batches: Callable[[], Iterator[Item]], count: int = 0) -> None:
        self._batches, self._count = batches, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Item]:
        return self._batches()


def as_batch(decoder: Decoder, batch: Any, labelled: bool = False) -> Batch:
    """`(inputs, targets)` or the inputs alone: a tensor, or one for each modality, of raw windows or of features."""
    if isinstance(batch, Batch):
        return batch
    inputs, *truth = batch if isinstance(batch, list | tuple) else [batch]
    features, context = {}, decoder.network.context
    for name, frontend in decoder.frontends.items():
        given = torch.as_tensor(inputs.get(name, ()) if isinstance(inputs, Mapping) else inputs).float()
        if given.shape[1:] == (window := (*frontend.shape, frontend.length)) != frontend.feature_shape:
            given = frontend.features(frontend.staged(given.cpu().numpy()).to(given.device))
        features[name] = given = given[:, None] if given.shape[1:] == frontend.feature_shape else given
        if given.shape[2:] != frontend.feature_shape or given.shape[1] < context or (labelled and not truth):
            raise MyofuseError(
                f"A batch holds {name} of shape {tuple(given.shape)}{'' if truth else ' and no targets'}. Give "
                f"(inputs, targets) of raw windows {window}, or of {context} frames of {frontend.feature_shape}."
            )
    if not labelled:
        return Batch(features, torch.zeros(0))
    shape = (len(given), given.shape[1] - context + 1)
    classifies = decoder.task == "classification"
    return Batch(
        features, truth[0].long().view(shape) if classifies else truth[0].float().view(*shape, len(decoder.outputs))
    )


def fit_on_loader(decoder: Decoder, loader: Any) -> None:
    """Fit the scaling and the closed-form part on a loader's batches, taking each as an unbroken stretch."""

    def frames() -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        for features, targets in (as_batch(decoder, each, labelled=True) for each in loader):
            latest = {name: each[:, -targets.shape[1] :].flatten(0, 1) for name, each in features.items()}
            yield latest, targets.flatten(0, 1)

    def scaled() -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        for features, targets in frames():
            inputs = {name: decoder.frontends[name](each) for name, each in features.items()}
            yield inputs, (targets - decoder.target_minimum) / decoder.target_range if regresses else targets

    for name, frontend in decoder.frontends.items():
        frontend.fit_scaling(features[name] for features, _ in frames())
    if regresses := decoder.task == "regression":
        targets = torch.cat([each for _, each in frames()])
        decoder.target_minimum.copy_(targets.nan_to_num(torch.inf).amin(0))
        decoder.target_range.copy_(targets.nan_to_num(-torch.inf).amax(0) - decoder.target_minimum)
        if not (decoder.target_range > 0).all():
            raise MyofuseError("A target is constant or masked in all the loader's batches. Leave it out.")
    decoder.start_from_data(Loader(scaled))
    decoder.network.fit(Loader(scaled))
