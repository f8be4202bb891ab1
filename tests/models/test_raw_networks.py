"""The networks on the raw signal, their objectives, and their way to another rig."""

from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback
from torch.utils._pytree import tree_leaves

import myofuse
from myofuse import NETWORKS, OBJECTIVES, MyofuseError, Recipe, TransferSettings
from myofuse.cli import main
from myofuse.data.batches import ScaledBatch
from myofuse.models.base import Problem
from tests.commands import GESTURE_DATA, QUIET
from tests.factories import GESTURES, differing, gesture_recording, gesture_set, metrics_of
from tests.training.fake_cuda import FakeCuda

BOTH = pytest.mark.parametrize("name", ["tcn_lstm", "transformer"])
SMALL = {"filters": 8, "width": 16}
BRIEF = {"max_epochs": 1, "enable_progress_bar": False}


def problem_of(rate=1000, channels=4, samples=25):
    return Problem("classification", {"emg": (channels, samples)}, GESTURES, 0.025, {"emg": rate}, {"emg": "ring"})


def network_of(name, problem=None, **settings):
    torch.manual_seed(0)
    network = NETWORKS.build({"name": name, **SMALL, **settings}, problem or problem_of())
    with torch.no_grad():
        for parameter in network.parameters():  # a layer that starts at zero would hide all that is before it
            parameter += 0.1 * torch.randn_like(parameter)
    return network.eval()


def batch_of(targets, device="cpu"):
    patches = torch.randn(*targets.shape, 4, 25, device=device)
    return ScaledBatch({"emg": patches}, targets.to(device), torch.ones_like(targets, dtype=torch.bool).to(device))


def brief(experiment, **changes):
    small = {f"model.network.{key}": value for key, value in SMALL.items()}
    return Recipe.named(experiment).changed(small | {"fit.steps_per_epoch": 20, "fit.batch_size": 8} | changes)


def armband(repetition):
    return [gesture_recording(label, repetition, channels=8, rate=200) for label in GESTURES]


@pytest.fixture(scope="module")
def pretrained():
    unlabelled = [replace(each, label=None) for each in gesture_set(2)]
    return myofuse.fit(unlabelled, brief("tcn_lstm_pretrain"), trainer=BRIEF | {"max_epochs": 2})


@BOTH
@torch.no_grad()
def test_a_long_stream_in_pieces_gives_the_same_with_a_state_of_one_size(name):
    network, codes = network_of(name, **({"layers": 2} if name == "transformer" else {})), torch.randn(2, 600, 16)
    state, pieces, shapes = None, [], set()
    for piece in codes.tensor_split([1, 2, 30, 500], 1):
        outputs, state = network.step(piece, state)
        pieces.append(outputs)
        shapes.add(tuple(each.shape for each in tree_leaves(state)))
    torch.testing.assert_close(torch.cat(pieces, 1), network.step(codes, None)[0], atol=1e-4, rtol=0)
    assert len(shapes) == 1


@torch.no_grad()
def test_a_layer_of_the_transformer_sees_its_span_and_no_more():
    network, codes = network_of("transformer", layers=1, span_s=0.1), torch.randn(1, 9, 16)
    changed = torch.cat([torch.randn(1, 1, 16), codes[:, 1:]], 1)
    differs = (network.step(codes, None)[0] != network.step(changed, None)[0]).any(-1)
    assert differs[0].tolist() == 4 * [True] + 5 * [False]


def test_the_filterbank_gives_the_same_powers_both_ways_and_tells_bands_apart():
    filterbank, patches = network_of("tcn_lstm").filterbank, torch.randn(5, 4, 25)
    torch.testing.assert_close(filterbank.powers_by_covariance(patches), filterbank.powers(patches))
    tones = torch.sin(2 * torch.pi * torch.tensor([30, 100, 210, 370])[:, None] * torch.arange(25) / 1000)
    assert filterbank.spectra(tones[:, None]).square().sum((1, 3)).argmax(0).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("rate", "channels", "samples"), [(20, 1, 1), (100, 10, 5), (4000, 64, 100)])
def test_any_rig_trains_even_with_a_flat_channel(rate, channels, samples):
    problem, patches = problem_of(rate, channels, samples), torch.randn(2, 4, channels, samples)
    network, patches[:, :, 0] = network_of("tcn_lstm", problem), 0
    network.start_from_data([({"emg": patches[0]}, None)])
    (objective := OBJECTIVES.build("masked_reconstruction", problem)).size_for(network.train())
    loss = objective(network, ScaledBatch({"emg": patches}, None, None))
    (loss + network({"emg": patches}).sum()).backward()
    assert all(each.grad.isfinite().all() for each in network.parameters())


@BOTH
@pytest.mark.parametrize("objective", ["mixup", "masked_reconstruction"])
def test_a_step_stays_on_the_device_and_bears_half_precision(name, objective, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "is_acceptable", lambda _: False)  # the fake GPU has no cuDNN
    network, criterion = network_of(name).train(), OBJECTIVES.build(objective, problem_of())

    def loss_on(device):
        torch.manual_seed(0)
        return criterion.to(device)(network.to(device), batch_of(torch.randint(3, (4, 6)), device)).item()

    criterion.size_for(network)
    expected = loss_on("cpu")
    with torch.autocast("cpu", torch.bfloat16):
        assert loss_on("cpu") == pytest.approx(expected, rel=0.05)
    with FakeCuda():
        assert loss_on("cuda") == pytest.approx(expected)


def test_mixup_blends_labels_as_it_blends_codes():
    class Oracle(myofuse.Network):
        def encode(self, inputs):
            return inputs["emg"]

        def decode(self, codes):
            seen.append(codes)
            return codes.clamp(min=1e-9).log()

    seen, batch = [], batch_of((torch.arange(64) % 3)[:, None].expand(-1, 10))
    batch.inputs["emg"] = torch.eye(3)[batch.targets]
    loss = OBJECTIVES.build("mixup", problem_of())(Oracle(), batch)
    assert loss.item() == pytest.approx(torch.special.entr(seen[0]).sum(-1).mean().item(), abs=1e-4)
    assert loss > 0.3
    assert (seen[0].argmax(-1) == batch.targets).all()


def test_pretraining_needs_no_labels_and_its_weights_serve_another_rig(pretrained):
    assert pretrained.history[-1]["train_loss"] < pretrained.history[0]["train_loss"]
    adapted = myofuse.adapt(
        pretrained,
        armband(1),
        TransferSettings("head", safe=False),
        trainer=BRIEF,
    )
    changed = differing(pretrained.network.state_dict(), adapted.network.state_dict())
    assert changed == ["filterbank.filters", "norm.running_mean", "norm.running_var", "head.weight", "head.bias"]
    # Every second of the eight channels lies where one of the four did.
    torch.testing.assert_close(adapted.network.filterbank.filters[..., ::2], pretrained.network.filterbank.filters)
    assert myofuse.evaluate(adapted, armband(2))["accuracy"] > 0.6


def test_the_commands_carry_the_weights_to_another_rig(pretrained, tmp_path):
    pretrained.save(path := tmp_path / "pretrained.ckpt")
    short = ["trainer.max_epochs=1", "transfer.steps_per_epoch=1", "transfer.safe=false", f"run_dir={tmp_path / 'run'}"]
    assert main(["transfer", f"checkpoint={path}", *GESTURE_DATA, *QUIET, *short]) == 0
    assert metrics_of(tmp_path / "run")["transfer"]["before"] is None
    recipe = brief("tcn_lstm_pretrain", **{"fit.weights_from": str(path)})
    further = myofuse.fit(armband(1), recipe, trainer={"max_epochs": 0})
    torch.testing.assert_close(further.network.filterbank.filters[..., ::2], pretrained.network.filterbank.filters)


def test_a_rig_with_an_offset_gets_the_high_pass_that_the_first_did_not_need():
    def with_offset(recordings):
        return [
            replace(each, streams={"emg": replace(emg := each.streams["emg"], samples=emg.samples + 1e3)})
            for each in recordings
        ]

    parent = myofuse.fit(armband(1), brief("tcn_lstm_pretrain", **{"data.highpass_hz": None}), trainer=BRIEF)
    adapted = myofuse.adapt(parent, with_offset(gesture_set(1)), trainer=BRIEF)
    assert myofuse.evaluate(adapted, with_offset([gesture_recording(label, 2) for label in GESTURES]))["accuracy"] > 0.8


def test_other_networks_still_refuse_another_rig():
    with pytest.raises(MyofuseError, match="needs 1000 Hz"):
        myofuse.adapt(myofuse.fit(gesture_set(2), "td_lda"), armband(1))


@pytest.mark.parametrize(
    ("experiment", "changes", "message"),
    [
        ("tcn_lstm", {"model.inputs.emg.features": "latest"}, "with the features `raw`"),
        ("transformer", {"model.network.heads": 5}, "a multiple"),
        ("tcn_lstm_pretrain", {"fit.sequence_s": 0}, "two patches or more"),
        ("cnn_raw", {"fit.objective": "masked_reconstruction", "fit.sequence_s": 0.1}, "a network on the raw signal"),
    ],
)
def test_settings_that_cannot_work_are_refused(experiment, changes, message):
    with pytest.raises(MyofuseError, match=message):
        myofuse.fit(gesture_set(2), Recipe.named(experiment).changed(changes), trainer=BRIEF)


def test_a_new_head_is_solved_for_so_that_a_short_calibration_takes_few_and_gentle_steps(pretrained):
    rates = []

    class Rates(Callback):
        def on_train_batch_start(self, trainer, *_):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    calibration = [each.between(0, 0.5) for each in armband(1)]
    adapted = myofuse.adapt(pretrained, calibration, callbacks=[Rates()], trainer=BRIEF | {"max_epochs": 2})
    assert len(rates) == 2
    assert max(rates) < pretrained.fit_settings.learning_rate / 100
    assert myofuse.evaluate(adapted, armband(2))["accuracy"] > 0.8


def test_a_decoder_without_a_trained_head_says_so_wherever_it_is_used(pretrained, tmp_path, caplog):
    with pytest.raises(MyofuseError, match="myofuse transfer"):
        pretrained.predict(armband(1)[0])
    pretrained.save(path := tmp_path / "pretrained.ckpt")
    assert main(["export", str(path), "--out", str(tmp_path / "exported")]) != 0
    short = ["trainer.max_epochs=1", "fit.steps_per_epoch=1", "fit.batch_size=2", f"run_dir={tmp_path / 'run'}"]
    assert main(["train", "experiment=tcn_lstm_pretrain", *GESTURE_DATA, *QUIET, *short, "report=true"]) == 0
    assert "mean nothing" in (tmp_path / "run" / "report.html").read_text("utf-8")
    myofuse.Decoder.load(tmp_path / "run").stream()
    assert "no trained head" in caplog.text


def test_weights_of_another_width_are_not_dropped_quietly(pretrained, tmp_path, caplog):
    pretrained.save(path := tmp_path / "pretrained.ckpt")
    recipe = brief("tcn_lstm", **{"fit.weights_from": str(path), "model.network.width": 8})
    myofuse.fit(gesture_set(1), recipe, trainer={"max_epochs": 0})
    assert "trained with model.network.width=16" in caplog.text
