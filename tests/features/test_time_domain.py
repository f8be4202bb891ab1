from itertools import combinations

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from myofuse.core.errors import MyofuseError
from myofuse.features.base import Signal
from myofuse.features.time_domain import SETS, TimeDomain

WINDOW = signal.lfilter([1], [1, -0.6, 0.3], np.random.default_rng(0).standard_normal(120))


def describe(window, chosen):
    features = TimeDomain(Signal(1000, (1,)), len(window), set=chosen)
    return features(torch.tensor(window, dtype=torch.float32)[None, None])[0, 0].numpy()


def test_hudgins_by_hand():
    # Neither touching zero nor a plateau is a change of sign.
    np.testing.assert_allclose(describe([1, -2, 0, 3, 3, -1, 4], "hudgins"), [2, 3, 2, 17])


def test_amplitude_and_shape():
    variances = [np.diff(WINDOW, order).var() for order in range(3)]
    mobility = np.sqrt(variances[1] / variances[0])
    hjorth = [variances[0], mobility, np.sqrt(variances[2] / variances[1]) / mobility]
    expected = [np.sqrt(np.mean(WINDOW**2)), np.abs(WINDOW).sum(), stats.skew(WINDOW), *hjorth]
    np.testing.assert_allclose(describe(WINDOW, ["rms", "iemg", "skewness", "hjorth"]), expected, rtol=1e-4)


@pytest.mark.parametrize("order", [4, 11])
def test_autoregression_equals_statsmodels(order):
    from statsmodels.regression.linear_model import burg

    np.testing.assert_allclose(describe(WINDOW, f"ar{order}"), -burg(WINDOW, order, demean=False)[0], atol=1e-5)


def test_cepstrum_is_that_of_the_models_spectrum():
    spectrum = 1 / np.fft.rfft([1, *describe(WINDOW, "ar4")], 4096)
    np.testing.assert_allclose(describe(WINDOW, "cepstrum4"), np.fft.irfft(2 * np.log(abs(spectrum)))[1:5], atol=1e-5)


def test_wavelet_packet_equals_pywavelets():
    bands = pywt.WaveletPacket(WINDOW[:101], "db4", "periodization").get_level(3, "freq")
    expected = [np.log(np.mean(band.data**2)) for band in bands]
    np.testing.assert_allclose(describe(WINDOW[:101], "wavelet_packet"), expected, atol=1e-5)


def test_sample_entropy_by_its_definition():
    def matches(size):
        templates = [WINDOW[first : first + size] for first in range(len(WINDOW) - 2)]
        return sum(abs(one - other).max() <= 0.2 * WINDOW.std() for one, other in combinations(templates, 2))

    assert describe(WINDOW, "sample_entropy") == pytest.approx(np.log(matches(2) / matches(3)))
    assert describe([0, 5, 1, 9, 3, 20], "sample_entropy") == pytest.approx(np.log(6))  # no matches among 6 pairs


@pytest.mark.parametrize("chosen", SETS)
@pytest.mark.parametrize("level", [0, 1e-6, 0.1, 32767])
def test_flat_channels_give_finite_features(chosen, level):
    assert np.isfinite(describe(np.full(50, level), chosen)).all()


def test_shape_descriptors_are_the_same_in_volts():
    chosen = ["zc", "ssc", "skewness", "ar11", "cepstrum4", "sample_entropy"]
    np.testing.assert_allclose(describe(WINDOW * 1e-6, chosen), describe(WINDOW, chosen), atol=1e-4)


@given(st.integers(3, 70), st.lists(st.integers(0, 200), min_size=1, max_size=30), st.integers(0, 269), st.booleans())
def test_shared_sums_equal_each_window_alone(length, starts, masked, in_order):
    samples = np.random.default_rng(1).integers(-3, 4, (270, 2)).astype(np.float32)
    samples[masked] = np.nan
    starts = np.array(sorted(starts) if in_order else starts)
    windows = torch.from_numpy(samples).unfold(0, length, 1)[starts]
    features, sound = TimeDomain(Signal(1000, (2,)), length), windows.isfinite().all((1, 2))
    torch.testing.assert_close(features.sliding(samples, starts + length, length)[sound], features(windows)[sound])


def test_a_large_batch_equals_its_windows():
    windows = torch.randn(300, 4, 200, generator=torch.Generator().manual_seed(0))
    features = TimeDomain(Signal(1000, (4,)), 200, set="td_ar")
    torch.testing.assert_close(features(windows)[-3:], features(windows[-3:]))


@pytest.mark.parametrize(
    ("chosen", "message"),
    [("hudgin", "Did you mean 'hudgins'"), (["mav", "zcr"], "Did you mean 'zc'"), ([], "Choose"), ("ar11", "0.012")],
)
def test_bad_settings_are_explained(chosen, message):
    with pytest.raises(MyofuseError, match=message):
        TimeDomain(Signal(1000, (1,)), 10, set=chosen)
