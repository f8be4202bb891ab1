import pytest
import torch
from torch.nn import functional

from benchmarks.plain_cascade import plain_forward, stacked
from myofuse.models.base import Problem
from myofuse.models.cascade import Adapter, Cascade
from myofuse.models.cnn_fgr import CnnFgr
from myofuse.models.kernels.convolution import pooled_convolution
from myofuse.training.preparation import fit_closed_form
from tests.factories import decoder_for, table_for


def cascade(shapes, **settings):
    torch.manual_seed(0)
    return Cascade(Problem("regression", shapes, tuple("abcd"), 1 / 60), **settings)


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_cnn_fgr_has_the_published_layers():
    network = CnnFgr(Problem("classification", {"emg": (6, 64, 264)}, tuple("abcdefgh"), 0.05))
    widths = [(6, 16), (16, 32), (32, 32), (32, 64), (64, 8)]
    assert count(network) == sum(25 * inputs * outputs + outputs for inputs, outputs in widths)
    assert network.downsampling(torch.zeros(1, 6, 64, 264)).shape == (1, 64, 16, 66)
    assert network({"emg": torch.zeros(2, 1, 6, 64, 264)}).shape == (2, 1, 8)


def test_the_cascade_has_the_published_sizes():
    network = cascade({"emg": (96, 4), "bmode": (35, 35)})
    assert network.feature_counts == {"emg": 1536, "bmode": 1600}
    assert [count(stage) for stage in network.upsampling.values()] == [152, 152]


@pytest.mark.parametrize("upsampling", [True, False])
@pytest.mark.parametrize("shapes", [{"emg": (12, 3), "bmode": (5, 7)}, {"emg": (1, 1)}])
def test_the_fast_cascade_equals_the_plain_one_with_its_gradients(shapes, upsampling):
    network = cascade(shapes, upsampling=upsampling).double()
    frames = {name: torch.randn(1, 9, *shape, dtype=torch.double) for name, shape in shapes.items()}
    fast, plain = network(frames)[0], plain_forward(network, stacked(frames, 4))
    torch.testing.assert_close(fast, plain)
    gradients = [torch.autograd.grad(outputs.square().sum(), list(network.parameters())) for outputs in (fast, plain)]
    torch.testing.assert_close(*gradients, atol=1e-12, rtol=1e-7)
    assert gradients[0][0].abs().sum() > 0


def test_the_adapter_starts_as_the_identity_and_can_turn_an_armband():
    adapter, maps = Adapter(3, 5), torch.randn(2, 3, 5)
    assert torch.equal(adapter(maps), maps)
    adapter.columns.data = torch.eye(5).roll(1, dims=1) - torch.eye(5)
    torch.testing.assert_close(adapter(maps), maps.roll(1, dims=2))


@pytest.mark.parametrize("settings", [{}, {"upsampling": False}, {"upsampling_widths": (4, 2)}])
@pytest.mark.parametrize("shapes", [{"emg": (5, 4), "bmode": (7, 7)}, {"emg": (96, 1), "bmode": (35, 22)}])
def test_a_single_live_frame_is_encoded_as_in_a_batch(shapes, settings):
    network = Cascade(Problem("regression", shapes, ("angle",), 1 / 60), **settings)
    frames = {name: torch.randn(1, 2, *shape) for name, shape in shapes.items()}
    with torch.no_grad():
        alone = network.encode({name: each[:, :1] for name, each in frames.items()})
        torch.testing.assert_close(alone, network.encode(frames)[:, :1], atol=1e-4, rtol=1e-4)
        frames["bmode"][0, 0, 3, 3] = torch.nan
        assert network.encode({name: each[:, :1] for name, each in frames.items()}).isnan().all()


@pytest.mark.parametrize(("shape", "threads"), [((2, 1, 1, 1), 1), ((3, 3, 7, 10), 1), ((5, 1, 400, 301), 2)])
def test_the_compiled_layer_equals_the_librarys_with_its_gradients(shape, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    torch.manual_seed(0)
    # Whole numbers are exact in any order, and often tie, where the first pixel must win.
    maps, weight, bias = tensors = [
        torch.randint(-2, 3, size).float().requires_grad_() for size in (shape, (4, shape[1], 2, 2), (4,))
    ]
    ours = pooled_convolution(*tensors)
    theirs = functional.max_pool2d(functional.conv2d(maps, weight, bias, padding=1), 2).relu()
    assert torch.equal(ours, theirs)
    with torch.no_grad():
        assert torch.equal(pooled_convolution(*tensors), theirs)
    above = torch.randint_like(ours, -2, 3)
    torch.testing.assert_close(*(torch.autograd.grad(each, tensors, above) for each in (ours, theirs)), atol=0, rtol=0)


def test_the_compiled_layer_does_not_hide_a_nan():
    maps = torch.ones(1, 1, 4, 4)
    maps[0, 0, 0, 0] = torch.nan
    assert pooled_convolution(maps, torch.ones(1, 1, 2, 2), torch.zeros(1))[0, 0].isnan().tolist() == [
        [True, False],
        [False, False],
    ]


def test_the_full_cascade_equals_the_plain_one_through_the_compiled_layers_with_its_gradients():
    network, frames = cascade({"emg": (96, 4)}), {"emg": torch.randn(1, 5, 96, 4)}
    tuned, plain = network(frames)[0], plain_forward(network, stacked(frames, 4))
    torch.testing.assert_close(tuned, plain)
    gradients = [torch.autograd.grad(outputs.square().sum(), list(network.parameters())) for outputs in (tuned, plain)]
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() < 1e-2 * theirs.norm()  # rounding can change which pixel wins a pool


def test_a_scaled_start_opens_every_unit_and_is_not_a_fit():
    table = table_for("cascade", modalities=["emg"])
    table.decoder.count_as_untrained()  # the factory has disturbed its start
    fit_closed_form(table)
    network, frames = table.decoder.network, table.scaled(table.valid.nonzero()[0])["emg"]
    with torch.no_grad():
        features = network.downsampling["emg"](network.upsampling["emg"](frames)).unflatten(1, (64, -1))
        gates = network.encode({"emg": frames[None]})[0] - network.lstm.bias_hh
    assert (features.amax((0, 2)) > 0).all()
    assert gates.std(0).mean() == pytest.approx(0.3, rel=0.2)
    assert gates.mean(0).abs().max() < 0.3
    assert not table.decoder.fitted


def test_trained_weights_are_never_started_again():
    decoder = decoder_for("cascade", modalities=["ultrasound"])
    decoder.count_as_fitted()
    before = decoder.network.lstm.weight_ih.clone()
    frames = torch.randn(9, *decoder.frontends["ultrasound"].feature_shape)
    decoder.start_from_data([({"ultrasound": frames}, torch.zeros(9, 2))])
    assert torch.equal(decoder.network.lstm.weight_ih, before)


def test_the_cascade_scales_each_channel_as_a_whole():
    table = table_for("cascade", modalities=["emg"])
    spectra = table.scaled(table.valid.nonzero()[0])["emg"]
    torch.testing.assert_close(spectra.std((0, 1)), torch.ones(spectra.shape[2]), atol=1e-3, rtol=0)
    assert spectra[:, len(spectra[0]) // 2].std(0).max() < 0.05  # the emptiest bin is not blown up


def test_cnn_fgrs_last_relu_starts_open_and_cuts_negative_maps():
    network = CnnFgr(Problem("classification", {"emg": (2, 8, 8)}, tuple("abc"), 0.05), final_relu=True).eval()
    maps = {"emg": torch.randn(4, 1, 2, 8, 8)}
    assert (network(maps) > 1).all()
    network.head.bias.data[0] = -100
    assert not network(maps)[..., 0].any()
