"""Callbacks for learning curves, early stopping and surviving interruptions."""

import math
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from myofuse.decoder.checkpoint import load_tensors, save_tensors
from myofuse.errors import Interrupted

# SIGUSR2 is how submitit announces a pre-emption or a time limit.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_SAVE_EVERY_S = 300


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, verifies checksums, and never unpickles objects."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tensors(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_tensors(Path(path))


class Progress(Checkpoint):
    """Records each epoch's metrics, stops early, ends on the best epoch's weights, and saves all that for a resume.

    It saves after every epoch, every few minutes within a long one, and on a stop signal. As a `Checkpoint` it runs
    after the module has logged the epoch.
    """

    def __init__(self, path: Path | None, patience: int, on_epoch: Callable[[dict[str, float]], None]) -> None:
        self._path, self._patience, self._on_epoch = path, patience, on_epoch
        self.history: list[dict[str, float]] = []
        self._best: dict[str, Tensor] = {}
        self._signal: int | None = None
        self._saved_at_s = time.monotonic()
        # Taken now, before Lightning installs its own. Only the main thread may handle signals.
        listens = path is not None and threading.current_thread() is threading.main_thread()
        self._handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS if listens}

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self._best = state_dict["history"], state_dict["best"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self._epochs_since_best() >= self._patience
        for number in self._handlers:
            signal.signal(number, self._note_signal)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.fit_loop.epoch_loop.batch_progress.current.ready < trainer.num_training_batches:
            self._save_if_due(trainer, due=time.monotonic() - self._saved_at_s > _SAVE_EVERY_S)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if "train_loss" not in metrics:
            return
        self.history.append({"epoch": len(self.history) + 1, **metrics})
        self._on_epoch(self.history[-1])
        if "val_loss" in metrics and self._epochs_since_best() == 0:
            self._best = {name: tensor.detach().cpu().clone() for name, tensor in pl_module.state_dict().items()}
        trainer.should_stop |= self._epochs_since_best() >= self._patience
        self._save_if_due(trainer, due=True)

    def restore_signals(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def restore_best(self, module: LightningModule) -> None:
        if self._best:
            module.load_state_dict(self._best)

    def _epochs_since_best(self) -> int:
        # Accuracy goes first: the loss of a classifier rises with over-confidence while it is still improving.
        scores = [
            (row.get("val_accuracy", 0.0), -row["val_loss"], index)
            for index, row in enumerate(self.history)
            if math.isfinite(row.get("val_loss", math.nan))
        ]
        return len(self.history) - 1 - max(scores)[2] if scores else 0

    def _note_signal(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        if self._signal != getattr(signal, "SIGUSR2", -1):  # SLURM sends SIGTERM too; the requeue must win
            self._signal = number

    def _save_if_due(self, trainer: Trainer, due: bool) -> None:
        # Saving is collective, so every process must come to the same decision.
        if self._path is None or not trainer.strategy.reduce_boolean_decision(due or bool(self._signal), all=False):
            return
        stopping = trainer.strategy.reduce_boolean_decision(bool(self._signal), all=False)
        trainer.save_checkpoint(self._path, weights_only=False)
        self._saved_at_s = time.monotonic()
        if stopping:
            number, self._signal = self._signal or signal.SIGTERM, None
            launchers = self._handlers.get(number)
            if callable(launchers) and launchers is not signal.default_int_handler:
                launchers(number, None)  # submitit requeues the job and exits, or chooses to carry on
            else:
                raise Interrupted(
                    f"Stopped by {signal.Signals(number).name} after saving. To carry on, repeat the command with "
                    f"run_dir={self._path.parent} resume=true",
                    status=128 + number,
                )
