"""What every loader makes of its arguments, when called without a config."""

import math

import pytest

from myofuse import MyofuseError
from myofuse.datasets import DATASETS


@pytest.mark.parametrize("subjects", ["12", 12, [12, "12"]])
def test_one_subject_needs_no_list(tmp_path, subjects):
    (tmp_path / "a.csv").write_text("a,b\n1,5\n4,2\n3,3\n")
    (tmp_path / "recordings.csv").write_text("subject,emg,emg_rate\n1,a.csv,9\n2,a.csv,9\n12,a.csv,9\n")
    assert [each.subject for each in DATASETS.get("manifest")(tmp_path, subjects)] == ["12"]
    simulated = DATASETS.get("simulated_gestures")(None, subjects, repetitions=2, duration_s=0.05)
    assert next(simulated).subject == "12"


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("simulated_gestures", "duration_s", math.inf),
        ("simulated_armband", "turn_deg", math.nan),
        ("simulated_elbow", "probe_slip_mm", 1e9),
        ("biopatrec", "contraction_share", 0),
        ("ninapro", "rate_hz", 0),
        ("manifest", "shortest_stretch_s", math.nan),
        ("manifest", "decimal", "comma"),
    ],
)
def test_a_wrong_option_is_named_before_any_file_is_opened(tmp_path, name, option, value):
    with pytest.raises(MyofuseError, match=option):
        next(DATASETS.get(name)(tmp_path, None, **{option: value}))


@pytest.mark.parametrize("name", ["manifest", "3dc"])
def test_a_root_that_is_no_path(name):
    with pytest.raises(MyofuseError, match=r"data\.root=5 .* a path"):
        next(DATASETS.get(name)(5, None))
