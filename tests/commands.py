"""Tiny commands, and ways to run them, that the end-to-end tests share."""

import subprocess
import sys
import time

from myofuse.cli import main

QUIET = ["logger=none", "report=false", "trainer.enable_progress_bar=false"]
GESTURE_DATA = ["data=simulated_gestures", "data.options.repetitions=3", "data.options.duration_s=1"]
HAND_DATA = ["data=simulated_hand", "data.options.cycles=1", "data.options.image_size=48"]
GESTURE_RUN = ["train", "experiment=cnn_fgr_compact", *GESTURE_DATA, *QUIET, "trainer.max_epochs=3"]
HAND_RUN = ["train", "experiment=cascade_compact", *HAND_DATA, *QUIET, "trainer.max_epochs=2", "fit.steps_per_epoch=4"]
SHORT_TRANSFER = ["transfer", *QUIET, "trainer.max_epochs=2", "transfer.steps_per_epoch=3"]


def finish(command, run_dir, *overrides):
    """Run in this process, and return the run folder."""
    assert main([*command, f"run_dir={run_dir}", *overrides]) == 0
    return run_dir


def refusal(capsys, *arguments):
    """The message of a command that must fail in a few lines."""
    capsys.readouterr()
    assert main([str(each) for each in arguments]) == 1
    message = capsys.readouterr().err.partition("error: ")[2]
    assert 0 < len(message.splitlines()) <= 5
    return message


def start(*arguments, **options):
    command = [sys.executable, "-m", "myofuse", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def output_of(process, status=0):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
