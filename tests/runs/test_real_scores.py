"""One real score of each recommended recipe, so that no change costs accuracy unnoticed.

Another CPU rounds differently, which at worst acts as another seed. So each tolerance is a few times the spread
over seeds. A recipe that is changed on purpose gets new figures here and in docs/results.md.
"""

import pytest

import myofuse


def scores_of(recipe, name, root, subject):
    recordings = myofuse.load_dataset(name, root, [subject])
    train, test = ([each for each in recordings if each.split == side] for side in ("train", "test"))
    return myofuse.evaluate(myofuse.fit(train, recipe), test)


def test_gesture_keeps_its_score(real_data):
    # Subject 1 is at the ceiling, where a worse decoder would score the same.
    scores = scores_of("gesture", "biopatrec", real_data("biopatrec"), 2)
    assert scores["accuracy"] == pytest.approx(0.8975, abs=0.015)
    assert scores["log_loss"] == pytest.approx(0.288, abs=0.03)


def test_motion_keeps_its_score(real_data):
    scores = scores_of("motion", "ninapro_db1", real_data("ninapro_db1"), 1)
    assert scores["r"] == pytest.approx(0.930, abs=0.005)
    assert scores["nrmse"] == pytest.approx(0.0442, abs=0.0015)
