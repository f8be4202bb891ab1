"""`gesture` on 160 s of simulated high-density sEMG, with 256 channels beside 32: python -m benchmarks.density

Each size runs in fresh processes with an empty cache: as a command, and as `fit` and `evaluate` without the imports.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import myofuse_usage, usage_of

RATE_HZ, SECONDS, GESTURES, REPETITIONS, MUSCLES = 2048, 4, 8, 5, 24
CHANNELS = (32, 256)


def write_recordings(folder: Path, channels: int) -> None:
    """Muscles of noise, each seen by the electrodes near it. The gestures differ a little in their efforts."""
    rng = np.random.default_rng(0)
    reach = np.exp(-np.square(np.linspace(0, 1, channels) - rng.random((MUSCLES, 1))) / 0.005)
    efforts, lines = rng.lognormal(0, 0.1, (GESTURES, MUSCLES)), ["subject,emg,emg_rate,label,repetition,split"]
    for gesture, repetition in np.ndindex(GESTURES, REPETITIONS):
        muscles = rng.standard_normal((SECONDS * RATE_HZ, MUSCLES)) * efforts[gesture] * rng.lognormal(0, 0.05, MUSCLES)
        samples = muscles @ reach + 0.1 * rng.standard_normal((len(muscles), channels), np.float32)
        np.save(folder / (name := f"{gesture}_{repetition}.npy"), samples.astype(np.float32))
        lines.append(f"1,{name},{RATE_HZ},{gesture},{repetition + 1},{'train' if repetition < 3 else 'test'}")
    (folder / "recordings.csv").write_text("\n".join(lines))


def fit_and_evaluate(folder: str) -> dict[str, float]:
    from myofuse import evaluate, fit, load_dataset

    started = time.perf_counter()
    recordings = load_dataset("manifest", folder)
    decoder = fit([each for each in recordings if each.split == "train"], "gesture")
    scores = evaluate(decoder, [each for each in recordings if each.split == "test"])
    return {"seconds": time.perf_counter() - started, "accuracy": scores["accuracy"], "log_loss": scores["log_loss"]}


def size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def main() -> None:
    seconds = []
    for channels in CHANNELS:
        with tempfile.TemporaryDirectory() as scratch:
            (data := Path(scratch, "data")).mkdir()
            write_recordings(data, channels)
            arguments = ["experiment=gesture", "data=manifest", f"data.root={data}", "logger=none"]
            command = myofuse_usage("train", *arguments, f"run_dir={scratch}/run", MYOFUSE_CACHE=f"{scratch}/cache")
            library = usage_of(sys.executable, "-m", "benchmarks.density", data, MYOFUSE_CACHE=f"{scratch}/other")
            scores = json.loads(library.output)
            seconds.append(np.array([command.seconds, scores["seconds"]]))
            print(
                f"{channels:3} channels: command {command.seconds:.1f} s and {command.peak_mb:.0f} MB, library "
                f"{scores['seconds']:.1f} s; cache {size_mb(Path(scratch, 'cache')) / size_mb(data):.2f} times the "
                f"recordings; accuracy {scores['accuracy']:.4f}, log loss {scores['log_loss']:.4f}"
            )
    print("{1} channels over {0}: command {2:.1f}, library {3:.1f}".format(*CHANNELS, *seconds[1] / seconds[0]))


if __name__ == "__main__":
    if len(sys.argv) == 2:
        print(json.dumps(fit_and_evaluate(sys.argv[1])))
    else:
        main()
