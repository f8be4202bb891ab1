import numpy as np
import pytest

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Stream
from myofuse.data.moved_probe import move_probe, moved_copies

FRAMES = np.random.default_rng(0).integers(0, 256, (4, 20, 30), np.uint8)
RECORDING = Recording({"bmode": Stream(FRAMES.copy(), 60)}, "clip")


@pytest.mark.parametrize(("rows", "columns"), [(3, 0), (0, -4), (-2, 5)])
def test_only_the_image_moves_and_its_edge_is_mirrored(rows, columns):
    moved = move_probe(RECORDING, rows, columns, box=[2, 4, 16, 20]).streams["bmode"]
    expected = FRAMES.copy()
    padded = np.pad(FRAMES[:, 2:18, 4:24], [(0, 0), (5, 5), (5, 5)], "reflect")
    expected[:, 2:18, 4:24] = padded[:, 5 - rows : 21 - rows, 5 - columns : 25 - columns]
    np.testing.assert_array_equal(moved.samples[1:3], expected[1:3])
    np.testing.assert_array_equal(RECORDING.streams["bmode"].samples, FRAMES)


def test_each_shift_has_its_own_place_in_the_cache():
    shifts = [(0, 0), (0, 1), (1, 0)]
    assert len({move_probe(RECORDING, *shift).streams["bmode"].content_hash for shift in shifts}) == 3


def test_impossible_shifts_are_refused():
    with pytest.raises(MyofuseError, match=r"clip.*cannot be shifted"):
        move_probe(RECORDING, 20, 0)
    with pytest.raises(MyofuseError, match="no bmode stream"):
        move_probe(Recording({"emg": Stream(np.zeros((5, 1)), 100)}), 1, 1)


def test_training_copies_differ_and_follow_the_seed():
    def hashes(seed):
        return [each.streams["bmode"].content_hash for each in moved_copies(RECORDING, seed, copies=3, reach=0.4)]

    assert len(set(hashes(0))) == 3
    assert hashes(0) == hashes(0) != hashes(1)
