import time
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from myofuse import MyofuseError, Recording, Stream
from myofuse.config.plain import groups
from myofuse.evaluation.scoring import predictions_of
from tests.factories import decoder_for, gesture_recording, motion_recording, table_for

EXPERIMENTS = groups()["experiment"]
fitted = cache(decoder_for)


def recording_for(decoder):
    if decoder.task == "classification":
        return gesture_recording("point", 9, seconds=0.7)
    return motion_recording(9, seconds=1.2)


def push_in_pieces(live, recording, rng, longest_s):
    """Each modality in chunks of its own random sizes, empty ones included, and in a random order."""
    left = dict.fromkeys(live.decoder.frontends, 0)
    tables = []
    while left:
        name = rng.choice(list(left))
        stream = recording.streams[name]
        rows = slice(left[name], left[name] + rng.integers(0, 2 + int(longest_s * stream.rate)))
        stamps = {} if stream.timestamps is None else {f"{name}_times": stream.timestamps[rows]}
        tables.append(live.push(**{name: stream.samples[rows]}, **stamps))
        left[name] = rows.stop
        if rows.stop >= len(stream):
            del left[name]
    return pd.concat(tables, ignore_index=True)


def assert_same_rows(online, offline, decoder):
    assert list(online.columns) == list(offline.columns)
    assert online["valid"].tolist() == offline["valid"].tolist()
    np.testing.assert_allclose(online["time"], offline["time"], atol=1e-9)
    values = offline.select_dtypes("float").columns[1:]
    scale = decoder.target_range.numpy()
    np.testing.assert_allclose(online[values] / scale, offline[values] / scale, atol=1e-4)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), longest_s=st.sampled_from([0.01, 0.1, 2.0]))
def test_any_chunking_gives_the_offline_rows(experiment, seed, longest_s):
    decoder = fitted(experiment)
    recording = recording_for(decoder)
    offline = decoder.predict(recording)
    assert len(offline) > 5
    assert offline["valid"].all()
    online = push_in_pieces(decoder.stream(stall_s=None), recording, np.random.default_rng(seed), longest_s)
    assert_same_rows(online, offline, decoder)


@pytest.mark.parametrize("experiment", ["cnn_fgr", "cascade_compact"])
def test_scores_come_from_the_same_predictions(experiment):
    table = table_for(experiment)
    scored = predictions_of(table).query("recording == @table.recordings[-1].name")
    predicted = table.decoder.predict(table.recordings[-1]).head(len(scored))
    columns = predicted.select_dtypes("float").columns
    np.testing.assert_allclose(scored[columns], predicted[columns], rtol=1e-4, atol=1e-5)


def test_windows_follow_the_protocol():
    table = fitted("td_lda").predict(gesture_recording(seconds=1))
    np.testing.assert_allclose(table["time"], np.arange(249, 1000, 25) / 1000)
    assert set(table["predicted"]) == {"fist"}


@pytest.mark.parametrize("options", [{"vote": 5}, {"reject_below": 0.4}, {"smooth_s": 0.1, "vote": 2}])
def test_postprocessing_is_the_same_live(options):
    decoder, recording = fitted("cnn_fgr_compact"), gesture_recording("rest", 7)
    online = push_in_pieces(decoder.stream(**options), recording, np.random.default_rng(0), 0.05)
    offline = decoder.predict(recording, **options)
    assert online["predicted"].tolist() == offline["predicted"].tolist()
    assert_same_rows(online, offline, decoder)


def test_postprocessing_matches_its_definitions():
    decoder = fitted("td_lda")
    emg = np.concatenate([gesture_recording(label, 8).streams["emg"].samples for label in ("fist", "point")])
    recording = Recording({"emg": Stream(emg, 1000)})
    plain = decoder.predict(recording)
    probabilities = plain.filter(like="probability_")

    smoothed = decoder.predict(recording, smooth_s=0.2).filter(like="probability_")
    np.testing.assert_allclose(smoothed, probabilities.ewm(alpha=1 - np.exp(-0.025 / 0.2), adjust=False).mean())
    rejected = decoder.predict(recording, smooth_s=0.2, reject_below=0.9)["predicted"] == "rejected"
    assert rejected.any()
    assert rejected.tolist() == (smoothed.max(axis=1) < 0.9).tolist()
    switch = plain["predicted"].tolist().index("point")
    assert decoder.predict(recording, vote=7)["predicted"].tolist().index("point") == switch + 3


def test_a_nan_spoils_exactly_the_windows_that_hold_it():
    decoder, recording = fitted("td_lda"), gesture_recording(seconds=2)
    recording.streams["emg"].samples[1000:1003, 2] = np.nan
    offline = decoder.predict(recording)
    assert offline["valid"].tolist() == (~offline["time"].between(0.9999, 1.2511)).tolist()
    assert offline.loc[~offline["valid"], "predicted"].isna().all()
    assert set(offline.loc[offline["valid"], "predicted"]) == {"fist"}
    assert_same_rows(push_in_pieces(decoder.stream(), recording, np.random.default_rng(1), 0.02), offline, decoder)


@pytest.mark.parametrize("experiment", ["cascade_compact", "motion"])
def test_even_one_nan_between_ticks_is_reported(experiment):
    decoder, recording = decoder_for(experiment, modalities=["emg"]), motion_recording()
    recording.streams["emg"].samples[1001, 0] = np.nan
    table = decoder.predict(recording)
    assert not table["valid"].all()
    assert table.tail(20).notna().all().all()


def test_no_window_spans_a_gap_in_time():
    decoder, live = fitted("td_lda"), fitted("td_lda").stream()
    emg = gesture_recording(seconds=2).streams["emg"].samples
    times = np.arange(2000) / 1000 + 5 * (np.arange(2000) >= 1000)
    rows = pd.concat([live.push(emg=emg[part], emg_times=times[part]) for part in np.split(np.arange(2000), 20)])
    assert rows["valid"].tolist() == (~rows["time"].between(0.9999, 6.2489)).tolist()
    assert not rows["valid"].all()
    offline = decoder.predict(Recording({"emg": Stream(emg, 1000, timestamps=times)}))
    assert_same_rows(rows, offline, decoder)


@pytest.mark.parametrize("stalls", ["emg", "ultrasound"])
def test_a_stalled_sensor_gives_invalid_rows_and_then_recovers(stalls, monkeypatch):
    live = decoder_for("cascade_compact", modalities=["emg", "ultrasound"]).stream(stall_s=0.2)
    rng, tables = np.random.default_rng(0), []
    for step in range(60):
        monkeypatch.setattr(time, "monotonic", lambda step=step: step * 0.05)
        chunks = {"emg": rng.standard_normal((48, 4)), "ultrasound": rng.standard_normal((3, 2))}
        if 20 <= step < 40:
            del chunks[stalls]
        tables.append(live.push(**chunks))
    assert all(len(table) and not table["valid"].any() for table in tables[26:40])
    assert all(len(table) and table["valid"].all() for table in tables[:20] + tables[44:])
    assert tables[-1]["time"].iloc[-1] == pytest.approx(3.0, abs=0.06)


def test_one_sensor_leading_by_far_is_no_stall():
    decoder, recording = decoder_for("cascade_compact", modalities=["emg", "bmode"]), motion_recording(5)
    live = decoder.stream()
    assert live.push(emg=recording.streams["emg"].samples).empty
    assert_same_rows(live.push(bmode=recording.streams["bmode"]), decoder.predict(recording), decoder)


def test_motion_carries_on_without_a_sensor():
    decoder, recording = fitted("motion"), motion_recording(5)
    for lost in decoder.frontends:
        table = decoder.predict(replace(recording, streams={k: v for k, v in recording.streams.items() if k != lost}))
        assert np.isfinite(table["index_predicted"]).all()
        assert not table["valid"].any()


def test_memory_is_constant_over_an_hour():
    live, chunk = fitted("td_lda").stream(vote=3), gesture_recording(seconds=10).streams["emg"].samples
    live.push(emg=chunk)
    tracemalloc.start()
    sizes = []
    for _ in range(360):
        last = live.push(emg=chunk)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert last["time"].iloc[-1] == pytest.approx(3609.999)
    assert sizes[-1] - sizes[20] < chunk.nbytes


def test_reset_starts_over():
    live, emg = fitted("td_lda").stream(), gesture_recording().streams["emg"].samples
    first = live.push(emg=emg)
    live.reset()
    pd.testing.assert_frame_equal(live.push(emg=emg), first)


def test_a_zero_phase_decoder_refuses_to_stream():
    decoder = decoder_for("td_lda", "model.inputs.emg.stages.butterworth.zero_phase=true")
    assert set(decoder.predict(gesture_recording())["predicted"]) == {"fist"}
    with pytest.raises(MyofuseError, match=r"offline-only.*zero-phase"):
        decoder.stream()


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ({"emg": np.zeros((4, 100))}, "4 channels"),
        ({"eeg": np.zeros((9, 4))}, "no modality 'eeg'"),
        ({"emg": np.zeros((2, 4)), "emg_times": [0.0, 0.001]}, "back in time"),
    ],
)
def test_a_bad_push_is_refused_and_changes_nothing(chunks, message):
    decoder, recording = fitted("td_lda"), gesture_recording()
    live, emg = decoder.stream(), recording.streams["emg"].samples
    live.push(emg=emg[:100])
    with pytest.raises(MyofuseError, match=message):
        live.push(**chunks)
    assert_same_rows(live.push(emg=emg[100:]), decoder.predict(recording), decoder)


@pytest.mark.parametrize("experiment", ["td_lda", "gesture", "motion"])
@pytest.mark.parametrize("samples", [13, 400])
def test_plain_arrays_hold_what_the_table_does(experiment, samples):
    decoder = fitted(experiment)
    streams, classifies = recording_for(decoder).streams, decoder.task == "classification"
    emg, live = streams["emg"].samples.copy(), decoder.stream(strength=classifies, stall_s=None)
    emg[300] = np.nan
    others = {name: streams[name] for name in decoder.frontends if name != "emg"}
    pushed = [live.push_arrays(**others)] + [
        live.push_arrays(emg=each) for each in np.split(emg, range(0, 999, samples))
    ]
    table = decoder.predict(Recording({**others, "emg": Stream(emg, streams["emg"].rate)}), strength=classifies)
    times, values, valid, predicted, strengths = zip(*pushed, strict=True)
    assert np.concatenate(valid).tolist() == table["valid"].tolist() != [True] * len(table)
    np.testing.assert_allclose(np.concatenate(times), table["time"], atol=1e-9)
    np.testing.assert_allclose(np.concatenate(values), table.filter(regex="probability_|_predicted"), atol=1e-3)
    if classifies:
        assert np.concatenate(predicted).tolist() == table["predicted"].tolist()
        np.testing.assert_allclose(np.concatenate(strengths), table["strength"], atol=1e-6)
    else:
        assert {*strengths, *np.concatenate(predicted)} == {None}
