from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myofuse import MyofuseError, Recording, Stream
from myofuse.data.calibration import calibration_share, duration_s
from myofuse.data.leaks import refuse_leaks
from myofuse.data.splits import split_recordings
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


def test_a_lone_recording_is_cut_into_stretches_that_share_no_sample():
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


def test_an_unlabelled_recording_gives_stretches_from_all_over():
    recording = Recording({"emg": Stream(np.zeros((10_000, 1)), 100)})
    chosen = calibration_share([recording], 0.2)
    assert duration_s(chosen) == pytest.approx(20, abs=0.1)
    assert [int(each.streams["emg"].start_s // 12.5) for each in chosen] == list(range(8))
