"""A user's own adapters, which get all that the packaged one gets."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch

import myofuse
from myofuse import Decoder, MyofuseError, Recording, Stream
from myofuse.inference.adapters import ADAPTERS, Adapter, why_not_follow
from myofuse.live import LiveSession
from tests.adaptation.test_following import RATE, decoded, last_round_accuracy, recordings, session
from tests.live.running import eventually


class Recentring(Adapter):
    def __init__(self, decoder, *, rate=0.02):
        super().__init__(decoder)
        self.rate = rate

    def update(self, features):
        self.decoder.frontends["emg"].mean.lerp_(features["emg"].mean(0), self.rate)


class LeastEntropy(Adapter):
    def __init__(self, decoder):
        super().__init__(decoder)
        self.optimizer = torch.optim.SGD(self.decoder.network.head.parameters(), lr=0.01)

    def update(self, features):
        logits = self.decoder({name: each[None] for name, each in features.items()})
        self.optimizer.zero_grad()
        torch.distributions.Categorical(logits=logits / 10).entropy().mean().backward()
        self.optimizer.step()


@pytest.fixture(scope="module", autouse=True)
def registered():
    ADAPTERS.names()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ADAPTERS, "_factories", dict(ADAPTERS._factories))
        ADAPTERS.register("recentring")(Recentring)
        ADAPTERS.register("least_entropy")(LeastEntropy)
        yield


@pytest.fixture(
    scope="module", params=[("td_lda", "recentring"), ("gesture", "least_entropy")], ids=lambda each: each[1]
)
def decoder(request, registered):
    recipe, adapter = request.param
    decoder = myofuse.fit(recordings("train", 2), recipe)
    decoder.spec["adapter"] = {"name": adapter}
    return decoder


def changed(decoder, other):
    return [name for name, tensor in decoder.state_dict().items() if not torch.equal(tensor, other.state_dict()[name])]


@pytest.mark.parametrize("pushes", [1, 7, 400])
def test_any_pushes_give_the_rows_of_predict(decoder, pushes):
    samples, cuts = session(1, turn=0.5), np.sort(np.random.default_rng(pushes).integers(0, 2000, pushes - 1))
    samples[610:640] = np.nan
    live, whole = decoder.stream(follow=True), decoded(decoder, samples)
    rows = pd.concat([live.push(emg=chunk) for chunk in np.split(samples, cuts)], ignore_index=True)
    pd.testing.assert_frame_equal(rows, whole, atol=1e-4)
    fixed = decoded(decoder, samples, follow=False)
    assert (whole["probability_flex"] - fixed["probability_flex"]).abs().max() > 1e-3


def test_update_gets_each_interval_once(monkeypatch):
    decoder, seen = myofuse.fit(recordings("train", 1), "td_lda"), []
    decoder.spec["adapter"] = {"name": "recentring", "rate": 0.5}
    monkeypatch.setattr(Recentring, "update", lambda self, features: seen.append((self.rate, len(features["emg"]))))
    rows, length = decoded(decoder, session(1)), round(0.25 / decoder.step_s)
    assert seen == [(0.5, length)] * (len(rows) // length)


@pytest.mark.parametrize("fault", ["masked", "lost", "restart"])
def test_nothing_is_learnt_across_a_gap(decoder, fault):
    """Sound rows come between the faults, but never for a whole interval."""
    live, valid, length = decoder.stream(follow=True), 0, decoder.frontends["emg"].length + 25
    for number, chunk in enumerate(np.split(session(1)[: 10 * length], 10)):
        if fault == "restart":
            live.restart()
        chunk[0] *= np.nan if fault == "masked" else 1
        start_s = number * (length + (10 if fault == "lost" else 0)) / RATE
        valid += live.push(emg=Stream(chunk, RATE, start_s=start_s))["valid"].sum()
    assert valid >= 20
    assert changed(live.snapshot(), decoder) == []


def test_a_snapshot_is_an_ordinary_decoder_and_the_fitted_one_is_left_alone(decoder, tmp_path):
    before, live, later = deepcopy(decoder), decoder.stream(follow=True), session(1, 5)[:60]
    live.push(emg=session(1, turn=0.5))
    live.snapshot().save(tmp_path / "today.ckpt")
    today = Decoder.load(tmp_path / "today.ckpt")
    live.restart()
    pd.testing.assert_frame_equal(live.push(emg=later), decoded(today, later, follow=False), atol=1e-4)
    assert set(changed(today, decoder)) in ({"inputs.emg.mean"}, {"network.head.weight", "network.head.bias"})
    assert (changed(decoder, before), today.spec["adapter"]["name"]) == ([], decoder.spec["adapter"]["name"])
    with pytest.raises(MyofuseError, match="cannot be taught"):
        live.teach("fist")


def test_evaluate_follows_with_it(decoder):
    test = recordings("test", 1, seed=7, turn=0.5)
    fixed, following = (myofuse.evaluate(decoder, test, follow=follow) for follow in (False, True))
    assert following["windows"] == fixed["windows"]
    assert following["log_loss"] != pytest.approx(fixed["log_loss"], rel=1e-3)


def test_a_live_session_follows_with_it(decoder, tmp_path):
    np.savez(tmp_path / "emg.npz", emg=(samples := session(1)[:600]), emg_rate=RATE)
    decisions, source = [], f"replay:{tmp_path / 'emg.npz'},loop=false,speed=20"
    with LiveSession(source, decoder, outputs=[decisions.append], follow=True, stall_s=30) as live:
        eventually(lambda: not live.running)
        live.wait()
    shares = [each.probabilities["flex"] for each in decisions if not each.reason]
    np.testing.assert_allclose(shares, decoded(decoder, samples)["probability_flex"], atol=1e-4)
    assert changed(live.snapshot(), decoder)


def test_an_adapter_that_is_not_registered_stops_following_alone(decoder):
    decoder = deepcopy(decoder)
    decoder.spec["adapter"] = {"name": "recentering"}
    assert "recentering" in why_not_follow(decoder)
    assert last_round_accuracy(decoded(decoder, session(1), follow=False)) > 0.9
    with pytest.raises(MyofuseError, match=r"cannot follow.*recentring"):
        decoder.predict(Recording({"emg": Stream(session(1), RATE)}), follow=True)
