import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from scipy.linalg import logm

from myofuse import MyofuseError, Recording, Stream, export_c, export_onnx_whole
from myofuse.cli import main
from myofuse.exporting.blueprint import Blueprint
from myofuse.exporting.onnx_whole import rows_of
from myofuse.exporting.tensor_steps import RowStep, SampleStep
from myofuse.features.band_covariance import matrix_log
from myofuse.features.base import FEATURES, STAGES
from myofuse.features.compiled import sample_entropy
from myofuse.features.filters import Butterworth
from myofuse.features.time_domain import DESCRIPTORS
from myofuse.features.windows import Raw
from myofuse.inference.rules import DECISION_RULES, Vote
from myofuse.models.base import NETWORKS
from myofuse.models.lda import LDA
from tests.exporting.decoders import CASES, assert_as_predicted, case, with_faults
from tests.factories import decoder_for, motion_recording

EXAMPLE = Path(__file__).parents[2] / "examples/run_onnx_whole.py"
WITHOUT_TORCH = f"""
import runpy, sys
runpy.run_path({str(EXAMPLE)!r}, run_name="__main__")
assert not {{"torch", "myofuse", "scipy"}} & set(sys.modules)
"""
AS_GRAPHS = ["td_lda of two people, steadied", "control", "motion"]


def test_the_example_gives_the_rows_of_predict(tmp_path, capsys):
    decoder, samples = case("td_lda")
    decoder.save(tmp_path / "model.ckpt")
    np.save(tmp_path / "emg.npy", samples)
    out, checking = tmp_path / "out", ["--check-on", str(tmp_path / "emg.npy")]
    assert main(["export", str(tmp_path), "--out", str(out), "--format", "onnx-whole", *checking]) == 0
    assert "the same command in 100.00 %" in capsys.readouterr().out
    onnx.checker.check_model(model := onnx.load(out / "model.onnx"), full_check=True)
    about = json.loads((out / "model.json").read_text("utf-8"))
    assert [each.version for each in model.opset_import] == [about["opset"]]
    assert about["commands"] == ["fist", "point", "rest", "rejected"]
    assert str(EXAMPLE.parents[1]).encode() not in (out / "model.onnx").read_bytes()

    lines = subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH, out / "model.onnx", tmp_path / "emg.npy"])
    table = pd.DataFrame(map(json.loads, lines.splitlines()))
    rows = [table["time"] * 200, table[["valid", "command", "strength"]], np.stack(table["probabilities"])]
    assert_as_predicted(decoder, samples, np.column_stack(rows).astype(float))
    assert len(EXAMPLE.read_text("utf-8").splitlines()) <= 15


@pytest.mark.parametrize("name", [*AS_GRAPHS, "extra_trees", "cascade_compact"])
def test_a_graph_gives_them_in_any_chunks(name, tmp_path):
    if name in CASES:
        decoder, samples = case(name)
    else:
        decoder, samples = (
            decoder_for(name, modalities=["emg"]),
            with_faults(motion_recording(9).streams["emg"].samples),
        )
    session = onnxruntime.InferenceSession(export_onnx_whole(decoder, tmp_path).files[0])
    assert_as_predicted(decoder, samples, rows_of(session, samples))
    state = np.random.default_rng(0).integers(0, 2, session.get_inputs()[1].shape).astype(float)
    *parts, next_state = session.run(None, {"samples": samples[:0], "state": state})
    assert (sum(map(len, parts)), next_state.tolist()) == (0, state.tolist())


@pytest.mark.parametrize("name", ["td_lda of envelopes, padded", "control of envelopes, taught to reject"])
@pytest.mark.parametrize("first", [1, np.nan])
def test_the_steps_of_a_graph_give_them_too(name, first):
    decoder, samples = case(name)
    samples = np.vstack([samples[:1] * first, samples[1:1500]]).astype(np.float32)
    blueprint = Blueprint(decoder, "ONNX")
    each_sample, each_row, filters, memory, rows = SampleStep(blueprint), RowStep(blueprint), None, None, []
    window = torch.zeros(blueprint.frontend.length, blueprint.width)
    for index, sample in enumerate(torch.from_numpy(samples)):
        filtered, facts, filters = each_sample(sample, filters)
        window = torch.cat([window[1:], filtered[None]])
        if facts[0]:
            *row, memory = (each.detach() for each in each_row(window, facts, memory))
            rows.append(np.hstack([index, *(each.numpy() for each in row)]))
    assert_as_predicted(decoder, samples, np.array(rows))


def test_the_features_that_a_graph_makes_otherwise_are_the_same(monkeypatch):
    windows = np.random.default_rng(0).standard_normal((3, 5, 60)).astype(np.float32)
    windows[0, 0], windows[1, 1], windows[2] = 0, windows[1, 2], 1e-5 * windows[2]
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    entropies = DESCRIPTORS["sample_entropy"][0](torch.from_numpy(windows))
    np.testing.assert_allclose(entropies.flatten(), sample_entropy(windows.reshape(-1, 60)), atol=1e-6)
    matrices = (exact := windows.astype(float)) @ exact.mT
    expected = [logm(each + 1e-4 * np.trace(each) * np.eye(5)) for each in matrices]
    np.testing.assert_allclose(matrix_log(torch.from_numpy(matrices), 1e-4, 1e-38), expected, atol=1e-6)


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch):
    run = onnxruntime.InferenceSession.run

    def forgetful(session, names, inputs):
        *parts, values, state = run(session, names, inputs)
        return *parts, 0.99 * values, state

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", forgetful)
    with pytest.raises(MyofuseError, match=r"differ in .* nothing was written"):
        export_onnx_whole(case("td_lda")[0], tmp_path)
    assert not list(tmp_path.iterdir())


class OwnStage(Butterworth):
    pass


class OwnRule(Vote):
    pass


class InNumpy(Raw):
    def forward(self, windows):
        return torch.from_numpy(np.median(windows.numpy(), axis=-1, keepdims=True))


class Branching(LDA):
    def encode(self, inputs):
        logits = super().encode(inputs)
        return logits if logits.max().item() > 0 else -logits


@pytest.mark.parametrize("export", [export_onnx_whole, export_c])
@pytest.mark.parametrize(
    ("registry", "block", "override"),
    [
        (STAGES, OwnStage, "model.inputs.emg.stages=[{name: own}]"),
        (FEATURES, InNumpy, "model.inputs.emg.features=own"),
        (NETWORKS, Branching, "model.network.name=own"),
        (DECISION_RULES, OwnRule, "+model.decision={name: own, frames: 3}"),
    ],
)
def test_a_block_that_it_cannot_repeat_is_refused_by_name(export, registry, block, override, tmp_path, monkeypatch):
    monkeypatch.setitem(registry._factories, "own", block)
    with pytest.raises(MyofuseError, match=f"The {registry.kind} 'own' cannot be exported as"):
        export(decoder_for("td_lda", override), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_recordings_of_another_rig_are_refused(tmp_path):
    other = Recording({"emg": Stream(np.zeros((500, 4)), 1000)}, "other")
    with pytest.raises(MyofuseError, match="other: the emg stream has a rate of 1000 Hz"):
        export_onnx_whole(case("td_lda")[0], tmp_path, recordings=[other])
