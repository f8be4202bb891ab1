"""One progress bar for the whole of training."""

from typing import Any, TextIO

from lightning.pytorch import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn, TimeRemainingColumn


class ProgressBar(Callback):
    """A live bar on a terminal, and a line an epoch in a log file."""

    def __init__(self, output: TextIO) -> None:
        self._console = Console(file=output, highlight=False)
        columns = [TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), TimeRemainingColumn()]
        self._bar = Progress(*columns, console=self._console, refresh_per_second=4, redirect_stdout=False)
        self._task: TaskID | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and self._console.is_terminal:
            self._task = self._bar.add_task("training", total=trainer.estimated_stepping_batches)
            self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._task is not None:
            self._bar.update(self._task, completed=trainer.global_step)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show(trainer)
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _show(self, trainer: Trainer) -> None:
        """The scores of the epoch just ended, which are complete only once the next one starts."""
        shown = sorted(name for name in trainer.callback_metrics if not name.endswith(("_step", "learning_rate")))
        scores = "  ".join(f"{name} {trainer.callback_metrics[name]:.4f}" for name in shown)
        line = f"epoch {trainer.current_epoch}/{trainer.max_epochs}  {scores}"
        if self._task is not None:
            self._bar.update(self._task, description=line)
        elif scores and trainer.is_global_zero:
            self._console.print(line, soft_wrap=True)

    def _close(self) -> None:
        if self._task is not None:
            self._bar.stop()
