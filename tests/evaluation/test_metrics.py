import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import pearsonr
from sklearn import metrics as reference

from myofuse.evaluation.metrics import score_gestures, score_motion

CLASSES = ["rest", "fist", "point"]


def gestures(labels, predicted, subject="1"):
    return pd.DataFrame({"subject": subject, "label": labels, "predicted": predicted})


def motion(measured, predicted, rate_hz=20):
    times = np.arange(len(measured)) / rate_hz
    return pd.DataFrame({"subject": "1", "recording": "a", "time": times, "x": measured, "x_predicted": predicted})


@given(seed=st.integers(0, 2**32))
def test_gesture_scores_equal_scikit_learns(seed):
    rng, classes = np.random.default_rng(seed), sorted(CLASSES)
    probabilities = rng.dirichlet(np.ones(3), 60)
    table = gestures(rng.permutation(np.repeat(classes, [10, 20, 30])), np.array(classes)[probabilities.argmax(1)])
    table[[f"probability_{name}" for name in classes]] = probabilities
    scores, pair = score_gestures(table, classes), (table["label"], table["predicted"])
    assert scores["accuracy"] == pytest.approx(reference.accuracy_score(*pair))
    assert scores["balanced_accuracy"] == pytest.approx(reference.balanced_accuracy_score(*pair))
    assert scores["log_loss"] == pytest.approx(reference.log_loss(table["label"], probabilities))
    assert scores["confusion"]["counts"] == reference.confusion_matrix(*pair).tolist()
    assert [each["f1"] for each in scores["per_class"].values()] == pytest.approx(
        reference.f1_score(*pair, average=None)
    )


def test_mean_and_sd_over_subjects_are_those_of_the_published_table():
    hits = [37, 39, 39, 40, 40]
    table = pd.concat(
        gestures("fist", ["fist"] * count + ["point"] * (40 - count), str(index)) for index, count in enumerate(hits)
    )
    scores = score_gestures(table.reset_index(drop=True), CLASSES)
    assert (100 * scores["mean_accuracy"], 100 * scores["accuracy_sd"]) == pytest.approx((97.50, 2.74), abs=0.005)


def test_a_rejection_is_an_error_but_no_false_activation():
    scores = score_gestures(gestures(["rest"] * 4 + ["fist"], ["rest", "fist", "rejected", "rest", "fist"]), CLASSES)
    assert (scores["accuracy"], scores["false_activations"]) == (0.6, 0.25)
    assert (scores["rejected"], scores["accepted_accuracy"]) == (0.2, 0.75)


def test_calibration_error_is_the_gap_between_confidence_and_accuracy():
    table = gestures(["fist"] * 6 + ["rest"] * 4, "fist").assign(probability_rest=0.1, probability_fist=0.9)
    assert score_gestures(table, ["rest", "fist"])["calibration_error"] == pytest.approx(0.3)


def test_masked_targets_are_left_out_of_motion_scores():
    rng = np.random.default_rng(0)
    measured = np.where(np.arange(200) % 7, rng.standard_normal(200), np.nan)
    predicted, known = np.nan_to_num(measured) + rng.standard_normal(200), np.isfinite(measured)
    scores = score_motion(motion(measured, predicted), {"x": 4.0})
    assert scores["r"] == pytest.approx(pearsonr(measured[known], predicted[known]).statistic)
    assert scores["nrmse"] == pytest.approx(reference.root_mean_squared_error(measured[known], predicted[known]) / 4)


def test_smoothing_removes_fast_noise_without_delay():
    times = np.arange(1200) / 60
    measured = np.sin(2 * np.pi * 0.25 * times)
    scores = score_motion(motion(measured, measured + np.sin(2 * np.pi * 15 * times), 60), {"x": 2.0})["targets"]["x"]
    assert scores["rmse"] == pytest.approx(0.5**0.5)
    assert scores["smoothed"]["rmse"] < 0.08


def test_errors_at_rest_do_not_count_towards_the_moving_segment():
    times = np.arange(400) / 20
    measured = np.where(times < 8, np.sin(np.pi * times), 0)
    scores = score_motion(motion(measured, measured + (times >= 10)), {"x": 2.0})["targets"]["x"]
    assert (scores["rmse"], scores["moving"]["rmse"]) == pytest.approx((0.5**0.5, 0))


def test_a_constant_output_scores_zero():
    assert score_motion(motion(np.arange(9.0), np.ones(9)), {"x": 8.0})["r"] == 0
