"""`myofuse predict`: its start beside `import torch`, and its memory for a long file: python -m benchmarks.predict"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import myofuse_usage, usage_of

RATE_HZ, CHANNELS, GESTURES = 1000, 10, 4
SHORT_S, MINUTES, REPEATS = 5, (6, 60), 5


def noise(seconds: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(0, 0.2, (seconds * RATE_HZ, CHANNELS)).round(4)


def write_text(path: Path, seconds: int, seed: int = 0) -> None:
    """A second at a time, so that this process stays small."""
    lines = [",".join(map(str, row)) for row in noise(1, seed).tolist()]
    with path.open("w") as file:
        print("time", *(f"ch{each + 1}" for each in range(CHANNELS)), sep=",", file=file)
        for second in range(seconds):
            file.writelines(f"{second + row / RATE_HZ:.3f},{line}\n" for row, line in enumerate(lines))


def write_array(path: Path, seconds: int) -> None:
    second = noise(1, 0).astype("<f4")
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (seconds * RATE_HZ, CHANNELS)}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(second.data for _ in range(seconds))


def trained(folder: Path, experiment: str) -> Path:
    lines = ["subject,emg,label,repetition"]
    for seed, (gesture, repetition) in enumerate(np.ndindex(GESTURES, 3)):
        write_text(folder / f"{seed}.csv", 1, seed)
        lines.append(f"1,{seed}.csv,{gesture},{repetition + 1}")
    (folder / "recordings.csv").write_text("\n".join(lines))
    arguments = [f"experiment={experiment}", "data=manifest", f"data.root={folder}", "logger=none", "report=false"]
    myofuse_usage("train", *arguments, f"run_dir={folder / experiment}", MYOFUSE_CACHE=folder / "cache")
    return folder / experiment


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, out = Path(scratch), ["--out", Path(scratch, "out.csv")]
        write_text(short := folder / "short.csv", SHORT_S)
        runs = {experiment: trained(folder, experiment) for experiment in ("td_lda", "gesture")}
        for experiment, run in runs.items():
            turns = [
                [myofuse_usage("predict", run, short, *out).seconds, usage_of(sys.executable, "-c", "import torch")[0]]
                for _ in range(REPEATS)
            ]
            own, torch = np.median(turns, axis=0)
            print(f"{experiment} on {SHORT_S} s: {own:.2f} s, import torch {torch:.2f} s, ratio {own / torch:.2f}")
        for suffix, write in {".csv": write_text, ".npy": write_array}.items():
            used = []
            for minutes in MINUTES:
                write(long := folder / f"long{suffix}", 60 * minutes)
                used.append(myofuse_usage("predict", runs["gesture"], long, *out))
            sizes = (
                f"{n} min {each.peak_mb:.0f} MB in {each.seconds:.1f} s" for n, each in zip(MINUTES, used, strict=True)
            )
            print(f"gesture on {suffix}: {', '.join(sizes)}, ratio {used[1].peak_mb / used[0].peak_mb:.2f}")


if __name__ == "__main__":
    main()
