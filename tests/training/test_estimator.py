import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from myofuse import GestureClassifier, MyofuseError, Recording, Stream

# In neither natural nor alphabetical order, which differ.
NAMES = np.array(["g2", "g10", "g1"])


def windows_of(seed, count=90, contrast=2.0):
    rng = np.random.default_rng(seed)
    classes = rng.permutation(count) % 3
    return 500 + rng.normal(size=(count, 4, 200)) * (1 + contrast * np.eye(4)[classes, :, None]), NAMES[classes]


@pytest.mark.parametrize("recipe", ["gesture", "td_lda", "cnn_fgr_compact"])
def test_it_cross_validates(recipe):
    classifier = GestureClassifier(1000, recipe, settings={"fit.batch_size": 8})
    assert cross_val_score(classifier, *windows_of(0), cv=2, error_score="raise").min() > 0.9


def test_its_probabilities_are_those_of_scikit_learns_own_lda():
    (windows, labels), (others, _) = windows_of(0, contrast=0.1), windows_of(1, contrast=0.1)
    settings = {"model.inputs.emg.stages": [], "model.inputs.emg.features.set": ["wl"]}
    ours = GestureClassifier(1000, "td_lda", settings=settings).fit(windows, labels)
    theirs = make_pipeline(
        FunctionTransformer(lambda each: np.abs(np.diff(each)).sum(-1)), LinearDiscriminantAnalysis("lsqr")
    ).fit(windows, labels)
    assert list(ours.classes_) == list(theirs.classes_)
    np.testing.assert_allclose(ours.predict_proba(others), theirs.predict_proba(others), atol=1e-3)


def test_a_grid_searches_config_keys_within_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(lambda each: each[:, :3]), GestureClassifier(1000, "td_lda"))
    grid = {"gestureclassifier__model.inputs.emg.stages.butterworth.high_hz": np.array([20.5, 400])}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*windows_of(0, contrast=0.5))
    assert search.best_estimator_[-1].decoder_.spec["inputs"]["emg"]["stages"][0]["high_hz"] == 400
    assert search.best_score_ > 0.9 > search.cv_results_["mean_test_score"][0]
    assert pipeline[-1].settings is None


def test_a_window_gets_one_answer_alone_in_a_batch_after_a_pickle_and_from_the_decoder():
    (windows, labels), (others, _) = windows_of(0, contrast=0.2), windows_of(1, contrast=0.2)
    classifier = GestureClassifier(1000).fit(windows, np.searchsorted(np.sort(NAMES), labels))
    probabilities = classifier.predict_proba(others)
    np.testing.assert_allclose(classifier.predict_proba(others[7:8]), probabilities[7:8], atol=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(classifier)).predict_proba(others), probabilities)
    row = classifier.decoder_.predict(Recording({"emg": Stream(others[7].T, 1000)})).filter(like="probability_")
    np.testing.assert_allclose(row, probabilities[7:8], atol=1e-4)
    assert classifier.predict(others).dtype.kind == "i"
    with pytest.raises(NotFittedError):
        clone(classifier).predict(others)


def test_what_does_not_fit_is_refused():
    windows, labels = windows_of(0)
    with pytest.raises(MyofuseError, match=r"\(windows, channels, time\)"):
        GestureClassifier(1000).fit(windows[:, 0], labels)
    with pytest.raises(MyofuseError, match="set by the windows"):
        GestureClassifier(1000, settings={"data.window_s": 0.1}).fit(windows, labels)
    with pytest.raises(MyofuseError, match="decodes motion"):
        GestureClassifier(1000, "motion").fit(windows, labels)
    with pytest.raises(MyofuseError, match="100 samples; give 200"):
        GestureClassifier(1000, "td_lda").fit(windows, labels).predict(windows[..., :100])
