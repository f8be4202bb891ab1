import numpy as np
import pytest
import torch

from myofuse.core.errors import MyofuseError
from myofuse.features.base import Signal
from myofuse.features.grid import Grid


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
