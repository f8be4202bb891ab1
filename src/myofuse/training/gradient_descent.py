"""Gradient steps on a decoder's network, under the recipe's Trainer or the user's own."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from myofuse.config.recipe import FitSettings, TrainerArguments
from myofuse.core.errors import MyofuseError, require_kind
from myofuse.data.frame_table import FrameTable
from myofuse.training.callbacks import ResumeCheckpoint, StopAtBestEpoch
from myofuse.training.datamodule import FrameDataModule
from myofuse.training.modules import MODULES, ModuleFactory
from myofuse.training.trainers import as_callbacks, as_loggers, make_trainer


def train_network(
    train: FrameTable,
    val: FrameTable | None,
    fit: FitSettings,
    trainer: Trainer | TrainerArguments,
    *,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    logger: Logger | Sequence[Logger] | None = None,
    checkpoint: Path | str | None = None,
    resume: bool = False,
    module: ModuleFactory | None = None,
) -> None:
    """Train the tables' decoder, and leave it on the CPU.

    A Trainer made from settings stops early, ends on the best epoch's weights, and saves to `checkpoint`. A user's own
    gets nothing but the callbacks and loggers given, and only for this fit.
    """
    if resume and not (checkpoint and Path(checkpoint).is_file()):
        raise MyofuseError(f"{checkpoint}: there is no such checkpoint to resume from. Leave out `resume`.")
    decoder, data = train.decoder, FrameDataModule(train, val, fit, seed=seed)
    with torch.random.fork_rng(devices=[]), ExitStack() as cleanup:
        # A module reads its settings from the decoder, whose own come back after a transfer has had others.
        cleanup.callback(decoder.note, fit=decoder.record.fit)
        decoder.note(fit=fit)
        torch.default_generator.manual_seed(seed)  # for the objective's own weights
        trained = (module or MODULES[decoder.task])(decoder)
        require_kind(trained, LightningModule, "module", "what makes a LightningModule of a decoder")
        if isinstance(trainer, Trainer):
            cleanup.enter_context(_lent(trainer, as_callbacks(callbacks), as_loggers(logger)))
        else:
            cleanup.enter_context(_quiet())
            own: list[Callback] = [StopAtBestEpoch(fit.patience)] if val else []
            if checkpoint:
                own.append(saver := ResumeCheckpoint(Path(checkpoint)))
                cleanup.callback(saver.restore_signals)
            defaults: dict[str, object] = {"log_every_n_steps": min(10, 1 + len(data.train_dataloader()) // 5)}
            defaults |= {"default_root_dir": Path(checkpoint).parent} if checkpoint else {}
            settings = {**defaults, **trainer, **({} if val else {"limit_val_batches": 0})}
            trainer = make_trainer(settings, [*as_callbacks(callbacks), *own], as_loggers(logger))
        try:
            trainer.fit(trained, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True)
        except (MisconfigurationException, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
                raise
            raise MyofuseError(f"The trainer cannot run: {error} Check its callbacks and loggers.") from error
    decoder.cpu().eval()
    if not all(parameter.isfinite().all() for parameter in decoder.parameters()):
        raise MyofuseError("The weights became NaN: training diverged. Lower fit.learning_rate.")


@contextmanager
def _lent(trainer: Trainer, callbacks: Sequence[Callback], loggers: list[Logger]) -> Iterator[None]:
    if trainer.global_step:
        raise MyofuseError("This Trainer has trained before, and would count those epochs as done. Make a new one.")
    own = {name: getattr(trainer, name) for name in ("callbacks", "loggers")}
    trainer.callbacks, trainer.loggers = [*callbacks, *own["callbacks"]], [*own["loggers"], *loggers]  # type: ignore[attr-defined]
    try:
        yield
    finally:
        trainer.callbacks, trainer.loggers = own.values()  # type: ignore[attr-defined]


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banner, and its advice on workers and the like, which does not apply to these batches."""
    with warnings.catch_warnings(), ExitStack() as levels:
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty|.*LeafSpec")
        warnings.filterwarnings("ignore", module=r"torchmetrics\.")  # on the r of an output that is still flat
        for each in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            levels.callback(each.setLevel, each.level)
            each.setLevel(logging.WARNING)
        yield
