import numpy as np
import pytest
import torch
from scipy import ndimage

from myofuse.core.errors import MyofuseError
from myofuse.features.base import Signal
from myofuse.features.grid import FlowMaps, Grid
from myofuse.features.windows import Root


@pytest.mark.parametrize(("cells", "size"), [([7, 4], (7, 4)), ([None, 9], (45, 9)), ([100, 1], (45, 1))])
def test_the_grid_is_an_antialiased_resize(cells, size):
    frames = np.random.default_rng(0).integers(0, 256, (3, 45, 64), np.uint8)
    images = torch.from_numpy(frames).double()[None]
    if size[1] == 1:
        expected = np.average(frames, 2, 1 - np.abs(np.arange(64) - 31.5) / 64, keepdims=True)
    else:
        expected = torch.nn.functional.interpolate(images, size, mode="bilinear", antialias=True)[0]
    np.testing.assert_allclose(Grid(Signal(60, (45, 64)), cells=cells)(frames), expected, rtol=1e-5)


@pytest.mark.parametrize(("shape", "cells"), [((8,), [2, 2]), ((8, 8), [2]), ((8, 8), [0, 2]), ((8, 8), 4)])
def test_what_is_no_image_or_no_grid_is_refused(shape, cells):
    with pytest.raises(MyofuseError, match="grid"):
        Grid(Signal(60, shape), cells=cells)


SIGNAL = Signal(60, (140, 200))
SPECKLE = 128 + 600 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SIGNAL.shape), 4, mode="wrap")


def flow(signal=SIGNAL, cells=(70, 70)):
    return Grid(signal, cells=cells, flow=True)


def sliding(down, right, frames=4):
    return np.array([ndimage.shift(SPECKLE, (n * down, n * right), mode="grid-wrap") for n in range(frames)])


@pytest.mark.parametrize(("down", "right"), [(0.4, 0), (0, -1.5), (-3, 9)])
@pytest.mark.parametrize("grey_unit", [1, 1 / 255])
def test_a_sliding_image_gives_its_velocity_in_image_sizes_a_second(down, right, grey_unit):
    maps = flow()(sliding(down, right) * grey_unit)
    pixels = maps[-1, 1:, 10:-10, 10:-10].mean((1, 2)) * SIGNAL.shape / SIGNAL.rate_hz
    np.testing.assert_allclose(pixels, [down, right], atol=0.03, rtol=0.05)
    assert maps[-1, 0].mean() == pytest.approx(SPECKLE.mean() * grey_unit, rel=0.01)


def test_layers_that_slide_past_each_other_keep_their_directions():
    frames = np.concatenate([sliding(0, 3)[:, :70], sliding(0, -3)[:, 70:]], axis=1)
    across = flow()(frames)[-1, 2] * SIGNAL.shape[1] / SIGNAL.rate_hz
    np.testing.assert_allclose([across[5:25].mean(), across[45:65].mean()], [3, -3], rtol=0.1)


def test_chunks_do_not_matter_and_a_start_is_still():
    frames, stage = sliding(1, 2, frames=5), flow()
    whole = stage(frames)
    stage.reset()
    np.testing.assert_array_equal(np.concatenate([stage(frames[:3]), stage(frames[3:])]), whole)
    assert whole[:, 1:].any((1, 2, 3)).tolist() == [False, False, True, True, True]


@pytest.mark.parametrize("grey", [0, 77])
def test_a_blank_frame_does_not_move(grey):
    frames = sliding(1, 1, frames=5)
    frames[3] = grey
    maps = flow()(frames)
    assert np.abs(maps[:, 1:]).max() < 0.16 * SIGNAL.rate_hz
    assert not maps[3, 1:].any()


@pytest.mark.parametrize("cells", [(35, 4), (100, None)])
def test_the_grid_has_the_same_cells_and_brightness_with_flow_as_without(cells):
    frames = sliding(1, 1, frames=2)
    np.testing.assert_allclose(flow(cells=cells)(frames)[:, 0], Grid(SIGNAL, cells=cells)(frames), rtol=0.03)


def test_a_single_row_is_refused():
    with pytest.raises(MyofuseError, match="at least 2 x 2"):
        flow(Signal(60, (1, 50)))


def test_only_brightness_is_compressed():
    windows = torch.randn(2, 4, 3, 5, 6, 1)
    maps = FlowMaps(Signal(60, (4, 3, 5, 6)), 1)(windows).unflatten(1, (4, 3))
    torch.testing.assert_close(maps[:, :, 0] ** 2, windows[:, :, 0, ..., 0].abs())
    assert torch.equal(maps[:, :, 1:], windows[:, :, 1:, ..., 0])
    plain = Signal(60, (4, 5, 6))
    assert torch.equal(FlowMaps(plain, 1)(windows[:, :, 0]), Root(plain, 1, power=0.5)(windows[:, :, 0]))
