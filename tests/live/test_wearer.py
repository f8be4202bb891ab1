import numpy as np
import pytest

from myofuse.core.recording import REJECTED
from myofuse.datasets.simulator import armband, hand
from myofuse.datasets.simulator.wearer import Intent, Wearer
from myofuse.live.simulated_wearer import SimulatedWearer


def levels(wearer, intent, seconds):
    """Of each channel, in every quarter of a second after the first two."""
    wearer.intend(intent, 0)
    emg = np.concatenate([wearer.step()["emg"].samples for _ in range(round(100 * seconds) + 50)])
    return emg.reshape(-1, 250, emg.shape[1])[2:].std(1)


def directions(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def test_free_movement_wanders_differs_each_time_and_is_no_gesture():
    wearer = Wearer(armband.body_of("1"), seed=0)
    held = {name: levels(wearer, Intent(name), 2) for name in armband.GESTURES}
    first, second, gentle = (levels(wearer, Intent(REJECTED, effort), 6) for effort in (1, 1, 0.3))
    assert 2 * held.pop("rest").mean() < gentle.mean() < 0.6 * first.mean()
    assert directions(first).std(0).mean() > 2 * directions(held["fist"]).std(0).mean()
    assert np.median((directions(first) * directions(second)).sum(1)) < 0.95
    gestures = directions(np.array([each.mean(0) for each in held.values()]))
    own, free = (np.median((directions(each) @ gestures.T).max(1)) for each in (held["fist"], first))
    assert free < 0.95 < own


@pytest.mark.parametrize("intent", [Intent(REJECTED), Intent(bends={"index": 0.8})])
def test_free_movement_and_a_held_finger_show_in_the_image(intent):
    def change(intent):
        wearer = Wearer(hand.body_of("1", 32), seed=0)
        (person := SimulatedWearer(wearer.intend)).chosen = intent
        person.react([], 0.0)
        frames = np.concatenate([step["bmode"].samples for _ in range(100) if "bmode" in (step := wearer.step())])
        return np.abs(frames[-1].astype(float) - frames[0]).mean()

    assert change(intent) > 1.3 * change(Intent())


def test_a_still_finger_takes_no_more_of_its_extensor_than_rest_does():
    def extensor_level(intent):
        (wearer := Wearer(hand.body_of("1", 16), seed=0)).intend(intent, 0)
        return np.concatenate([wearer.step()["emg"].samples for _ in range(100)])[:, 1].std()

    assert extensor_level(Intent(bends={"index": 0.0})) == pytest.approx(extensor_level(Intent()), rel=0.1)


def test_idling_goes_by_effort_and_skips_free_movement():
    intents = []
    (person := SimulatedWearer(lambda intent, _: intents.append(intent))).effort = 0.5
    for now_s in (1, 3, 5):
        person.react(["rest", REJECTED, "fist"], now_s)
    person.react([], 1)
    assert intents == [Intent("rest", 0.5), Intent("fist", 0.5), Intent("rest", 0.5), Intent(bends={"index": 0.5})]
