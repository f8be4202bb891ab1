"""A user's own recipe, network and decision rule: on the page, in a session and in a replay."""

import json
from urllib.parse import urlsplit

import numpy as np
import pytest

import myofuse
import tests.live.own_blocks  # noqa: F401
from benchmarks.loopback import only_loopback
from myofuse import MyofuseError, Recipe
from myofuse.cli import main
from myofuse.live import LiveSession, Page, source_from
from myofuse.live.own_parts import OwnParts, recipe_from
from myofuse.live.plan import Plan, Take
from myofuse.live.session_folder import SessionFolder
from tests.commands import refusal
from tests.live.running import answers, decided, eventually

EXPERIMENT = "# @package _global_\ndefaults: [td_lda, _self_]\nfit: {batch_size: 7}\n"


@pytest.fixture(scope="module")
def recordings():
    return [each for each in myofuse.load_dataset("simulated_armband") if each.split == "train"]


@pytest.fixture(scope="module")
def fitted(recordings, tmp_path_factory):
    """The run folder that the page made, and the decisions of its session from when it was told to use that."""
    folder, labels = tmp_path_factory.mktemp("page"), ["rest", "fist"]
    recorded = SessionFolder.create(folder, Plan("anna", "gestures", labels), recordings[0].streams, True)
    for each in (each for each in recordings if each.label in labels):
        recorded.save(Take(each.label, each.repetition), each.streams)
    changes = {"model.network": "leaky_mean", "model.decision": "lasting", "trainer.max_epochs": 2}
    recipe = Recipe.named("td_lda").changed(changes | {"fit.learning_rate": 0.1, "fit.validation_share": 0})
    decisions = []

    def finished():
        fit = answers(address, {"do": "frame", "view": "fit"})[0]["frame"]["fit"]
        return fit["state"] != "running" and fit

    with (
        only_loopback(),
        LiveSession("simulator", outputs=decisions.append) as session,
        Page(session, folder, recipe=recipe) as page,
    ):
        answers(address := urlsplit(page.address), {"do": "fit", "session": recorded.folder.name})
        fit = eventually(finished, 180)
        assert fit["state"] == "done", fit
        answers(address, {"do": "use", "checkpoint": fit["name"]}, {"do": "wearer", "gesture": "fist"})
        eventually(lambda: decisions[-1].command == "fist")
    return folder / fit["name"], decisions


@pytest.fixture(scope="module")
def interrupted(recordings):
    """One second of a fist twice over, with a gap between."""
    samples = next(each for each in recordings if each.label == "fist").streams["emg"].samples[:1000]
    return np.concatenate([samples, np.full((500, 8), np.nan), samples])


def test_the_page_fits_the_recipe_and_decodes_with_its_rule(fitted):
    spec = myofuse.Decoder.load(fitted[0]).spec
    assert (spec["network"]["name"], spec["decision"]) == ("leaky_mean", [{"name": "lasting", "frames": 3}])
    assert [each.reason for each in fitted[1] if each.probabilities][:3] == ["rejected"] * 3


def test_a_gap_resets_the_network_and_the_rule_of_a_session(fitted, interrupted):
    decisions = [each for each in decided(myofuse.Decoder.load(fitted[0]), interrupted) if each.probabilities]
    before, after = ([each.probabilities["rest"] for each in half] for half in np.split(np.array(decisions), 2))
    np.testing.assert_allclose(np.log(after), np.log(before), atol=1e-3)
    assert [each.command for each in decisions] == 2 * (["hold"] * 3 + ["fist"] * (len(before) - 3))
    assert {each.command for each in decided(myofuse.Decoder.load(fitted[0]), interrupted[:1000], vote=2)} == {"fist"}


@pytest.mark.parametrize(("options", "rejected"), [([], 3), (["--vote", "2"], 0)])
def test_a_replay_uses_the_stored_rule_unless_it_is_given_another(fitted, interrupted, options, rejected, capsys):
    np.save(file := fitted[0] / "emg.npy", interrupted)
    assert main(["replay", str(fitted[0]), str(file), "--speed", "0", *options]) == 0
    said = [row["predicted"] for row in map(json.loads, capsys.readouterr().out.splitlines()) if row["valid"]]
    assert said == 2 * (["rejected"] * rejected + ["fist"] * (len(said) // 2 - rejected))


@pytest.mark.parametrize("place", ["mine.yaml", "mine.yml", "conf/experiment/mine.yaml"])
def test_a_recipe_is_read_from_an_experiments_file(tmp_path, place):
    (file := tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
    file.write_text(EXPERIMENT)
    recipe = recipe_from(str(file))
    assert (recipe.name, recipe.model.network["name"], recipe.fit.batch_size) == ("mine", "lda", 7)
    with pytest.raises(MyofuseError, match="no recipe 'mine'"):
        Recipe.named("mine")


def test_a_recipe_is_read_from_a_run(gesture_run):
    recipe = recipe_from(gesture_run / "config.yaml")
    assert (recipe.name, recipe.trainer["max_epochs"]) == ("cnn_fgr_compact", 3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        ("a: [", "cannot be read"),
        ("- a", "holds no recipe"),
        ("fit: {batch_size: 7}", "@package _global_"),
        (EXPERIMENT + "model: {network: {name: unheard_of}}", "--import"),
    ],
)
def test_a_recipe_that_cannot_be_fitted_is_refused_at_the_start(tmp_path, content, cause, capsys, monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    if content:
        (tmp_path / "mine.yaml").write_text(content)
    assert cause in refusal(capsys, "live", "--source", "simulator", "--recipe", tmp_path / "mine.yaml")


def test_what_cannot_reach_another_process_is_refused(monkeypatch):
    monkeypatch.setitem(myofuse.NETWORKS._factories, "scripted", type("Scripted", (), {"__module__": "__main__"}))
    recipe = Recipe.named("td_lda")
    with pytest.raises(MyofuseError, match="network 'scripted' of this script"):
        Page(LiveSession("simulator"), recipe=recipe.changed({"model.network": {"name": "scripted"}}))
    with pytest.raises(MyofuseError, match="plain values"):
        Page(LiveSession("simulator"), recipe=recipe.changed({"trainer.callbacks": [object()]}))
    assert OwnParts.of(recipe, {"network": {"name": "scripted"}}).files == ()


def test_a_source_is_any_sensor_but_not_a_slip():
    assert source_from("serial:port,rate=100,modality=pressure").settings.modality == "pressure"
    with pytest.raises(MyofuseError, match=r"no modality 'egm'.* emg"):
        source_from("serial:port,rate=100,modality=egm")
