"""Two gloo processes on loopback."""

import os
import textwrap

import pytest

from tests.commands import GESTURE_DATA, GESTURE_RUN, HAND_DATA, SHORT_TRANSFER, finish, output_of, start
from tests.factories import differing, metrics_of, weights_of

TWO_PROCESSES = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2", "trainer.precision=32-true"]


@pytest.fixture
def in_two_processes(tmp_path):
    """Runs a command, and returns its run folder. Each cache entry that a process writes is noted in built.txt."""
    (tmp_path / "sitecustomize.py").write_text(
        textwrap.dedent(f"""
        import sys
        def note(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith(".features"):
                with open({str(tmp_path / "built.txt")!r}, "a") as built:
                    print(arguments[1], file=built)
        sys.addaudithook(note)
        """)
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}

    def run(*command):
        output = output_of(start(*command, *TWO_PROCESSES, "cache.dir=cache", cwd=tmp_path, env=environment))
        assert output.count("Decoder: ") == 1
        (folder,) = (tmp_path / "runs").iterdir()
        return folder

    return run


def test_training_gives_one_run_with_a_single_processs_scores(in_two_processes, tmp_path):
    folder = in_two_processes(*GESTURE_RUN, "logger=wandb", "fit.validation_share=0.5", "fit.batch_size=7")
    assert len(list((folder / "wandb").glob("offline-run-*"))) == 1
    built = (tmp_path / "built.txt").read_text().splitlines()
    assert len(built) == len(set(built)) == sum(map(len, metrics_of(folder)["split"].values()))

    metrics = metrics_of(folder)
    # The processes' joint validation counted every window once, as the main one alone does afterwards.
    best = max(row["val_accuracy"] for row in metrics["history"])
    assert best == pytest.approx(metrics["validation"]["accuracy"], abs=1e-6)
    rescore = [*SHORT_TRANSFER, *GESTURE_DATA, f"checkpoint={folder}", "transfer.strategy=none"]
    alone = finish(rescore, tmp_path / "alone")
    assert (alone / "predictions.csv").read_bytes() == (folder / "predictions.csv").read_bytes()
    assert metrics_of(alone)["scores"] == metrics["scores"]


def test_a_transfer_keeps_the_frozen_part_and_matches_one_process(in_two_processes, hand_run, tmp_path):
    command = [
        *SHORT_TRANSFER,
        *HAND_DATA,
        f"checkpoint={hand_run}",
        "data.subjects=[7]",
        "transfer.compare_scratch=true",
    ]
    folder = in_two_processes(*command)
    changed = [name for name in differing(weights_of(hand_run), weights_of(folder)) if name.startswith("network.")]
    assert changed
    assert all("upsampling" in name for name in changed)
    alone = finish(command, tmp_path / "alone")
    assert metrics_of(folder)["transfer"]["before"] == metrics_of(alone)["transfer"]["before"]
