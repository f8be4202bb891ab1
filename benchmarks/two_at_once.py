"""Two runs that share the cores, beside one alone, with default threads: python -m benchmarks.two_at_once

Each run has an empty cache of its own. A ratio above 2 means that threads wait for each other by spinning.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.timing import myofuse_usage

RUNS = {
    "gesture": ["train", "experiment=gesture", "data=3dc", "data.subjects=[1]"],
    "cnn_fgr_compact": ["train", "experiment=cnn_fgr_compact", "data=simulated_gestures"],
    "motion": ["train", "experiment=motion", "data=ninapro_db1", "data.subjects=[1]", "trainer.max_epochs=3"],
}
STUDY = ["study", "study=gestures", "data=3dc", "data.subjects=[1,2,3,4]", "methods=[td_lda,gesture]"]


def run(arguments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        myofuse_usage(*arguments, "logger=none", f"run_dir={folder}/run", MYOFUSE_CACHE=f"{folder}/cache")


def seconds_for(*commands: list[str]) -> float:
    started = time.perf_counter()
    with ThreadPoolExecutor(len(commands)) as threads:
        list(threads.map(run, commands))
    return time.perf_counter() - started


def main() -> None:
    for name, command in RUNS.items():
        alone, together = seconds_for(command), seconds_for(command, command)
        print(f"{name:16} alone {alone:5.1f} s, two at once {together:5.1f} s, ratio {together / alone:.2f}")
    one, two = (seconds_for([*STUDY, f"jobs={jobs}"]) for jobs in (1, 2))
    print(f"{'study':16} jobs=1 {one:5.1f} s, jobs=2 {two:5.1f} s, ratio {two / one:.2f}")


if __name__ == "__main__":
    main()
