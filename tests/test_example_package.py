"""examples/my_lab, through every command, with no edit to myofuse."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import myofuse
from myofuse.cli import main
from tests.commands import GESTURE_DATA, QUIET, SHORT_TRANSFER, Forked, finish, output_of
from tests.factories import metrics_of

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "examples/my_lab/my_lab"
IMPORT = ["--import", str(PACKAGE)]
OWN = [*IMPORT, "--config-dir", str(PACKAGE / "configs")]
WITHOUT_LABELS = """
from dataclasses import replace

import myofuse
from myofuse.datasets import DATASETS

@DATASETS.register("simulated_unlabelled")
def load(root, subjects, *, repetitions=3, duration_s=1.0, rest=False, electrode_shift_mm=0.0):
    for each in DATASETS.get("simulated_gestures")(root, subjects, repetitions=3, duration_s=1):
        yield replace(each, label=None)

@myofuse.OBJECTIVES.register("steady_codes")
class SteadyCodes(myofuse.Objective):
    def forward(self, network, batch):
        return network.encode(batch.inputs).diff(dim=1).square().mean()
"""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gru")
    output_of(Forked("train", *OWN, "experiment=my_gru", *GESTURE_DATA, *QUIET, f"run_dir={folder}"))
    return folder


def test_it_is_short():
    files = [each for each in PACKAGE.parent.rglob("*") if each.suffix in (".py", ".yaml", ".toml")]
    assert sum(len(each.read_text().splitlines()) for each in files) < 100


def test_it_trains_and_transfers(trained, tmp_path):
    assert metrics_of(trained)["scores"]["accepted_accuracy"] > 0.6
    person = [*GESTURE_DATA, "data.subjects=[2]", "transfer.strategy=gru", "transfer.safe=false"]
    finish([*SHORT_TRANSFER, *OWN, f"checkpoint={trained}", *person], tmp_path)
    parent, adapted = map(myofuse.Decoder.load, (trained, tmp_path))
    assert adapted.spec["decision"] == [{"name": "dwell", "time_s": 0.1}]
    assert not adapted.network.gru.weight_hh_l0.equal(parent.network.gru.weight_hh_l0)
    assert adapted.network.head.weight.equal(parent.network.head.weight)


def test_it_decodes_a_stream_as_it_does_a_file(trained, tmp_path, capsys):
    recordings = myofuse.load_dataset("simulated_gestures", repetitions=3, duration_s=1)[:3]
    np.save(
        samples := str(tmp_path / "trial.npy"), np.concatenate([each.streams["emg"].samples for each in recordings])
    )
    common = [*IMPORT, str(trained), samples, "--rate", str(recordings[0].streams["emg"].rate)]
    assert main(["predict", *common, "--out", str(tmp_path / "rows.csv")]) == 0
    capsys.readouterr()
    assert main(["replay", *common, "--json", "--speed", "100"]) == 0
    streamed = [json.loads(line)["predicted"] for line in capsys.readouterr().out.splitlines()]
    assert streamed == pd.read_csv(tmp_path / "rows.csv")["predicted"].tolist()
    assert streamed[0] == "rejected" != streamed[-1]  # the dwell rule's start


def test_it_runs_in_a_study(tmp_path):
    brief = [*GESTURE_DATA[1:], "data.subjects=[1]", "trainer.max_epochs=1", "trainer.enable_progress_bar=false"]
    assert main(["study", *OWN, "study=my_gru", *brief, f"run_dir={tmp_path}"]) == 0
    decoders = [myofuse.Decoder.load(each) for each in tmp_path.glob("cells/gru*/model.ckpt")]
    assert {each.fit_settings.objective["name"] for each in decoders} == {"focal", "cross_entropy"}


@pytest.mark.filterwarnings("ignore:Initializing zero-element")
def test_the_commands_pretrain_without_labels_and_then_transfer(tmp_path):
    (tmp_path / "without_labels.py").write_text(WITHOUT_LABELS)
    own = [*OWN, "--import", str(tmp_path / "without_labels.py")]
    settings = [
        "experiment=my_gru",
        "data.name=simulated_unlabelled",
        "fit.objective=steady_codes",
        "trainer.max_epochs=1",
    ]
    pretrained = finish(["train", *own, *settings, *QUIET], tmp_path / "pretrained")
    assert myofuse.Decoder.load(pretrained).outputs == []
    person = [f"checkpoint={pretrained}", *GESTURE_DATA, "transfer.steps_per_epoch=20"]
    assert metrics_of(finish([*SHORT_TRANSFER, *own, *person], tmp_path / "adapted"))["scores"]["accuracy"] > 0.4


def test_the_guide_runs():
    myofuse.add_plugin(PACKAGE)
    names = {"__name__": __name__}
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)), names)
    assert myofuse.check(names["recipe"].changed({"fit.objective": "with_angles"}))["streamed"] < 1e-4
