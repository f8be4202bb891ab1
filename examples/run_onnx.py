"""Decode raw sEMG with an exported decoder. Needs NumPy, SciPy and onnxruntime, but neither torch nor myofuse.

    python examples/run_onnx.py EXPORT_DIR samples.npy

`samples.npy` holds (time, channels) at the rate and in the unit that model.json states.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnxruntime
from scipy.signal import sosfilt, sosfilt_zi


def run_stage(stage: dict, samples: np.ndarray) -> np.ndarray:
    if stage["name"] == "channels":
        return samples if stage["keep"] is None else samples[:, stage["keep"]]
    if stage["name"] == "averages":
        rising, falling = (np.array(stage[key])[:, None] for key in ("rising", "falling"))
        average, averages = np.zeros((len(rising), samples.shape[1])), []
        for count, sample in enumerate(samples, start=1):
            weights = 1 / count if count <= stage["starting_samples"] else np.where(sample > average, rising, falling)
            average = average + weights * (sample - average)
            averages.append(average)
        return np.array(averages)
    if stage["name"] not in ("butterworth", "envelope"):
        sys.exit(f"This example does not implement the stage '{stage['name']}'.")
    if stage.get("rectify"):
        samples = np.abs(samples)
    if not stage["sections"]:
        return samples
    # Filters start as if the first sample had always been there.
    state = np.multiply.outer(sosfilt_zi(stage["sections"]), samples[0])
    return sosfilt(stage["sections"], samples, axis=0, zi=state)[0]


def decode(folder: Path, samples: np.ndarray) -> Iterator[dict[str, float]]:
    description = json.loads((folder / "model.json").read_text("utf-8"))
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    ((modality, spec),) = description["inputs"].items()
    for stage in spec["stages"]:
        samples = run_stage(stage, samples)

    length, shape = spec["length"], description["history_shape"]
    state = {"history": np.full(shape, np.nan, np.float32)} if shape else {}
    for last in range(0 if spec["pad"] else length - 1, len(samples), description["clock"]["stride"]):
        window = samples[np.arange(last + 1 - length, last + 1).clip(min=0)]
        output, *history = session.run(None, {modality: np.moveaxis(window, 0, -1)[None].astype(np.float32), **state})
        state = dict(zip(state, history, strict=True))
        yield {"time": last / spec["rate_hz"], **dict(zip(description["outputs"], output[0].tolist(), strict=True))}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    for row in decode(Path(sys.argv[1]), np.load(sys.argv[2])):
        print(json.dumps(row))
