"""Fitting a decoder: scaling, the closed-form part, then gradient descent."""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from myofuse.data.frame_table import FrameTable
from myofuse.data.targets import target_limits
from myofuse.decoder import Decoder
from myofuse.errors import MyofuseError, name_choices
from myofuse.models.base import Inputs
from myofuse.registry import Spec

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer

History = list[dict[str, float]]
# Known without importing Lightning, which a closed-form fit does not need.
_USUAL_TRAINER_KEYS = {"accelerator", "devices", "max_epochs", "precision", "enable_progress_bar"}


@dataclass(frozen=True)
class FitSettings:
    """The `fit` block of the config, where each field is explained."""

    validation_share: float = 0.2
    validate_on_first: bool = False
    patience: int = 8
    batch_size: int = 64
    sequence_s: float = 0.0
    epoch_share: float = 1.0
    steps_per_epoch: int | None = None
    learning_rate: float = 3e-3
    weight_decay: float = 0.01
    label_smoothing: float = 0.0
    augment: Mapping[str, Sequence[Spec]] = field(default_factory=dict)
    scale_each_subject: bool = False
    moved_probe: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("patience", "batch_size", "epoch_share", "learning_rate"):
            if not getattr(self, name) > 0:
                raise MyofuseError(f"fit.{name}={getattr(self, name)} is out of range. Use a positive number.")
        for name in ("validation_share", "label_smoothing"):
            if not 0 <= getattr(self, name) < 1:
                raise MyofuseError(f"fit.{name}={getattr(self, name)} is out of range. Use a share from 0 up to 1.")

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "FitSettings":
        known = cls.__dataclass_fields__
        for key in settings.keys() - known.keys():
            raise MyofuseError(f"There is no config key 'fit.{key}'. {name_choices(key, known)}")
        return cls(**settings)


def is_classical(decoder: Decoder) -> bool:
    return next(decoder.parameters(), None) is None


def is_main_process(trainer: Mapping[str, Any]) -> bool:
    """Whether this process writes the run folder: any but a distributed run's helpers. Known before they connect."""
    alone = trainer.get("devices") == 1 and trainer.get("num_nodes", 1) == 1
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    return alone or all(os.environ.get(name, "0") == "0" for name in ranks)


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


def descend(
    train: FrameTable,
    val: FrameTable | None,
    fit: FitSettings,
    trainer_settings: Mapping[str, Any],
    *,
    seed: int = 0,
    callbacks: Sequence["Callback"] = (),
    checkpoint: Path | None = None,
    resume: bool = False,
    on_epoch: Callable[[dict[str, float]], None] = lambda row: None,
) -> History:
    """Train the tables' decoder with Lightning, and leave it on the CPU with its best epoch's weights."""
    from myofuse.data.datamodule import FrameDataModule
    from myofuse.training.callbacks import Progress
    from myofuse.training.modules import ClassificationModule, RegressionModule

    decoder = train.decoder
    optimiser = {"learning_rate": fit.learning_rate, "weight_decay": fit.weight_decay}
    module = (
        ClassificationModule(decoder, label_smoothing=fit.label_smoothing, **optimiser)
        if decoder.task == "classification"
        else RegressionModule(decoder, **optimiser)
    )
    data = FrameDataModule(
        train,
        val,
        batch_size=fit.batch_size,
        sequence=max(1, round(fit.sequence_s / decoder.step_s)),
        epoch_share=fit.epoch_share,
        steps_per_epoch=fit.steps_per_epoch,
        augment=fit.augment,
        scale_each_subject=fit.scale_each_subject,
        seed=seed,
    )
    progress = Progress(checkpoint, fit.patience, on_epoch)
    with warnings.catch_warnings():
        # Advice on DataLoader workers, unused GPUs and the like, none of which applies to these batches.
        warnings.filterwarnings("ignore", module=r"lightning\.|torchmetrics\.")
        trainer = _make_trainer(trainer_settings, [*callbacks, progress], validates=val is not None)
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resume else None)
        finally:
            progress.restore_signals()
    progress.restore_best(module)
    decoder.cpu().eval()
    if not all(parameter.isfinite().all() for parameter in decoder.parameters()):
        raise MyofuseError("The weights became NaN: training diverged. Lower fit.learning_rate.")
    return progress.history


def check_trainer_keys(settings: Mapping[str, Any]) -> None:
    if unusual := settings.keys() - _USUAL_TRAINER_KEYS:
        from lightning.pytorch import Trainer

        known = inspect.signature(Trainer.__init__).parameters.keys() - {"self", "logger", "callbacks", "plugins"}
        for key in unusual - known:
            raise MyofuseError(f"There is no config key 'trainer.{key}'. {name_choices(key, sorted(known))}")


def _make_trainer(settings: Mapping[str, Any], callbacks: list["Callback"], validates: bool) -> "Trainer":
    from lightning.pytorch import Trainer
    from lightning.pytorch.plugins.environments import SLURMEnvironment
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from myofuse.training.callbacks import SafeCheckpointIO
    from myofuse.training.progress_bar import ProgressBar

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    options = {"num_sanity_val_steps": 0, "enable_model_summary": False, **settings}
    if options.get("precision") == "fastest":
        options["precision"] = _fastest_precision(options.get("accelerator", "auto"))
    if not validates:
        options["limit_val_batches"] = 0
    if options.pop("enable_progress_bar", True):
        callbacks = [ProgressBar(sys.stderr), *callbacks]
    plugins: list[Any] = [SafeCheckpointIO()]
    if SLURMEnvironment.detect():
        plugins.append(SLURMEnvironment(auto_requeue=False))  # requeueing is the launcher's job
    try:
        trainer = Trainer(**options, logger=False, callbacks=callbacks, plugins=plugins, enable_progress_bar=False)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise MyofuseError(
            f"The trainer settings cannot be used: {error} Check `trainer`, or use trainer=cpu."
        ) from error
    return trainer


def _fastest_precision(accelerator: str) -> str:
    if accelerator != "cpu" and torch.cuda.is_available():
        return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
    # Without hardware for it, bfloat16 is emulated and far slower than float32.
    return "bf16-mixed" if torch.cpu._is_avx512_bf16_supported() else "32-true"
