import pytest
import torch

from myofuse.core.errors import MyofuseError
from myofuse.models.base import Problem
from myofuse.models.motion import Motion

PROBLEM = Problem("regression", {"emg": (3, 2), "ultrasound": (2, 2)}, ("angle",), 0.05)


def motion(problem=PROBLEM, **settings):
    return Motion(problem, **{"width": 16, "noise": 0, "dropout": 0, "sensor_dropout": 0, **settings})


def frames(count):
    torch.manual_seed(0)
    return {name: torch.randn(1, count, *shape) for name, shape in PROBLEM.shapes.items()}


def without(inputs, lost):
    return {**inputs, lost: torch.full_like(inputs[lost], torch.nan)}


def test_training_loses_one_sensor_at_a_time_just_as_a_fault_does():
    inputs = frames(4000)
    network = motion(sensor_dropout=0.4)
    trained_on = network(inputs)
    cases = [network.eval()(each) for each in (inputs, without(inputs, "emg"), without(inputs, "ultrasound"))]
    distances, which = (torch.stack(cases) - trained_on).abs().min(0)
    assert distances.max() < 1e-6
    assert (which.flatten().bincount() / 4000).tolist() == pytest.approx([0.6, 0.2, 0.2], abs=0.03)


def test_a_single_sensor_is_never_dropped():
    network = motion(Problem("regression", {"emg": (3, 2)}, ("angle",), 0.05), sensor_dropout=0.9)
    torch.testing.assert_close(network(frames(50)), network.eval()(frames(50)))


def test_a_huge_artefact_counts_no_more_than_a_large_one():
    network, inputs = motion().eval(), frames(5)
    large, huge = ({**inputs, "emg": inputs["emg"].sign() * size} for size in (10, 1e30))
    torch.testing.assert_close(network(huge), network(large))


def test_fit_takes_the_mean_and_deviation_of_the_known_targets():
    network = motion()
    network.fit([({}, torch.tensor([[0.0], [torch.nan]])), ({}, torch.tensor([[0.5]]))])
    assert (network.centre.item(), network.spread.item()) == (0.25, 0.25)


@pytest.mark.parametrize("setting", [{"width": 0}, {"width": 1.5}, {"noise": -1}, {"sensor_dropout": 1}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(MyofuseError, match=next(iter(setting))):
        motion(**setting)
