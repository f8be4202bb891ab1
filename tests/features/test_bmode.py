import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from myofuse.core.errors import MyofuseError
from myofuse.features.base import Signal
from myofuse.features.bmode import BlockCorrelation, Crop

SIGNAL = Signal(60, (35, 50))


def video(seed=0):
    rng = np.random.default_rng(seed)
    return rng.integers(0, 128, SIGNAL.shape, np.uint8) + rng.integers(0, 129, (5, *SIGNAL.shape), np.uint8)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(block=st.integers(5, 35), floor=st.integers(0, 100), cut=st.integers(1, 4))
def test_block_correlation_is_pearsons_r_however_the_video_is_cut(block, floor, cut):
    frames = video(block)
    stage = BlockCorrelation(SIGNAL, block=block, floor=floor)
    result = np.concatenate([stage(frames[:cut]), stage(frames[cut:])])

    floored = np.where(frames < floor, 0, frames)
    expected = np.zeros((5, 35 // block, 50 // block))
    for time, row, column in np.ndindex(expected[1:].shape):
        pair = floored[time : time + 2, row * block : (row + 1) * block, column * block : (column + 1) * block]
        expected[time + 1, row, column] = np.corrcoef(pair.reshape(2, -1))[0, 1]
    np.testing.assert_allclose(result, expected, atol=1e-6)


@pytest.mark.parametrize("grey", [0, 9, 255])
def test_blank_blocks_give_zero(grey):
    frames = video()
    frames[2, :16, :16] = grey
    result = BlockCorrelation(SIGNAL)(frames)
    assert (result[2:4, 0, 0] == 0).all()
    assert (result[1:, 1] > 0.2).all()


def test_the_largest_block_of_bright_pixels_does_not_overflow():
    frames = np.random.default_rng(0).integers(250, 256, (2, 1024, 1024), np.uint8)
    frames[1, :512] = frames[0, :512]
    result = BlockCorrelation(Signal(60, (1024, 1024)), block=1024)(frames)
    assert result[1, 0, 0] == pytest.approx(np.corrcoef(frames.reshape(2, -1))[0, 1], abs=1e-6)


def test_a_reset_forgets_the_last_frame_and_the_input_is_left_alone():
    frames, stage = video(), BlockCorrelation(SIGNAL, floor=100)
    first = stage(frames)
    stage.reset()
    np.testing.assert_array_equal(stage(frames.astype(np.float32)), first)
    np.testing.assert_array_equal(frames, video())


def test_frames_scaled_to_one_are_refused():
    with pytest.raises(MyofuseError, match="whole grey values"):
        BlockCorrelation(SIGNAL)(video() / 255)


@pytest.mark.parametrize("setting", [{"block": 36}, {"block": 1}, {"floor": 256}])
def test_settings_that_do_not_fit_are_refused(setting):
    with pytest.raises(MyofuseError, match=next(iter(setting))):
        BlockCorrelation(SIGNAL, **setting)


def test_crop_keeps_its_box_even_of_read_only_frames():
    frames = video()
    frames.flags.writeable = False
    np.testing.assert_array_equal(Crop(SIGNAL, box=[3, 10, 32, 20])(frames), frames[:, 3:, 10:30])


@pytest.mark.parametrize("box", [[0, 0, 36, 50], [0, 31, 10, 20], [-1, 0, 5, 5], [0, 0, 0, 5], [0, 0, 5], "left"])
def test_a_crop_outside_the_frame_is_refused(box):
    with pytest.raises(MyofuseError, match=r"data\.crop.*top, left, height, width"):
        Crop(SIGNAL, box=box)
