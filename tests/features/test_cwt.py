import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from myofuse.core.errors import MyofuseError
from myofuse.features import CWT
from myofuse.features.base import Signal
from myofuse.features.cwt import WaveletMap

FAMILIES = ["mexh", "gaus1", "cmor", "shan", "fbsp", "cgau1"]
pytestmark = pytest.mark.filterwarnings("ignore:Wavelets .* without parameters:FutureWarning")


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def reference(windows, scales, wavelet):
    maps = np.moveaxis(pywt.cwt(windows, scales, wavelet, precision=12)[0], 0, -2)
    return np.abs(maps) if np.iscomplexobj(maps) else maps


def assert_near_peak(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("wavelet", [*FAMILIES, "morl", "cmor1.5-1.0"])
def test_equals_pywavelets_by_fft_and_by_convolution(wavelet):
    windows, scales = noise(5, 2, 264) + 3, range(1, 65)
    transform, tensor = CWT(wavelet, scales, 264), torch.from_numpy(windows).float()
    expected = reference(windows, scales, wavelet)
    assert_near_peak(transform(tensor), expected)
    assert_near_peak(torch.cat([band(tensor[0]) for band in transform.bands], 1), expected[0])


@given(st.sampled_from(FAMILIES), st.lists(st.floats(1, 100), min_size=1, max_size=4), st.integers(2, 300))
def test_any_scales_and_length(wavelet, scales, length):
    window = noise(length)
    assert_near_peak(CWT(wavelet, scales, length)(torch.from_numpy(window)), reference(window, scales, wavelet))


def test_long_windows_take_linear_memory_and_nothing_is_stored():
    window, transform = noise(100_000), CWT("mexh", [1, 64], 100_000)
    assert sum(buffer.numel() for buffer in transform.buffers()) < 4 * len(window)
    assert not transform.state_dict()
    assert_near_peak(transform(torch.from_numpy(window)), reference(window, [1, 64], "mexh"))


def test_gradients_pass_and_an_empty_batch_stays_empty():
    transform = CWT("gaus1", [1, 9], 20).double()
    assert torch.autograd.gradcheck(transform, torch.from_numpy(noise(2, 20)).requires_grad_())
    assert transform(torch.zeros(0, 3, 20)).shape == (0, 3, 2, 20)


def test_pooled_map_is_log_mean_power():
    windows = noise(3, 2, 60)
    features = WaveletMap(Signal(1000, (2,)), 60, wavelet="mexh", scales=[1, 2, 4], time_bins=5)
    power = np.square(reference(windows, [1, 2, 4], "mexh")).reshape(3, 2, 3, 5, 12).mean(-1)
    np.testing.assert_allclose(features(torch.from_numpy(windows)), np.log(power), atol=1e-3)


def test_pooled_map_ignores_the_unit_and_survives_flat_channels():
    windows = torch.from_numpy(noise(2, 3, 50)).float()
    windows[:, 0] = 0
    features = WaveletMap(Signal(200, (3,)), 50, scales=4, time_bins=7)
    np.testing.assert_allclose(features(windows * 1e-5) - np.log(1e-10), features(windows), atol=1e-3)
    assert features(windows * 0).isfinite().all()


def test_a_tone_peaks_at_its_centre_frequency():
    tone = torch.sin(2 * torch.pi * 100 * torch.arange(500) / 1000)[None, None]
    features = WaveletMap(Signal(1000, (1,)), 500, wavelet="cmor1.5-1.0", scales=5, band_hz=[25, 400], time_bins=1)
    assert features(tone).argmax() == [400, 200, 100, 50, 25].index(100)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wavelet": "gauss1"}, "Did you mean 'gaus1'"),
        ({"wavelet": "db4"}, "no continuous wavelet"),
        ({"scales": 0}, "positive count"),
        ({"scales": [1, -2]}, "positive scales"),
        ({"scales": [0.01]}, "too small"),
        ({"scales": [1, 2], "band_hz": [20, 90]}, "must be a count"),
        ({"band_hz": [150, 450]}, "90 Hz"),
        ({"time_bins": 0}, "time_bins"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(MyofuseError, match=message):
        WaveletMap(Signal(200, (2,)), 50, **settings)


def test_a_window_of_another_length_is_refused():
    with pytest.raises(MyofuseError, match="time last"):
        CWT("mexh", [1], 50)(torch.zeros(50, 2))
