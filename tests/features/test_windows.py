import numpy as np
import pytest
import torch

from myofuse.features.base import FEATURES, Signal


@pytest.mark.parametrize("length", [1, 7])
def test_moments_are_each_channels_mean_and_deviation(length):
    windows = np.random.default_rng(0).normal(5, 2, (4, 3, length)).astype(np.float32)
    windows[0, 0] = 9.81
    moments = FEATURES.build({"name": "moments"}, Signal(50, (3,)), length)(torch.from_numpy(windows))
    np.testing.assert_allclose(moments, np.stack([windows.mean(-1), windows.std(-1)], -1), atol=1e-5)
    assert moments[0, 0, 1] == 0
