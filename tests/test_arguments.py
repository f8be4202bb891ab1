"""Public entry points accept what is plainly meant, and refuse the rest by name."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import myofuse
from myofuse import Decoder, FeatureCache, MyofuseError, Recipe, Recording, Stream, adapt, evaluate, fit
from tests.factories import differing, gesture_set

SAMPLES, RECORDINGS = np.zeros((400, 4)), gesture_set(2)
IMU = Stream(np.random.default_rng(0).standard_normal((75, 3)), 50)


@cache
def decoder():
    return fit(RECORDINGS, "td_lda")


def test_a_path_stands_for_a_decoder_or_a_cache_and_a_name_for_a_trainer(tmp_path):
    again = fit(RECORDINGS, "td_lda", cache=str(tmp_path / "cache"), trainer="gpu")
    assert differing(again.state_dict(), decoder().state_dict()) == []
    assert FeatureCache(tmp_path / "cache").entries()
    again.save(path := str(tmp_path / "model.ckpt"))
    assert evaluate(path, RECORDINGS) == evaluate(again, RECORDINGS)
    assert adapt(path, gesture_set(2, subject="2")).outputs == again.outputs
    assert (Stream(SAMPLES, "200").rate, FeatureCache(max_gb="5").max_bytes) == (200, 5e9)
    assert not Stream(SAMPLES, 200, is_envelope="false").is_envelope
    assert myofuse.Parts(head="last").of("last.weight") == ["head"]
    assert evaluate(again, RECORDINGS, follow="false") == evaluate(again, RECORDINGS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(RECORDINGS, "td_lda", seed=10**30), "seed=1000"),
        (lambda: fit(RECORDINGS, "td_lda", trainer="gpus"), "no trainer 'gpus'. Did you mean 'gpu'"),
        (lambda: fit(RECORDINGS, "td_lda", trainer=3), "trainer takes a Trainer"),
        (lambda: fit(RECORDINGS, "td_lda", trainer={"accumulate_grad_batches": 0}), "accumulate_grad_batches=0"),
        (lambda: fit(RECORDINGS, "td_lda", cache=5), "cache takes a FeatureCache"),
        (lambda: fit(RECORDINGS, "td_lda", resume="perhaps"), "resume=perhaps"),
        (lambda: fit(RECORDINGS, "td_lda", module="mine"), "module takes a class"),
        (lambda: fit(None), "Recording"),
        (lambda: fit(RECORDINGS, Recipe.named("td_lda").changed({"model.inputs.egm": {}})), "model.inputs.egm"),
        (lambda: Recipe.named("td_lda").changed({"fit.augment.egm": []}), "fit.augment.egm'. Did you mean 'emg'"),
        (lambda: adapt(decoder(), RECORDINGS, fit={"augment": {"egm": []}}), "fit.augment.egm"),
        (lambda: adapt(decoder(), RECORDINGS, fit="head"), "fit=head"),
        (lambda: adapt(decoder(), RECORDINGS, "haed"), "Did you mean 'head'"),
        (lambda: adapt("x.ckpt", RECORDINGS), "x.ckpt: there is no such checkpoint"),
        (lambda: evaluate(None, RECORDINGS), "decoder takes a Decoder"),
        (lambda: evaluate(decoder(), RECORDINGS, follow="perhaps"), "follow=perhaps"),
        (lambda: evaluate(decoder(), RECORDINGS, device="gpu"), "device=gpu cannot be used"),
        (lambda: myofuse.export(decoder(), None), "folder=None"),
        (lambda: Decoder.load(None), "checkpoint=None"),
        (lambda: decoder().save(None), "path=None"),
        (lambda: decoder().stream(stall_s="long"), "stall_s=long"),
        (lambda: FeatureCache(max_gb="much"), "max_gb=much"),
        (lambda: Stream(SAMPLES, "fast"), "rate"),
        (lambda: Recording({"emg": SAMPLES}), r"streams\['emg'\] takes a Stream"),
        (lambda: Recording({"emg": Stream(SAMPLES, 200)}, split="tset"), "no split 'tset'. Did you mean 'test'"),
        (lambda: myofuse.RecordingDataModule(RECORDINGS, "td_lda", seed=-1), "seed=-1"),
        (lambda: fit(RECORDINGS, "td_lda", callbacks="stop"), "trainer.callbacks: stop is not"),
        (lambda: Decoder("x.ckpt"), "Decoder.load opens a file"),
        (lambda: myofuse.ClassificationModule(decoder(), learning_rate=-1), "learning_rate=-1"),
        (lambda: myofuse.write_run(decoder(), RECORDINGS, None), "run_dir=None"),
        (lambda: Stream(SAMPLES, 200, is_envelope="perhaps"), "is_envelope must be true or false"),
        (lambda: Stream(SAMPLES, 200, timestamps="now"), "one time stamp a sample"),
        (lambda: Recording({}, events=3), "events takes a list of Events"),
        (lambda: myofuse.Freeze("head", also_train=3), "also_train=3"),
        (lambda: myofuse.Freeze(3.5j), "strategy"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(call, message):
    with pytest.raises(MyofuseError, match=message):
        call()


def test_a_sensor_that_changes_the_step_says_so(caplog):
    recordings = [replace(each, streams={**each.streams, "imu": IMU}) for each in RECORDINGS]
    fused = Decoder.for_data(
        Recipe.named("td_lda").changed({"data.modalities": ["emg", "imu"]}), recordings[0], ["a", "b"]
    )
    assert (fused.step_s, fused.problem.rates) == (0.02, {"emg": 1000, "imu": 50})
    assert "The step is 0.02 s, not 0.025 s" in caplog.text
    assert "imu at 50 Hz" in caplog.text
