import json
import math

import pandas as pd
import pytest

from benchmarks.live import simulated_test
from myofuse import MyofuseError
from myofuse.evaluation.fitts import Trial, score_trials
from myofuse.live import Decision
from myofuse.live.status import DecoderFacts
from myofuse.live.target_test import TargetSettings, TargetTest
from myofuse.reports.fitts_report import write_fitts_report

GESTURES = DecoderFacts("mine", True, ["rest", "in", "out"], [], [], None)
JOINTS = DecoderFacts("mine", False, ["index", "ring"], [10, 0], [70, 50], None)


def trials_by_hand():
    """A corner of 0.3 and 0.4 to a target of 1 bit; one of 2 bits, passed once; and a miss."""
    corner, passed, missed = Trial((0.3, 0.4), 0.5), Trial((0.6, 0), 0.2), Trial((0.6, 0), 0.2)
    for trial, path in [
        (corner, [(0, 0, 0), (1, 0.3, 0), (2, 0.3, 0.4), (2.5, 0.3, 0.4)]),
        (passed, [(0, 0, 0), (0.4, 0.6, 0), (0.6, 0.9, 0), (1, 0.6, 0), (1.5, 0.6, 0)]),
        (missed, [(0, 0, 0), (15, -1, 0)]),
    ]:
        for time_s, *place in path:
            trial.move_to(time_s, tuple(place))
        trial.completed = trial is not missed
    return [corner, passed, missed]


def test_scores_by_hand_and_their_report(tmp_path):
    expected = {
        "targets": 3,
        "throughput_bits_s": (1 / 2 + 2 / 1) / 2,
        "completion_rate": 2 / 3,
        "path_efficiency": (0.5 / 0.7 + 0.6 / 1.2) / 2,
        "overshoots_per_target": 1 / 3,
        "movement_s": 1.5,
    }
    write_fitts_report(tmp_path, trials_by_hand(), {"targets": 4, "right": "<b>in"}, simulated=False)
    assert json.loads((tmp_path / "fitts.json").read_text())["scores"] == pytest.approx(expected)
    assert pd.read_csv(tmp_path / "trials.csv").overshoots.tolist() == [0, 1, 0]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("stopped after 3 of 4" in page, "<b>in" in page, "Simulated" in page) == (True, False, False)
    assert ("2 of 4" in page, "Completion rate" in page, page.count("<img")) == (True, False, 2)


def test_a_test_without_a_hit_has_no_throughput_and_no_empty_plot(tmp_path):
    missed = trials_by_hand()[2:]
    assert score_trials(missed)["throughput_bits_s"] is None
    write_fitts_report(tmp_path, missed, {"targets": 1}, simulated=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("No target was reached" in page, page.count("<img")) == (True, 1)


def test_a_steady_approach_takes_the_time_that_speed_and_strength_give():
    test, time_s = TargetTest(TargetSettings("out", "in", targets=8, speed=2), GESTURES), 0.0
    while not test.finished:
        error = test.trial.centre[0] - test.cursor[0] if test.trial and test.trial.entered_s is None else 0
        test.advance(
            Decision(time_s := time_s + 0.01, "out" if error > 0 else "in" if error else "rest", strength=0.25)
        )
    for trial in test.trials:
        assert trial.movement_s == pytest.approx((trial.distance - trial.width / 2) / 0.5, abs=0.011)
        assert (trial.path[-1][0] - trial.movement_s, trial.path_efficiency) == pytest.approx((0.5, 1))
    assert sorted(round(each.distance / each.width, 2) for each in test.trials) == sorted([1.67, 3.33, 3.33, 6.67] * 2)


def test_a_stall_stops_the_clock_but_rejections_run_out_of_time():
    test = TargetTest(TargetSettings("out", "in", targets=1, timeout_s=3), GESTURES)
    for reason, finished in [("stalled", False), ("rejected", True)]:
        for tick in range(100):
            test.advance(Decision.hold(tick / 10, reason))
        assert test.finished is finished
    assert score_trials(test.trials)["completion_rate"] == 0


def test_joints_place_the_cursor():
    test = TargetTest(TargetSettings("index", up="ring"), JOINTS)
    test.advance(Decision(0, "move", targets={"index": 10 + 70 * 0.675, "ring": 0}))
    assert math.dist(test.cursor, (0.5, -1)) < 1e-9


@pytest.mark.parametrize("ways", [("out",), ("out", "out"), ("out", "in", "rest"), ("out", "up")])
def test_controls_that_cannot_reach_every_target_are_refused(ways):
    with pytest.raises(MyofuseError):
        TargetTest(TargetSettings(*ways), GESTURES)


def test_a_test_that_nobody_could_pass_is_refused():
    with pytest.raises(MyofuseError, match="no target could be reached"):
        TargetSettings("out", "in", dwell_s=3, timeout_s=2)
    facts = DecoderFacts("mine", True, ["calm", "in", "rejected"], [], [], None, ["calm"])
    for still in ("calm", "rejected"):
        with pytest.raises(MyofuseError, match="cannot be a direction"):
            TargetTest(TargetSettings("in", still), facts)


def test_the_simulated_wearer_reaches_its_targets_through_a_decoder(armband):
    scores = simulated_test(armband, "1", targets=4)
    assert (scores["completion_rate"], scores["path_efficiency"] > 0.5) == (1, True)
