"""`load_dataset`, `fit`, `adapt` and `evaluate`, beside the commands."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger

import myofuse
from myofuse import MyofuseError, Recipe
from myofuse.cli import main
from tests.commands import HAND_DATA, SHORT_TRANSFER, finish
from tests.factories import differing, gesture_set, metrics_of, weights_of

BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def sides(name, **options):
    recordings = myofuse.load_dataset(name, **options)
    return [[each for each in recordings if each.split == side] for side in ("train", "test")]


def hand(subject):
    return sides("simulated_hand", subjects=subject, cycles=1, image_size=48)


def test_a_gesture_fit_is_the_commands_and_leaves_no_trace(gesture_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, test = sides("simulated_gestures", repetitions=3, duration_s=1)
    generator = torch.get_rng_state()
    decoder = myofuse.fit(train, "cnn_fgr_compact", trainer={"max_epochs": 3})
    assert not differing(decoder.state_dict(), weights_of(gesture_run))
    assert myofuse.evaluate(decoder, test) == metrics_of(gesture_run)["scores"]
    assert decoder.history == metrics_of(gesture_run)["history"]
    assert torch.equal(generator, torch.get_rng_state())
    assert not list(tmp_path.iterdir())


def test_a_motion_fit_is_the_commands(hand_run):
    train, test = hand(None)
    recipe = Recipe.named("cascade_compact").changed({"trainer.max_epochs": 2, "fit.steps_per_epoch": 4})
    assert myofuse.evaluate(myofuse.fit(train, recipe), test) == metrics_of(hand_run)["scores"]
    assert myofuse.evaluate(myofuse.Decoder.load(hand_run), test) == metrics_of(hand_run)["scores"]


def test_adapting_is_the_commands_and_spares_the_parent(hand_run, tmp_path):
    parent, (calibration, test) = myofuse.Decoder.load(hand_run), hand(7)
    brief = myofuse.TransferSettings(steps_per_epoch=3)
    adapted = myofuse.adapt(parent, calibration, brief, trainer={"max_epochs": 2})
    finish([*SHORT_TRANSFER, *HAND_DATA, f"checkpoint={hand_run}", "data.subjects=7", "transfer.fraction=1"], tmp_path)
    assert myofuse.evaluate(adapted, test) == metrics_of(tmp_path)["scores"]
    assert not differing(parent.state_dict(), weights_of(hand_run))
    assert "parent" not in parent.provenance
    assert all(each.requires_grad for each in adapted.parameters())


def test_a_recipe_follows_the_protocol_of_the_dataset(real_data):
    train, _ = sides("myo", root=real_data("myo"), subjects="Male0")
    emg = myofuse.fit(train, "td_lda").spec["inputs"]["emg"]
    assert (emg["length"], emg["stages"][0]["low_hz"]) == (52, None)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_users_trainer_runs_and_is_handed_back_as_it_came(hand_run):
    parent, (calibration, _) = myofuse.Decoder.load(hand_run), hand(7)
    trainer = Trainer(max_steps=3, **BARE)
    adapted = myofuse.adapt(parent, calibration, "head", trainer=trainer)
    changed = {name.split(".")[0] for name in differing(parent.network.state_dict(), adapted.network.state_dict())}
    assert (changed, trainer.global_step, trainer.callbacks) == ({"head"}, 3, [])
    with pytest.raises(MyofuseError, match="Make a new one"):
        myofuse.fit(gesture_set(2), "cnn_fgr_compact", trainer=trainer)


def test_a_users_callbacks_and_logger_see_the_training(tmp_path):
    epochs, logger = [], CSVLogger(tmp_path)
    note = LambdaCallback(on_train_epoch_end=lambda trainer, _: epochs.append(trainer.current_epoch))
    decoder = myofuse.fit(gesture_set(), "cnn_fgr_compact", trainer={"max_epochs": 2}, callbacks=[note], logger=logger)
    curves = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert epochs == [0, 1]
    assert curves.train_accuracy.dropna().tolist() == pytest.approx([row["train_accuracy"] for row in decoder.history])
    by_step = curves.dropna(subset="train_loss_step")
    assert by_step.step.tolist() == list(range(8))
    assert by_step.learning_rate.max() == pytest.approx(0.004)
    assert by_step.train_accuracy_step.between(0, 1).all()


def test_a_fit_resumes_exactly_from_within_an_epoch(tmp_path, monkeypatch):
    def crash(trainer, *_):
        if trainer.global_step == 7:
            raise RuntimeError("power cut")

    monkeypatch.setattr("myofuse.training.callbacks._SAVE_EVERY_S", 0)
    arguments = {"recipe": "cnn_fgr_compact", "trainer": {"max_epochs": 3}, "checkpoint": tmp_path / "state.ckpt"}
    with pytest.raises(RuntimeError, match="power cut"):
        myofuse.fit(gesture_set(), callbacks=[LambdaCallback(on_train_batch_end=crash)], **arguments)
    assert torch.load(tmp_path / "state.ckpt", weights_only=True)["global_step"] == 6
    resumed = myofuse.fit(gesture_set(), resume=True, **arguments)
    assert not differing(resumed.state_dict(), myofuse.fit(gesture_set(), **arguments).state_dict())


def test_scoring_from_a_callback_leaves_the_training_alone():
    test, arguments = gesture_set(1, subject="2"), {"recipe": "cnn_fgr_compact", "trainer": {"max_epochs": 2}}
    score = LambdaCallback(
        on_train_epoch_end=lambda _, module: (myofuse.evaluate(module.decoder, test), module.decoder.predict(test[0]))
    )
    watched, alone = myofuse.fit(gesture_set(), callbacks=[score], **arguments), myofuse.fit(gesture_set(), **arguments)
    assert not differing(watched.state_dict(), alone.state_dict())


def test_recordings_marked_for_validation_are_not_fitted_on():
    train, (*_, first, second, third) = gesture_set(2), gesture_set(3)

    def fitted(gain):
        emgs = [replace(each.streams["emg"], samples=gain * each.streams["emg"].samples) for each in (first, second)]
        val = [replace(third, streams={"emg": emg}, split="val") for emg in emgs]
        return myofuse.fit([*train, *val], "cnn_fgr_compact", trainer={"max_epochs": 1})

    plain, loud = fitted(1), fitted(9)
    assert plain.history[0]["val_loss"] != loud.history[0]["val_loss"]
    assert not differing(plain.state_dict(), loud.state_dict())


def test_gestures_and_people_may_be_numbers():
    numbered = [replace(each, label=len(each.label) + (each.label == "fist") * 5, subject=1) for each in gesture_set(2)]
    scores = myofuse.evaluate(myofuse.fit(numbered[:3], "td_lda"), numbered[3:])
    assert (list(scores["per_class"]), list(scores["per_subject"]), scores["accuracy"]) == (["4", "5", "9"], ["1"], 1)


def test_a_leak_is_named(caplog):
    recordings = myofuse.load_dataset("simulated_gestures", repetitions=2, duration_s=0.5)
    myofuse.evaluate(myofuse.fit(recordings, "td_lda"), recordings[:3])
    assert "8 recordings of the test set" in caplog.text
    assert "3 of these recordings" in caplog.text


def test_a_run_folder_is_written_when_asked_for(gesture_run, tmp_path):
    decoder, (_, test) = myofuse.Decoder.load(gesture_run), sides("simulated_gestures", repetitions=3, duration_s=1)
    folder = myofuse.write_run(decoder, test, tmp_path / "run")
    assert (folder / "predictions.csv").read_bytes() == (gesture_run / "predictions.csv").read_bytes()
    assert "Simulated" in (folder / "report.html").read_text()
    assert main(["report", str(folder), str(gesture_run), "--out", str(tmp_path / "both.html")]) == 0
    with pytest.raises(MyofuseError, match="overwrite"):
        myofuse.write_run(gesture_run, test, folder)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert config == {"seed": 0, "follow": False, "data": {"name": "simulated_gestures"}, "model": config["model"]}
    assert config["model"]["network"] == decoder.spec["network"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: myofuse.fit([]), "empty"),
        (lambda: myofuse.fit(torch.zeros(9, 4, 200).numpy()), "GestureClassifier"),
        (lambda: myofuse.fit(gesture_set(1), "motion"), "no targets"),
        (lambda: myofuse.fit(gesture_set(1), trainer={"max_epoch": 1}), "Did you mean 'max_epochs'"),
        (lambda: myofuse.fit(gesture_set(1), "cnn_raw", callbacks=["Freeze"]), "not a lightning.pytorch.Callback"),
        (lambda: myofuse.fit(gesture_set(1), "cnn_raw", resume=True), "no such checkpoint"),
        (lambda: myofuse.adapt(myofuse.fit(gesture_set(1), "td_lda"), gesture_set(1), "head"), "nothing to train"),
        (lambda: myofuse.load_dataset("3dcc"), "Did you mean '3dc'"),
        (lambda: myofuse.load_dataset("simulated_hand", cycle=1), "Did you mean 'cycles'"),
    ],
)
def test_a_mistake_is_explained(call, message):
    with pytest.raises(MyofuseError, match=message):
        call()
