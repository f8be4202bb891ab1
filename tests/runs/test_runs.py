import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from myofuse import Decoder, evaluate, fit, load_dataset
from myofuse.data.splits import split_recordings
from myofuse.runs import from_settings
from tests.commands import GESTURE_RUN, finish, refusal
from tests.factories import differing, metrics_of, weights_of


def test_a_gesture_run_learns_and_leaves_the_documented_folder(tmp_path, capsys):
    folder = finish(GESTURE_RUN, tmp_path / "run", "report=true", "trainer.max_epochs=12", "fit.batch_size=16")
    names = {path.name for path in folder.iterdir()}
    assert names >= {"config.yaml", "metrics.json", "model.ckpt", "predictions.csv", "report.html"}
    table, metrics = pd.read_csv(folder / "predictions.csv"), metrics_of(folder)
    assert list(table.columns[:5]) == ["subject", "recording", "time", "label", "predicted"]
    accuracy = (table["label"] == table["predicted"]).mean()
    assert metrics["scores"]["accuracy"] == pytest.approx(accuracy)
    assert accuracy > 3 / len(metrics["outputs"])
    assert set(table["recording"]) == set(metrics["split"]["test"])
    assert metrics["provenance"].keys() >= {"versions", "git", "seed", "data_hashes"}
    printed = capsys.readouterr().out
    assert all(each in printed for each in ("simulated", f"{100 * accuracy:.2f}", str(folder / "report.html")))


def test_a_motion_run_scores_in_the_targets_units(hand_run):
    table, metrics = pd.read_csv(hand_run / "predictions.csv"), metrics_of(hand_run)
    assert list(Decoder.load(hand_run).frontends) == ["emg", "bmode"]
    for name, scores in metrics["scores"]["targets"].items():
        assert table[name].max() > 20  # degrees
        rmse = ((table[name] - table[f"{name}_predicted"]) ** 2).mean() ** 0.5
        assert scores["nrmse"] == pytest.approx(rmse / metrics["target_ranges"][name], rel=1e-5)


def test_the_seed_decides_the_weights_and_the_test_set_does_not(gesture_run, tmp_path, monkeypatch):
    assert differing(weights_of(gesture_run), weights_of(finish(GESTURE_RUN, tmp_path / "other", "seed=1")))

    def louder(recording):
        emg = recording.streams["emg"]
        return replace(recording, streams={"emg": replace(emg, samples=9 * emg.samples[::-1])})

    load = from_settings.load_recordings
    monkeypatch.setattr(
        from_settings,
        "load_recordings",
        lambda *a: [louder(each) if each.split == "test" else each for each in load(*a)],
    )
    changed = finish(GESTURE_RUN, tmp_path / "changed")
    assert metrics_of(changed)["scores"] != metrics_of(gesture_run)["scores"]
    assert not differing(weights_of(gesture_run), weights_of(changed))


def test_training_stops_early_and_ends_on_the_best_epoch(tmp_path):
    patient = ["trainer.max_epochs=60", "fit.patience=2", "fit.validation_share=0.5", "fit.learning_rate=0.03"]
    metrics = metrics_of(finish(GESTURE_RUN, tmp_path, *patient))
    accuracies = [row["val_accuracy"] for row in metrics["history"]]
    assert len(accuracies) < 60
    assert accuracies[-3] == max(accuracies) == pytest.approx(metrics["validation"]["accuracy"], abs=1e-6)


def test_a_finished_run_is_never_overwritten_unasked(gesture_run, tmp_path, capsys):
    folder = shutil.copytree(gesture_run, tmp_path / "run")
    command, before = [*GESTURE_RUN, f"run_dir={folder}"], (folder / "model.ckpt").read_bytes()
    assert "overwrite=true" in refusal(capsys, *command, "seed=1")
    assert "seed was 0" in refusal(capsys, *command, "seed=1", "resume=true")
    assert "kernel" in refusal(capsys, *command, "overwrite=true", "model.network.kernal=3")
    assert "nobody" in refusal(capsys, *command, "overwrite=true", "data.options.nobody=1")
    finish(GESTURE_RUN, folder, "resume=true")
    assert (folder / "model.ckpt").read_bytes() == before
    finish(GESTURE_RUN, folder, "overwrite=true", "seed=1")
    assert differing(weights_of(gesture_run), weights_of(folder))


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        ("data.subject=[1]", "Did you mean 'subjects'"),
        ("experiment=cnn", "cnn_fgr"),
        ("trainer.max_epoch=1", "max_epochs"),
        ("fit.rate=1", "fit.rate"),
        ("model.network.kernal=3", "kernel"),
        ("seed=first", "whole number"),
        ("seed", "key=value"),
        ("data.root=mine", "data=manifest"),
        ("data.fold=1", "data.split"),
        ("data.step_s=-1", "out of range"),
        ("experiment=td_lda trainer.max_epoch=1", "max_epochs"),
        ("experiment=gesture data.window_s=250", "shorter than one window"),
        ("data.modalities=[bmode]", "bmode"),
        ("data.train_repetitions=9", "out of range"),
        ("data.window_s=5", "shorter than one window"),
        ("experiment=cascade_compact", "no targets"),
        ("trainer=gpu trainer.devices=[99]", "trainer=cpu"),
        ("fit.learning_rate=1e12", "NaN"),
    ],
)
def test_a_mistake_gets_a_short_message(mistake, expected, tmp_path, capsys):
    assert expected in refusal(capsys, *GESTURE_RUN, *mistake.split(), f"run_dir={tmp_path / 'run'}")
    assert not (tmp_path / "run/model.ckpt").exists()


def test_a_missing_folder_is_named_and_leaves_no_run_behind(tmp_path, capsys):
    message = refusal(capsys, "train", "data=3dc", f"data.root={tmp_path / 'my data'}", f"run_dir={tmp_path / 'run'}")
    assert "my data" in message
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    script = """
import contextlib, sys
from myofuse.cli import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
sys.exit(" ".join({"torch", "pandas", "scipy", "matplotlib"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("usage") >= 11


def test_td_lda_reproduces_the_published_accuracies_with_one_and_four_cycles(real_data):
    accuracies = []
    for person in range(1, 11):
        recordings = load_dataset("3dc", real_data("3dc"), person)
        for cycles in (1, 4):
            split = split_recordings(recordings, by_label=True, train_repetitions=cycles, validation_share=0)
            accuracies.append(100 * evaluate(fit(split.train, "td_lda"), split.test)["accuracy"])
    assert np.reshape(accuracies, (10, 2)).mean(0) == pytest.approx([69.15, 84.40], abs=0.5)
