"""Real processes that are killed, stopped, or run out of disk."""

import resource
import signal

import pytest
import torch

from tests.commands import GESTURE_RUN, finish, output_of, refusal, start, wait_for
from tests.factories import differing, metrics_of, weights_of

LONG_RUN = [
    *GESTURE_RUN,
    "trainer.max_epochs=6",
    "fit.steps_per_epoch=40",
    "fit.batch_size=8",
    "data.options.duration_s=0.3",  # the checkpoint is then the largest file, and the first to meet a limit
    "fit.validation_share=0.5",
]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return finish(LONG_RUN, tmp_path_factory.mktemp("unbroken"))


def started_and_saved(folder):
    process = start(*LONG_RUN, f"run_dir={folder}", "resume=true")
    wait_for((folder / "last.ckpt").exists, process)
    return process


def assert_resumes_exactly(folder, unbroken, capsys):
    assert not (folder / "metrics.json").exists()
    finish(LONG_RUN, folder, "resume=true")
    assert "Resuming" in capsys.readouterr().err
    assert not differing(weights_of(unbroken), weights_of(folder))
    assert (folder / "predictions.csv").read_bytes() == (unbroken / "predictions.csv").read_bytes()
    curves = [[row["val_loss"] for row in metrics_of(each)["history"]] for each in (folder, unbroken)]
    assert curves[0] == curves[1]


def test_a_killed_run_survives_a_full_disk_and_ends_with_the_same_weights(unbroken, tmp_path, capsys):
    process = started_and_saved(tmp_path)
    process.send_signal(signal.SIGSTOP)
    assert "another process" in refusal(capsys, *LONG_RUN, f"run_dir={tmp_path}", "resume=true")
    process.kill()
    output_of(process, -signal.SIGKILL)
    assert "resume=true" in refusal(capsys, *LONG_RUN, f"run_dir={tmp_path}")

    saved = (tmp_path / "last.ckpt").read_bytes()
    limit = len(saved) - 1000
    cramped = start(
        *LONG_RUN,
        f"run_dir={tmp_path}",
        "resume=true",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    output = output_of(cramped, 1)
    assert "last.ckpt: could not be written" in output
    assert "Traceback" not in output
    assert (tmp_path / "last.ckpt").read_bytes() == saved
    assert_resumes_exactly(tmp_path, unbroken, capsys)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_signal_saves_first(number, unbroken, tmp_path, capsys):
    process = started_and_saved(tmp_path)
    process.send_signal(number)
    output = output_of(process, 128 + number)
    assert "resume=true" in output
    assert "Traceback" not in output
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] >= 40
    assert_resumes_exactly(tmp_path, unbroken, capsys)


def test_jobs_that_start_together_share_a_cache_but_not_a_folder(gesture_run, tmp_path):
    jobs = [start(*GESTURE_RUN, f"cache.dir={tmp_path / 'cache'}", cwd=tmp_path) for _ in range(2)]
    for job in jobs:
        output_of(job)
    folders = list((tmp_path / "runs").iterdir())
    assert len(folders) == 2
    assert not any(differing(weights_of(gesture_run), weights_of(each)) for each in folders)
