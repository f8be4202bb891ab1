"""Writes what a release leaves with its users, for later releases to be tested on. All of it is simulated.

Run it in a checkout of that release: PYTHONPATH=src python THIS_FILE FOLDER, which gives FOLDER.tar.xz
"""

import ast
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

QUIET = ["logger=none", "report=false", "trainer.enable_progress_bar=false"]
GESTURES = ["data=simulated_gestures", "data.options.repetitions=3", "data.options.duration_s=0.3", *QUIET]
HAND = ["data=simulated_hand", "data.options.cycles=1", "data.options.image_size=32", "data.step_s=0.25", *QUIET]
BRIEF = ["trainer.max_epochs=2", "fit.steps_per_epoch=5"]
MLP = ["experiment=td_lda", *GESTURES, "~model.network.shrinkage", "model.network.name=mlp", "model.network.widening=1"]
RUNS = {
    "td_lda": ["experiment=td_lda", *GESTURES, "model.inputs.emg.stages.0.order=2"],
    "gesture": ["experiment=gesture", *GESTURES, "model.network.centres=8", "model.network.components=3"],
    "cnn_fgr": ["experiment=cnn_fgr_compact", *GESTURES, *BRIEF, "model.network.widths=[4,4,4,4]"],
    "motion": ["experiment=motion", *HAND, *BRIEF, "data.modalities=[emg]", "model.network.width=8"],
    "cascade": ["experiment=cascade_compact", *HAND, *BRIEF, "data.modalities=[emg]", "model.network.hidden=4"],
    "mlp": [*MLP, "trainer.max_epochs=40", "fit.steps_per_epoch=60", "fit.learning_rate=0.01", "fit.patience=5"],
}
STUDY = [
    *("study=transfer_pairs", *HAND, *BRIEF, "methods=[none]", "data.subjects=[1,2]", "data.modalities=[emg]"),
    *("model.network.hidden=2", "transfer.fraction=0.5"),
]


def myofuse(*arguments):
    return subprocess.Popen([sys.executable, "-m", "myofuse", *arguments])


def public_names(package):
    """By module, the names that it defines."""
    names = {}
    for path in sorted(package.rglob("*.py")):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        nodes = ast.parse(path.read_text("utf-8")).body
        targets = [target for node in nodes for target in getattr(node, "targets", [getattr(node, "target", None)])]
        defined = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
        defined += [each.id for target in filter(None, targets) for each in ast.walk(target) if hasattr(each, "id")]
        names[module] = " ".join(name for name in defined if name[0] != "_" and name not in ("log", "logger"))
    return names


def main(folder):
    names = public_names(Path("src/myofuse"))
    os.environ["PYTHONPATH"] = str(Path("src").resolve())
    folder.mkdir(parents=True)
    os.chdir(folder)
    Path("names.json").write_text(json.dumps(names, indent=0) + "\n")
    for name, overrides in RUNS.items():
        assert myofuse("train", *overrides, f"run_dir={name}").wait() == 0

    stopped = myofuse("train", *RUNS["mlp"], "run_dir=mlp_stopped")
    epochs = len(json.loads(Path("mlp/metrics.json").read_text())["history"])
    saves = set()
    while len(saves) < epochs - 3:  # after the best epoch, so that a resume needs its weights and the patience left
        time.sleep(0.002)
        saves |= {path.stat().st_mtime_ns for path in Path("mlp_stopped").glob("last.ckpt")}
    stopped.send_signal(signal.SIGTERM)
    assert stopped.wait() == 143

    assert myofuse("study", *STUDY, "run_dir=study").wait() == 0
    for config in Path("study").rglob("config.yaml"):
        config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
    for metrics in Path("study").rglob("metrics.json"):
        metrics.write_text(metrics.read_text().replace(f"{Path.cwd()}/", ""))
    for spare in [*Path().rglob(".lock"), *Path("study").rglob("examples.npz")]:
        spare.unlink()
    shutil.make_archive(str(folder), "xztar", ".", owner="root", group="root")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
