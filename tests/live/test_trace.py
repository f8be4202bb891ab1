import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myofuse import Recording, Stream
from myofuse.core.recording import runs_of
from myofuse.datasets.manifest.vocabulary import identity
from myofuse.live.trace import TOGETHER, bends, movements
from myofuse.training.rhythm import keep_one_rhythm

FINGERS = ["index", "middle", "ring", "little"]
STEP_S = 0.01


@st.composite
def takes(draw, shortest_s=0.5):
    """The arguments of `bends`, but for the times."""
    joints, pairs = [f"joint {each}" for each in range(draw(st.integers(1, 40)))], draw(st.booleans())
    label = draw(st.sampled_from(list(movements(joints, pairs))))
    return joints, pairs, label, draw(st.integers(1, 50)), draw(st.floats(shortest_s, 120))


def session(duration_s, repetitions=3, pairs=True):
    times_s = np.arange(0, duration_s, STEP_S)
    labels = movements(FINGERS, pairs)
    return [bends(FINGERS, pairs, each, n + 1, duration_s, times_s) for n in range(repetitions) for each in labels]


def test_pairs_are_added_to_the_labels_that_stored_recordings_have():
    assert movements(["a", "b", "c"], False) == {"a": ["a"], "b": ["b"], "c": ["c"], TOGETHER: ["a", "b", "c"]}
    assert list(movements(["a", "b", "c"], True)) == ["a", "b", "c", "a + b", "b + c", TOGETHER]
    assert movements(["a"], True) == {"a": ["a"]}


@given(st.lists(st.sampled_from(["a", "b", "A + b", "a + b pair", "b + c", "c", "ab"]), min_size=2, unique_by=identity))
def test_no_label_is_taken_twice_whatever_the_joints_are_called(joints):
    assert len(set(map(identity, movements(joints, True)))) == 2 * len(joints)


@given(takes())
def test_a_trace_leaves_rest_covers_the_range_and_returns(take):
    joints, pairs, label, _, duration_s = take
    trace = bends(*take, np.linspace(0, duration_s, 2000))
    moves = np.isin(joints, movements(joints, pairs)[label])
    assert (trace.min(0).tolist(), trace.max(0)) == ([0] * len(joints), pytest.approx(moves.astype(float)))
    assert len({each.tobytes() for each in trace.T[moves]}) <= 2
    assert not bends(*take, np.array([-5, 0, duration_s, duration_s + 5])).any()
    np.testing.assert_array_equal(bends(*take, np.array([duration_s / 1999]))[0], trace[1])


@given(takes(shortest_s=3))
def test_a_person_can_follow_it(take):
    speeds = np.abs(np.diff(bends(*take, np.arange(0, take[-1], STEP_S)), axis=0)).max(1) / STEP_S
    assert speeds.max() < 3
    assert min(stop - first for first, stop, still in runs_of(speeds == 0) if still) * STEP_S > 0.25


@pytest.mark.parametrize("duration_s", [0.5, 2, 7, 120])
def test_no_two_takes_are_alike(duration_s):
    curves = [each.max(1).round(3).tobytes() for each in session(duration_s)]
    assert len(set(curves)) == len(curves)


def test_a_trace_is_the_same_in_every_process():
    index, middle = bends(FINGERS, True, "index + middle", 2, 7, np.array([1.0, 3, 5])).T[:2]
    assert [*index, *middle] == pytest.approx([0.607, 0.294, 0.962, 1.0, 0.645, 0.589], abs=0.001)


def test_holds_vary_in_level_and_length():
    holds = [
        (index[first], (stop - first) * STEP_S)
        for index in (each[:, 0] for each in session(7, repetitions=2))
        for first, stop, still in runs_of(np.diff(index) == 0)
        if still and index[first]
    ]
    levels, lengths_s = np.array(holds).T
    assert np.histogram(levels, 4, (0, 1))[0].min() >= 2
    assert lengths_s.max() > 3 * lengths_s.min()


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("duration_s", [3, 4, 6, 7, 30])
def test_the_training_repetitions_keep_no_rhythm(duration_s, pairs):
    recordings = [Recording({"targets": Stream(each, 1 / STEP_S, FINGERS)}) for each in session(duration_s, 2, pairs)]
    assert not keep_one_rhythm(recordings, FINGERS)
