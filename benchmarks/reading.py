"""Reading a large text recording, beside `pandas.read_csv` told the dialect in advance."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import myofuse
from benchmarks.timing import best_seconds

RATE_HZ = 2000
SECONDS = 100
CHANNELS = 8
DIALECTS = {
    "commas": ({}, {}),
    "semicolons, decimal commas, CRLF": ({"sep": ";", "decimal": ","}, {"lineterminator": "\r\n"}),
    "tabs, UTF-16": ({"sep": "\t", "encoding": "utf-16"}, {}),
}


def read_with_pandas(path: Path, dialect: dict[str, str]) -> np.ndarray:
    return pd.read_csv(path, **dialect).to_numpy()[:, 1:]


def main() -> None:
    samples = np.random.default_rng(0).normal(0, 0.2, (RATE_HZ * SECONDS, CHANNELS)).round(6)
    table = pd.DataFrame(samples).add_prefix("emg")
    table.insert(0, "time", np.arange(len(table)) / RATE_HZ)
    print(f"{len(table)} rows of {CHANNELS} channels and time")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "recording.csv"
        for name, (dialect, layout) in DIALECTS.items():
            table.to_csv(path, index=False, **dialect, **layout)
            np.testing.assert_array_equal(myofuse.read(path).streams["emg"].samples, read_with_pandas(path, dialect))
            ours = best_seconds(partial(myofuse.read, path))
            theirs = best_seconds(partial(read_with_pandas, path, dialect))
            print(f"{name:<34} myofuse {ours:.3f} s   pandas {theirs:.3f} s   ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
