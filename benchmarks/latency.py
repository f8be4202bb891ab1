"""From the last raw sample to the prediction, on one thread: python -m benchmarks.latency [LIBEMG_ENV/bin/python]

Decoders are fitted on noise, since the time taken does not depend on the values.
"""

import sys
import tempfile
import time
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.libemg_side import run_libemg
from myofuse import Decoder, FeatureCache, Recipe, Recording, Stream, fit

TICKS = 1000
CLASSES = 11


@dataclass
class Sensor:
    rate_hz: float
    shape: tuple[int, ...]

    def noise(self, seconds: float, rng: np.random.Generator) -> np.ndarray:
        shape = (round(seconds * self.rate_hz), *self.shape)
        is_video = min(self.shape) > 100
        return rng.integers(0, 256, shape, np.uint8) if is_video else rng.standard_normal(shape, np.float32)


ARMBAND = {"emg": Sensor(1000, (10,))}
CASES = {
    "td_lda": ARMBAND,
    "gesture": ARMBAND,
    "motion": ARMBAND,
    "amode_gesture": {"amode": Sensor(100, (1, 1536))},
    "cascade": {"emg": Sensor(960, (4,)), "bmode": Sensor(60, (560, 560))},
}


def fitted_on_noise(experiment: str, sensors: dict[str, Sensor], rng: np.random.Generator) -> Decoder:
    recordings = []
    for index in range(CLASSES):
        streams = {name: Stream(sensor.noise(1, rng), sensor.rate_hz) for name, sensor in sensors.items()}
        recordings.append(Recording({**streams, "targets": Stream(rng.random((100, 4)), 100)}, label=str(index)))
    with tempfile.TemporaryDirectory() as folder:
        recipe = Recipe.named(experiment).changed({"data.modalities": list(sensors), "fit.validation_share": 0})
        if "bmode" in sensors:
            recipe = recipe.changed({"data.step_s": 1 / sensors["bmode"].rate_hz})
        return fit(
            recordings, recipe, trainer={"max_steps": 1, "enable_progress_bar": False}, cache=FeatureCache(folder)
        )


def latencies_ms(decoder: Decoder, sensors: dict[str, Sensor], rng: np.random.Generator) -> list[float]:
    """Each push holds one step of raw samples, and returns one row."""
    live, durations = decoder.stream(), []
    steps = [{name: sensor.noise(decoder.step_s, rng) for name, sensor in sensors.items()} for _ in range(50)]
    for tick in range(TICKS + 100):
        started = time.perf_counter()
        rows = live.push(**steps[tick % len(steps)])
        durations.append(1e3 * (time.perf_counter() - started))
    assert rows["valid"].tolist() == [True]
    return durations[-TICKS:]


def main() -> None:
    torch.set_num_threads(1)
    rng, medians = np.random.default_rng(0), {}
    for experiment, sensors in CASES.items():
        medians[experiment], worst = np.percentile(
            latencies_ms(fitted_on_noise(experiment, sensors, rng), sensors, rng), [50, 99]
        )
        print(f"{experiment:14} median {medians[experiment]:.3f} ms, 99th percentile {worst:.3f} ms")
    if len(sys.argv) > 1:
        peer = run_libemg(sys.argv[1], "latency", "--classes", CLASSES)
        print(
            f"{'LibEMG':14} median {peer['median_ms']:.3f} ms, 99th percentile {peer['p99_ms']:.3f} ms: "
            f"{peer['median_ms'] / medians['td_lda']:.1f} times td_lda, on a window that is already filtered and cut"
        )


if __name__ == "__main__":
    main()
