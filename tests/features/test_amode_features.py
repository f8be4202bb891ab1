import numpy as np
import pytest
import torch

from myofuse.core.errors import MyofuseError
from myofuse.features.amode import DepthRms, EchoEnvelope, SegmentLines
from myofuse.features.base import FEATURES, STAGES, Signal
from myofuse.features.filters import Derivation


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape).astype(np.float32)


def test_depth_rms_and_its_ten_layers():
    samples, ends, signal = noise(12, 2, 1536), np.array([5, 7, 12]), Signal(111, (2, 1536))
    expected = np.stack([np.sqrt(np.mean(samples[end - 5 : end, :, 50:] ** 2, axis=0)) for end in ends])
    windows = torch.from_numpy(samples).unfold(0, 5, 1)[ends - 5]
    np.testing.assert_allclose(DepthRms(signal, 5).sliding(samples, ends, 5), expected, rtol=1e-5)
    layers = [DepthRms(signal, 5, layer=layer)(windows) for layer in range(1, 11)]
    assert [layer.shape[-1] for layer in layers] == [149] * 6 + [148] * 4
    np.testing.assert_allclose(torch.cat(layers, -1), expected, rtol=1e-5)


@pytest.mark.parametrize(("rate_hz", "probe_hz", "depth"), [(100e6, 5e6, 8192), (8e6, 2.25e6, 400)])
@pytest.mark.parametrize("knows_probe", [True, False])
def test_echo_chain_recovers_an_attenuated_reflector(rate_hz, probe_hz, depth, knows_probe):
    position = np.arange(depth) / (depth - 1)
    envelope = 100 * np.exp(-(((position - 0.6) / 0.05) ** 2))
    echo = 500 + envelope * 10**-position * np.sin(2 * np.pi * probe_hz / rate_hz * np.arange(depth))
    signal = Signal(20, (1, depth), depth_rate_hz=rate_hz)
    decibels = EchoEnvelope(signal, gain_db=20, centre_hz=probe_hz if knows_probe else None)(echo[None, None])[0, 0]
    np.testing.assert_allclose(decibels, 20 * np.log10(envelope + 0.1), atol=0.5)


def test_a_swinging_baseline_does_not_hide_the_echo():
    depth = np.arange(400)
    echo = 50 * np.exp(-(((depth - 250) / 20) ** 2)) * np.sin(2 * np.pi * 0.28 * depth)
    swing = 2000 * np.exp(-(((depth - 50) / 15) ** 2))
    decibels = EchoEnvelope(Signal(20, (1, 400)), gain_db=0)((echo + swing)[None, None])[0, 0]
    assert decibels.argmax() == 250
    assert decibels.max() == pytest.approx(20 * np.log10(50), abs=0.5)


def test_echo_chain_takes_each_frame_alone_and_survives_silence():
    echoes, stage = noise(6, 3, 200), EchoEnvelope(Signal(20, (3, 200)))
    echoes[:, 0] = 0
    assert np.isfinite(stage(echoes)).all()
    np.testing.assert_allclose(stage(echoes)[4:5], stage(echoes[4:5]), atol=1e-4)


def test_echo_chain_only_compresses_an_envelope():
    stage = EchoEnvelope(Signal(20, (1, 3), is_envelope=True), gain_db=0, range_db=200)
    np.testing.assert_allclose(stage(np.array([[[1, 10, 100.0]]]))[0, 0], [0, 20, 40], atol=1e-4)


def test_segment_lines_equal_polyfit_on_the_papers_segments():
    echo = noise(8192) + 40
    expected = np.polyfit(np.arange(100), echo[292:-100].reshape(78, 100).T, 1).T
    lines = SegmentLines(Signal(20, (1, 8192)), 1)(torch.from_numpy(echo)[None, None, :, None])
    np.testing.assert_allclose(lines[0, 0], expected, atol=1e-4)


def test_segment_lines_adapt_to_short_echoes():
    lines = SegmentLines(Signal(20, (1, 400)), 1)(2 * torch.arange(400.0)[None, None, :, None])[0, 0]
    np.testing.assert_allclose(lines[:, 0], np.full(78, 2), atol=1e-3)
    assert lines[0, 1].item() == pytest.approx(2 * 14, abs=1e-3)


def test_the_seven_derivations():
    electrodes = np.array([[1.0, 2, 4, 9]])
    expected = {"M1": 1, "M2": 2, "M3": 4, "M4": 9, "MA": 4, "B1": -8, "B2": -2}
    assert {name: Derivation(Signal(1200, (4,)), channel=name)(electrodes).item() for name in expected} == expected


@pytest.mark.parametrize(
    ("spec", "shape", "message"),
    [
        ({"name": "depth_rms"}, (1, 40), "Set skip from 0 to 39"),
        ({"name": "depth_rms", "layer": 0}, (1, 400), "Count layers from 1"),
        ({"name": "depth_rms"}, (400,), "transducers, depth"),
        ({"name": "segment_lines"}, (1, 100), "Set segments from 1 to 47"),
        ({"name": "segment_lines", "skip_share": [292, 100]}, (1, 8192), "shares"),
        ({"name": "echo_envelope", "centre_hz": 5e6}, (1, 400), "depth_rate_hz"),
        ({"name": "derivation", "channel": "B1"}, (6,), "4 monopolar"),
        ({"name": "derivation", "channel": "B3"}, (4,), "Choose from"),
    ],
)
def test_bad_settings_are_explained(spec, shape, message):
    registry, window = (STAGES, ()) if spec["name"] in STAGES.names() else (FEATURES, (1,))
    with pytest.raises(MyofuseError, match=message):
        registry.build(spec, Signal(20, shape), *window)
