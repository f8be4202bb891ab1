import yaml

from tests.commands import GESTURE_DATA, GESTURE_RUN, QUIET, output_of, start
from tests.factories import differing, metrics_of, weights_of


def test_submitit_fans_a_sweep_out(gesture_run, tmp_path):
    output_of(start(*GESTURE_RUN, "-m", "seed=0,1", "hydra/launcher=submitit_local", f"run_dir={tmp_path}"))
    assert not differing(weights_of(gesture_run), weights_of(tmp_path / "0"))
    assert differing(weights_of(gesture_run), weights_of(tmp_path / "1"))
    groups = {yaml.safe_load((tmp_path / job / "config.yaml").read_text())["logger"]["group"] for job in "01"}
    assert groups == {tmp_path.name}


def test_optuna_sees_validation_scores_only(tmp_path):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "model.network.shrinkage=interval(0.0,0.9)"]
    search.append("model.inputs.emg.stages.butterworth.low_hz=interval(30.0,90.0)")
    output_of(start("train", "-m", "experiment=td_lda", *GESTURE_DATA, *QUIET, *search, f"run_dir={tmp_path}"))
    trials = [metrics_of(tmp_path / job) for job in "012"]
    assert {each["scored_on"] for each in trials} == {"val"}
    models = [yaml.safe_load((tmp_path / job / "config.yaml").read_text())["model"] for job in "012"]
    assert len({each["inputs"]["emg"]["stages"][0]["low_hz"] for each in models}) == 3
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert best == min(1 - each["scores"]["accuracy"] for each in trials)
