import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Stream
from myofuse.datasets.kinematics import mcp_angles

NAMES = ["index_cmc", "index_mcp", "index_pip"]


def finger(degrees):
    radians = np.radians(np.atleast_1d(degrees))
    points = np.zeros((len(radians), 3, 3))
    points[:, 0, 0] = -60
    points[:, 2, 0], points[:, 2, 2] = 40 * np.cos(radians), -40 * np.sin(radians)
    return points


@given(st.floats(0, 170), st.tuples(*[st.floats(-3, 3)] * 3), st.floats(0.001, 1000))
def test_angle_ignores_pose_and_units(degrees, rotation, scale):
    points = scale * (finger(degrees) @ Rotation.from_rotvec(rotation).as_matrix() + [5, -70, 900])
    assert mcp_angles(Stream(points, 60, NAMES)).samples[0, 0] == pytest.approx(degrees, abs=1e-4)


def test_smoothing_is_a_centred_mean_over_a_sixth_of_a_second():
    degrees = np.random.default_rng(0).uniform(10, 80, 60)
    angles = mcp_angles(Stream(finger(degrees), 60, NAMES, start_s=2.0))
    np.testing.assert_allclose(angles.samples[5:-5, 0], np.convolve(degrees, np.ones(11) / 11, "valid"), rtol=1e-6)
    assert (angles.channels, angles.unit, angles.start_s) == (["index"], "deg", 2.0)


def test_gaps_stay_missing_and_do_not_spread():
    points = finger([30.0] * 20)
    points[4:7, 2] = np.nan
    points[12] = 0
    angles = mcp_angles(Stream(points, 60, NAMES)).samples[:, 0]
    assert list(np.flatnonzero(np.isnan(angles))) == [4, 5, 6, 12]
    np.testing.assert_allclose(angles[np.isfinite(angles)], 30, rtol=1e-6)


def test_smoothing_does_not_reach_across_dropped_frames():
    times = np.array([0, 1, 2, 60, 61, 62]) / 60
    angles = mcp_angles(Stream(finger([10, 10, 10, 70, 70, 70]), 60, NAMES, timestamps=times))
    np.testing.assert_allclose(angles.samples[:, 0], [10, 10, 10, 70, 70, 70], rtol=1e-6)
    np.testing.assert_array_equal(angles.times, times)


def test_markers_are_found_in_any_case_and_order_or_by_name():
    points = finger(25.0)[:, ::-1]
    assert mcp_angles(Stream(points, 60, ["S1:Ring_PIP", "S1:Ring_MCP", "S1:Ring_CMC"])).channels == ["ring"]
    named = mcp_angles(Stream(points, 60, ["P", "M", "Q"]), {"knuckle": ["Q", "M", "P"]})
    assert named.samples[0, 0] == pytest.approx(25)


@pytest.mark.parametrize(
    ("fingers", "message"),
    [(None, "No finger has"), ({"a": ["P", "M"]}, "three different"), ({"a": ["P", "M", "X"]}, "'X'.*not among")],
)
def test_wrong_markers_are_explained(fingers, message):
    with pytest.raises(MyofuseError, match=message):
        mcp_angles(Stream(finger(0.0), 60, ["Q", "M", "P"]), fingers)
