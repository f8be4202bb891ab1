import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.neighbors import KernelDensity
from sklearn.svm import SVC, SVR

from myofuse.core.errors import MyofuseError
from myofuse.models.base import NETWORKS, Problem
from myofuse.models.frames import PrincipalComponents, Sample

CLASSES = ("rest", "fist", "point")


def blobs(seed, classes=3, frames=150):
    labels = np.random.default_rng(seed).integers(classes, size=frames)
    vectors = np.random.default_rng(seed + 1).standard_normal((frames, 4)) + 2 * np.eye(4)[labels]
    return vectors.astype(np.float32), labels


def fitted(spec, inputs, targets, outputs=CLASSES):
    """Fitted on five segments, then passed through its state_dict as a checkpoint would."""
    task = "classification" if targets.ndim == 1 else "regression"
    problem = Problem(task, {name: each.shape[1:] for name, each in inputs.items()}, outputs, 0.05)
    network, restored = NETWORKS.build(spec, problem), NETWORKS.build(spec, problem)
    network.fit(
        [
            ({name: torch.tensor(each[rows]).float() for name, each in inputs.items()}, torch.tensor(targets[rows]))
            for rows in np.array_split(np.arange(len(targets)), 5)
        ]
    )
    restored.load_state_dict(network.state_dict())
    return lambda **new: restored({name: torch.tensor(each).float()[None] for name, each in new.items()})[0].numpy()


@pytest.mark.parametrize("shrinkage", [0.0, 0.3])
def test_lda_equals_scikit_learn_on_joined_modalities(shrinkage):
    (vectors, labels), (new, _) = blobs(0), blobs(2)
    lda = fitted({"name": "lda", "shrinkage": shrinkage}, {"emg": vectors[:, :1], "amode": vectors[:, 1:]}, labels)
    expected = LinearDiscriminantAnalysis("lsqr", shrinkage).fit(vectors.astype(float), labels).predict_proba(new)
    np.testing.assert_allclose(softmax(lda(emg=new[:, :1], amode=new[:, 1:]), -1), expected, atol=1e-5)


def test_lda_ignores_flat_and_repeated_features():
    vectors, labels = blobs(0)
    padded = np.column_stack([vectors, 250 * vectors[:, 0], np.full(len(labels), 0.1)])
    plain, redundant = (fitted({"name": "lda"}, {"emg": each}, labels)(emg=each) for each in (vectors, padded))
    np.testing.assert_allclose(redundant, plain, atol=1e-4)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("classes", [2, 3])
def test_svm_margins_equal_libsvm(kernel, classes):
    (vectors, labels), (new, _) = blobs(0, classes), blobs(2)
    scores = fitted({"name": "svm", "kernel": kernel}, {"emg": vectors}, labels, CLASSES[:classes])(emg=new)
    pairs = SVC(kernel=kernel, gamma=1 / 4, decision_function_shape="ovo").fit(vectors, labels).decision_function(new)
    if classes == 2:
        expected = [-pairs, pairs]
    else:
        expected = np.minimum([pairs[:, 0], -pairs[:, 0], -pairs[:, 1]], [pairs[:, 1], pairs[:, 2], -pairs[:, 2]])
    np.testing.assert_allclose(scores.T, expected, atol=1e-4)


def test_pnn_equals_a_kernel_density_for_each_class():
    (vectors, labels), (new, _) = blobs(0), blobs(2)
    logits = fitted({"name": "pnn", "spread": 0.4}, {"emg": vectors}, labels)(emg=new)
    densities = [KernelDensity(bandwidth=0.8).fit(vectors[labels == each]).score_samples(new) for each in range(3)]
    np.testing.assert_allclose(softmax(logits, -1), softmax(densities, 0).T, atol=1e-5)


@pytest.mark.parametrize("spec", [{"name": "lda"}, {"name": "pnn"}, {"name": "svm"}, {"name": "svm", "kernel": "rbf"}])
def test_a_class_that_training_lacks_is_never_chosen(spec):
    (vectors, labels), (new, truth) = blobs(0, 2), blobs(2, 2)
    logits = fitted({**spec, "pca": {"emg": 3}}, {"emg": vectors}, 2 * labels)(emg=np.concatenate([new, 1e3 * new]))
    assert np.isfinite(logits).all()
    assert set(logits.argmax(-1)) == {0, 2}
    assert np.mean(logits[: len(new)].argmax(-1) == 2 * truth) > 0.8


def test_rest_gate_gives_each_sensor_its_own_decision():
    labels = np.arange(300) % 3
    jitter = 0.1 * np.random.default_rng(0).standard_normal((2, 300, 1))
    inputs = {"emg": labels[:, None] + jitter[0], "amode": labels[:, None] + jitter[1]}
    gate = fitted({"name": "rest_gate"}, inputs, labels)
    logits = gate(emg=[[0], [0], [1], [2], [2]], amode=[[1], [2], [2], [1], [0]])
    assert logits.argmax(-1).tolist() == [0, 0, 2, 1, 1]


def test_principal_components_equal_scikit_learn_up_to_sign_and_one_scale():
    vectors = (np.random.default_rng(0).standard_normal((200, 60)) * 0.8 ** np.arange(60) + 5).astype(np.float32)
    pca, expected = PrincipalComponents(60, 5), PCA(5).fit_transform(vectors.astype(float))
    pca.fit(vectors)
    np.testing.assert_allclose(pca(torch.from_numpy(vectors)).abs(), abs(expected) / expected.std(), atol=1e-3)


def test_lssvm_solves_its_linear_system_around_masked_targets():
    (vectors, _), (new, _) = blobs(0), blobs(2)
    targets = np.sin(vectors[:, :2]).astype(float)
    targets[::3, 1] = np.nan
    predicted = fitted(
        {"name": "lssvm", "cost": 900, "gamma": 0.4, "bounded": False}, {"emg": vectors}, targets, ("a", "b")
    )(emg=new)
    for target, column in zip(targets.T, predicted.T, strict=True):
        known, count = vectors[np.isfinite(target)].astype(float), np.isfinite(target).sum()
        system = np.pad(rbf_kernel(known, gamma=0.1) + np.eye(count) * count / 900, (1, 0), constant_values=1)
        system[0, 0] = 0
        bias, *duals = np.linalg.solve(system, [0, *target[np.isfinite(target)]])
        np.testing.assert_allclose(column, rbf_kernel(new, known, gamma=0.1) @ duals + bias, atol=1e-5)


def test_svr_equals_scikit_learn():
    (vectors, _), (new, _) = blobs(0), blobs(2)
    targets = np.sin(vectors[:, :1])
    predicted = fitted({"name": "svr", "cost": 300, "gamma": 0.4, "bounded": False}, {"emg": vectors}, targets, ("a",))(
        emg=new
    )
    expected = SVR(C=2, gamma=0.1, epsilon=0.02).fit(vectors, targets[:, 0]).predict(new)
    np.testing.assert_allclose(predicted[:, 0], expected, atol=5e-3)


def test_a_feature_far_outside_training_gives_the_answer_at_its_edge():
    emg = np.linspace(0, 1, 50)[:, None]
    machine = fitted({"name": "lssvm", "cost": 1e8, "gamma": 0.01}, {"emg": emg}, emg**2, ("a",))
    predicted = machine(emg=np.array([[-30], [0.5], [30]]))[:, 0]
    np.testing.assert_allclose(predicted, [0, 0.25, 1], atol=0.01)
    assert 0 <= predicted.min() <= predicted.max() <= 1


def test_the_search_does_not_lean_on_the_small_difference_of_two_sensors():
    level, hint, noise = np.random.default_rng(0).normal(size=(3, 200, 1))
    emg, target = np.hstack([level, level + 0.05 * hint]), level + 0.3 * hint + 0.01 * noise

    def error_after_slip(drift):
        machine = fitted({"name": "lssvm", "drift": drift}, {"emg": emg}, target, ("a",))
        return np.sqrt(np.mean((machine(emg=emg + np.array([0, 0.25])) - target) ** 2))

    assert error_after_slip(0.25) < 0.5 * error_after_slip(0)


@pytest.mark.parametrize("name", ["lssvm", "svr"])
def test_the_search_finds_the_modality_that_matters_to_each_target(name):
    (emg, echo), (new_emg, new_echo) = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 2, 100, 1))
    truth, new_truth = np.sin(3 * np.hstack([emg, echo])) / 2, np.sin(3 * np.hstack([new_emg, new_echo])) / 2
    machine = fitted({"name": name, "drift": 0}, {"emg": emg, "amode": echo}, truth, ("torque", "angle"))
    assert np.sqrt(np.mean((machine(emg=new_emg, amode=new_echo) - new_truth) ** 2)) < 0.03


@given(st.lists(st.integers(1, 80), min_size=1, max_size=12), st.integers(2, 50))
def test_a_sample_is_bounded_even_and_never_scored_on_what_it_fits(lengths, limit):
    positions = torch.arange(sum(lengths))
    sample = Sample.draw(((part[:, None], part[:, None].float()) for part in positions.split(lengths)), limit)
    drawn = sample.vectors[:, 0]
    assert len(drawn) == min(limit, len(positions))
    assert np.diff([*drawn, len(positions)]).max() <= 2 * len(positions) / len(drawn) + 1
    np.testing.assert_array_equal(sample.segments, np.repeat(np.arange(len(lengths)), lengths)[drawn])
    for fit, scored in sample.folds() if len(set(sample.segments)) > 1 else ():
        assert not set(sample.segments[fit]) & set(sample.segments[scored])


def parameters(spec, shapes, classes):
    network = NETWORKS.build(spec, Problem("classification", shapes, tuple("abcdefghi"[:classes]), 0.05))
    assert network({name: torch.zeros(2, 3, *shape) for name, shape in shapes.items()}).shape == (2, 3, classes)
    return sum(each.numel() for each in network.parameters())


def test_parameter_counts():
    assert parameters({"name": "emgnet"}, {"emg": (8, 32, 52)}, 7) == 34_311
    assert parameters({"name": "mlp", "pca": {"amode": 30}}, {"amode": (1, 1486)}, 9) == 31 * 60 + 61 * 9


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"name": "lda"}, r"pca\.amode=30"),
        ({"name": "lda", "shrinkage": "auto"}, "between 0 and 1"),
        ({"name": "lda", "pca": 30}, "by modality"),
        ({"name": "lda", "pca": {"a_mode": 30}}, "Did you mean 'amode'"),
        ({"name": "lda", "pca": {"amode": 0.95}}, "whole number"),
        ({"name": "svm", "kernel": "poly"}, "linear, rbf"),
        ({"name": "svm", "cost": 0}, "positive"),
        ({"name": "lssvm"}, "for regression"),
        ({"name": "rest_gate"}, "rest=NAME"),
        ({"name": "emgnet"}, "one modality"),
    ],
)
def test_bad_settings_are_explained(spec, message):
    with pytest.raises(MyofuseError, match=message):
        NETWORKS.build(spec, Problem("classification", {"amode": (8, 1486), "emg": (4, 4)}, ("a", "b"), 0.05))
