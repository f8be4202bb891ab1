import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import logm

from myofuse.core.errors import MyofuseError
from myofuse.models.base import Problem
from myofuse.models.covariance_net import CovarianceNet
from myofuse.models.tangent_space import RidgedLog, TangentSpace

PATTERNS = np.array([[0, 0, 0, 0], [2, 2, 0, 1], [2, -2, 0, 1]])  # the last two differ only in a correlation's sign


def repetition(label, rng, sensors=None, wobble=0.1, frames=40):
    """(frames, 1, channels, channels): one source seen in a pattern that varies by repetition, over noise."""
    pattern = PATTERNS[label] + wobble * rng.standard_normal(4)
    windows = pattern[:, None] * rng.standard_normal((frames, 1, 60)) + rng.standard_normal((frames, 4, 60))
    windows = torch.tensor(windows if sensors is None else sensors @ windows, dtype=torch.float32)
    return (windows @ windows.mT / 60)[:, None]


def session(seed, repetitions=2, labels=(0, 1, 2), **options):
    rng = np.random.default_rng(seed)
    segments = [(repetition(label, rng, **options), label) for _ in range(repetitions) for label in labels]
    return [({"emg": frames}, torch.full((len(frames),), label)) for frames, label in segments]


def fitted(examples, **settings):
    torch.manual_seed(0)
    problem = Problem("classification", {"emg": examples[0][0]["emg"].shape[1:]}, ("rest", "a", "b"), 0.025)
    network = CovarianceNet(problem, **{"centres": 128, **settings})
    network.fit(examples)
    return network


@torch.no_grad()
def answers(network, examples):
    """Probabilities, and whether each answer is right."""
    frames = {name: torch.cat([inputs[name] for inputs, _ in examples])[None] for name in examples[0][0]}
    probabilities = network(frames)[0].softmax(-1)
    return probabilities.numpy(), (probabilities.argmax(1) == torch.cat([labels for _, labels in examples])).numpy()


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
@given(size=st.integers(1, 16), rank=st.integers(1, 40), exponent=st.integers(-8, 8), seed=st.integers(0, 99))
def test_the_polynomial_is_scipys_logarithm(size, rank, exponent, seed):
    factor = np.random.default_rng(seed).standard_normal((size, rank))
    matrix = factor @ factor.T * 10.0**exponent
    logarithm = RidgedLog(size)(torch.tensor(matrix, dtype=torch.float32)[None])[0]
    np.testing.assert_allclose(logarithm, logm(matrix + 0.003 * np.trace(matrix) * np.eye(size)), atol=2e-3)


@pytest.mark.parametrize("count", [0, 1, 96, 200])
def test_the_compiled_logarithm_is_the_one_that_has_a_gradient(count):
    factors = torch.randn(count, 7, 9, generator=torch.Generator().manual_seed(0))
    matrices, log = factors @ factors.mT, RidgedLog(7)
    torch.testing.assert_close(log(matrices), log(matrices.clone().requires_grad_()), atol=1e-4, rtol=0)


def test_the_gradient_is_right_where_eigenvalues_coincide():
    matrix = torch.eye(4)[None].requires_grad_()
    RidgedLog(4)(matrix)[0].trace().backward()
    torch.testing.assert_close(matrix.grad[0], torch.eye(4), atol=0.02, rtol=0)  # of log det, the inverse


@torch.no_grad()
def test_tangent_vectors_ignore_each_channels_unit():
    covariances = torch.cat([inputs["emg"] for inputs, _ in session(0)])
    gains, distances = torch.tensor([1e-5, 1e-3, 1e-6, 1e-4]), []
    for each in (covariances, covariances * gains * gains[:, None]):
        space = TangentSpace(1, 4, 16)
        space.fit(each)
        distances.append(torch.pdist(space(each)))
    torch.testing.assert_close(*distances, atol=1e-3, rtol=0)


@pytest.mark.parametrize("repetitions", [1, 3])
@pytest.mark.parametrize(
    "sensors",
    [np.eye(4), np.diag([1, 1, 0, 1]), np.eye(4)[[0, 1, 1, 3]], np.random.default_rng(0).standard_normal((40, 4))],
    ids=["sound", "flat", "bridged", "grid"],
)
def test_it_tells_gestures_apart_by_correlation_alone(sensors, repetitions):
    network = fitted(session(0, repetitions, sensors=sensors))
    assert answers(network, session(1, sensors=sensors))[1].mean() > 0.97


def test_a_channel_that_was_flat_in_training_is_ignored():
    network = fitted(session(0, sensors=np.diag([1, 1, 0, 1])))
    assert answers(network, session(1))[1].mean() > 0.97


@pytest.mark.parametrize("training", [np.eye(4), np.zeros((4, 4))])
@pytest.mark.parametrize("later", [np.zeros((4, 4)), np.diag([1, 0, 1, 1]), np.diag([1e6, 1, 1, 1])])
def test_dead_and_wild_channels_give_probabilities(training, later):
    probabilities, _ = answers(fitted(session(0, sensors=training)), session(1, sensors=later))
    np.testing.assert_allclose(probabilities.sum(1), 1, rtol=1e-5)


def test_a_class_without_frames_is_never_the_answer():
    network = fitted(session(0, labels=(0, 2)))
    assert answers(network, session(1))[0][:, 1].max() == 0
    assert answers(network, session(1, labels=(0, 2)))[1].all()


def test_unsteady_repetitions_lower_its_confidence_to_its_accuracy():
    network = fitted(session(2, 60, wobble=1.5, frames=2))
    probabilities, correct = answers(network, session(9, 100, wobble=1.5, frames=1))
    assert correct.mean() < 0.85
    assert probabilities.max(1).mean() == pytest.approx(correct.mean(), abs=0.1)


def test_a_late_start_does_not_teach_it_to_fire_at_rest():
    examples, rng = session(0, 4), np.random.default_rng(2)
    for inputs, labels in examples:
        if labels[0] == 1:
            inputs["emg"][:12] = repetition(0, rng, frames=12)
    resting = session(1, 10, labels=(0,))
    skipping, learning = (answers(fitted(examples, skip_onsets=each), resting)[0][:, 1] for each in (True, False))
    assert skipping.mean() < 0.8 * learning.mean()


@torch.no_grad()
def test_drift_brings_moved_electrodes_closer_in_the_metric():
    still, moved = (session(1, sensors=np.diag(gains))[1][0]["emg"] for gains in ([1, 1, 1, 1], [1.5, 0.7, 1.6, 0.6]))
    networks = [fitted(session(0), drift=each) for each in (2, 0)]
    hardened, plain = (torch.dist(*(each.metric(each.adapter(x)) for x in (still, moved))) for each in networks)
    assert hardened < 0.8 * plain


def test_mixed_precision_leaves_it_alone():
    network, examples = fitted(session(0)), session(1)
    with torch.autocast("cpu", torch.bfloat16):
        mixed, _ = answers(network, examples)
    np.testing.assert_array_equal(mixed, answers(network, examples)[0])


@pytest.mark.parametrize("setting", [{"centres": 1.5}, {"shrinkage": 2}, {"drift": -1}, {"least_temperature": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(MyofuseError, match=next(iter(setting))):
        fitted(session(0), **setting)


def test_other_features_are_refused():
    with pytest.raises(MyofuseError, match="band_covariance"):
        CovarianceNet(Problem("classification", {"emg": (8, 4)}, ("a", "b"), 0.025))
