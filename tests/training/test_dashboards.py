import json

import pytest

from myofuse.errors import Interrupted
from myofuse.training import dashboards
from myofuse.training.job import Job
from tests.commands import GESTURE_DATA, GESTURE_RUN, SHORT_TRANSFER, finish
from tests.factories import differing, metrics_of, weights_of


def offline_records(folder):
    """The records of the latest offline run, by kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    content = sorted(folder.glob("wandb/offline-run-*/*.wandb"))[-1].read_bytes()
    records, position, pending = {}, 7, b""
    while position + 7 <= len(content):  # LevelDB's log format: 7-byte headers within 32 KiB blocks
        if (left := -position % 32768) < 7:
            position += left
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            record, pending = Record.FromString(pending), b""
            name = record.WhichOneof("record_type")
            records.setdefault(name, []).append(getattr(record, name))
    return records


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_wandb_gets_the_run_but_no_recording_and_a_transfer_names_its_parent(tmp_path):
    folder = finish(GESTURE_RUN, tmp_path / "parent", "logger=wandb", "logger.group=pilot", "fit.validation_share=0.5")
    records, metrics = offline_records(folder), metrics_of(folder)
    (run,) = records["run"]
    config, rows = values(run.config.update), [values(each.item) for each in records["history"]]
    assert (run.run_group, config["seed"], config["provenance"]) == ("pilot", 0, metrics["provenance"])
    assert [row["val_loss"] for row in rows[:-1]] == [row["val_loss"] for row in metrics["history"]]
    summary = values(item for each in records["summary"] for item in each.update)
    assert summary["test/accuracy"] == metrics["scores"]["accuracy"]
    assert {key.split(".")[0] for key in rows[-1]} >= {"per_subject", "confusion", "maps"}
    assert not any(key.startswith("signals") for key in rows[-1])
    stored = {entry.path for each in records["artifact"] for entry in each.manifest.contents}
    assert stored == {"model.ckpt", "per_subject.table.json"}
    uploads = {path.suffix for path in folder.glob("wandb/offline-run-*/files/**/*.*")}
    assert uploads <= {".png", ".json", ".txt", ".yaml"}

    adapt = [*SHORT_TRANSFER, *GESTURE_DATA, "data.subjects=[7]", f"checkpoint={folder}", "logger=wandb"]
    (child,) = offline_records(finish(adapt, tmp_path / "child"))["run"]
    assert values(child.config.update)["parent"]["dashboard_id"] == run.run_id != child.run_id


def test_a_resumed_run_keeps_its_id(tmp_path, monkeypatch):
    def interrupt(*arguments, **keywords):
        raise Interrupted("stopped", 143)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "save", interrupt)
        with pytest.raises(Interrupted):
            finish(GESTURE_RUN, tmp_path, "logger=wandb")
    first = offline_records(tmp_path)["run"][0].run_id
    finish(GESTURE_RUN, tmp_path, "logger=wandb", "resume=true")
    assert "summary" in offline_records(tmp_path)
    assert offline_records(tmp_path)["run"][0].run_id == first


def test_tensorboard_gets_curves_and_figures(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    metrics = metrics_of(finish(GESTURE_RUN, tmp_path, "logger=tensorboard"))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [each.value for each in events.Scalars("train_loss")] == [row["train_loss"] for row in metrics["history"]]
    assert "confusion" in events.Tags()["images"]


@pytest.mark.parametrize("method", ["__init__", "log_epoch", "log_results", "close"])
def test_a_failing_logger_never_ends_training(method, gesture_run, tmp_path, monkeypatch, capsys):
    def fail(*arguments):
        raise ConnectionError("the server went away")

    backend = type("Flaky", (), dict.fromkeys(["__init__", "log_epoch", "log_results", "close"], lambda *_: None))
    monkeypatch.setattr(backend, method, fail)
    monkeypatch.setitem(dashboards.BACKENDS, "wandb", backend)
    finish(GESTURE_RUN, tmp_path, "logger=wandb")
    assert capsys.readouterr().err.count("the server went away") == 1
    assert not differing(weights_of(gesture_run), weights_of(tmp_path))
