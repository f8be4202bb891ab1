"""Score finished motion runs with a sensor lost or the probe moved: python -m benchmarks.motion_faults RUN_DIR...

The errors of all the runs are pooled, as suits the folds of one person.
"""

import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from myofuse import Decoder, Recording
from myofuse.core.tasks import targets_at
from myofuse.data.loading import load_recordings
from myofuse.data.moved_probe import move_probe

SHIFTS = {"down": (16, 0), "up": (-16, 0), "right": (0, 16), "left": (0, -16), "down and right": (16, 16)}


def faults(recording: Recording, decoder: Decoder, crop: list[int] | None) -> Iterator[tuple[str, Recording]]:
    yield "none", recording
    if len(decoder.frontends) > 1:
        for lost in decoder.frontends:
            kept = {name: stream for name, stream in recording.streams.items() if name != lost}
            yield f"{lost} lost", replace(recording, streams=kept)
    if "bmode" in decoder.frontends:
        for direction, shift in SHIFTS.items():
            yield f"video 16 pixels {direction}", move_probe(recording, *shift, box=crop)


def main() -> None:
    errors, ranges = defaultdict(list), []
    for run in map(Path, sys.argv[1:]):
        decoder, data = Decoder.load(run), yaml.safe_load((run / "config.yaml").read_text())["data"]
        ranges.append(decoder.target_range.numpy())
        scored = pd.read_csv(run / "predictions.csv", dtype={"recording": str}).groupby("recording")["time"]
        with tempfile.TemporaryDirectory() as scratch:
            for recording in (each for each in load_recordings(data, Path(scratch)) if each.name in scored.groups):
                times = scored.get_group(recording.name).to_frame()
                measured = targets_at(recording, decoder.outputs, times["time"].to_numpy())
                for fault, damaged in faults(recording, decoder, data["crop"]):
                    # Without its slowest sensor a decoder ticks at other times, so each takes the latest output.
                    latest = pd.merge_asof(times + 1e-5, decoder.predict(damaged), on="time")
                    errors[fault].append(latest[[f"{name}_predicted" for name in decoder.outputs]] - measured)
    nrmse = {fault: (pd.concat(each) ** 2).mean() ** 0.5 / np.mean(ranges, 0) for fault, each in errors.items()}
    print("NRMSE", pd.DataFrame(nrmse).T.round(4), sep="\n")


if __name__ == "__main__":
    main()
