"""Pretraining on a population, on the synthetic armband of the tests of following."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import logm

import myofuse
from myofuse import Decoder, MyofuseError
from myofuse.core.electrodes import Electrodes
from myofuse.models.gesture_names import places_among
from myofuse.models.log_euclidean import LogEuclidean, LogEuclideanVectors
from myofuse.models.population import orders_of
from tests.adaptation.test_following import RATE, ROUND, decoded, held, last_round_accuracy, recordings, session
from tests.commands import QUIET, finish
from tests.factories import metrics_of


def worn(own, order, unit=1.0):
    streams = [replace(each.streams["emg"], samples=unit * each.streams["emg"].samples[:, order]) for each in own]
    return [replace(each, streams={"emg": stream}) for each, stream in zip(own, streams, strict=True)]


@pytest.fixture(scope="module")
def pretraining(tmp_path_factory):
    """A lab's own manifest, of people who each put the band on in their own way."""
    folder, rows = tmp_path_factory.mktemp("lab"), []
    for person, (turn, direction) in enumerate([(0, 1), (2.25, 1), (5, -1), (3, 1), (6.5, -1)]):
        for index, each in enumerate(recordings("train", 2, seed=person, turn=turn, seconds=1)):
            np.save(folder / (name := f"{person}_{index}.npy"), each.streams["emg"].samples[:, ::direction])
            rows.append({"emg": name, "subject": person, "label": each.label, "repetition": each.repetition})
    pd.DataFrame(rows).assign(emg_rate=RATE, emg_layout="ring").to_csv(folder / "recordings.csv", index=False)
    data = ["data=manifest", f"data.root={folder}", "data.split=subjects", "data.step_s=0.05", "data.highpass_hz=null"]
    brief = ["trainer.max_epochs=2", "fit.steps_per_epoch=4", "fit.batch_size=4", "follow=true"]
    return finish(["train", "experiment=gesture_pretrain", *data, *QUIET, *brief], folder / "run")


@pytest.fixture(scope="module")
def decoder(pretraining):
    return Decoder.load(pretraining)


def test_pretraining_is_a_run_that_learns_and_scores_a_new_user(pretraining, decoder):
    metrics = metrics_of(pretraining)
    assert metrics["history"][-1]["train_accuracy"] > 0.9
    assert decoder.network.matcher.names.abs().sum() > 0
    assert metrics["scores"]["accuracy"] > 0.85


def test_arm_turn_and_unit_change_nothing_but_the_belief(decoder):
    samples = session(turn=1)
    plain = decoded(decoder, samples)
    other = decoded(decoder, 1e-6 * np.roll(samples[:, ::-1], 3, axis=1))
    assert last_round_accuracy(plain) > 0.97
    assert (plain["predicted"] == other["predicted"]).mean() > 0.99
    first, second, turned = (each.attrs["belief"] for each in (plain, other, decoded(decoder, session(turn=3))))
    assert (first["settled"], first["bad_channels"], second["bad_channels"]) == (True, {}, {})
    assert first["mirrored"] == turned["mirrored"] != second["mirrored"]
    assert (turned["turn_deg"] - first["turn_deg"]) % 360 == pytest.approx(90, abs=12)


def test_chunks_give_the_rows_of_predict_and_a_dead_channel_is_done_without(decoder):
    samples = session(turn=2)
    samples[610:640], samples[:, 3] = np.nan, 0
    live = decoder.stream(follow=True)
    rows = pd.concat([live.push(emg=chunk) for chunk in np.array_split(samples, 37)], ignore_index=True)
    pd.testing.assert_frame_equal(rows, decoded(decoder, samples), atol=1e-3)
    assert live.belief.bad_channels == {"ch4": "flat"}
    assert last_round_accuracy(rows) > 0.9


def test_noise_long_rest_and_a_turn_in_mid_stream_are_got_over(decoder):
    rng = np.random.default_rng(0)
    noises = [level * rng.standard_normal((600, 8)) for level in (0, 1e-4, 300)]
    parts = [*noises, held("rest", rng, seconds=15), session(), session(turn=3)]
    assert last_round_accuracy(decoded(decoder, np.concatenate(parts))) > 0.97


def test_a_taught_name_overrules_the_population_and_a_snapshot_keeps_it(decoder, tmp_path):
    live, rng = decoder.stream(follow=True), np.random.default_rng(1)
    live.push(emg=session(1))
    assert set(live.push(emg=held("extend", rng))["predicted"][8:]) == {"extend"}
    live.teach("flex", 1.5)
    assert set(live.push(emg=held("extend", rng))["predicted"]) == {"flex"}
    live.snapshot().save(tmp_path / "today.ckpt")
    today = Decoder.load(tmp_path / "today.ckpt")
    for follow in (False, True):
        assert set(decoded(today, held("extend", rng), follow)["predicted"]) == {"flex"}


def test_a_second_of_each_gesture_makes_a_personal_decoder_that_follows_and_exports(decoder, tmp_path):
    def theirs(split, **how):
        own = worn(recordings(split, 1, seed=len(split), **how), np.roll(np.arange(8)[::-1], 2), 1e-3)
        return [
            replace(each, label={"open": "spread", "flex": "Wrist flexion"}.get(each.label, each.label)) for each in own
        ]

    myofuse.adapt(decoder, theirs("train", seconds=1)).save(tmp_path / "mine.ckpt")
    personal, test = Decoder.load(tmp_path / "mine.ckpt"), theirs("test")
    names = dict(zip(personal.outputs, personal.network.names.tolist(), strict=True))
    assert (names["spread"], names["Wrist flexion"]) == (len(ROUND), decoder.outputs.index("flex"))
    assert torch.equal(personal.network.matcher.names, decoder.network.matcher.names)
    assert myofuse.evaluate(personal, test)["accuracy"] > 0.97
    assert myofuse.export(personal, tmp_path) < 1e-3

    personal.network.say.fill_(1)  # the matcher alone, which must have been turned with the band
    live = personal.stream(follow=True)
    for each in (turned := theirs("test", turn=2)):
        live.push(emg=each.streams["emg"].samples)
    assert myofuse.evaluate(personal, turned)["accuracy"] < 0.7
    assert myofuse.evaluate(live.snapshot(), turned)["accuracy"] > 0.97


def test_validation_scores_the_matcher():
    people = [
        replace(each, subject=str(seed)) for seed in (0, 1) for each in recordings("train", 3, seed=seed, seconds=1)
    ]
    recipe = myofuse.Recipe.named("gesture_pretrain").changed({"fit.validation_share": 0.3, "fit.steps_per_epoch": 2})
    first, second = myofuse.fit(people, recipe.changed({"fit.batch_size": 2}), trainer={"max_epochs": 2}).history
    assert first["val_loss"] != second["val_loss"]


def test_a_strategy_that_a_population_has_no_part_for_is_refused(decoder):
    with pytest.raises(MyofuseError, match="finds nothing to train"):
        myofuse.adapt(decoder, recordings("train", 1), "freeze_downsampling")


def test_myo_armband_decodes_another_labs_person_without_calibration(real_data):
    day = [each for each in myofuse.load_dataset("myo_days", real_data("myo_days"), [1]) if each.session == "day1"]
    mirrored = worn(day, np.arange(8)[::-1], 128)
    assert myofuse.evaluate(Decoder.load("myo_armband"), mirrored, follow=True)["accuracy"] > 0.85


def test_the_networks_vectors_are_the_ridged_logarithm():
    samples = np.random.default_rng(0).standard_normal((6, 40))
    covariance, space = samples @ samples.T, LogEuclidean(1, 6)
    expected = logm(covariance + 0.003 * np.trace(covariance) * np.eye(6))
    vector = LogEuclideanVectors(space)(torch.from_numpy(covariance).float()[None, None])[0].numpy()
    around = [np.roll(row, -index) for index, row in enumerate(expected)]
    assert vector[space.by_channel()[:, 0]] / np.sqrt([1, 2, 2, 2, 2, 2]) == pytest.approx(np.array(around), abs=1e-3)


def test_a_ring_is_turned_and_mirrored_and_other_channels_stay():
    assert orders_of(Electrodes.of("ring 2-4", 5))[[1, 3]].tolist() == [[0, 2, 3, 1, 4], [0, 3, 2, 1, 4]]
    assert len({tuple(each) for each in orders_of(Electrodes.of("ring", 8))}) == 16
    assert orders_of(Electrodes.of("row", 3)).tolist() == [[0, 1, 2]]


def test_gestures_are_known_by_their_usual_names():
    theirs = ["Neutral", "wristFlexion", "hand_close", "index_flexion", "open"]
    assert places_among(theirs, ["fist", "flexion", "rest"]) == [2, 1, 0, 3, 3]
