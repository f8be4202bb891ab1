import pytest
import torch

from benchmarks.plain_cascade import plain_forward, stacked
from myofuse.models.base import Problem
from myofuse.models.cascade import Adapter, Cascade
from myofuse.models.cnn_fgr import CnnFgr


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


def test_a_single_live_frame_is_encoded_as_in_a_batch():
    shapes = {"emg": (5, 4), "bmode": (7, 7)}
    network = Cascade(Problem("regression", shapes, ("angle",), 1 / 60))
    frames = {name: torch.randn(1, 2, *shape) for name, shape in shapes.items()}
    with torch.no_grad():
        alone = network.encode({name: each[:, :1] for name, each in frames.items()})
        torch.testing.assert_close(alone, network.encode(frames)[:, :1], atol=1e-4, rtol=1e-4)
