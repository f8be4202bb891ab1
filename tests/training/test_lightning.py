"""The data module and the LightningModules under a stock Trainer."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import myofuse
from myofuse import ClassificationModule, Decoder, MyofuseError, Recipe, RecordingDataModule, RegressionModule
from myofuse.data.cache import FeatureCache
from myofuse.data.frame_table import FrameTable
from myofuse.training.datamodule import FrameDataModule
from tests.factories import GESTURES, differing, gesture_set, motion_recording

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stock(**arguments):
    return Trainer(**{"max_epochs": 2, "enable_progress_bar": False, "logger": False} | arguments)


def prepared(experiment):
    recipe = Recipe.named(experiment).changed({"fit.steps_per_epoch": 3, "fit.batch_size": 4})
    if experiment == "gesture":  # defaults, some of which are tuples
        recipe = recipe.changed({"model.inputs.emg.features": {"name": "band_covariance"}})
    if recipe.model.task == "regression":
        data = RecordingDataModule([motion_recording(each) for each in (1, 2, 3)], recipe)
        return RegressionModule(data.decoder), data
    data = RecordingDataModule([each.between(0, 0.5) for each in gesture_set(3)], recipe)
    return ClassificationModule(data.decoder), data


@pytest.mark.parametrize("experiment", ["cnn_fgr_compact", "cnn_fgr", "gesture", "td_lda", "cascade_compact", "motion"])
def test_fit_test_predict_and_checkpoints_agree_with_the_decoder(experiment):
    (module, data), trainer = prepared(experiment), stock(callbacks=[saver := ModelCheckpoint()])
    trainer.fit(module, data)
    key, test = "accuracy" if module.task == "classification" else "r", data.partition.test
    score = myofuse.evaluate(module.decoder, test)[key]
    (tested,) = trainer.test(module, data)
    assert tested[f"test_{key}"] == pytest.approx(score, abs=1e-4)
    rows = pd.concat(map(module.decoder.predict, test)).filter(regex="^probability_|_predicted$")
    np.testing.assert_allclose(torch.cat(trainer.predict(module, data)), rows, rtol=1e-3, atol=1e-4)

    assert not differing(Decoder.load(saver.best_model_path).state_dict(), module.decoder.state_dict())
    restored = type(module).load_from_checkpoint(saver.best_model_path)
    assert restored.learning_rate == Recipe.named(experiment).fit.learning_rate
    assert stock().test(restored, data) == [tested]
    for runner in (trainer, stock()):  # one that has met the data module, and one that has not
        for loader in (DataLoader(data.dataset("test"), batch_size=13), data.test_dataloader()):
            assert runner.test(restored, loader) == [pytest.approx(tested, abs=1e-4)]


def test_the_scaling_is_fitted_on_the_training_side_alone():
    _, data = prepared("cnn_fgr_compact")
    scaled = {
        side: data.decoder.frontends["emg"](torch.cat([each.features["emg"] for each in data.dataset(side)]))
        for side in ("train", "test")
    }
    np.testing.assert_allclose(scaled["train"].mean((0, 2, 3)), 0, atol=1e-4)
    np.testing.assert_allclose(scaled["train"].std((0, 2, 3)), 1, atol=1e-3)
    assert scaled["test"].mean((0, 2, 3)).abs().max() > 1e-3
    assert [{each.repetition for each in side} for side in vars(data.partition).values()] == [{2}, {1}, {3}]


def test_a_loader_on_its_own_augments_and_reshuffles_as_under_a_trainer():
    (attached, data), (detached, other) = prepared("cnn_fgr_compact"), prepared("cnn_fgr_compact")
    stock().fit(attached, data)
    stock().fit(detached, other.train_dataloader(), other.val_dataloader())
    assert not differing(attached.state_dict(), detached.state_dict())


def test_a_decoder_that_comes_unscaled_is_scaled_first():
    recordings = gesture_set(1)
    decoder = Decoder.for_data("cnn_fgr_compact", recordings[0], GESTURES)
    data = FrameDataModule(table := FrameTable(decoder, recordings, FeatureCache()))
    stock(max_epochs=1).fit(ClassificationModule(decoder), data)
    np.testing.assert_allclose(table.scaled(np.arange(len(table.times)))["emg"].mean((0, 2, 3)), 0, atol=1e-4)


@pytest.mark.parametrize("experiment", ["cnn_fgr_compact", "gesture"])
def test_an_ordinary_loader_of_raw_windows_trains_a_decoder_that_streams(experiment):
    recordings = gesture_set(2)
    windows = torch.tensor(np.array([each.streams["emg"].samples for each in recordings])).unfold(1, 250, 50)
    labels = torch.tensor([GESTURES.index(each.label) for each in recordings]).repeat_interleave(windows.shape[1])
    torch.manual_seed(0)
    decoder = Decoder.for_data(experiment, recordings[0], GESTURES)
    module, trainer = ClassificationModule(decoder, learning_rate=0.003), stock(max_epochs=6)
    trainer.fit(module, DataLoader(TensorDataset(windows.flatten(0, 1), labels), batch_size=16, shuffle=True))
    assert myofuse.evaluate(decoder, gesture_set(1, subject="2"))["accuracy"] > 0.95
    assert torch.cat(trainer.predict(module, DataLoader(windows[0], batch_size=7))).shape == (windows.shape[1], 3)
    with pytest.raises(MyofuseError, match=r"\(7, 250, 4\).*raw windows \(4, 250\)"):
        trainer.predict(module, DataLoader(windows[0].mT, batch_size=7))


def test_an_ordinary_loader_of_features_sets_the_range_of_the_targets():
    decoder = Decoder.for_data(Recipe.named("motion").changed({"data.modalities": "emg"}), motion_recording(), ["a"])
    features, targets = 5 + torch.randn(40, *decoder.frontends["emg"].feature_shape), torch.linspace(10, 90, 40)
    targets[7] = torch.nan
    stock().fit(RegressionModule(decoder), DataLoader(TensorDataset(features, targets), batch_size=8))
    assert (decoder.target_minimum.item(), decoder.target_range.item()) == (10, 80)
    torch.testing.assert_close(decoder.frontends["emg"].mean, features.mean(0))


@pytest.mark.parametrize("experiment", ["cnn_fgr_compact", "motion"])
def test_an_untrained_network_refuses_until_any_loop_has_trained_it(experiment):
    module, data = prepared(experiment)
    decoder, recording = data.decoder, data.partition.test[0]
    for use in (
        lambda: decoder.predict(recording),
        decoder.stream,
        lambda: decoder.save("model.ckpt"),
        lambda: myofuse.evaluate(decoder, [recording]),
        lambda: stock().test(module, data),
        lambda: stock().predict(module, data),
    ):
        with pytest.raises(MyofuseError, match="not fitted"):
            use()
    optimiser = torch.optim.SGD(decoder.parameters(), 0.01)
    module.training_step(next(iter(data.train_dataloader()))).backward()
    optimiser.step()
    assert decoder.predict(recording).valid.all()


def test_freeze_finds_the_parts_that_a_network_declares():
    for experiment, strategy, changes in [
        ("cnn_fgr_compact", "upsampling", {"downsampling.0"}),
        ("motion", "freeze_downsampling", {"adapter.emg", "adapter.bmode", "adapter.ultrasound", "head"}),
    ]:
        module, data = prepared(experiment)
        before = {name: each.clone() for name, each in data.decoder.network.state_dict().items()}
        stock(callbacks=[myofuse.Freeze(strategy)], enable_checkpointing=False).fit(module, data)
        assert {name.rpartition(".")[0] for name in differing(before, data.decoder.network.state_dict())} == changes
        stock(enable_checkpointing=False).fit(module, data)  # the next Trainer trains it all
        assert (
            set(differing(before, data.decoder.network.state_dict()))
            == dict(data.decoder.network.named_parameters()).keys()
        )


def test_a_module_opens_a_runs_checkpoint_but_no_pickle_and_no_other_task(gesture_run, tmp_path):
    assert ClassificationModule.load_from_checkpoint(gesture_run / "model.ckpt", learning_rate=0.5).learning_rate == 0.5
    with pytest.raises(MyofuseError, match="ClassificationModule"):
        RegressionModule.load_from_checkpoint(gesture_run / "model.ckpt")

    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    torch.save({"pytorch-lightning_version": "2.6.0", "hyper_parameters": Touch()}, "pickled.ckpt")
    with pytest.raises(MyofuseError, match="not a myofuse checkpoint"):
        ClassificationModule.load_from_checkpoint("pickled.ckpt", weights_only=False)
    assert not (tmp_path / "touched").exists()


def test_a_module_refuses_the_batches_of_another_decoder():
    module, data = prepared("cnn_fgr_compact")
    stock().fit(module, data)
    others = RecordingDataModule([each for each in gesture_set(3) if each.label != "fist"], data.decoder)
    assert not others.decoder.fitted  # it has a new head
    with pytest.raises(MyofuseError, match="other outputs"):
        stock().test(module, others)


def test_a_subclass_that_saves_its_arguments_is_restored():
    class Focal(ClassificationModule):
        def __init__(self, decoder, gamma=1.0):
            super().__init__(decoder)
            self.save_hyperparameters(logger=False)

    _, data = prepared("cnn_fgr_compact")
    (trainer := stock()).fit(Focal(data.decoder, gamma=2.0), pickle.loads(pickle.dumps(data)))
    assert Focal.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).hparams.gamma == 2


def test_accumulated_batches_have_draws_of_their_own_and_the_users_generator_is_handed_back():
    (module, data), seeds = prepared("cnn_fgr_compact"), []
    note = LambdaCallback(on_train_batch_start=lambda *_: seeds.append(torch.initial_seed()))
    torch.manual_seed(5)
    stock(accumulate_grad_batches=3, callbacks=[note]).fit(module, data)
    assert (len(set(seeds)), torch.initial_seed()) == (6, 5)
