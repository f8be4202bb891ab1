"""Adapting a decoder to a new person."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from myofuse.data.cache import FeatureCache
from myofuse.data.closed_form import fit_baselines, fit_input_scaling
from myofuse.data.frame_table import FrameTable
from myofuse.data.loading import listed
from myofuse.data.splits import Partition
from myofuse.data.training_data import TrainingData, inherit
from myofuse.decoder import Decoder
from myofuse.errors import MyofuseError
from myofuse.recording import Recording
from myofuse.settings.config import Changes, packaged
from myofuse.settings.recipe import FitSettings, TrainerArguments
from myofuse.settings.run import TransferSettings
from myofuse.training.fitting import warn_of_no_steps
from myofuse.training.freezing import Freeze
from myofuse.training.gradient_descent import train_network
from myofuse.training.trainers import as_callbacks, with_defaults

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer
    from lightning.pytorch.loggers import Logger

UNLABELLED_STRATEGIES = ("normalisation", "none")


def adapt(
    decoder: Decoder,
    calibration: Iterable[Recording],
    strategy: str | TransferSettings = "auto",
    *,
    fit: Changes | None = None,
    trainer: "Trainer | TrainerArguments | None" = None,
    callbacks: Sequence["Callback"] = (),
    logger: "Logger | Sequence[Logger] | None" = None,
    seed: int = 0,
    cache: FeatureCache | None = None,
    checkpoint: Path | str | None = None,
    resume: bool = False,
) -> Decoder:
    """A new decoder, adapted to a person. Its scaling is fitted anew, and part of its network is trained further.

    Args:
        decoder: The one to start from. It is left as it is.
        calibration: The person's recordings, all of which are used. Other gestures than the decoder's get a new head.
        strategy: What may change: "upsampling", "freeze_downsampling", "head", "all", or "normalisation", which needs
            no labels. "auto" is "upsampling" for a cascade, and otherwise "all". `TransferSettings` say more.
        fit: Changes to the decoder's own `FitSettings`, such as `{"learning_rate": 0.001}`.
        trainer, callbacks, logger, seed, cache, checkpoint, resume: As for `myofuse.fit`. The default is 20 epochs.

    Example:
        >>> calibration = myofuse.load_dataset("simulated_hand", subjects=[101], cycles=1)[:4]
        >>> adapted = myofuse.adapt(myofuse.Decoder.load("simulated_hand"), calibration, trainer={"max_epochs": 1})
        >>> adapted.provenance["transfer"]["strategy"]
        'upsampling'
    """
    decoder.require_fitted("be adapted")
    options = settled(strategy, decoder)
    trainer = with_defaults(trainer, packaged("trainer/cpu") | packaged("transfer")["trainer"])
    settings, name, trainable = transfer_fit(decoder, options, fit or {}), options.strategy, 0
    if name in UNLABELLED_STRATEGIES:
        with torch.random.fork_rng(devices=[]):
            adapted = inherit(decoder, None)
        if name == "normalisation":
            _normalise(FrameTable(adapted, listed(calibration), cache or FeatureCache(), labelled=False))
    else:
        whole, partition = name in ("all", "scratch"), Partition(listed(calibration), [], [])
        data = TrainingData(partition, decoder, seed, cache, refit=whole, fresh=name == "scratch")
        adapted = data.decoder
        freeze = Freeze(
            "all" if whole else name,
            also_train=adapted.network.parts.head if adapted.outputs != decoder.outputs else (),
        )
        trainable = freeze.trainable_count(adapted)
        if whole and not descends(decoder):
            warn_of_no_steps(trainer, callbacks)
        else:
            watchers: Any = {
                "callbacks": [freeze, *as_callbacks(callbacks)],
                "logger": logger,
                "checkpoint": checkpoint,
            }
            train_network(data.train, None, settings, trainer, seed=seed, resume=resume, **watchers)
    adapted.provenance["transfer"] = {"strategy": name, "trainable_parameters": trainable}
    return adapted.eval()


def settled(strategy: str | TransferSettings, parent: Decoder) -> TransferSettings:
    """The settings, with a strategy that suits this network."""
    options = strategy if isinstance(strategy, TransferSettings) else TransferSettings.of({"strategy": strategy})
    if (name := options.strategy) == "auto":
        staged = any("upsampling" in path.split(".") for path, _ in parent.named_parameters())
        return TransferSettings.of(
            vars(options) | {"strategy": "upsampling" if staged else parent.network.default_strategy}
        )
    if name in ("upsampling", "head", "freeze_downsampling") and not Freeze(name).trainable_count(parent):
        raise MyofuseError(
            f"transfer.strategy={name} finds nothing to train in a '{parent.spec['network']['name']}' network. "
            "Use all, or leave the strategy out."
        )
    return options


def transfer_fit(parent: Decoder, options: TransferSettings, changes: Changes) -> FitSettings:
    """The parent's own recipe, for a fixed number of steps, at the strategy's multiple of its learning rate."""
    own = parent.fit_settings
    rate = own.learning_rate * options.learning_rate_factor.get(options.strategy, 1.0)
    adjusted = replace(own, steps_per_epoch=options.steps_per_epoch, scale_each_subject=False, learning_rate=rate)
    return FitSettings.of({**vars(adjusted), **changes})


def descends(decoder: Decoder) -> bool:
    """Whether gradient steps followed the closed-form fit when the checkpoint was trained."""
    return decoder.provenance.get("descends", not decoder.classical)


def _normalise(calibration: FrameTable) -> None:
    """Fit the input scaling and the running statistics anew."""
    fit_input_scaling(calibration)
    if calibration.decoder.task == "regression":  # or following would undo the same gains a second time
        fit_baselines(calibration)
    network = calibration.decoder.network.eval()
    layers = [module for module in network.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    if not layers:
        return
    for layer in layers:
        layer.reset_running_stats()
        layer.momentum, layer.training = None, True
    # Batches mix the movements; statistics of one movement at a time would understate the variance.
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(calibration.valid))
    for rows in np.array_split(shuffled, max(1, len(shuffled) // 64)):
        with torch.no_grad():
            network.encode({name: each[None] for name, each in calibration.scaled(rows).items()})
