"""What `settled` and `ask_for` promise of the pretrained decoders, on a simulated wearer who is unlike their people."""

from dataclasses import replace

import numpy as np
import pytest

import myofuse
from myofuse import Decoder
from myofuse.adaptation.labelling import Labelling
from myofuse.adaptation.trust import Trust
from myofuse.datasets.simulator import armband
from myofuse.datasets.simulator.wearer import Intent, Wearer


class Person:
    def __init__(self, checkpoint):
        self.live = Decoder.load(checkpoint).stream(follow=True)
        self.gestures = self.live.decoder.outputs
        self.wearer = Wearer(replace(armband.body_of("1"), emg_rate_hz=200), seed=0)

    def make(self, label):
        """For 2 s. Returns the commonest name of the last."""
        self.wearer.intend(Intent(label))
        rows = self.live.push(emg=np.concatenate([self.wearer.step()["emg"].samples for _ in range(200)]))
        return rows["predicted"][-20:].mode()[0]

    def teach_as_asked(self):
        taught = []
        while not (belief := self.live.belief).settled:
            assert len(belief.ask_for) in (1, 2)
            assert len(taught) < len(self.gestures)
            self.make(belief.ask_for[0])
            self.live.teach(belief.ask_for[0])
            taught.append(belief.ask_for[0])
        assert belief.ask_for == ()
        return taught

    def has_right_names(self):
        return all(self.make(each) == each and self.live.belief.settled for each in self.gestures)


@pytest.mark.parametrize("checkpoint", ["myo_armband", "myo_control"])
def test_a_stranger_settles_only_once_taught_and_the_names_then_hold(checkpoint, tmp_path):
    person = Person(checkpoint)
    for label in person.gestures:
        person.make(label)
        assert not person.live.belief.settled
    asked = person.live.belief.ask_for
    person.live.snapshot().save(tmp_path / "untaught.ckpt")
    assert tuple(Decoder.load(tmp_path / "untaught.ckpt").provenance["followed"]["ask_for"]) == asked

    assert set(person.teach_as_asked()) == set(person.gestures) - {"rest"}
    assert person.has_right_names()
    person.live.snapshot().save(tmp_path / "taught.ckpt")
    person.live = Decoder.load(tmp_path / "taught.ckpt").stream(follow=True)
    assert person.has_right_names()


@pytest.mark.parametrize("degrees", [22, 90])
def test_a_band_that_moves_after_the_teaching_is_taught_anew(degrees):
    person = Person("myo_armband")
    person.teach_as_asked()
    person.wearer.turn(degrees)
    for label in person.gestures:
        person.make(label)
    assert person.teach_as_asked()
    assert person.has_right_names()


def test_a_real_person_settles_untaught(real_data):
    day = [each for each in myofuse.load_dataset("myo_days", real_data("myo_days"), [3]) if each.session == "day11"]
    live = Decoder.load("myo_armband").stream(follow=True)
    for each in sorted(day, key=lambda each: each.repetition):
        live.push(emg=each.streams["emg"].samples)
    assert (live.belief.settled, live.belief.ask_for) == (True, ())


def test_only_the_untaught_sides_of_a_doubt_are_needed():
    means = np.eye(5)
    shares = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0.5, 0.4, 0.1]])
    labelling = Labelling(shares, np.ones(1), *np.zeros((3, 1)))
    postures = means[:3] + np.outer([1.25, 1.25, -2.5], means[3])  # about as like them as people are
    no = np.zeros((3, 5), dtype=bool)
    trust = Trust(labelling, postures, np.full(3, 8), means[None], 4, no[:, 0], np.arange(5) != 4, no)
    assert not trust.is_stranger
    assert trust.needs[2] > trust.needs[3] > 0
    assert not trust.needs[[0, 1, 4]].any()
    assert not replace(trust, vouched=~no[:, 0]).needs.any()
