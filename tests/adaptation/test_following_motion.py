"""The followers of motion decoders, driven directly on signals whose turn, gains and shift are known."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from myofuse import Decoder, MyofuseError, Recording, Stream
from myofuse.adaptation.envelopes import EnvelopeFollower
from myofuse.adaptation.video import VideoFollower
from myofuse.data.moved_probe import move_probe
from myofuse.features.base import STAGES, Signal
from myofuse.inference.framing import frames_of

RATE_HZ, INTERVAL = 20, 5
# Six movements, each a bump of activity at its own place among eight electrodes.
MOVEMENTS = np.random.default_rng(0).uniform(0.3, 1, (6, 8)) * np.exp(
    -((np.arange(8) - np.array([1, 2, 2.5, 4, 5, 6])[:, None]) ** 2) / 3
)
GAINS = np.array([1.3, 0.7, 1.0, 1.25, 0.75, 1.1, 0.8, 1.3])
BOX = (8, 16, 112, 112)


def untrained(modality, stream):
    decoder = Decoder.for_data("motion", Recording({modality: stream}), ["a", "b"])
    if modality == "bmode":
        decoder.spec["inputs"]["bmode"]["stages"][0]["box"] = list(BOX)
    torch.manual_seed(0)
    decoder = Decoder(decoder.spec).eval()
    decoder.count_as_fitted()
    return decoder


def envelopes(seconds, seed, movements=MOVEMENTS):
    rng = np.random.default_rng(seed)
    effort = np.sin(np.linspace(0, np.pi, 2 * RATE_HZ))[:, None]
    levels = np.vstack([0.02 + effort * each for each in rng.choice(movements, seconds // 2)])
    return (levels * rng.lognormal(0, 0.1, levels.shape)).astype(np.float32)


def features(decoder, samples):
    frames = frames_of(decoder.frontends, decoder.step_s, {"emg": Stream(samples, RATE_HZ, is_envelope=True)})
    return torch.cat([each["emg"] for _, each, _ in decoder.features_of(frames)])


def outputs(decoder, samples):
    with torch.inference_mode():
        return decoder({"emg": features(decoder, samples)[None]})[0].numpy()


def error(decoder, samples, expected):
    return np.sqrt(np.mean((outputs(decoder, samples) - expected) ** 2) / expected.var(0).mean())


def follower_after(decoder, samples, layout="ring"):
    decoder = deepcopy(decoder)
    decoder.frontends["emg"].spec["layout"] = layout
    follower = EnvelopeFollower(decoder)
    with torch.inference_mode():
        for interval in features(decoder, samples).split(INTERVAL):
            follower.observe(interval)
    return follower


def fitted_on(samples):
    decoder = untrained("emg", Stream(samples, RATE_HZ, is_envelope=True))
    frontend, frames = decoder.frontends["emg"], features(decoder, samples)
    frontend.fit_scaling([frames])
    frontend.baseline.keep(EnvelopeFollower.remember(frontend, [], [(frames, np.zeros(len(frames)))]))
    return decoder


@pytest.fixture(scope="module")
def emg_decoder():
    return fitted_on(envelopes(200, seed=1))


@pytest.mark.parametrize(("turn", "degrees"), [(1, 45), (-1, -45), (3, 135)])
def test_a_turn_in_mid_stream_and_gains_are_undone(emg_decoder, turn, degrees):
    sound = envelopes(60, seed=2)
    faulty = np.roll(sound, turn, axis=1) * GAINS
    follower = follower_after(emg_decoder, np.vstack([envelopes(20, seed=3), faulty]))
    assert (follower.belief.turn_deg, follower.belief.settled) == (degrees, True)
    expected = outputs(emg_decoder, sound)
    assert error(follower.decoder, faulty, expected) < 0.15 < 0.8 < error(emg_decoder, faulty, expected)


def test_gains_are_followed_without_a_layout(emg_decoder):
    sound = envelopes(60, seed=2)
    follower, expected = follower_after(emg_decoder, sound * GAINS, layout=None), outputs(emg_decoder, sound)
    assert follower.belief.shift is None
    assert error(follower.decoder, sound * GAINS, expected) < error(emg_decoder, sound * GAINS, expected) / 3


def test_a_row_that_slid_does_without_the_electrode_that_it_lost(emg_decoder):
    sound = envelopes(40, seed=2)
    slid = np.hstack([np.full((len(sound), 1), 0.02), sound[:, :-1]])
    follower, expected = follower_after(emg_decoder, slid, "row"), outputs(emg_decoder, sound)
    assert (follower.belief.shift, follower.belief.turn_deg) == ((1, 0), None)
    assert error(follower.decoder, slid, expected) < error(emg_decoder, slid, expected) / 3


@pytest.mark.parametrize(
    "samples",
    [
        envelopes(60, seed=2),
        envelopes(120, seed=2, movements=0 * MOVEMENTS),
        envelopes(120, seed=2, movements=MOVEMENTS[:1]),
        np.random.default_rng(0).uniform(0, 20, (400, 8)),
    ],
    ids=["no fault", "rest", "one movement", "noise"],
)
def test_nothing_is_learnt_without_cause(emg_decoder, samples):
    sound = envelopes(10, seed=4)
    np.testing.assert_array_equal(
        outputs(follower_after(emg_decoder, samples).decoder, sound), outputs(emg_decoder, sound)
    )


def test_one_posture_cannot_turn_the_ring(emg_decoder):
    belief = follower_after(emg_decoder, np.tile(0.02 + np.roll(MOVEMENTS[0], 3), (1200, 1))).belief
    assert (belief.turn_deg, belief.settled) == (0, False)


def test_a_dead_channel_is_inferred_and_taken_back(emg_decoder):
    sound = envelopes(20, seed=2)
    follower, expected, bad = follower_after(emg_decoder, sound), outputs(emg_decoder, sound), np.arange(8) == 2
    follower.leave_out(bad)
    assert error(follower.decoder, sound * ~bad, expected) < error(emg_decoder, sound * ~bad, expected) / 3
    follower.leave_out(np.ones(8, dtype=bool))
    assert np.isfinite(outputs(follower.decoder, 0 * sound)).all()
    follower.leave_out(np.zeros(8, dtype=bool))
    assert error(follower.decoder, sound, expected) == 0


def test_a_snapshot_follows_on_from_its_own_turn(emg_decoder):
    sound = envelopes(40, seed=2)
    follower = follower_after(emg_decoder, np.roll(sound, 2, axis=1) * GAINS)
    snapshot = deepcopy(follower.decoder)
    follower.finish(snapshot)
    back = follower_after(snapshot, sound)
    assert back.belief.turn_deg == -90
    assert error(back.decoder, sound, outputs(emg_decoder, sound)) < 0.2


@pytest.mark.parametrize(
    "samples", [np.zeros((50, 3)), np.ones((1, 1)), np.full((9, 2), np.nan), envelopes(2, seed=0) * (GAINS > 1) * 1e-6]
)
def test_odd_training_data_leave_a_usable_baseline(samples):
    decoder = fitted_on(samples)
    assert all(each.isfinite().all() for each in decoder.frontends["emg"].baseline.tensors.values())
    assert np.isfinite(follower_after(decoder, np.ones((20, samples.shape[1])), None)._mixtures.log_gains).all()


def video(count):
    """Still tissue with a bright layer that moves to and fro, within an interface."""
    tissue = 70 + 250 * gaussian_filter(np.random.default_rng(0).standard_normal(BOX[2:]), 2)
    depths = 60 + 8 * np.sin(np.arange(count) / 4)
    layers = 120 * np.exp(-((np.arange(BOX[2]) - depths[:, None]) ** 2) / 10)
    frames = np.full((count, 128, 144), 255, np.uint8)
    frames[:, 8:120, 16:128] = (tissue + layers[..., None]).clip(0, 255)
    return Recording({"bmode": Stream(frames, 30)})


def moved(recording, down, right):
    return move_probe(recording, down, right, BOX).streams["bmode"].samples[:]


def video_follower(decoder):
    return VideoFollower(deepcopy(decoder))


def corrected(follower, frames, size=1000):
    chunks = np.split(frames, range(size, len(frames), size))
    return np.concatenate([follower.correct(each) for each in chunks])


@pytest.fixture(scope="module")
def video_decoder():
    stream = video(50).streams["bmode"]
    decoder = untrained("bmode", stream)
    frontend = decoder.frontends["bmode"]
    frontend.baseline.keep(VideoFollower.remember(frontend, [stream], []))
    return decoder


@pytest.mark.parametrize("shift", [(0, 0), (10, 0), (-10, 0), (0, 12), (9, -11)])
def test_video_is_put_back_from_the_first_frame(video_decoder, shift):
    clip, follower = video(20), video_follower(video_decoder)
    frames = corrected(follower, moved(clip, *shift))
    assert (follower.belief.video_shift_px, follower.belief.settled) == (shift, True)
    sound = clip.streams["bmode"].samples
    np.testing.assert_array_equal(frames[:, 20:108, 28:116], sound[:, 20:108, 28:116])
    assert np.abs(frames.mean(2) - sound.mean(2)).max() < 4  # so the lost rows are about as bright as they were


def test_a_move_in_mid_stream_is_caught_and_noise_ignored_in_any_chunks(video_decoder):
    clip = video(20)
    noise = np.random.default_rng(1).integers(0, 256, (10, 128, 144))
    frames = np.concatenate([moved(clip, 0, 0), moved(clip, 12, 0), noise, noise * 0, noise * np.nan])
    follower = video_follower(video_decoder)
    whole = corrected(follower, frames)
    assert follower.belief.video_shift_px == (12, 0)
    np.testing.assert_array_equal(whole[20:40, :108], clip.streams["bmode"].samples[:, :108])
    np.testing.assert_array_equal(whole, corrected(video_follower(video_decoder), frames, size=3))


def test_a_video_snapshot_agrees_with_the_stream_and_follows_in_its_turn(video_decoder, tmp_path):
    clip, follower = video(10), video_follower(video_decoder)
    frames = moved(clip, 10, -8)
    expected = video_decoder.predict(Recording({"bmode": Stream(corrected(follower, frames), 30)}))
    snapshot = deepcopy(follower.decoder)
    follower.finish(snapshot)
    snapshot.save(tmp_path / "today.ckpt")
    loaded = Decoder.load(tmp_path / "today.ckpt")
    assert loaded.predict(Recording({"bmode": Stream(frames, 30)})).equals(expected)
    again = video_follower(loaded)
    corrected(again, moved(clip, 0, 0))
    assert again.belief.video_shift_px == (-10, 8)


def test_blank_training_video_moves_nothing():
    stream = Stream(np.zeros((1, 128, 144), np.uint8), 30)
    decoder = untrained("bmode", stream)
    decoder.frontends["bmode"].baseline.keep(VideoFollower.remember(decoder.frontends["bmode"], [stream], []))
    frames = moved(video(3), 10, 0)
    np.testing.assert_array_equal(corrected(video_follower(decoder), frames), frames)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"views": []}, "needs views"),
        ({"views": [[[1], [2, 3]]]}, "one size"),
        ({"views": [[[1]]], "down": 9}, "nothing"),
    ],
)
def test_bad_settings_of_the_stage_are_explained(settings, message):
    with pytest.raises(MyofuseError, match=message):
        STAGES.build({"name": "moved_back", **settings}, Signal(30, (8, 8)))
