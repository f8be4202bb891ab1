import json

import numpy as np
import pytest

from myofuse import MyofuseError, read


def write(folder, fired, first_count=0, tail=0, settings=True):
    """Three transducers; every sample of an echo is its place in the order of firing, from 1."""
    columns = {
        "data_arr": np.tile(np.add(fired, 1), (16, 1)).astype(np.int16),
        "acq_num_arr": np.add(fired, first_count).astype(np.uint16),
        "tx_rx_id_arr": np.mod(fired, 3).astype(np.uint8),
    }
    np.savez(folder / "data.npz", **{k: np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, tail)]) for k, v in columns.items()})
    if settings:
        (folder / "any.json").write_text(json.dumps({"meas_period": 10_000, "sampling_freq": 8e6, "num_samples": 16}))
    return folder / "data.npz"


@pytest.mark.parametrize("first_count", [0, 65_530])
def test_dropped_frames_keep_the_rest_in_place(tmp_path, first_count):
    amode = read(write(tmp_path, [2, 3, 4, 5, 6, 8, 12, 13, 14, 15], first_count, tail=4)).streams["amode"]
    np.testing.assert_array_equal(amode.samples[..., 0], [[4, 5, 6], [7, np.nan, 9], [13, 14, 15]])
    np.testing.assert_allclose(amode.times, [0.03, 0.06, 0.12])
    assert (amode.rate, amode.depth_rate_hz) == (pytest.approx(100 / 3), 8e6)


def test_the_rate_is_asked_for_unless_the_settings_agree(tmp_path):
    path = write(tmp_path, range(9), settings=False)
    assert read(path, 5).streams["amode"].rate == 5
    for period in (1000, 2000):
        (tmp_path / f"{period}.json").write_text(json.dumps({"meas_period": period}))
    with pytest.raises(MyofuseError, match="--rate"):
        read(path)


def test_a_counter_that_restarts_is_refused(tmp_path):
    with pytest.raises(MyofuseError, match="frame 7"):
        read(write(tmp_path, [*range(6), *range(6)]))


@pytest.mark.parametrize(
    ("name", "shape", "rate", "dropped"),
    [("carotid/data_8.npz", (213, 8, 400), 6.25, 8), ("forearm/data_0.npz", (100, 1, 400), 20, 0)],
)
def test_real_files(real_data, name, shape, rate, dropped):
    path = real_data("formats") / "wulpus" / name
    amode = read(path).streams["amode"]
    assert (amode.samples.shape, amode.rate, amode.depth_rate_hz) == (shape, rate, 8e6)
    with np.load(path) as stored:
        kept = shape[0] * shape[1] - dropped
        places = stored["acq_num_arr"][:kept] - stored["acq_num_arr"][0]
        np.testing.assert_array_equal(amode.samples.reshape(-1, 400)[places], stored["data_arr"].T[:kept])
    assert np.isnan(amode.samples[..., 0]).sum() == dropped
