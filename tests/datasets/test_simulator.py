import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import hilbert, welch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from myofuse.core.errors import MyofuseError
from myofuse.datasets import DATASETS
from myofuse.datasets.simulator.echoes import Scanner, pulse_echo
from myofuse.datasets.simulator.emg import digitise

TINY = {
    "simulated_gestures": {"repetitions": 2, "duration_s": 0.2},
    "simulated_hand": {"cycles": 1, "image_size": 16},
    "simulated_amode": {"repetitions": 2, "bursts": 1},
    "simulated_elbow": {"repetitions": 2, "cycles": 1},
}


def simulate(name, subjects=None, **options):
    return DATASETS.get(name)(None, subjects, **TINY[name] | options)


def contents(recording):
    return [stream.content_hash for stream in recording.streams.values()]


@pytest.mark.parametrize("name", TINY)
def test_people_are_reproducible_and_every_recording_is_new(name):
    recordings = list(simulate(name, ["7", "1"]))
    default = next(simulate(name))
    assert contents(default) == contents(recordings[len(recordings) // 2])
    hashes = [content for each in recordings for content in contents(each)]
    assert len(set(hashes)) == len(hashes)
    assert len({each.name for each in recordings}) == len(recordings)
    assert {(each.simulated, each.split) for each in recordings} == {(True, "train"), (True, "test")}


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("simulated_gestures", "repetitions", 1),
        ("simulated_gestures", "duration_s", "long"),
        ("simulated_hand", "trim_s", 1),
        ("simulated_amode", "bursts", 1.5),
        ("simulated_elbow", "transducers", 0),
    ],
)
def test_bad_options_are_named(name, option, value):
    with pytest.raises(MyofuseError, match=option):
        next(simulate(name, **{option: value}))


def test_front_end_has_16_bits_and_clips():
    skin_mv = np.sin(2 * np.pi * 100 * np.arange(2000) / 2000)[:, None] * [0, 1, 10]
    codes = digitise(skin_mv, 2000, np.random.default_rng(0)) / (5 / 2**16)
    np.testing.assert_allclose(codes, np.round(codes), atol=0.01)
    assert (codes.min(), codes.max()) == (-32768, 32767)
    assert codes[:, :2].std(axis=0) * 5 / 2**16 == pytest.approx([0.0015, 0.5**0.5], rel=0.06)


def test_gestures_look_like_semg():
    emg = {each.label: each.streams["emg"] for each in simulate("simulated_gestures", duration_s=1.0, rest=True)}
    assert (len(emg), emg["rest"].samples.shape, emg["rest"].rate) == (9, (2000, 6), 2000)
    assert emg["index_flexion"].samples.std() > 3 * emg["rest"].samples.std()
    frequencies_hz, power = welch(emg["index_flexion"].samples[:, 1], 2000)
    assert 60 < np.average(frequencies_hz, weights=power) < 180


def test_gestures_are_learnable_but_not_trivial():
    features, labels = {"train": [], "test": []}, {"train": [], "test": []}
    for each in simulate("simulated_gestures", repetitions=6, duration_s=2.0):
        windows = sliding_window_view(each.streams["emg"].samples, 264, axis=0)[::100]
        features[each.split].extend(np.hstack([np.abs(windows).mean(-1), np.abs(np.diff(windows)).mean(-1)]))
        labels[each.split] += [each.label] * len(windows)
    classifier = LinearDiscriminantAnalysis().fit(features["train"], labels["train"])
    assert 0.6 < classifier.score(features["test"], labels["test"]) < 0.95


def test_electrode_shift_changes_the_test_session_alone():
    pairs = zip(simulate("simulated_gestures"), simulate("simulated_gestures", electrode_shift_mm=0), strict=True)
    assert {(moved.split, contents(moved) == contents(still)) for moved, still in pairs} == {
        ("train", True),
        ("test", False),
    }


def test_one_muscle_state_drives_every_stream_of_the_hand():
    recording = next(each for each in simulate("simulated_hand", cycles=2, image_size=48) if each.label == "middle")
    angles = recording.streams["targets"].samples
    ranges = np.nanmax(angles, axis=0) - np.nanmin(angles, axis=0)
    assert ranges[1] > 3 * np.delete(ranges, 1).max()
    frames = recording.streams["bmode"].samples[:].astype(float)
    effort = np.convolve(np.abs(recording.streams["emg"].samples[:, 0]), np.ones(192), "same")[::16]
    seen = np.isfinite(angles[:, 1])
    for signal in (np.abs(frames - frames[0]).mean(axis=(1, 2)), effort):
        assert np.corrcoef(signal[seen], angles[seen, 1])[0, 1] > 0.7


def test_marker_gaps_mask_their_finger():
    gaps = 0
    for recording in simulate("simulated_hand", cycles=3):
        hidden = np.isnan(recording.streams["markers"].samples).reshape(-1, 4, 9).any(axis=-1)
        np.testing.assert_array_equal(np.isnan(recording.streams["targets"].samples), hidden)
        gaps += hidden.sum()
    assert gaps > 0


@given(st.integers(0, 120), st.integers(0, 120))
def test_frames_do_not_depend_on_how_they_are_sliced(first, stop):
    frames = next(simulate("simulated_hand")).streams["bmode"].samples
    np.testing.assert_array_equal(frames[first:stop], frames[:][first:stop])


@given(st.floats(15, 90))
def test_an_echo_arrives_after_the_round_trip(depth_mm):
    scanner = Scanner(centre_hz=2.976e6, depth_rate_hz=11.904e6, samples=1536)
    echo = pulse_echo(scanner, np.array([[depth_mm, 200]]), np.array([[0.5, 1]]))[0]
    assert 150 + np.abs(hilbert(echo))[150:-50].argmax() == pytest.approx(2 * depth_mm / 1.54e6 * 11.904e6, abs=0.6)
    assert np.abs(np.fft.rfft(echo * (np.arange(1536) > 150))).argmax() == pytest.approx(1536 / 4, abs=2)


def test_amode_comes_in_bursts():
    recording = next(simulate("simulated_amode", bursts=3, transducers=2))
    echoes, emg = recording.streams["amode"], recording.streams["emg"]
    assert (echoes.samples.shape, echoes.depth_rate_hz) == ((300, 2, 1536), 11.904e6)
    assert list(np.flatnonzero(np.diff(echoes.times) > 0.01)) == [99, 199]
    assert emg.duration_s == pytest.approx(echoes.duration_s, abs=0.001)


def test_bone_echo_sinks_as_the_elbow_bends():
    streams = next(simulate("simulated_elbow")).streams
    angle, torque = streams["targets"].samples[::5].T
    last_echo = [np.flatnonzero(np.abs(echo[0]) > 0.03)[-1] for echo in streams["amode"].samples]
    assert np.corrcoef(last_echo, angle)[0, 1] > 0.9
    assert np.corrcoef(torque, np.gradient(angle))[0, 1] > 0.7
