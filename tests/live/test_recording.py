"""The recorder, on a clock of the test's own."""

import unicodedata
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import myofuse
from myofuse import MyofuseError, Stream
from myofuse.live.chunks import header_of
from myofuse.live.plan import Plan, Take
from myofuse.live.recorder import Recorder
from myofuse.live.session_folder import SessionFolder, file_name

PLAN = Plan("anna", "gestures", ["rest", "fist"], 2, hold_s=1, countdown_s=0.5, reaction_s=0.4)
CLOCK = np.arange(20_000) / 1000
# Each sample's value is its time.
RAMP = {"emg": Stream(np.column_stack([CLOCK, -CLOCK]), 1000, ["time", "label"], "mV", layout="row")}


class AtOnce(Executor):
    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except MyofuseError as error:
            future.set_exception(error)
        return future


def session_of(folder, plan=PLAN, streams=RAMP):
    return SessionFolder.create(folder, plan, {name: header_of(each) for name, each in streams.items()}, False)


def record(session, streams=RAMP, takes=None, from_s=0.0, until_s=19.0):
    """The recorder, and the time of each cue."""
    headers, cues_s = {name: header_of(each) for name, each in streams.items()}, {}
    recorder = Recorder(session, takes or session.plan.takes, headers, AtOnce(), from_s)
    for now_s in np.arange(from_s, until_s, 0.05):
        chunks = {name: each.between(now_s - 0.05, now_s) for name, each in streams.items()}
        recorder.add({name: each for name, each in chunks.items() if len(each)})
        recorder.tick(now_s)
        if recorder.phase == "stopped":
            break
        cues_s[recorder.take] = recorder.cue_s
    return recorder, cues_s


def test_each_repetition_begins_after_the_reaction_time_and_keeps_its_description(tmp_path):
    _, cues_s = record(session := session_of(tmp_path))
    recordings = myofuse.load_dataset("manifest", session.folder)
    assert [(each.label, each.repetition) for each in recordings] == [
        ("rest", 1),
        ("fist", 1),
        ("rest", 2),
        ("fist", 2),
    ]
    for recording in recordings:
        emg = recording.streams["emg"]
        assert (emg.rate, emg.channels, emg.unit, emg.layout, emg.timestamps) == (
            1000,
            ["time", "label"],
            "mV",
            "row",
            None,
        )
        expected = cues_s[recording.label, recording.repetition] + 0.4 + np.arange(1000) / 1000
        np.testing.assert_allclose(emg.samples[:, 0], expected, atol=1e-3)
        assert (recording.subject, recording.simulated) == ("anna", False)


@pytest.mark.parametrize("until_s", [2.1, 3.5, 5.0])
def test_a_crash_keeps_every_finished_repetition_and_the_rest_can_follow(tmp_path, until_s):
    record(session := session_of(tmp_path), until_s=until_s)
    reopened = SessionFolder(session.folder)
    assert len(reopened.done) == len(myofuse.load_dataset("manifest", session.folder)) == until_s // 2
    record(reopened, takes=[each for each in PLAN.takes if each not in reopened.done], from_s=6)
    assert len(myofuse.load_dataset("manifest", session.folder)) == 4
    with pytest.raises(MyofuseError, match="other sensors"):
        reopened.require_same_set_up({"emg": replace(RAMP["emg"], rate=500)}, False)


def test_a_redo_replaces_the_row_but_no_file_and_no_note(tmp_path):
    record(session := session_of(tmp_path))
    manifest = session.folder / "recordings.csv"
    pd.read_csv(manifest).assign(note=list("abcd")).to_csv(manifest, sep=";", index=False, encoding="utf-16")
    before = {each: each.read_bytes() for each in session.folder.glob("*.npz")}
    record(session, takes=[Take("fist", 1)], from_s=12)
    assert all(each.read_bytes() == content for each, content in before.items())
    assert pd.read_csv(manifest).note.tolist() == list("abcd")
    starts_s = [each.streams["emg"].samples[0, 0] for each in myofuse.load_dataset("manifest", session.folder)]
    assert [each > 12 for each in starts_s] == [False, True, False, False]


def test_a_repetition_that_lost_its_signal_is_not_saved(tmp_path):
    kept = (CLOCK < 3.2) | (CLOCK > 3.5)
    broken = {"emg": replace(RAMP["emg"], samples=RAMP["emg"].samples[kept], timestamps=CLOCK[kept])}
    recorder, _ = record(session := session_of(tmp_path), broken)
    assert "'fist' 1 was not saved: 30% of its emg was lost" in recorder.problem
    assert session.done == {("rest", 1)}
    recorder, _ = record(session, {"emg": replace(RAMP["emg"], samples=0 * RAMP["emg"].samples)})
    assert "its emg never changes" in recorder.problem


def test_sensors_with_clocks_of_their_own_stay_aligned_at_their_nominal_rates(tmp_path):
    emg_s, frames_s = 1.008 * CLOCK, np.delete(0.013 + np.arange(600) / 30, [60, 61])
    streams = {
        "emg": Stream(emg_s, 1000, timestamps=emg_s, is_envelope=True),
        "bmode": Stream(
            np.rint(30 * (frames_s - 0.013))[:, None, None].repeat(9, 1).repeat(12, 2).astype(np.uint8),
            30,
            timestamps=frames_s,
        ),
    }
    record(session := session_of(tmp_path, Plan("anna", "trace", ["wrist"], 1, 6, 0.5, 0.5, -20, 40), streams), streams)
    (recording,) = myofuse.load_dataset("manifest", session.folder)
    emg, video, targets = (recording.streams[name] for name in ("emg", "bmode", "targets"))
    assert (emg.rate, emg.is_envelope, video.rate) == (1000, True, pytest.approx(30, rel=0.01))
    true_s = np.interp(video.times, emg.times, emg.samples[:, 0])
    np.testing.assert_allclose(true_s, video.samples[:][:, 0, 0] / 30 + 0.013, atol=0.01)
    since_start_s = np.interp(targets.times, emg.times, emg.samples[:, 0]) - 1
    prompted = -20 + 60 * session.plan.bends(Take("wrist", 1), since_start_s + 0.5)
    np.testing.assert_allclose(targets.samples[:], prompted, atol=1.5)
    assert (targets.channels, targets.unit, recording.prompted) == (["wrist"], "deg", True)


@pytest.mark.parametrize("name", ["imu", "pressure"])
def test_any_other_sensor_is_recorded_as_a_stream_of_its_own(tmp_path, name):
    streams = RAMP | {name: Stream(np.sin(CLOCK[::10, None] * [1, 2]), 100, ["x", "y"], "g")}
    _, cues_s = record(session := session_of(tmp_path, streams=streams), streams)
    first, *_ = recordings = myofuse.load_dataset("manifest", session.folder)
    assert {(each.streams[name].rate, *each.streams[name].channels) for each in recordings} == {(100, "x", "y")}
    assert first.streams[name].samples[0, 1] == pytest.approx(np.sin(2 * (cues_s["rest", 1] + 0.4)), abs=0.02)
    assert first.streams["emg"].channels == ["time", "label"]


@pytest.mark.parametrize("transitions", [False, True])
def test_odd_names_come_back_as_they_were_typed(tmp_path, transitions):
    names = ["../../up", '=HYPERLINK("x")', "#1; a,b", "握拳", "伸展", "NA", "-5"]
    plan = Plan("# ../..", "gestures", ["rest", *names], 1, 0.5, 0, 0.1, transitions=transitions)
    record(session := session_of(tmp_path / "chosen", plan))
    recordings = myofuse.load_dataset("manifest", session.folder)
    assert ([each.label for each in recordings if each.label != "rest"], recordings[0].subject) == (names, "# ../..")
    assert (session.folder / "握拳_1.npz").exists()
    assert {each.parent for each in tmp_path.rglob("*") if each.is_file()} == {session.folder}
    assert SessionFolder(session.folder).done == set(session.plan.takes)
    assert "'=HYPERLINK" in (session.folder / "recordings.csv").read_text("utf-8")


@given(st.text())
def test_any_text_gives_a_plain_file_name(text):
    assert all(each == "_" or unicodedata.category(each)[0] in "LMN" for each in file_name(text))
    assert 0 < len(file_name(text).encode()) <= 160


@pytest.mark.parametrize(
    "names", [["fist"], ["fist", "Fist "], ["rest", "hold"], ["rest", " "], ["a", "x" * 61], ["a", "n/a"]]
)
def test_a_plan_that_could_not_be_trained_on_is_refused(names):
    with pytest.raises(MyofuseError):
        replace(PLAN, names=names, transitions=True)


def test_a_gesture_is_recorded_with_the_rest_around_it_and_each_round_with_free_movement(tmp_path):
    plan = replace(PLAN, repetitions=1, countdown_s=1, transitions=True, free_s=2)
    _, cues_s = record(session := session_of(tmp_path, plan))
    recordings = myofuse.load_dataset("manifest", session.folder)
    assert [each.label for each in recordings] == ["rest", "rest", "fist", "rest", "rejected"]
    assert [each.reaction_s for each in recordings] == [0, 0.4, 0.4, 0.4, 0]
    spans_s = np.array([each.streams["emg"].samples[[0, -1], 0] for each in recordings])
    np.testing.assert_allclose(spans_s[1:4] - cues_s["fist", 1], [[-1, 0], [0, 1.4], [1.4, 2.6]], atol=3e-3)
    np.testing.assert_allclose(spans_s[4] - cues_s["rejected", 1], [0.4, 2.4], atol=3e-3)
    assert SessionFolder(session.folder).done == set(plan.takes)


@given(st.integers(0, 1 << 30))
def test_each_round_has_every_gesture_in_an_order_of_its_own(seed):
    plan = replace(PLAN, names=list("abcdefghijkl"), repetitions=3, seed=seed)
    rounds = [tuple(take.label for take in plan.prompts[first:][:12]) for first in (0, 12, 24)]
    assert [sorted(each) for each in rounds] == [plan.names] * 3
    assert len({*rounds, tuple(plan.names)}) == 4


def test_a_take_is_not_done_once_withdrawn_or_without_its_files_and_its_notes_come_back(tmp_path):
    record(session := session_of(tmp_path, replace(PLAN, transitions=True)))
    manifest = session.folder / "recordings.csv"
    pd.read_csv(manifest).assign(note=list("abcd")).to_csv(manifest, index=False)
    session.withdraw(Take("fist", 1))
    (session.folder / "rest_2.npz").unlink()
    (session.folder / "fist_2_events.csv").unlink()
    session.refresh()
    assert session.missing == [("fist", 1), ("rest", 2), ("fist", 2)]
    assert (session.folder / "fist_1.npz").exists()
    record(session, takes=session.missing)
    assert (SessionFolder(session.folder).missing, pd.read_csv(manifest).note.tolist()) == ([], list("acdb"))
    assert len(myofuse.load_dataset("manifest", session.folder)) == 8


def test_a_renamed_folder_is_followed_and_a_moved_one_is_not_made_again(tmp_path):
    record(session := session_of(tmp_path / "chosen"), until_s=3)
    renamed = session.folder.rename(tmp_path / "chosen/monday")
    record(session, takes=session.missing[:-1], from_s=4)
    assert (list(renamed.parent.iterdir()), len(SessionFolder(renamed).done)) == ([renamed], 3)
    renamed.rename(tmp_path / "elsewhere")
    recorder, _ = record(session, takes=session.missing, from_s=12)
    assert ("has been moved or deleted" in recorder.problem, list(renamed.parent.iterdir())) == (True, [])
