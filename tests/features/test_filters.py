import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from myofuse import MyofuseError
from myofuse.features import filters
from myofuse.features.base import Signal
from myofuse.features.butterworth import design, settled_state
from myofuse.features.derivation import Neighbours
from myofuse.features.filters import Butterworth, Envelope
from myofuse.features.spectrum import EnvelopeSpectrum

EMG = Signal(1000, (2,))
TIMES = np.arange(6000) / 1000


def gain_at(stage, frequency_hz):
    wave = np.sin(2 * np.pi * frequency_hz * TIMES)[:, None].repeat(2, 1)
    return stage(wave)[2000:4000].std() * np.sqrt(2)


def test_the_edges_are_at_half_power():
    assert gain_at(Butterworth(EMG, low_hz=20, high_hz=450), 20) == pytest.approx(2**-0.5, rel=1e-3)
    assert gain_at(Butterworth(EMG, low_hz=20, high_hz=450), 450) == pytest.approx(2**-0.5, rel=1e-3)
    assert gain_at(Butterworth(EMG, low_hz=20, zero_phase=True), 20) == pytest.approx(0.5, rel=1e-3)


def test_an_upper_edge_at_nyquist_leaves_a_high_pass():
    samples = np.random.default_rng(0).standard_normal((500, 2))
    samples[0] = 0
    expected = signal.lfilter(*signal.butter(4, 20, "highpass", fs=1000), samples, axis=0)
    stage = Butterworth(EMG, low_hz=20, high_hz=500)
    np.testing.assert_allclose(
        np.concatenate([stage(part) for part in np.split(samples, [1, 2, 90])]), expected, atol=1e-8
    )


def test_an_offset_causes_no_transient():
    assert np.abs(Butterworth(EMG, low_hz=20)(np.full((100, 2), 32000.0))).max() < 1e-6


def test_an_envelope_is_not_filtered_again():
    envelope, samples = Signal(100, (2,), is_envelope=True), np.random.default_rng(0).random((50, 2))
    assert np.array_equal(Envelope(envelope)(Butterworth(envelope, low_hz=20)(samples)), samples)


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(MyofuseError, match="30 Hz"):
        Butterworth(Signal(30, (2,)), low_hz=20)


def test_the_envelope_of_noise_is_its_mean_magnitude():
    noise = 3 * np.random.default_rng(0).standard_normal((20000, 2))
    assert Envelope(EMG)(noise)[1000:].mean() == pytest.approx(3 * np.sqrt(2 / np.pi), rel=0.02)


def test_the_spectrum_equals_numpy():
    windows = 5 + torch.rand(3, 4, 96, generator=torch.Generator().manual_seed(0))
    expected = np.abs(np.fft.fft(windows.double().numpy())).transpose(0, 2, 1)
    np.testing.assert_allclose(EnvelopeSpectrum(EMG, 96)(windows), expected, rtol=1e-5, atol=1e-4)
    assert EnvelopeSpectrum(EMG, 96, bins=3, log=True)(torch.zeros(1, 4, 96)).isfinite().all()


@pytest.mark.parametrize(("channels", "added"), [([1], []), ([1, 3], [-2]), ([1, 3, 7], [-6, 2, 4])])
def test_each_pair_of_neighbours_is_subtracted_once(channels, added):
    stage = Neighbours(Signal(1000, (len(channels),)))
    assert stage(np.array([channels], np.float32)).tolist() == [channels + added]


@given(
    order=st.integers(1, 10),
    edges=st.sampled_from([(20, None), (0.5, None), (None, 6), (None, 450), (20, 450), (45, 55), (1, 499)]),
    rate_hz=st.sampled_from([1000, 2048, 10_000]),
)
def test_the_design_filters_as_scipys_does(order, edges, rate_hz):
    kind = "bandpass" if all(edges) else "highpass" if edges[0] else "lowpass"
    theirs = signal.butter(order, edges if all(edges) else edges[0] or edges[1], kind, fs=rate_hz, output="sos")
    ours, noise = design(order, *edges, rate_hz), np.random.default_rng(0).normal(1, 1, 2000)
    expected = signal.sosfilt(theirs, noise, zi=signal.sosfilt_zi(theirs))[0]
    np.testing.assert_allclose(signal.sosfilt(ours, noise, zi=settled_state(ours))[0], expected, atol=1e-7)


def test_a_filter_gives_the_same_bits_before_its_loop_is_compiled(monkeypatch):
    noise, stage = np.random.default_rng(0).normal(size=(300, 2)), Butterworth(EMG, low_hz=20, high_hz=450)
    compiled = stage(noise)
    stage.reset()
    monkeypatch.setattr(filters, "worth_compiling", lambda rows: rows > 100)
    np.testing.assert_array_equal(np.concatenate([stage(part) for part in np.split(noise, [7, 90])]), compiled)
