from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import myofuse
from myofuse import DECISION_RULES, Decoder, MyofuseError, Stream
from tests.factories import decoder_for, gesture_recording, motion_recording


class EveryThird(myofuse.DecisionRule):
    rows = 0

    def __call__(self, values, gesture):
        self.rows += 1
        return values, gesture if self.rows % 3 == 0 else "rejected"


def test_stored_rules_are_the_options_of_predict_which_replace_them(tmp_path):
    plain, recording = decoder_for("td_lda", "model.network.shrinkage=1.0"), gesture_recording("point", 9)
    rules = [{"name": "smooth", "time_s": 0.1}, {"name": "reject", "below": 0.9}, {"name": "vote", "frames": 3}]
    plain.changed(decision=rules).save(tmp_path / "ruled.ckpt")
    ruled = Decoder.load(tmp_path / "ruled.ckpt")
    assert ruled.spec["decision"] == rules
    pd.testing.assert_frame_equal(
        ruled.predict(recording), plain.predict(recording, vote=3, reject_below=0.9, smooth_s=0.1)
    )
    pd.testing.assert_frame_equal(ruled.predict(recording, vote=2), plain.predict(recording, vote=2))
    assert "decision" not in plain.spec | ruled.changed(decision=[]).spec


def test_a_users_rule_keeps_its_state_between_pushes_and_loses_it_at_a_gap(register):
    register(DECISION_RULES, every_third=EveryThird)
    decoder, recording = decoder_for("td_lda").changed(decision="every_third"), gesture_recording("point", 9, seconds=2)
    samples = np.array(recording.streams["emg"].samples)
    samples[1010] = np.nan
    rows, live = decoder.predict(replace(recording, streams={"emg": Stream(samples, 1000)})), decoder.stream()
    for _, segment in rows[rows["valid"]].groupby((~rows["valid"]).cumsum()):
        assert segment["predicted"].tolist() == np.resize(["rejected", "rejected", "point"], len(segment)).tolist()
    streamed = pd.concat([live.push(emg=each) for each in np.array_split(samples, 77)])
    assert streamed["predicted"].tolist() == rows["predicted"].tolist()
    assert myofuse.evaluate(decoder, [recording])["accuracy"] == pytest.approx(1 / 3, abs=0.02)


def test_a_rule_may_change_the_targets_of_a_motion_decoder(register):
    register(DECISION_RULES, limit=lambda problem: lambda values, gesture: (values.clip(10, 20), gesture))
    decoder, recording = decoder_for("ridge"), motion_recording(9)
    plain, limited = (
        each.predict(recording)["index_predicted"] for each in (decoder, decoder.changed(decision="limit"))
    )
    pd.testing.assert_series_equal(limited, plain.clip(10, 20))
    with pytest.raises(MyofuseError, match="Voting and rejection are for gestures"):
        decoder.changed(decision={"name": "vote", "frames": 3})


@pytest.mark.parametrize("answer", ["fist", (np.ones(3), "wave"), (np.ones(2), "fist"), (np.ones(3), 1)])
def test_a_rule_that_gives_something_else_is_named(answer, register):
    register(DECISION_RULES, odd=type("Odd", (myofuse.DecisionRule,), {"__call__": lambda *_: answer}))
    with pytest.raises(MyofuseError, match=r"The decision rule Odd gave .* one of rejected, fist, point, rest"):
        decoder_for("td_lda").changed(decision="odd").predict(gesture_recording())
