from pathlib import Path

import pandas as pd
import pytest
from lightning.pytorch.loggers import CSVLogger

from myofuse.core.errors import Interrupted
from myofuse.runs import dashboards
from myofuse.runs.recorded_run import RecordedRun
from tests.commands import GESTURE_DATA, GESTURE_RUN, SHORT_TRANSFER, finish, refusal
from tests.factories import differing, metrics_of, weights_of
from tests.runs.offline_wandb import offline_records, values


def test_wandb_gets_the_run_but_no_recording_and_a_transfer_names_its_parent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = finish(GESTURE_RUN, Path("parent"), "logger=wandb", "logger.group=pilot", "fit.validation_share=0.5")
    records, metrics = offline_records(folder), metrics_of(folder)
    (run,) = records["run"]
    config, rows = values(run.config.update), [values(each.item) for each in records["history"]]
    assert (run.run_group, config["seed"], config["provenance"]) == ("pilot", 0, metrics["provenance"])
    for name in ("val_loss", "train_accuracy"):
        assert [row[name] for row in rows if name in row] == [row[name] for row in metrics["history"]]
    by_step = [row for row in rows if "train_loss_step" in row]
    assert [row["trainer/global_step"] for row in by_step] == list(range(6))
    assert max(row["learning_rate"] for row in by_step) == pytest.approx(0.004)
    summary = values(item for each in records["summary"] for item in each.update)
    assert summary["test/accuracy"] == metrics["scores"]["accuracy"]
    assert {key.split(".")[0] for key in rows[-1]} >= {"per_subject", "confusion", "maps"}
    assert not any(key.startswith("signals") for key in rows[-1])
    stored = {entry.path for each in records["artifact"] for entry in each.manifest.contents}
    assert stored == {"model.ckpt", "per_subject.table.json"}
    paths = [Path(entry.local_path) for each in records["artifact"] for entry in each.manifest.contents]
    assert all(path.is_file() and path.is_relative_to(tmp_path / "parent") for path in paths)
    assert (run.host, records.keys() & {"stats", "environment", "output_raw"}) == ("myofuse", set())
    assert not list(folder.glob("wandb/offline-run-*/files/*.*"))  # such as the list of packages
    uploads = {path.suffix for path in folder.glob("wandb/offline-run-*/files/**/*.*")}
    assert uploads <= {".png", ".json", ".txt", ".yaml"}

    adapt = [*SHORT_TRANSFER, *GESTURE_DATA, "data.subjects=[7]", f"checkpoint={folder}", "logger=wandb"]
    (child,) = offline_records(finish(adapt, tmp_path / "child"))["run"]
    assert values(child.config.update)["parent"]["dashboard_id"] == run.run_id != child.run_id


def test_a_resumed_run_keeps_its_id(tmp_path, monkeypatch):
    def interrupt(*arguments, **keywords):
        raise Interrupted("stopped", 143)

    with monkeypatch.context() as patch:
        patch.setattr(RecordedRun, "save", interrupt)
        with pytest.raises(Interrupted):
            finish(GESTURE_RUN, tmp_path, "logger=wandb")
    first = offline_records(tmp_path)["run"][0].run_id
    finish(GESTURE_RUN, tmp_path, "logger=wandb", "resume=true")
    assert "summary" in offline_records(tmp_path)
    assert offline_records(tmp_path)["run"][0].run_id == first
    assert offline_records(tmp_path)["run"][0].resume


def test_tensorboard_gets_curves_and_figures(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    metrics = metrics_of(finish(GESTURE_RUN, tmp_path, "logger=tensorboard"))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [each.value for each in events.Scalars("train_loss")] == [row["train_loss"] for row in metrics["history"]]
    assert "confusion" in events.Tags()["images"]


def test_a_users_own_callbacks_and_logger_come_from_the_config(gesture_run, tmp_path):
    stock = "{_target_:lightning.pytorch.callbacks."
    callbacks = f"trainer.callbacks=[{stock}LearningRateMonitor}},{stock}ModelCheckpoint,dirpath:'{tmp_path}/kept'}}]"
    logger = f"trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'{tmp_path}',name:own}}"
    folder = finish(GESTURE_RUN, tmp_path / "run", "logger=csv", callbacks, logger)
    for curves in (pd.read_csv(each / "version_0/metrics.csv") for each in (folder / "csv", tmp_path / "own")):
        assert curves["lr-AdamW"].max() == pytest.approx(0.004)
        assert curves["test/accuracy"].iloc[-1] == pytest.approx(metrics_of(folder)["scores"]["accuracy"])
    assert len(list(tmp_path.glob("kept/*.ckpt"))) == 1
    assert not differing(weights_of(gesture_run), weights_of(folder))


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        ("trainer.callbacks=[{_target_:nowhere.Callback}]", "PYTHONPATH"),
        ("trainer.callbacks=[EarlyStopping]", "_target_"),
        ("trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger}", "save_dir"),
    ],
)
def test_one_that_cannot_be_built_is_named(mistake, expected, tmp_path, capsys):
    assert expected in refusal(capsys, *GESTURE_RUN, mistake, f"run_dir={tmp_path / 'run'}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["__init__", "log_hyperparams", "log_metrics", "save", "finalize"])
def test_a_failing_logger_never_ends_training(method, gesture_run, tmp_path, monkeypatch, capsys):
    def fail(*arguments, **keywords):
        raise ConnectionError("the server went away")

    flaky = type("Flaky", (CSVLogger,), {method: fail})
    monkeypatch.setitem(dashboards.BACKENDS, "wandb", lambda folder, *_: flaky(folder.path))
    finish(GESTURE_RUN, tmp_path, "logger=wandb")
    assert capsys.readouterr().err.count("the server went away") == 1
    assert not differing(weights_of(gesture_run), weights_of(tmp_path))
