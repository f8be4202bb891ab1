"""Ways to use the releases that their successors' new names and checks must leave open."""

import math
import pickle

import lightning
import pytest
from torch import nn

import myofuse
from myofuse import NETWORKS, Recipe
from myofuse.features.base import FEATURES, WindowFeatures
from tests.factories import gesture_set

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Loose(myofuse.Network):
    def __init__(self, problem, *, widths: tuple[int] = (8, 8), dropout: float = 0.1):
        super().__init__()
        self.head, self.library = nn.Linear(math.prod(problem.shapes["emg"]), len(problem.outputs)), math

    def encode(self, inputs):
        return self.head(inputs["emg"].flatten(2))


class StepIsANumber(Loose):
    def __init__(self, problem):
        super().__init__(problem)
        self.step = problem.step_s


class StepIsALayer(Loose):
    def __init__(self, problem):
        super().__init__(problem)
        self.step = nn.Linear(3, 3)

    def decode(self, codes):
        return codes + self.step(codes)


class StepIsAHelper(Loose):
    context = 2

    def step(self, now, before):
        return now + before

    def decode(self, codes):
        return self.step(codes[:, 1:], codes[:, :-1])


def recipe(network):
    return Recipe.named("td_lda").changed({"model.network": network, "fit.learning_rate": 0.05})


@pytest.mark.parametrize("kind", [Loose, StepIsANumber, StepIsALayer, StepIsAHelper])
def test_an_older_network_fits_and_opens_again(kind, register, tmp_path):
    register(NETWORKS, older=kind)
    block = {"name": "older", "dropout": None} if kind is Loose else "older"
    myofuse.fit(gesture_set(2), recipe(block), trainer={"max_epochs": 3, **QUIET}).save(tmp_path / "older.ckpt")
    assert myofuse.evaluate(tmp_path / "older.ckpt", gesture_set(1, subject="2"))["accuracy"] > 0.8


def test_a_block_may_have_a_name_that_myofuse_took_later(monkeypatch, caplog):
    monkeypatch.setitem(FEATURES._factories, "moments", FEATURES.get("moments"))
    own = FEATURES.register("moments")(type("Moments", (WindowFeatures,), {"__module__": __name__}))
    assert FEATURES.get("moments") is own
    assert "replaces myofuse's own" in caplog.text


def test_a_module_keeps_its_own_attributes_loss_and_hooks(register):
    register(NETWORKS, older=Loose)
    data, calls = myofuse.RecordingDataModule(gesture_set(), recipe("older"), fit={"validation_share": 0}), []
    module = myofuse.ClassificationModule(data.decoder)
    module.objective, module.settings, data.settings, data.steps_per_epoch = nn.CrossEntropyLoss(), {}, {}, 3
    module.loss = lambda outputs, targets: (calls.append("loss") or module.objective(outputs.mT, targets), 1)
    data.decoder.register_forward_hook(lambda *_: calls.append("hook"))
    lightning.Trainer(max_epochs=1, **QUIET).fit(module, data)
    assert calls == ["hook", "loss"] * 3


def test_weights_that_are_changed_by_hand_count_as_fitted_and_a_gradient_alone_does_not(register):
    register(NETWORKS, older=Loose)
    data = myofuse.RecordingDataModule(gesture_set(), recipe("older"))
    data.decoder(next(iter(data.train_dataloader())).features).sum().backward()
    assert not data.decoder.fitted
    data.decoder.network.head.bias.data += 1
    assert data.decoder.fitted


def test_a_decoder_and_a_recipe_that_were_pickled_without_their_later_fields_work():
    decoder, own, test = myofuse.fit(gesture_set(2), "td_lda"), Recipe.named("td_lda"), gesture_set(1)[0]
    expected, decoder.provenance["fit"] = decoder.predict(test), {"batch_size": 7}
    del decoder.record, decoder.task_type, decoder.problem, vars(own.model)["decision"]
    decoder, own = pickle.loads(pickle.dumps((decoder, own)))
    assert decoder.predict(test).equals(expected)
    assert (decoder.fit_settings.batch_size, own) == (7, Recipe.named("td_lda"))
