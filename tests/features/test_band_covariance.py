import numpy as np
import pytest
import torch
from scipy.linalg import logm

from myofuse.core.errors import MyofuseError
from myofuse.features.band_covariance import BandCovariance, LogCovariance
from myofuse.features.base import Signal


def features(window, rate_hz=1000, kind=BandCovariance, is_envelope=False, **settings):
    block = kind(Signal(rate_hz, window.shape[:1], is_envelope), window.shape[1], **settings)
    return block(torch.tensor(window, dtype=torch.float32)[None])[0].numpy()


def noise(channels=3, length=250):
    rng = np.random.default_rng(0)
    return rng.standard_normal((channels, channels)) @ rng.standard_normal((channels, length))


def test_the_bands_add_up_to_the_covariance():
    window = noise(length=52) + 7
    np.testing.assert_allclose(features(window, 200, mains_hz=[]).sum(0), np.cov(window, bias=True), atol=1e-5)


@pytest.mark.parametrize("rate_hz", [1000, 2048])
@pytest.mark.parametrize(("band", "frequency_hz"), [(0, 32), (1, 140), (2, 332)])
def test_a_tone_falls_in_its_band(rate_hz, band, frequency_hz):
    tone = np.cos(2 * np.pi * frequency_hz * (np.arange(rate_hz // 4) + 0.5) / rate_hz)
    expected = np.zeros((3, 2, 2))
    expected[band] = [[0.5, -1], [-1, 2]]
    np.testing.assert_allclose(features(np.outer([1, -2], tone), rate_hz), expected, atol=0.02)


@pytest.mark.parametrize("hum_hz", [50, 60])
def test_hum_and_offset_change_nothing(hum_hz):
    hum = 100 * np.sin(2 * np.pi * hum_hz * np.arange(250) / 1000 + np.arange(3)[:, None])
    np.testing.assert_allclose(features(noise() + hum + 300), features(noise()), atol=1e-3)


def test_an_envelope_keeps_its_level():
    levels = np.array([[2.0], [3.0]]).repeat(25, axis=1)
    np.testing.assert_allclose(features(levels, 100, is_envelope=True), [[[4, 6], [6, 9]]])


def test_the_logarithm_is_scipys():
    covariances = features(noise())
    expected = np.array([logm(each + 1e-3 * np.trace(each) / 3 * np.eye(3)) for each in covariances])
    vectors = features(noise(), kind=LogCovariance)
    np.testing.assert_allclose(vectors @ vectors.T, np.einsum("aij,bij->ab", expected, expected), rtol=1e-4)
    assert np.isfinite(features(np.zeros((3, 250)), kind=LogCovariance)).all()


@pytest.mark.parametrize(
    ("length", "settings", "message"),
    [(6, {}, "data.window_s"), (250, {"bands": 0}, "number of bands"), (250, {"mains_hz": 50}, "list of frequencies")],
)
def test_a_misfit_is_named(length, settings, message):
    with pytest.raises(MyofuseError, match=message):
        features(noise(length=length), **settings)
