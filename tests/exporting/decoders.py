"""Decoders that between them have every block of a whole export, and a signal that puts each to work."""

from functools import cache

import numpy as np

from myofuse import Recording, Stream, fit
from tests.factories import GESTURES, decoder_for, gesture_recording, motion_recording

STEADYING = [{"name": "smooth", "time_s": 0.05}, {"name": "reject", "below": 0.8}, {"name": "vote", "frames": 4}]
CALMING = [
    {"name": "smooth", "time_s": 0.05},
    {"name": "deadband", "width": {"index": 0.3}},
    {"name": "rate_limit", "per_s": {"middle": 3}},
]
MIXING = "[{name: neighbours}, {name: butterworth, low_hz: 10, high_hz: 80}, {name: envelope, cutoff_hz: 6}]"
# The recipe and its overrides, how its recordings differ from the usual, and its decision rules.
CASES = {
    "td_lda": ("td_lda", {"offset": 2048}, None),
    "td_lda of two people, steadied": ("td_lda data.window_s=0.1", {"subjects": "12"}, STEADYING),
    "td_lda of envelopes, padded": (
        f"td_lda|model.inputs.emg.stages={MIXING}|+model.inputs.emg.pad=true|model.inputs.emg.features.set=[rms,iemg]",
        {},
        None,
    ),
    "gesture": ("gesture model.network.centres=40", {"offset": 2048, "rate": 500}, None),
    "gesture of many channels, in odd windows that do not overlap": (
        "gesture model.network.centres=0 model.network.components=3 data.window_s=0.095 data.step_s=0.12",
        {"channels": 6},
        None,
    ),
    "control": ("control", {}, {"name": "latch", "enter": 0.4, "leave": 0.2, "dwell_s": 0.1}),
    "control of envelopes, taught to reject": ("control", {"is_envelope": True, "names": {"point": "rejected"}}, None),
    "motion": ("motion model.network.width=20", {}, CALMING),
}


def recording_of(label, repetition=1, subject="1", *, rate=200, offset=0, is_envelope=False, names=(), **rest):
    samples = gesture_recording(label, repetition, subject, rate=rate, **rest).streams["emg"].samples
    emg = Stream(np.abs(samples) if is_envelope else samples + offset, rate, is_envelope=is_envelope)
    name = f"{subject}/{label}/{repetition}"
    return Recording({"emg": emg}, name, subject, repetition=repetition, label=dict(names).get(label, label))


@cache
def case(name):
    """The decoder, and samples in which the gestures take turns at several efforts, with lost ones."""
    recipe, rig, rules = CASES[name]
    arguments, rig = recipe.split("|" if "|" in recipe else " "), dict(rig)
    if arguments[0] == "motion":
        decoder, samples = decoder_for(*arguments, modalities=["emg"]), motion_recording(9).streams["emg"].samples
        return decoder.changed(decision=rules), with_faults(samples)
    subjects = rig.pop("subjects", "1")
    recordings = [recording_of(label, each, who, **rig) for who in subjects for each in (1, 2) for label in GESTURES]
    if arguments[0] == "control":  # with the packaged network, whose answers mean something
        decoder = fit(recordings, "control")
    else:
        decoder = decoder_for(*arguments, recordings=recordings)
    offset, turns = rig.get("offset", 0), list(enumerate(GESTURES * 4))
    holds = [recording_of(label, 9 + turn, **rig).streams["emg"].samples - offset for turn, label in turns]
    samples = np.vstack([hold * (0.6 + 0.1 * turn) for turn, hold in enumerate(holds)]) + offset
    return decoder.changed(decision=rules), with_faults(samples)


def with_faults(samples):
    samples, third = np.array(samples, np.float32), len(samples) // 3
    samples[third + 3, 1], samples[2 * third : 2 * third + 70, 0] = np.nan, np.inf
    return samples


def assert_as_predicted(decoder, samples, rows):
    """`rows` are (sample, valid, [command, strength,] values), and are held against `Decoder.predict` itself."""
    rate, has_classes = decoder.frontends["emg"].rate_hz, decoder.task == "classification"
    table = decoder.predict(Recording({"emg": Stream(samples, rate)}), strength=has_classes)
    assert 0.5 < table["valid"].mean() < 1
    np.testing.assert_allclose(rows[:, 0] / rate, table["time"])
    assert rows[:, 1].tolist() == table["valid"].tolist()
    if has_classes:
        names = np.array([*decoder.outputs, "rejected", None])
        assert names[rows[:, 2].astype(int)].tolist() == table["predicted"].tolist()
        assert table["predicted"].nunique() > 1
        assert table["strength"].max() > 0.2
        np.testing.assert_allclose(rows[:, 3], table["strength"], atol=1e-4)
    values, ranges = table.filter(regex="^probability_|_predicted$"), decoder.target_range.numpy()
    np.testing.assert_allclose(rows[:, -len(ranges) :] / ranges, values / ranges, atol=1e-3)
