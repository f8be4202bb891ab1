"""From the last raw sample to the prediction, on one thread: python -m benchmarks.latency [LIBEMG_ENV/bin/python]

Decoders are fitted on noise, since the time taken does not depend on the values. LibEMG gets a window that is
already filtered and cut.
"""

import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch

from benchmarks.libemg_side import run_libemg
from myofuse import Decoder, FeatureCache, Recipe, Recording, Stream, fit

TICKS, ROUNDS = 1000, 5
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


def latencies_ms(decoder: Decoder, sensors: dict[str, Sensor], method: str, rng: np.random.Generator) -> list[float]:
    """Each push holds one step of raw samples, and returns one row."""
    push, durations = getattr(decoder.stream(), method), []
    steps = [{name: sensor.noise(decoder.step_s, rng) for name, sensor in sensors.items()} for _ in range(50)]
    for tick in range(TICKS + 100):
        started = time.perf_counter()
        rows = push(**steps[tick % len(steps)])
        durations.append(1e3 * (time.perf_counter() - started))
    assert rows.valid.tolist() == [True]
    return durations[-TICKS:]


def main() -> None:
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    decoders = {experiment: fitted_on_noise(experiment, sensors, rng) for experiment, sensors in CASES.items()}
    rounds = defaultdict(list)
    for _ in range(ROUNDS):  # in turns, since a machine's speed varies; the quickest of each stands
        if len(sys.argv) > 1:
            peer = run_libemg(sys.argv[1], "latency", "--classes", CLASSES)
            rounds["LibEMG", ""].append([peer["median_ms"], peer["p99_ms"]])
        for experiment, method in product(CASES, ("push_arrays", "push")):
            durations = latencies_ms(decoders[experiment], CASES[experiment], method, rng)
            rounds[experiment, method].append(np.percentile(durations, [50, 99]))
    figures = {case: min(each, key=lambda pair: pair[0]) for case, each in rounds.items()}
    for (name, method), (median, worst) in figures.items():
        line = f"{name:14} {method:12} median {median:.3f} ms, 99th percentile {worst:.3f} ms"
        if CASES.get(name) is ARMBAND and ("LibEMG", "") in figures:
            line += f"; median over LibEMG's {median / figures['LibEMG', ''][0]:.2f}"
        elif name == "cascade":
            line += f", which is {worst / (1e3 * decoders[name].step_s):.2f} of a frame's period"
        print(line)


if __name__ == "__main__":
    main()
