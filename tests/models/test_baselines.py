"""`ridge` and `extra_trees`. The tests of every experiment cover their streaming, causality and checkpoints."""

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.preprocessing import scale

import myofuse
from myofuse import MyofuseError
from myofuse.models.base import NETWORKS, Problem
from myofuse.models.frames import solve_ridge
from tests.factories import differing, gesture_recording, motion_recording

OUTPUTS = ("a", "b", "c")
BOTH = [{"name": "ridge"}, {"name": "extra_trees", "trees": 3}]


def frames(features=4):
    """120 frames, whose middle target is masked in a third of them."""
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((120, features)).astype(np.float32)
    targets = vectors[:, :3] + [0.05, 0.5, 2] * rng.standard_normal((120, 3))
    targets[::3, 1] = np.nan
    return vectors, targets


def fitted(spec, vectors, targets):
    """Fitted on four segments, then passed through its state_dict as a checkpoint would."""
    problem = Problem("regression", {"emg": vectors.shape[1:]}, OUTPUTS, 0.05)
    network, restored = NETWORKS.build(spec, problem), NETWORKS.build(spec, problem)
    segments = zip(torch.tensor(vectors).chunk(4), torch.tensor(targets).chunk(4), strict=True)
    torch.manual_seed(0)
    network.fit([({"emg": inputs}, wanted) for inputs, wanted in segments])
    restored.load_state_dict(network.state_dict())
    return lambda new: restored({"emg": torch.tensor(new)[None]})[0].numpy()


@pytest.mark.parametrize("features", [4, 150])
def test_ridge_equals_scikit_learn_around_masked_targets(features):
    vectors, targets = frames(features)
    predicted = fitted({"name": "ridge", "penalty": 0.1}, vectors, targets)(vectors + 1)
    for target, column in zip(targets.T, predicted.T, strict=True):
        known = np.isfinite(target)
        expected = Ridge(0.1 * known.sum()).fit(vectors[known].astype(float), target[known])
        np.testing.assert_allclose(column, expected.predict(vectors + 1), atol=1e-5)


def test_a_penalty_that_is_lost_in_rounding_gives_the_shortest_solution():
    gram, moments = torch.ones(2, 2, dtype=torch.float64), torch.full((2, 1), 6, dtype=torch.float64)
    np.testing.assert_allclose(solve_ridge(gram, moments, 1e-30), [[3], [3]])


def test_ridge_chooses_each_targets_penalty_on_held_out_segments():
    vectors, targets = frames(30)
    predicted, chosen = fitted({"name": "ridge"}, vectors, targets)(vectors), []
    for index in (0, 2):
        grid, folds = {"alpha": 90 * np.logspace(-3, 0.5, 8)}, PredefinedSplit(np.arange(120) // 30)
        search = GridSearchCV(Ridge(), grid, cv=folds, scoring="neg_mean_squared_error")
        chosen.append(search.fit(vectors.astype(float), targets[:, index]).best_params_["alpha"] / 90)
        expected = Ridge(120 * chosen[-1]).fit(vectors.astype(float), targets[:, index])
        np.testing.assert_allclose(predicted[:, index], expected.predict(vectors), atol=1e-5)
    assert chosen[0] < chosen[1]


@pytest.mark.parametrize("leaf_frames", [1, 5, 50, 200])  # the last two leave some trees, or all, without a split
def test_extra_trees_equal_scikit_learn_around_masked_targets_and_at_thresholds(leaf_frames):
    vectors, targets = frames()
    trees = fitted(
        {"name": "extra_trees", "trees": 4, "leaf_frames": leaf_frames, "feature_share": 0.5}, vectors, targets
    )
    torch.manual_seed(0)
    forest = ExtraTreesRegressor(
        4, min_samples_leaf=leaf_frames, max_features=0.5, random_state=int(torch.randint(2**31, ()))
    )
    for columns in ([0, 2], 1):
        known = np.isfinite(targets[:, columns]).reshape(120, -1).all(1)
        forest.fit(vectors[known], targets[known][:, columns])
        edges = np.concatenate([each.tree_.threshold for each in forest.estimators_]).astype(np.float32)
        new = np.concatenate([vectors, 3 * vectors, edges[:, None].repeat(4, 1)])
        np.testing.assert_allclose(trees(new)[:, columns], forest.predict(new), atol=1e-6)


def test_logarithms_are_standardised_before_a_pca_in_any_unit_and_survive_silence():
    logs, targets = frames()
    magnitudes = np.column_stack([np.exp(logs), np.zeros(120, np.float32)])
    scores = PCA(3).fit_transform(scale(logs.astype(float)))
    expected = Ridge(12).fit(scores / scores.std(), targets[:, 0]).predict(scores / scores.std())
    for unit in (1e-9, 1e3):
        ridge = fitted({"name": "ridge", "penalty": 0.1, "log": ["emg"], "pca": {"emg": 3}}, unit * magnitudes, targets)
        np.testing.assert_allclose(ridge(unit * magnitudes)[:, 0], expected, atol=1e-4)
        assert np.abs(ridge(0 * magnitudes)).max() < 20


@pytest.mark.parametrize("spec", BOTH)
def test_mistakes_are_explained(spec):
    vectors, targets = frames()
    with pytest.raises(MyofuseError, match=r"emg\.scaling=none"):
        fitted({**spec, "log": ["emg"]}, vectors, targets)
    with pytest.raises(MyofuseError, match="Did you mean 'emg'"):
        fitted({**spec, "log": ["semg"]}, vectors, targets)
    with pytest.raises(MyofuseError, match="'c' is masked in all"):
        fitted(spec, vectors, targets * [1, 1, np.nan])
    with pytest.raises(MyofuseError, match="for regression"):
        NETWORKS.build(spec, Problem("classification", {"emg": (4,)}, OUTPUTS, 0.05))


@pytest.mark.parametrize("spec", BOTH)
def test_echoes_alone_are_fitted_by_the_seed_and_export_is_refused(spec, tmp_path):
    streams = {"amode": gesture_recording().streams["amode"], "targets": motion_recording().streams["targets"]}
    recipe = myofuse.Recipe.named(spec["name"]).changed({"model.network": spec})
    first, again, other = (myofuse.fit([myofuse.Recording(streams)], recipe, seed=seed) for seed in (0, 0, 1))
    assert not differing(first.state_dict(), again.state_dict())
    assert bool(differing(first.state_dict(), other.state_dict())) == (spec["name"] == "extra_trees")
    with pytest.raises(MyofuseError, match=r"is classical.*onnx-whole"):
        myofuse.export(first, tmp_path)
