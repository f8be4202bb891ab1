"""Writes what commit 9ba632a leaves with its users, for later releases to be tested on. All of it is simulated.

Run it in a checkout of that release: PYTHONPATH=src python THIS_FILE FOLDER, which gives FOLDER.tar.xz
"""

import inspect
import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

try:
    from tests._compat.write_09f6300 import BRIEF, GESTURES, HAND, QUIET, RUNS, STUDY, myofuse, public_names
except ImportError:  # as a script, beside that file
    from write_09f6300 import BRIEF, GESTURES, HAND, QUIET, RUNS, STUDY, myofuse, public_names

ARMBAND = ["data=simulated_armband", "data.options.repetitions=2", "data.options.duration_s=0.5", *QUIET]
TRAININGS = {
    **RUNS,
    "steadied": ["experiment=td_lda", *GESTURES, "postprocess.vote=3", "postprocess.reject_below=0.9"],
    "pretrained": [
        *("experiment=gesture_pretrain", *ARMBAND, *BRIEF, "data.subjects=[1,2,3]"),
        *("model.network.width=2", "model.inputs.emg.features.bands=1"),
    ],
}
TRANSFER = [
    *("checkpoint=motion", *(each for each in HAND if "step_s" not in each)),
    *("data.subjects=[2]", "trainer.max_epochs=2", "transfer.steps_per_epoch=5"),
]


def signatures():
    """By public name or method, its parameters in order."""
    import myofuse.live

    found = {}
    for package in (myofuse, myofuse.live):
        for name in package.__all__:
            entry = getattr(package, name)
            methods = inspect.getmembers(entry, inspect.isroutine) if inspect.isclass(entry) else []
            own = [(f"{name}.{key}", each) for key, each in methods if key[0] != "_" and "myofuse" in _home(each)]
            for key, each in [(name, entry), *own]:
                if callable(each) and key != "MyofuseError":
                    found[f"{package.__name__}:{key}"] = list(inspect.signature(each).parameters)
    return found


def _home(method):
    return getattr(method, "__module__", None) or ""


def write_live():
    """A plan with two of its four takes, and a target test."""
    import numpy as np
    from myofuse.live.sitting import Sitting

    from myofuse import Stream
    from myofuse.evaluation.fitts import Trial
    from myofuse.live.plan import Plan
    from myofuse.reports.fitts_report import write_fitts_report

    plan, emg = Plan("p1", "gestures", ["rest", "fist"], 2, hold_s=1), np.random.default_rng(0).normal(size=(200, 2))
    sitting = Sitting.create(Path(), plan, {"emg": Stream(emg[:0], 200, unit="mV")}, True)
    for gain, take in enumerate(plan.takes[:2], start=1):
        sitting.save(take, {"emg": Stream((gain * emg).astype(np.float32), 200, unit="mV")})
    sitting.folder.rename("plan")
    trial = Trial((0.6, 0), 0.2)
    for time_s, across in [(0, 0), (1, 0.6), (1.5, 0.6)]:
        trial.move_to(time_s, (across, 0))
    trial.completed = True
    write_fitts_report(Path("target_test"), [trial], {"targets": 1}, simulated=True)
    Path("target_test/report.html").unlink()


def write_followed():
    """The rows that a following decoder gave, and a checkpoint from a user's own Trainer."""
    import lightning

    import myofuse

    options = {"repetitions": 3, "duration_s": 0.3}
    recordings = myofuse.load_dataset("simulated_gestures", **options)
    scores = myofuse.evaluate(myofuse.Decoder.load("gesture"), recordings, follow=True)
    Path("followed.json").write_text(json.dumps({"options": options, "log_loss": scores["log_loss"]}))
    data = myofuse.RecordingDataModule(recordings, myofuse.Decoder.load("mlp"))
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(myofuse.ClassificationModule(data.decoder, label_smoothing=0.2, learning_rate=0.02), data)
    trainer.save_checkpoint("lightning.ckpt")


def main(folder):
    names = public_names(Path("src/myofuse"))
    os.environ["PYTHONPATH"] = str(Path("src").resolve())
    folder.mkdir(parents=True)
    os.chdir(folder)
    Path("names.json").write_text(json.dumps(names, indent=0) + "\n")
    Path("signatures.json").write_text(json.dumps(signatures(), indent=0) + "\n")
    for name, overrides in TRAININGS.items():
        assert myofuse("train", *overrides, f"run_dir={name}").wait() == 0
    assert myofuse("transfer", *TRANSFER, "run_dir=transferred").wait() == 0

    stopped = myofuse("train", *RUNS["mlp"], "run_dir=mlp_stopped")
    epochs = len(json.loads(Path("mlp/metrics.json").read_text())["history"])
    saves = set()
    while len(saves) < epochs - 3:  # after the best epoch, so that a resume needs its weights and the patience left
        time.sleep(0.002)
        saves |= {path.stat().st_mtime_ns for path in Path("mlp_stopped").glob("last.ckpt")}
    stopped.send_signal(signal.SIGTERM)
    assert stopped.wait() == 143

    assert myofuse("study", *STUDY, "run_dir=study").wait() == 0
    write_live()
    write_followed()
    for text in [*Path("study").rglob("config.yaml"), *Path("study").rglob("metrics.json")]:
        text.write_text(text.read_text().replace(f"{Path.cwd()}/", ""))
    for spare in [*Path().rglob(".lock"), *Path("study").rglob("examples.npz")]:
        spare.unlink()
    shutil.make_archive(str(folder), "xztar", ".", owner="root", group="root")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
