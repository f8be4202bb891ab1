"""From the files of 3dc to test predictions, beside LibEMG and pyRiemann: python -m benchmarks.race ENV/bin/python

Each contender fits and scores ten participants in a fresh process, as its own manual shows, with its default threads.
Times include the imports, and myofuse starts with an empty cache. libemg_side.py describes LibEMG's environment ENV.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import usage_of

RATE_HZ, LENGTH, STEP, HIGHPASS_HZ, ORDER = 1000, 250, 25, 20, 4
RACES = {"td_lda": "LibEMG", "gesture": "pyRiemann"}


def with_myofuse(experiment: str, root: Path, participant: int) -> float:
    import myofuse

    recordings = myofuse.load_dataset("3dc", root, subjects=[participant])
    decoder = myofuse.fit([each for each in recordings if each.split == "train"], experiment)
    return myofuse.evaluate(decoder, [each for each in recordings if each.split == "test"])["accuracy"]


def with_libemg(root: Path, participant: int) -> float:
    """Its filter runs forward and back, so it is not causal."""
    from benchmarks.libemg_side import HUDGINS, skip_package_imports

    skip_package_imports()
    from libemg.data_handler import OfflineDataHandler, RegexFilter
    from libemg.emg_predictor import EMGClassifier
    from libemg.feature_extractor import FeatureExtractor
    from libemg.filtering import Filter

    highpass, sets = Filter(RATE_HZ), []
    highpass.install_filters({"name": "highpass", "cutoff": HIGHPASS_HZ, "order": ORDER})
    for session in ("train", "test"):
        handler = OfflineDataHandler()
        classes = RegexFilter("_", ".txt", [str(each) for each in range(11)], "classes")
        handler.get_data(str(_folder(root, participant, session)), [classes], delimiter=",")
        highpass.filter(handler)
        windows, metadata = handler.parse_windows(LENGTH, STEP)
        sets.append((FeatureExtractor().extract_features(HUDGINS, windows), metadata["classes"]))
    (features, labels), (test_features, test_labels) = sets
    classifier = EMGClassifier("LDA")
    classifier.fit({"training_features": features, "training_labels": labels})
    return float((classifier.run(test_features)[0] == test_labels).mean())


def with_pyriemann(root: Path, participant: int) -> float:
    import numpy as np
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from scipy.signal import butter, sosfilt
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    highpass, sets = butter(ORDER, HIGHPASS_HZ, "highpass", fs=RATE_HZ, output="sos"), []
    for session in ("train", "test"):
        windows, labels = [], []
        for path in sorted(_folder(root, participant, session).glob("*.txt")):
            samples = sosfilt(highpass, np.loadtxt(path, delimiter=","), axis=0)
            windows.append(np.lib.stride_tricks.sliding_window_view(samples, LENGTH, axis=0)[::STEP])
            labels += [path.stem.rpartition("_")[2]] * len(windows[-1])
        sets.append((np.concatenate(windows), labels))
    pipeline = make_pipeline(Covariances(), TangentSpace(), LogisticRegression(max_iter=1000))
    return float(pipeline.fit(*sets[0]).score(*sets[1]))


def _folder(root: Path, participant: int, session: str) -> Path:
    return root / "Dataset" / f"Participant{participant}" / session / "3dc" / "EMG"


CONTENDERS = {
    "td_lda": partial(with_myofuse, "td_lda"),
    "gesture": partial(with_myofuse, "gesture"),
    "LibEMG": with_libemg,
    "pyRiemann": with_pyriemann,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", type=Path, help="the interpreter that has LibEMG")
    parser.add_argument("--root", type=Path, default=Path(os.environ.get("MYOFUSE_DATA", "."), "3dc"))
    parser.add_argument("--participants", type=int, default=10)
    parser.add_argument("--only", choices=CONTENDERS, help="run one contender in this process, and print its accuracy")
    options = parser.parse_args()
    if options.only:
        accuracies = [CONTENDERS[options.only](options.root, each + 1) for each in range(options.participants)]
        print(100 * sum(accuracies) / len(accuracies))
        return
    arguments = [options.python, "--root", options.root.absolute(), "--participants", options.participants]
    for own, peer in RACES.items():
        seconds = {}
        for name in (own, peer):
            python = options.python.absolute() if name == "LibEMG" else sys.executable
            with tempfile.TemporaryDirectory() as cache:
                used = usage_of(python, "-m", "benchmarks.race", *arguments, "--only", name, MYOFUSE_CACHE=cache)
            seconds[name], accuracy = used.seconds, float(used.output.split()[-1])
            print(f"{name:10} {used.seconds:6.1f} s {used.peak_mb:6.0f} MB   accuracy {accuracy:.2f} %")
        print(f"{own} is {seconds[peer] / seconds[own]:.2f} times as fast as {peer}")


if __name__ == "__main__":
    main()
