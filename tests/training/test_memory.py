"""Networks with a `step`."""

import json
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import myofuse
from myofuse import NETWORKS, InputSettings, ModelSettings, Recipe, Recording, Stream
from tests.factories import differing

RATE = 20


class Lstm(myofuse.Network):
    def __init__(self, problem):
        super().__init__()
        self.lstm, self.head = nn.LSTM(2, 8, batch_first=True), nn.Linear(8, len(problem.outputs))

    def encode(self, inputs):
        return inputs["sensor"]

    def step(self, codes, state):
        hidden, state = self.lstm(codes, state)
        return self.head(hidden), state


class Counter(myofuse.Network):
    """Says how many frames it has seen since its state was dropped."""

    def __init__(self, problem):
        super().__init__()

    def encode(self, inputs):
        return torch.ones_like(inputs["sensor"][..., :1])

    def step(self, codes, state):
        counts = codes.cumsum(1) + (state["count"] if state else 0)
        return counts, {"count": counts[:, -1:]}


def trial(seed, seconds=10):
    """The target is a leaky sum of the first channel, of which one frame says little."""
    pushes = np.random.default_rng(seed).standard_normal((seconds * RATE, 2))
    angle = np.convolve(pushes[:, 0], 0.85 ** np.arange(60))[: len(pushes)]
    return Recording(
        {"sensor": Stream(pushes, RATE), "targets": Stream(angle, RATE, ["angle"])}, f"{seed}", repetition=seed
    )


def recipe(network="lstm", **fit):
    model = ModelSettings("regression", 0, {"sensor": InputSettings()}, network)
    settings = myofuse.FitSettings(**{"batch_size": 16, "sequence_s": 0.5, "learning_rate": 0.03, **fit})
    return Recipe("memory", model, settings, {"max_epochs": 20, "enable_progress_bar": False})


@pytest.fixture(autouse=True)
def networks(register):
    register(NETWORKS, lstm=Lstm, counter=Counter)


def test_it_learns_what_one_frame_cannot_show_and_keeps_it_when_streamed_and_exported(tmp_path):
    decoder, test = myofuse.fit(map(trial, range(5)), recipe(steps_per_epoch=10)), trial(9)
    one_frame = np.sqrt(1 - 0.85**2)  # the best r without memory
    assert myofuse.evaluate(decoder, [test])["r"] > 0.95 > one_frame
    offline, live = decoder.predict(test)["angle_predicted"], decoder.stream()
    samples = test.streams["sensor"].samples
    online = np.concatenate([live.push_arrays(sensor=each).values for each in np.array_split(samples, 70)])
    np.testing.assert_allclose(online[:, 0], offline, atol=1e-4)

    import onnxruntime

    myofuse.export(decoder, tmp_path)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    history = np.full(json.loads((tmp_path / "model.json").read_text())["history_shape"], np.nan, np.float32)
    for sample, expected in zip(samples, offline, strict=True):
        output, history = session.run(None, {"sensor": sample[None, :, None].astype(np.float32), "history": history})
        assert output[0, 0] == pytest.approx(expected, abs=1e-3)


def test_the_state_lasts_through_batches_and_ends_at_a_gap():
    decoder, test = myofuse.fit([trial(0)], recipe("counter")), trial(1, seconds=400)
    samples = np.array(test.streams["sensor"].samples)
    samples[7000] = np.nan
    rows = decoder.predict(replace(test, streams={"sensor": Stream(samples, RATE)}))
    counts = (rows["angle_predicted"] - float(decoder.target_minimum)) / float(decoder.target_range)
    np.testing.assert_allclose(counts, [*range(1, 7001), np.nan, *range(1, 1000)], rtol=1e-5)


def test_an_example_counts_only_after_its_burn_in_or_from_the_start_of_its_segment():
    ramp = np.arange(40.0)
    ramps = [
        Recording(
            {"sensor": Stream(np.c_[ramp, ramp] + 100 * each, RATE), "targets": Stream(ramp + 100 * each, RATE)},
            repetition=each,
        )
        for each in range(3)
    ]
    data = myofuse.RecordingDataModule(ramps, recipe(burn_in_s=0.4, sequence_s=0.2, batch_size=64, validation_share=0))
    features, targets = next(iter(data.train_dataloader()))
    assert targets.shape == (64, 8 + 4, 1)
    for frames, truth in zip(features["sensor"][..., 0], targets[..., 0], strict=True):
        counts = ~truth.isnan()
        first = int(counts.int().argmax())
        assert counts.sum() == 4
        assert torch.equal(frames[counts], truth[counts])
        assert (frames[: first + 4].diff() == 1).all()
        assert first == 8 or frames[0] % 100 == 0


def test_a_trainer_tests_it_with_the_state_that_scoring_has():
    data = myofuse.RecordingDataModule(map(trial, range(4)), recipe(burn_in_s=0.1))
    module = myofuse.RegressionModule(data.decoder)
    trainer = lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, data)
    (test,) = data.partition.test
    np.testing.assert_allclose(
        torch.cat(trainer.predict(module, data))[:, 0], data.decoder.predict(test)["angle_predicted"], atol=1e-4
    )
    assert trainer.test(module, data, verbose=False)[0]["test_r"] == pytest.approx(
        myofuse.evaluate(data.decoder, [test])["r"], abs=1e-4
    )


def test_a_stopped_fit_resumes_to_the_same_weights(tmp_path):
    class Stop(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2:
                raise InterruptedError

    own = recipe(optimizer={"name": "sgd", "momentum": 0.9})
    options = {"trainer": {"max_epochs": 4}, "checkpoint": tmp_path / "last.ckpt"}
    with pytest.raises(InterruptedError):
        myofuse.fit(map(trial, range(3)), own, callbacks=[Stop()], **options)
    resumed = myofuse.fit(map(trial, range(3)), own, resume=True, **options)
    assert differing(resumed.state_dict(), myofuse.fit(map(trial, range(3)), own, **options).state_dict()) == []


def test_a_state_that_grows_is_not_exported(register, tmp_path):
    class Cache(Lstm):
        def step(self, codes, state):
            seen = codes if state is None else torch.cat([state, codes], 1)
            return self.head(self.lstm(seen)[0])[:, -codes.shape[1] :], seen

    register(NETWORKS, cache=Cache)
    decoder = myofuse.fit([trial(0)], recipe("cache"), trainer={"max_epochs": 1})
    with pytest.raises(myofuse.MyofuseError, match="shapes that never change"):
        myofuse.export(decoder, tmp_path)
