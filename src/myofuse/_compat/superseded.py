"""Released names that nothing here uses any more, in terms of what replaced them. `names.py` leads to them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers.logger import DummyLogger
from pydantic import Field

from myofuse.config.plain import Config
from myofuse.config.recipe import FitSettings, InputSettings, ModelSettings, Recipe
from myofuse.config.run import DataSettings
from myofuse.core.checks import Positive, checked
from myofuse.core.recording import Recording
from myofuse.core.tasks import TASKS, Task
from myofuse.data.frame_table import FrameTable
from myofuse.data.moved_probe import with_moved_probes
from myofuse.inference.decoder import Decoder
from myofuse.runs.dashboards import close_logger, send_results, tensorboard_logger, wandb_logger
from myofuse.runs.recorded_run import RecordedRun
from myofuse.training.callbacks import StopAtBestEpoch
from myofuse.training.gradient_descent import train_network
from myofuse.training.placement import Placement

__all__ = ["with_moved_probes"]

History = list[dict[str, float]]


def descend(
    train: FrameTable, *arguments: Any, on_epoch: Callable[..., object] = lambda row: None, **keywords: Any
) -> History:
    def report(*_: object) -> None:
        for row in train.decoder.history[len(told) :]:
            told.append(row)
            on_epoch(row)

    told: History = []
    train.decoder.history, teller = [], LambdaCallback(on_train_epoch_start=report, on_fit_end=report)
    keywords["callbacks"] = [*keywords.get("callbacks", ()), teller]
    train_network(train, *arguments, **keywords)
    return told


class Job(RecordedRun):
    def descend(self, train: FrameTable, val: Any, fit: Any, trainer: Any, callbacks: Any = ()) -> History:
        return descend(train, val, fit, trainer, seed=self.settings.seed, callbacks=callbacks, **self.watchers)


class Progress(StopAtBestEpoch):
    def __init__(self, path: Path | None, patience: int, on_epoch: Callable[[dict[str, float]], None]) -> None:
        super().__init__(patience)
        self._path, self._on_epoch, self.history = path, on_epoch, History()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.history = list(pl_module.decoder.history)
        self._on_epoch(self.history[-1])
        if self._path:
            trainer.save_checkpoint(self._path)

    def restore_best(self, module: LightningModule) -> None:
        module.load_state_dict(self.best_weights, strict=False)

    def restore_signals(self) -> None:
        """It leaves signals to Lightning."""


class Backend:
    """A dashboard from before they were Lightning's loggers: `log_epoch`, `log_results` and `close`."""


class _LoggerBackend(Backend):
    make: ClassVar[Callable[..., Any]]

    def __init__(self, folder: Any, run_id: str, config: Config) -> None:
        self._logger = logger = type(self).make(folder, run_id, config)
        self.log_results, self.close = partial(send_results, logger, folder), partial(close_logger, logger)

    def log_epoch(self, row: Mapping[str, float]) -> None:
        self._logger.log_metrics(row, int(row["epoch"]))


class WandbBackend(_LoggerBackend):
    make = wandb_logger


class TensorBoardBackend(_LoggerBackend):
    make = tensorboard_logger


class BackendLogger(DummyLogger):
    """A user's own entry in `BACKENDS`, as a Lightning logger."""

    def __init__(self, backend: Any) -> None:
        super().__init__()
        self._row: dict[str, float] = {}
        self._backend, self.log_results, self.close = backend, backend.log_results, backend.close

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._row |= {name: value for name, value in metrics.items() if not name.endswith("_step")}
        if "train_loss" in metrics:
            self._backend.log_epoch(self._row | {"epoch": metrics["epoch"] + 1})


def is_classical(decoder: Decoder) -> bool:
    return decoder.classical


def output_names(task: Task, recordings: Sequence[Recording]) -> list[str]:
    return TASKS[task].outputs_of(recordings)


ranges_of = Decoder.ranges_in


def batching(fit: FitSettings, decoder: Decoder) -> dict[str, Any]:
    return {"fit": fit}


def is_main_process(trainer: Config) -> bool:
    return Placement.of(trainer).is_main


def data_root(data: Config) -> Path | None:
    return DataSettings(data["name"], data["root"]).folder


def choose_modalities(data: Config, usable: Iterable[str], example: Recording) -> list[str]:
    model = ModelSettings("regression", 0, dict.fromkeys(usable, InputSettings()), {})
    return Recipe("", model, modalities=data["modalities"]).modalities_of(example)


def require_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        checked(Positive | None, value, name)


def check_count(option: str, value: int, least: int = 1) -> None:
    checked(Annotated[int, Field(ge=least), f"a whole number from {least} up"], value, f"data.options.{option}")


def check_amount(option: str, value: float, least: float = 0) -> None:
    checked(Annotated[float, Field(ge=least), f"a number from {least} up"], value, f"data.options.{option}")
