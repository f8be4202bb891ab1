"""`gesture` with sensors beside the sEMG."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from myofuse import Decoder, MyofuseError, Recipe, Stream, evaluate, fit
from myofuse.models.base import NETWORKS, Problem
from tests.factories import gesture_recording
from tests.models.test_covariance_net import answers, repetition, session

CLASSES = ("rest", "a", "b")


def tilt(label, rng, frames=40):
    """Only the first of its values tells anything, and only of the last gesture."""
    values = 0.3 * rng.standard_normal((frames, 3, 2)) + 0.3 * rng.standard_normal((3, 2))
    values[:, 0, 0] += 3 * (label == 2)
    return values


def noise(label, rng, frames=40):
    return rng.standard_normal((frames, 300))


def posture(label, rng, frames=40):
    """Steady in each repetition, so that it tells those of the training data apart perfectly."""
    return rng.standard_normal(6) + 0.05 * rng.standard_normal((frames, 6))


def with_sensors(examples, seed, *sensors):
    rng = np.random.default_rng(seed)
    return [
        (inputs | {each.__name__: torch.tensor(each(labels[0].item(), rng)).float() for each in sensors}, labels)
        for inputs, labels in examples
    ]


def twins(seed, repetitions, *sensors):
    """The last two gestures have the same sEMG."""
    rng = np.random.default_rng(seed)
    examples = [({"emg": repetition(min(each, 1), rng)}, torch.full((40,), each)) for each in [0, 1, 2] * repetitions]
    return with_sensors(examples, seed, *sensors)


def fitted(examples):
    torch.manual_seed(0)
    shapes = {name: each.shape[1:] for name, each in reversed(examples[0][0].items())}
    network = NETWORKS.build({"name": "covariance_net", "centres": 64}, Problem("classification", shapes, CLASSES, 0.1))
    network.fit(examples)
    return network


def accuracy(network, examples):
    return answers(network, examples)[1].mean()


@pytest.mark.parametrize("repetitions", [1, 3])
@pytest.mark.parametrize("sensors", [(tilt,), (noise, tilt)])
def test_gestures_that_differ_in_the_imu_alone_are_told_apart(sensors, repetitions):
    assert accuracy(fitted(twins(0, repetitions)), twins(1, 10)) < 0.75
    assert accuracy(fitted(twins(0, repetitions, *sensors)), twins(1, 10, *sensors)) > 0.95


@pytest.mark.parametrize("sensor", [noise, posture])
def test_a_useless_sensor_costs_next_to_nothing(sensor):
    training, test = session(0, 3, wobble=0.8), session(1, 20, wobble=0.8)
    alone = accuracy(fitted(training), test)
    assert 0.6 < alone < 0.97
    assert accuracy(fitted(with_sensors(training, 0, sensor)), with_sensors(test, 1, sensor)) > alone - 0.01


def test_a_further_fit_keeps_the_sensor_in_use():
    network = fitted(twins(0, 2, tilt))
    network.fit_further(twins(2, 2, tilt))
    assert accuracy(network, twins(1, 10, tilt)) > 0.95


def test_a_recipe_fuses_an_imu_through_saving_and_streaming(tmp_path):
    def recording(label, index):
        own = gesture_recording("rest" if label == "rest" else "fist", index + 10 * (label == "point"))
        imu = np.random.default_rng(index).normal(0, 0.3, (75, 3)) + np.array([label == "point", 0, 9.8])
        return replace(own, streams={"emg": own.streams["emg"], "imu": Stream(imu, 50)}, label=label, repetition=index)

    imu = {"window_s": 0.2, "features": {"name": "moments"}}
    recipe = Recipe.named("gesture").changed({"model.inputs.imu": imu, "data.modalities": ["emg", "imu"]})
    recordings = [recording(label, index) for index in (1, 2, 3) for label in ("rest", "fist", "point")]
    fit(recordings[:6], recipe).save(tmp_path / "fused.ckpt")
    decoder = Decoder.load(tmp_path / "fused.ckpt")
    assert evaluate(decoder, recordings[6:])["accuracy"] > 0.97
    pushed = decoder.stream().push(**{name: each.samples for name, each in recordings[-1].streams.items()})
    np.testing.assert_allclose(pushed["probability_point"], decoder.predict(recordings[-1])["probability_point"], 1e-4)


def test_the_pretrained_networks_say_that_they_take_one_input():
    problem = Problem("classification", {"emg": (3, 4, 4), "imu": (3, 2)}, CLASSES, 0.1)
    for spec in ({"name": "population_net"}, {"name": "personal_net", "known": CLASSES}):
        with pytest.raises(MyofuseError, match="takes one input, not emg and imu"):
            NETWORKS.build(spec, problem)
