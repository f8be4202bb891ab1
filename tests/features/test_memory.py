import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from myofuse.core.errors import MyofuseError
from myofuse.features.base import Signal
from myofuse.features.memory import Averages, Root


def test_an_average_is_a_first_order_filter_from_the_first_sample():
    samples = np.random.default_rng(0).normal(5, 1, (50, 2, 3)).astype(np.float32)
    result = Averages(Signal(30, (2, 3)), times_s=[0.1, 2])(samples)
    for index, kept in enumerate(np.exp(-1 / (30 * np.array([0.1, 2])))):
        expected = samples[0] + lfilter([1 - kept], [1, -kept], samples - samples[0], axis=0)
        np.testing.assert_allclose(result[:, index], expected, rtol=1e-6)


def test_a_pulse_rises_and_falls_with_its_own_time_constants():
    pulse = np.repeat([0.0, 1.0, 0.0], [10, 20, 100])[:, None]
    result = Averages(Signal(100, (1,)), times_s=[[0.2, 4]])(pulse).ravel()
    assert result[29] == pytest.approx(1 - np.exp(-1))
    assert result[-1] == pytest.approx((1 - np.exp(-1)) * np.exp(-1 / 4))


def test_a_slow_average_of_steady_noise_does_not_show_the_time_since_the_start():
    rectified = np.abs(np.random.default_rng(0).standard_normal((4000, 200)))
    rectified[0] = 0  # as after a high-pass
    level = Averages(Signal(2000, (200,)), times_s=[8])(rectified).mean((1, 2))
    np.testing.assert_allclose(level[60:], np.sqrt(2 / np.pi), rtol=0.04)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, 59), max_size=6))
def test_chunks_and_an_earlier_life_make_no_difference(cuts):
    samples = np.random.default_rng(0).random((60, 3))
    stage = Averages(Signal(1000, (3,)), times_s=[0.01, [0.005, 1]])
    whole = stage(samples)
    stage.reset()
    np.testing.assert_array_equal(np.concatenate([stage(each) for each in np.split(samples, sorted(cuts))]), whole)


@pytest.mark.parametrize("times_s", [[], [0], [[1]], [[1, -1]], ["ab"], [None], 0.5, [float("nan")]])
def test_bad_time_constants_are_refused(times_s):
    with pytest.raises(MyofuseError, match="times_s"):
        Averages(Signal(100, (1,)), times_s=times_s)


def test_root_compresses_the_newest_magnitudes():
    windows = torch.tensor([[[1.0, 16.0], [1.0, 0.0], [1.0, -81.0]]])
    torch.testing.assert_close(Root(Signal(100, (3,)), 2)(windows), torch.tensor([[2.0, 0.0, 3.0]]))
    with pytest.raises(MyofuseError, match="power"):
        Root(Signal(100, (3,)), 2, power=0)
