"""A user's own recipe on the page."""

import pytest

import myofuse
from myofuse import MyofuseError, Recipe
from myofuse.live import LiveSession, Page, source_from
from myofuse.live.own_parts import OwnParts, recipe_from
from tests.commands import refusal

EXPERIMENT = "# @package _global_\ndefaults: [td_lda, _self_]\nfit: {batch_size: 7}\n"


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
