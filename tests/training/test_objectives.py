import logging
import math
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import myofuse
from myofuse import NETWORKS, OBJECTIVES, OPTIMIZERS, SCHEDULES, MyofuseError, Problem, Recipe, ScaledBatch, Stream
from tests.factories import GESTURES, differing, gesture_set

BRIEF = {"max_epochs": 2, "enable_progress_bar": False}


class Blocks(myofuse.Network):
    def __init__(self, problem):
        super().__init__()
        self.blocks = nn.Sequential(nn.Linear(math.prod(problem.shapes["emg"]), 8), nn.Tanh(), nn.Linear(8, 8))
        self.head = nn.Linear(8, len(problem.outputs))

    def encode(self, inputs):
        return self.blocks(inputs["emg"].flatten(2))

    def decode(self, codes):
        return self.head(codes)


class Plain(myofuse.Objective):
    calls = 0

    def forward(self, network, batch):
        Plain.calls += 1
        return functional.cross_entropy(network(batch.inputs)[batch.mask], batch.targets[batch.mask])


class Reconstruction(myofuse.Objective):
    def __init__(self, problem):
        super().__init__()
        self.back = nn.Linear(8, math.prod(problem.shapes["emg"]))

    def forward(self, network, batch):
        return functional.mse_loss(self.back(network.encode(batch.inputs)), batch.inputs["emg"].flatten(2))


class WithAngles(Plain):
    extra_targets = ("targets",)

    def __init__(self, problem):
        super().__init__()
        self.angles = nn.Linear(8, len(problem.extra_targets["targets"]))

    def forward(self, network, batch):
        angles = batch.extras["targets"]
        known = ~angles.isnan()
        assert torch.equal(angles[..., 0][known[..., 0]].long(), batch.targets[known[..., 0]])
        errors = self.angles(network.encode(batch.inputs))[known] - angles[known]
        return {"gestures": super().forward(network, batch), "angles": errors.square().mean()}


@pytest.fixture(autouse=True)
def blocks(register):
    register(NETWORKS, blocks=Blocks)
    register(OBJECTIVES, plain=Plain, reconstruction=Reconstruction, with_angles=WithAngles)


def recipe(**fit):
    changes = {"model.network": "blocks", "fit.learning_rate": 0.02} | {f"fit.{key}": each for key, each in fit.items()}
    return replace(Recipe.named("td_lda").changed(changes), trainer=BRIEF)


def unlabelled(recordings):
    return [replace(each, label=None) for each in recordings]


def test_the_packaged_losses_equal_torchs_on_what_is_not_masked():
    outputs, mask = (
        torch.randn(4, 5, 3, generator=torch.Generator().manual_seed(0)),
        torch.arange(20).view(4, 5) % 3 > 0,
    )
    problem, classes = Problem("classification", {}, ("a", "b", "c"), 0.1), torch.arange(20).view(4, 5) % 3
    loss = OBJECTIVES.build({"name": "cross_entropy", "label_smoothing": 0.2}, problem)
    expected = functional.cross_entropy(outputs[mask], classes[mask], label_smoothing=0.2)
    assert loss(lambda _: outputs, ScaledBatch({}, classes, mask)) == pytest.approx(expected)
    loss, mask = OBJECTIVES.build("mse", replace(problem, task="regression")), outputs > -1
    assert loss(lambda _: outputs, ScaledBatch({}, outputs.cos(), mask)) == pytest.approx(
        functional.mse_loss(outputs[mask], outputs.cos()[mask])
    )


def test_a_users_cross_entropy_trains_as_the_packaged_one_and_adapt_keeps_it(tmp_path):
    own, packaged = (myofuse.fit(gesture_set(), recipe(objective=each)) for each in ("plain", None))
    torch.testing.assert_close(own.state_dict(), packaged.state_dict(), atol=1e-4, rtol=0)
    assert own.history[-1] == pytest.approx(packaged.history[-1], abs=1e-4)
    own.save(tmp_path / "own.ckpt")
    Plain.calls = 0
    myofuse.adapt(tmp_path / "own.ckpt", gesture_set(2, subject="2"), trainer=BRIEF)
    assert Plain.calls > 0


def test_terms_are_logged_and_an_objectives_own_weights_learn_extra_targets():
    recordings = gesture_set()
    for index, each in enumerate(recordings[:-2]):  # the last two have no glove
        glove = Stream(np.full((150, 2), sorted(GESTURES).index(each.label)), 100, ["index", "thumb"])
        recordings[index] = replace(each, streams={**each.streams, "targets": glove})
    first, *_, last = myofuse.fit(
        recordings, recipe(objective="with_angles", batch_size=128), trainer={"max_epochs": 8}
    ).history
    assert last["train_loss"] == pytest.approx(last["train_loss_gestures"] + last["train_loss_angles"], rel=1e-4)
    assert last["train_loss_angles"] < first["train_loss_angles"] / 10


@pytest.mark.filterwarnings("ignore:Initializing zero-element")
def test_pretraining_without_labels_and_then_a_head_for_them():
    pretrained = myofuse.fit(unlabelled(gesture_set()), recipe(objective="reconstruction"), trainer={"max_epochs": 5})
    assert pretrained.outputs == []
    assert pretrained.history[-1]["val_loss"] < pretrained.history[0]["val_loss"] * 0.7
    with pytest.raises(MyofuseError, match=r"trained without labels.*myofuse\.adapt"):
        pretrained.predict(gesture_set()[0])
    decoder = myofuse.adapt(pretrained, gesture_set(2), "head", trainer=BRIEF)
    assert myofuse.evaluate(decoder, gesture_set(1, subject="2"))["accuracy"] > 0.9
    assert torch.equal(decoder.network.blocks[0].weight, pretrained.network.blocks[0].weight)


def test_recordings_without_labels_are_masked_unless_the_objective_needs_them():
    recordings = [*gesture_set(2), *unlabelled(gesture_set(4, subject="2"))]
    decoder = myofuse.fit(recordings, recipe(objective="plain", batch_size=8))
    assert myofuse.evaluate(decoder, gesture_set(1, subject="3"))["accuracy"] > 0.9
    adapted = myofuse.adapt(decoder, recordings[6:], fit={"objective": "reconstruction"}, trainer=BRIEF)
    assert "network.blocks.0.weight" in differing(adapted.state_dict(), decoder.state_dict())
    with pytest.raises(MyofuseError, match="it has no label"):
        myofuse.fit(recordings, recipe())


def test_the_optimiser_and_the_schedule_are_those_named(register):
    seen = []

    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            seen.append((type(trainer.optimizers[0]), dict(trainer.optimizers[0].param_groups[0])))

    register(SCHEDULES, halving=lambda optimizer, steps: torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5))
    register(
        SCHEDULES,
        plateau=lambda optimizer, steps: torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=0),
    )
    register(OPTIMIZERS, rmsprop=torch.optim.RMSprop)
    own = recipe(optimizer={"name": "sgd", "momentum": 0.9}, schedule="halving", weight_decay=0.2, steps_per_epoch=2)
    decoder = myofuse.fit(gesture_set(), own, callbacks=[Watch()])
    assert [(kind, each["lr"], each["momentum"], each["weight_decay"]) for kind, each in seen] == [
        (torch.optim.SGD, 0.02 / 2**step, 0.9, 0.2) for step in range(4)
    ]
    seen.clear()
    myofuse.adapt(decoder, gesture_set(2), fit={"optimizer": "rmsprop"}, trainer=BRIEF, callbacks=[Watch()])
    assert {kind for kind, _ in seen} == {torch.optim.RMSprop}
    seen.clear()
    myofuse.fit(gesture_set(), recipe(schedule="plateau"), trainer={"max_epochs": 3}, callbacks=[Watch()])
    assert (seen[0][1]["lr"], seen[-1][1]["lr"]) == pytest.approx((0.02, 0.002))


class Counting(myofuse.ClassificationModule):
    calls = 0

    def loss(self, outputs, targets):
        Counting.calls += 1
        loss, count = super().loss(outputs, targets)
        return 2 * loss, count


def test_adapt_uses_the_module_that_trained_the_decoder_or_says_that_it_cannot(caplog):
    decoder, plain = (myofuse.fit(gesture_set(), recipe(steps_per_epoch=1), module=each) for each in (Counting, None))
    assert decoder.history[0]["train_loss"] == pytest.approx(2 * plain.history[0]["train_loss"])
    Counting.calls = 0
    myofuse.adapt(decoder, gesture_set(2, subject="2"), trainer=BRIEF)
    assert Counting.calls > 0
    decoder.note(module="elsewhere.Module")
    with caplog.at_level(logging.WARNING):
        myofuse.adapt(decoder, gesture_set(2, subject="2"), trainer=BRIEF)
    assert "trained by elsewhere.Module, and is adapted without it" in caplog.text


def test_a_dotted_path_is_all_that_a_transfer_trains():
    parent = myofuse.fit(gesture_set(), recipe())
    how = myofuse.TransferSettings("blocks.0", steps_per_epoch=2, safe=False)
    changed = differing(
        parent.network.state_dict(), myofuse.adapt(parent, gesture_set(2), how, trainer=BRIEF).network.state_dict()
    )
    assert changed == ["blocks.0.weight", "blocks.0.bias"]
    assert myofuse.Freeze("all", keep="blocks.0").trainable_count(parent) == 8 * 8 + 8 + 8 * 3 + 3
    with pytest.raises(MyofuseError, match=r"blocks\.7 finds nothing.*blocks\.0, blocks\.2, head"):
        myofuse.adapt(parent, gesture_set(2), "blocks.7")
    with pytest.raises(MyofuseError, match="no weights at 'blokcs'"):
        myofuse.fit(gesture_set(), recipe(), callbacks=[myofuse.Freeze("all", keep="blokcs")])


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"objective": "cross_entrpy"}, "Did you mean 'cross_entropy'"),
        ({"objective": "mse"}, "'mse' is not for gestures"),
        ({"objective": "each_frame"}, "one value in a tensor"),
        ({"objective": "wants_force"}, "wants 'force', which the data lack"),
        ({"optimizer": {"name": "sgd", "moment": 0.9}}, "Did you mean 'momentum'"),
        ({"schedule": "nothing"}, "fit.schedule takes a block that gives a scheduler"),
        ({"schedule": {"name": "cosine", "warm_up": 3}}, "warm_up=3 is out of range"),
    ],
)
def test_a_mistake_in_a_block_is_named(fit, message, register):
    register(OBJECTIVES, each_frame=type("EachFrame", (Plain,), {"forward": lambda _, net, batch: net(batch.inputs)}))
    register(OBJECTIVES, wants_force=type("WantsForce", (Plain,), {"extra_targets": ["force"]}))
    register(SCHEDULES, nothing=lambda optimizer, steps: None)
    with pytest.raises(MyofuseError, match=message):
        myofuse.fit(gesture_set(2), recipe(**fit))


def test_a_closed_form_fit_says_that_it_has_no_use_for_an_objective(caplog):
    myofuse.fit(gesture_set(2), Recipe.named("td_lda").changed({"fit.objective": "plain"}))
    assert "takes no gradient steps, so it does not use fit.objective" in caplog.text


def test_a_head_that_the_objective_never_reached_is_trained_by_adapt(caplog):
    pretrained = myofuse.fit(gesture_set(), recipe(objective="reconstruction"))
    assert "left the head as random as it began" in caplog.text
    adapted = myofuse.adapt(pretrained, gesture_set(2, subject="2"), "blocks.2", trainer=BRIEF)
    assert myofuse.evaluate(adapted, gesture_set(1, subject="3"))["accuracy"] > 0.9
    assert adapted.fit_settings.objective is None


def test_a_loss_of_nan_stops_a_fit_without_labels_but_rare_labels_do_not(register):
    def logarithm(self, network, batch):
        return {"log": (network.encode(batch.inputs) - 9).log().mean()}

    register(OBJECTIVES, logarithm=type("Logarithm", (Plain,), {"forward": logarithm}))
    with pytest.raises(MyofuseError, match=r"NaN or infinite at step 0: .*loss_log nan"):
        myofuse.fit(gesture_set(2), recipe(objective="logarithm"))
    mixed = [*gesture_set(2), *unlabelled(gesture_set(6, subject="2"))]
    history = myofuse.fit(mixed, recipe(objective="plain", batch_size=2, steps_per_epoch=30)).history
    assert 0 < history[-1]["val_loss"] < history[0]["train_loss"]


class Unusual(myofuse.Network):
    """Lazy, normalised in the older way, with no layer called `head`, and two called `blocks.0`."""

    def __init__(self, problem):
        super().__init__()
        self.blocks = nn.Sequential(nn.LazyLinear(8))
        self.side = nn.ModuleDict({"blocks": nn.Sequential(nn.utils.weight_norm(nn.Linear(8, 8)))})
        self.last = nn.LazyLinear(len(problem.outputs))

    def encode(self, inputs):
        return self.side["blocks"](self.blocks(inputs["emg"].flatten(2)))

    def decode(self, codes):
        return self.last(codes)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_new_gestures_get_a_trained_last_layer_whatever_its_name(register):
    register(NETWORKS, blocks=Unusual)
    parent = myofuse.fit(gesture_set(), recipe(validation_share=0))
    renamed = [replace(each, label=each.label[::-1]) for each in gesture_set(2, subject="2")]
    adapted = myofuse.adapt(parent, renamed, myofuse.TransferSettings("blocks.0", safe=False), trainer=BRIEF)
    changed = differing(parent.network.state_dict(), adapted.network.state_dict())
    assert changed == ["blocks.0.weight", "blocks.0.bias", "last.weight", "last.bias"]
    assert myofuse.evaluate(adapted.changed(), renamed)["accuracy"] > 0.9
