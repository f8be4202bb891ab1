from contextlib import nullcontext
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from PIL import Image

from myofuse import MyofuseError, Recording, Stream, read
from myofuse.data.calibration import calibration_share, duration_s
from myofuse.data.leaks import refuse_leaks
from myofuse.data.session_order import session_order
from myofuse.data.splits import Partition, split_recordings
from tests.factories import GESTURES, gesture_recording, gesture_set, motion_recording


def repetitions(recordings):
    return sorted({each.repetition for each in recordings})


def test_the_protocol_is_kept_and_the_last_repetition_validates():
    recordings = [replace(each, split="test" if each.repetition in (2, 5) else "train") for each in gesture_set(6)]
    partition = split_recordings(recordings, by_label=True)
    assert [repetitions(side) for side in vars(partition).values()] == [[1, 3, 4], [6], [2, 5]]
    early = split_recordings(recordings, by_label=True, validate_on_first=True)
    assert [repetitions(side) for side in vars(early).values()] == [[3, 4, 6], [1], [2, 5]]
    first = split_recordings(recordings, by_label=True, train_repetitions=1)
    assert [repetitions(side) for side in vars(first).values()] == [[1], [], [2, 5]]
    with pytest.raises(MyofuseError, match="Use 1 to 4"):
        split_recordings(recordings, by_label=True, train_repetitions=5)


@given(folds=st.integers(2, 6), seed=st.none() | st.integers(0, 99))
def test_folds_score_each_recording_once(folds, seed):
    recordings, scored = gesture_set(6), []
    for fold in range(folds):
        sides = split_recordings(
            recordings, by_label=True, scheme="repetitions", fold=fold, folds=folds, fold_seed=seed
        )
        assert sorted(each for side in vars(sides).values() for each in repetitions(side)) == [1, 2, 3, 4, 5, 6]
        scored += sides.test
    assert sorted(each.name for each in scored) == sorted(each.name for each in recordings)


def test_people_are_left_out_in_natural_order():
    recordings = [each for subject in ("10", "2", "1") for each in gesture_set(2, subject)]
    partition = split_recordings(recordings, by_label=True, scheme="subjects", fold=2)
    assert {each.subject for each in partition.test} == {"10"}
    assert {each.subject for each in partition.train} == {"1", "2"}


def test_without_a_split_the_most_independent_one_is_chosen(caplog):
    caplog.set_level("INFO")
    days = [replace(each, session=f"day{each.repetition % 2}") for each in gesture_set(4)]
    assert {each.session for each in split_recordings(days, by_label=True).test} == {"day1"}
    assert "last session" in caplog.text
    assert repetitions(split_recordings(gesture_set(4), by_label=True).test) == [4]
    people = gesture_set(1, "1") + gesture_set(1, "2")
    assert {each.subject for each in split_recordings(people, by_label=True).test} == {"2"}


def test_a_lone_recording_is_cut_into_segments_that_share_no_sample():
    recording = motion_recording()
    partition = split_recordings([recording], by_label=False)
    pieces = [each.streams["emg"].times for side in vars(partition).values() for each in side]
    assert len(partition.test) == len(partition.val) == 1
    np.testing.assert_allclose(np.diff(np.concatenate(pieces)), 1 / 960)


def test_a_copy_across_the_split_is_refused_by_name():
    original = gesture_recording(split="train")
    as_float32 = Stream(original.streams["emg"].samples.astype(np.float32), 1000)
    copy = Recording({"emg": as_float32}, "renamed", "2", label="fist", split="test")
    with pytest.raises(MyofuseError, match=r"S1/fist_1 \(train\) = renamed \(test\)"):
        refuse_leaks(split_recordings([original, copy], by_label=True), ["emg"])


@given(fraction=st.floats(0.05, 1))
def test_calibration_covers_every_movement_within_its_share(fraction):
    recordings = gesture_set(5)
    chosen = calibration_share(recordings, fraction)
    assert {each.label for each in chosen} == set(GESTURES)
    assert fraction - 1 / 15 - 0.005 <= duration_s(chosen) / duration_s(recordings) <= fraction + 0.005
    if fraction >= 0.2:
        assert set(chosen) <= set(recordings)


def test_an_unlabelled_recording_gives_segments_from_all_over():
    recording = Recording({"emg": Stream(np.zeros((10_000, 1)), 100)})
    chosen = calibration_share([recording], 0.2)
    assert duration_s(chosen) == pytest.approx(20, abs=0.1)
    assert [int(each.streams["emg"].start_s // 12.5) for each in chosen] == list(range(8))


@pytest.mark.parametrize(
    ("ordered", "basis"),
    [
        ("pre|post|follow-up", "names"),
        ("day1_pre|day1_post|day2_pre", "names"),
        ("Monday|Thursday|Friday", "names"),
        ("28 January|3 February", "dates"),
        ("20 Dec|5 Jan", "dates"),
        ("Dec 28, 2023|Jan 3, 2024", "dates"),
        ("28.01.24|03.02.24", "dates"),
        ("12/30/2023|01/02/2024", "dates"),
        ("2024-01-28_b|2024-02-03_a", "dates"),
        ("28012024|03022024", "dates"),
        ("05.03.2024|04.06.2024", "dates"),
        ("2024-02-03_pre|2024-02-03_post|2024-02-04_pre", "dates"),
        ("S01_28Jan|S02_03Feb", "dates"),
        ("s1_mar_20|s2_apr_05", "dates"),
        ("Jan 28 10:30|Feb 3 09:15", "dates"),
        ("28_01|03_02", "dates"),
        ("9am|2pm", "numbers"),
        ("PreTraining|PostTraining", "names"),
        ("day2|Day 9|day10", "numbers"),
        ("1.2|2.1|3.1", "numbers"),
        ("1_late|2_early", "numbers"),
    ],
)
def test_sessions_are_ordered_by_what_their_names_tell_however_they_are_listed(ordered, basis):
    for listed in permutations(ordered.split("|")):
        order, reason = session_order(listed)
        assert (order, reason.partition(",")[0]) == (ordered.split("|"), f"their {basis}")


@pytest.mark.parametrize("listed", [["lab", "home"], ["6w", "3m"], ["may be", "dry"]])
def test_other_sessions_go_by_their_listing_and_the_choice_is_named(listed, caplog):
    caplog.set_level("INFO")
    recordings = [replace(each, session=listed[each.repetition - 1], split=None) for each in gesture_set(2)]
    assert {each.session for each in split_recordings(recordings, by_label=True).test} == {listed[1]}
    assert f"last session ('{listed[1]}' of {', '.join(listed)}, by the order of their listing)" in caplog.text


@given(st.lists(st.integers(0, 20), min_size=4, max_size=4), st.integers(0, 9), st.sampled_from([1, 5]))
def test_segments_of_one_signal_are_refused_exactly_when_they_overlap(ends, seed, held):
    samples = np.random.default_rng(seed).integers(-3, 4, (1000, 5)).astype(float).repeat(held, axis=0)
    samples[470:480], samples[:, :2] = np.nan, 0
    (a, b), (c, d) = sorted(ends[:2]), sorted(ends[2:])
    train, test = (
        [Recording({"emg": Stream(samples[50 * held * i : 50 * held * j], 100 * held)})] for i, j in ((a, b), (c, d))
    )
    assume(a < b and c < d and (a, b) != (c, d))
    shared_s = (min(b, d) - max(a, c)) / 2
    with pytest.raises(MyofuseError, match=f"overlap:\n.*: {shared_s:g} s") if shared_s > 0 else nullcontext():
        refuse_leaks(Partition(train, [], test), ["emg"])


def test_silence_is_no_leak_and_validation_that_overlaps_is_only_warned_of(caplog):
    noise = np.random.default_rng(0).normal(size=(3, 200, 2))
    first, second, other = (Recording({"emg": Stream(np.vstack([np.zeros((80, 2)), each]), 100)}) for each in noise)
    refuse_leaks(Partition([first], [second], [other]), ["emg"])
    assert not caplog.text
    refuse_leaks(Partition([first], [first.between(1, 2)], [other]), ["emg"])
    assert "Validation overlaps training" in caplog.text


def test_segments_of_one_video_that_overlap_are_refused(tmp_path):
    for number, frame in enumerate(np.random.default_rng(0).integers(0, 256, (6, 4, 4), dtype=np.uint8)):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    video = read(tmp_path, rate=1)
    refuse_leaks(Partition([video.between(0, 3)], [], [video.between(1, 6).between(3, 6)]), ["bmode"])
    with pytest.raises(MyofuseError, match=": 1 s"):
        refuse_leaks(Partition([video.between(0, 3)], [], [video.between(1, 6).between(2, 6)]), ["bmode"])
