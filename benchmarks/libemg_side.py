"""LibEMG's half of the benchmarks. It runs under LibEMG's own interpreter, which needs NumPy below 2:

    python -m venv ENV
    ENV/bin/pip install --no-deps libemg==2.0.3
    ENV/bin/pip install "numpy<2" scipy scikit-learn matplotlib PyWavelets librosa pygame wfdb

Other benchmarks use it through `run_libemg`.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

from benchmarks.timing import CHECKOUT, best_seconds

HUDGINS = ["MAV", "ZC", "SSC", "WL"]


def run_libemg(python: Path | str, *arguments: object) -> dict[str, Any]:
    """Run this module under another interpreter, on one thread, and return what it measured."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [str(Path(python).absolute()), "-m", "benchmarks.libemg_side", *map(str, arguments)]
    try:
        done = subprocess.run(command, cwd=CHECKOUT, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise SystemExit(f"{python} could not run LibEMG. benchmarks/libemg_side.py says how to set it up.") from error
    return json.loads(done.stdout.splitlines()[-1])


def skip_package_imports() -> None:
    """LibEMG's packages import its GUI and device drivers, which its features and classifiers do not need."""
    for package in ("libemg", "libemg.environments"):
        if (spec := find_spec(package)) is None:
            raise SystemExit(f"LibEMG is not installed for {sys.executable}.")
        sys.modules[package] = module_from_spec(spec)


def time_features(folder: Path) -> dict[str, float]:
    """Seconds for each case in `folder`, where it also leaves the features."""
    import numpy as np
    from libemg.feature_extractor import FeatureExtractor
    from libemg.utils import get_windows

    plan, recording = json.loads((folder / "plan.json").read_text()), np.load(folder / "recording.npy")
    extractor = FeatureExtractor()
    cut = partial(get_windows, recording, plan["length"], plan["step"])
    windows, seconds = cut(), {}
    for name, case in plan["cases"].items():

        def extract(case: dict[str, Any] = case) -> dict[str, Any]:
            chosen = cut() if case["continuous"] else windows[: case["windows"]]
            return extractor.extract_features(case["features"], chosen, case["settings"])

        np.savez(folder / f"{name}.npz", **extract())
        seconds[name] = best_seconds(extract, repeats=3)
    return seconds


def time_one_window(channels: int, length: int, classes: int, repeats: int) -> dict[str, float]:
    """Hudgins' features and LDA on a window that is already filtered and cut."""
    import numpy as np
    from libemg.emg_predictor import EMGClassifier
    from libemg.feature_extractor import FeatureExtractor

    labels = np.arange(50 * classes) % classes
    windows = np.random.default_rng(0).standard_normal((len(labels), channels, length)) * (1 + labels[:, None, None])
    extractor, classifier = FeatureExtractor(), EMGClassifier("LDA")
    classifier.fit({"training_features": extractor.extract_features(HUDGINS, windows), "training_labels": labels})
    durations_ms = []
    for index in range(2 * repeats):  # the first half warms up
        window = windows[index % len(windows)][None]
        started = time.perf_counter()
        classifier.run(extractor.extract_features(HUDGINS, window))
        durations_ms.append(1e3 * (time.perf_counter() - started))
    median_ms, p99_ms = np.percentile(durations_ms[repeats:], [50, 99])
    return {"median_ms": float(median_ms), "p99_ms": float(p99_ms)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(required=True)
    features = modes.add_parser("features", help=time_features.__doc__)
    features.add_argument("folder", type=Path)
    features.set_defaults(measure=time_features)
    latency = modes.add_parser("latency", help=time_one_window.__doc__)
    for name, default in {"channels": 10, "length": 250, "classes": 11, "repeats": 2000}.items():
        latency.add_argument(f"--{name}", type=int, default=default)
    latency.set_defaults(measure=time_one_window)
    arguments = vars(parser.parse_args())
    skip_package_imports()
    print(json.dumps(arguments.pop("measure")(**arguments)))


if __name__ == "__main__":
    main()
