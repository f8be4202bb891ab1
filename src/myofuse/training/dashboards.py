"""Weights & Biases and TensorBoard. They get settings, scores, figures and the model, but never a recording."""

import logging
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from myofuse.errors import MyofuseError, name_choices
from myofuse.files import write_text
from myofuse.training.run_folder import RunFolder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Backend(Protocol):
    def log_epoch(self, row: Mapping[str, float]) -> None: ...

    def log_results(
        self, scores: Mapping[str, float], subjects: "pd.DataFrame", figures: Mapping[str, "Figure"]
    ) -> None: ...

    def close(self, failed: bool) -> None: ...


class WandbBackend:
    """Offline unless `logger.online` is set."""

    def __init__(self, folder: RunFolder, run_id: str, config: dict[str, Any]) -> None:
        options = config["logger"]
        if not options["online"]:
            os.environ["WANDB_ERROR_REPORTING"] = "false"
        import wandb

        self._wandb, self._folder = wandb, folder
        self._run = wandb.init(
            id=run_id,
            name=folder.path.name,
            project=options["project"],
            entity=options["entity"],
            group=options["group"],
            job_type="transfer" if "parent" in config else "train",
            config=config,
            dir=folder.path,
            mode="online" if options["online"] else "offline",
            resume="allow" if options["online"] else None,
            reinit="create_new",
            # Console output and machine details can name people's files; they stay here.
            settings=wandb.Settings(silent=True, console="off", disable_git=True, x_disable_meta=True),
        )
        self._run.define_metric("*", step_metric="epoch")

    def log_epoch(self, row: Mapping[str, float]) -> None:
        self._run.log(dict(row))

    def log_results(
        self, scores: Mapping[str, float], subjects: "pd.DataFrame", figures: Mapping[str, "Figure"]
    ) -> None:
        from myofuse.evaluation.page import pixels_of

        self._run.summary.update(dict(scores))
        images = {name: self._wandb.Image(pixels_of(figure)) for name, figure in figures.items()}
        self._run.log({"per_subject": self._wandb.Table(dataframe=subjects), **images})
        artifact = self._wandb.Artifact(f"model-{self._run.id}", type="model")
        artifact.add_file(str(self._folder.model), skip_cache=True, policy="immutable")
        self._run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        self._run.finish(exit_code=int(failed))


class TensorBoardBackend:
    def __init__(self, folder: RunFolder, run_id: str, config: dict[str, Any]) -> None:
        import yaml
        from torch.utils.tensorboard import SummaryWriter

        self._writer = SummaryWriter(str(folder.path / "tensorboard"), flush_secs=5)
        self._write_text("config", yaml.safe_dump(config, sort_keys=False))

    def log_epoch(self, row: Mapping[str, float]) -> None:
        for name in row.keys() - {"epoch"}:
            self._writer.add_scalar(name, row[name], row["epoch"])

    def log_results(
        self, scores: Mapping[str, float], subjects: "pd.DataFrame", figures: Mapping[str, "Figure"]
    ) -> None:
        for name, value in scores.items():
            self._writer.add_scalar(name, value)
        for name, figure in figures.items():
            self._writer.add_figure(name, figure, close=False)
        self._write_text("per_subject", subjects.to_string(index=False))

    def close(self, failed: bool) -> None:
        self._writer.close()

    def _write_text(self, tag: str, text: str) -> None:
        # Indented, so that Markdown shows it verbatim.
        self._writer.add_text(tag, "".join(f"    {line}\n" for line in text.splitlines()))


BACKENDS: dict[str, Callable[[RunFolder, str, dict[str, Any]], Backend] | None] = {
    "wandb": WandbBackend,
    "tensorboard": TensorBoardBackend,
    "none": None,
}


class Dashboard:
    """A backend behind a guard: its first failure gives one warning, and training goes on without it."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._backend: Backend | None = None
        self.run_id: str | None = None

    def open(self, config: dict[str, Any]) -> None:
        if (name := config["logger"]["name"]) not in BACKENDS:
            raise MyofuseError(f"There is no logger '{name}'. {name_choices(name, BACKENDS)}")
        if backend := BACKENDS[name]:
            with self._guard():
                if not self._folder.dashboard_id.is_file():
                    write_text(self._folder.dashboard_id, uuid.uuid4().hex[:12])
                self.run_id = self._folder.dashboard_id.read_text().strip()
                self._backend = backend(self._folder, self.run_id, config)

    def log_epoch(self, row: Mapping[str, float]) -> None:
        if self._backend:
            with self._guard():
                self._backend.log_epoch(row)

    def log_results(self, metrics: Mapping[str, Any]) -> None:
        if self._backend:
            with self._guard():
                import pandas as pd

                from myofuse.evaluation.figures import run_figures

                scores = metrics["scores"]
                figures = run_figures(self._folder.path)
                headline = {f"{metrics['scored_on']}/{name}": value for name, value in _numbers(scores).items()}
                rows = [{"subject": name, **_numbers(own)} for name, own in scores["per_subject"].items()]
                self._backend.log_results(headline, pd.DataFrame(rows), figures)

    def close(self, failed: bool) -> None:
        if self._backend:
            with self._guard():
                self._backend.close(failed)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning(
                "The dashboard logger failed (%s: %s); the run goes on without it.", type(error).__name__, error
            )
            self._backend = None


def _numbers(scores: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in scores.items() if isinstance(value, int | float)}
