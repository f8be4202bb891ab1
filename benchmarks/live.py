"""`myofuse live` as a user runs it: python -m benchmarks.live latency|memory|fitts

latency: from a sample entering LSL to its decision arriving from LSL, beside a bare relay of the same stream.
memory: an hour of simulated signal, faster than real time, with the page open.
fitts: the target test of the simulated wearer, without waiting for real time.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.loopback import browser_page, keep_lsl_local, only_loopback

RATE_HZ, SETTLING_S = 1000, 3.0
# What LSL and Python cost by themselves: every 25th sample is answered at once.
RELAY = """
import pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "muscles")[0])
outlet = pylsl.StreamOutlet(pylsl.StreamInfo("decisions", "Control", 2, 0, "string", "relay"))
print(flush=True)
count = 0
while True:
    for stamp in inlet.pull_chunk(0.05, min_samples=1, as_numpy=True)[1]:
        if (count := count + 1) % 25 == 0:
            outlet.push_sample(["rest", '{"latency_ms": 0}'], stamp)
"""


def fitted(folder: Path, step_s: float) -> tuple[Path, np.ndarray]:
    """`gesture` on the simulated armband, and other samples of the same person."""
    import myofuse

    recordings = myofuse.load_dataset("simulated_armband", turn_deg=0)
    recipe = myofuse.Recipe.named("gesture").changed({"data.step_s": step_s})
    myofuse.fit([each for each in recordings if each.split == "train"], recipe).save(folder / "gesture.ckpt")
    return folder / "gesture.ckpt", np.concatenate([each.streams["emg"].samples for each in recordings[15:]])


@contextmanager
def running(*arguments: object) -> Iterator[tuple[subprocess.Popen, str]]:
    """A Python process, and its first line."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.send_signal(signal.SIGTERM)


def round_trips_ms(command: list[object], view: str, samples: np.ndarray, packet: int, seconds: float) -> np.ndarray:
    """Of each decision, and beneath that the part from reading its last sample to deciding."""
    import pylsl

    info = pylsl.StreamInfo("muscles", "EMG", samples.shape[1], RATE_HZ, "float32", "benchmark")
    info.set_channel_units("mV")
    outlet, sent_s, answers = pylsl.StreamOutlet(info), [], []
    with ExitStack() as stack:
        _, address = stack.enter_context(running(*command))
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decisions", timeout=30)[0], recover=False)
        inlet.open_stream()
        if view:
            (page := stack.enter_context(browser_page())).goto(f"{address}#{view.removesuffix(', frozen')}")
        if view.endswith("frozen"):
            page.evaluate("setTimeout(() => { for (;;); }, 1000)")
        began_s = pylsl.local_clock()

        def listen() -> None:
            while pylsl.local_clock() < began_s + SETTLING_S + seconds:
                decision, stamp_s = inlet.pull_sample(0.1)
                if decision and stamp_s > began_s + SETTLING_S:
                    answers.append((pylsl.local_clock(), stamp_s, decision[1]))

        (listener := threading.Thread(target=listen)).start()
        for first in range(0, round((SETTLING_S + seconds) * RATE_HZ), packet):
            time.sleep(max(0.0, (due_s := began_s + (first + packet - 1) / RATE_HZ) - pylsl.local_clock()))
            sent_s.append(pylsl.local_clock())
            outlet.push_chunk(samples[first % len(samples) :][:packet], due_s)
        listener.join()
    arrived_s, stamps_s, own_ms = np.array(
        [(*times, json.loads(text).get("latency_ms")) for *times, text in answers], float
    ).T
    assert np.isfinite(own_ms).all(), "some decisions were holds"
    trips_s = arrived_s - np.array(sent_s)[np.rint((stamps_s - began_s) * RATE_HZ).astype(int) // packet]
    return np.array([1e3 * trips_s, own_ms])


def latency(folder: Path, options: argparse.Namespace) -> None:
    checkpoint, samples = fitted(folder, 0.025)
    live = ["-m", "myofuse", "live", checkpoint, "--source", "lsl:muscles", "--output", "lsl:decisions", "--no-browser"]
    cases = {
        "relay": (["-c", RELAY], ""),
        "closed": (live, ""),
        "signals": (live, "signals"),
        "use": (live, "use"),
        "frozen": (live, "signals, frozen"),
        "ordinary": ([*live, "--no-priority"], "signals"),
        "following": ([*live, "--follow"], "use"),
    }
    for name in options.cases or cases:
        before = cpu_times()
        trips_ms, own_ms = round_trips_ms(*cases[name], samples, options.packet, options.seconds)
        used = cpu_times() - before
        print(
            f"{name:10} median {np.median(trips_ms):.2f} ms, 99th percentile {np.percentile(trips_ms, 99):.2f} ms, "
            f"in the decoder {np.percentile(own_ms, 99):.2f} ms; {used[7] / used.sum():.1%} of the CPU time was stolen"
        )


def cpu_times() -> np.ndarray:
    """Linux's counters. The eighth is the time that a virtual machine's host gave to others, which widens the tail."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], float)


def memory(folder: Path, options: argparse.Namespace) -> None:
    checkpoint, _ = fitted(folder, 0.05)
    source, log = f"simulator,speed={options.speed}", folder / "decisions.jsonl"
    command = ["live", checkpoint, "--source", source, "--output", f"jsonl:{log}", "--follow", "--no-browser"]
    with running("-m", "myofuse", *command, "--no-priority") as (process, address), browser_page() as page:
        page.goto(address)
        (server,) = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        with log.open() as lines:
            decided, marks = 0, [5, 15, 30, 45, 60]
            while marks:
                time.sleep(1)
                decided += sum('"probabilities"' in line for line in lines)
                if decided * 0.05 >= 60 * marks[0]:
                    heap = page.evaluate("performance.memory.usedJSHeapSize") / 1e6
                    sizes = [
                        int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6
                        for pid in (process.pid, server)
                    ]
                    print(f"{marks.pop(0)} min, in MB: decoder {sizes[0]:.1f}, server {sizes[1]:.1f}, page {heap:.1f}")


def simulated_test(decoder: object, subject: str, targets: int, seed: int = 0) -> dict[str, float | None]:
    """The scores of one wearer who steers through the decoder."""
    from myofuse.datasets.simulator import armband
    from myofuse.datasets.simulator.wearer import Wearer
    from myofuse.evaluation.fitts import score_trials
    from myofuse.live.decisions import Decision
    from myofuse.live.simulated_wearer import SimulatedWearer
    from myofuse.live.status import DecoderFacts
    from myofuse.live.target_test import TargetSettings, TargetTest

    wearer, live = Wearer(armband.body_of(subject), seed), decoder.stream(strength=True)
    settings = TargetSettings("extension", "flexion", "open_hand", "fist", targets, seed=seed)
    test = TargetTest(settings, DecoderFacts("", True, decoder.outputs, [], [], None))
    person = SimulatedWearer(wearer.intend)
    while not test.finished:
        for row in live.push(emg=np.concatenate([wearer.step()["emg"].samples for _ in range(5)])).itertuples():
            test.advance(Decision(row.time, row.predicted, strength=row.strength))
        person.react(test, wearer.time_s)
    return score_trials(test.trials)


def fitts(folder: Path, options: argparse.Namespace) -> None:
    import myofuse

    for subject in "12345":
        recordings = myofuse.load_dataset("simulated_armband", subjects=[subject])
        decoder = myofuse.fit([each for each in recordings if each.split == "train"])
        scores = simulated_test(decoder, subject, 24)
        print(f"simulated person {subject}:", json.dumps({key: round(each, 2) for key, each in scores.items()}))


def main() -> None:
    parts = {"latency": latency, "memory": memory, "fitts": fitts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", help="of latency; default: all")
    parser.add_argument("--seconds", type=float, default=30, help="of each case")
    parser.add_argument("--packet", type=int, default=5, help="samples that the device sends at once")
    parser.add_argument("--speed", type=float, default=15, help="of the hour")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, only_loopback():
        keep_lsl_local(Path(folder))
        parts[options.part](Path(folder), options)


if __name__ == "__main__":
    main()
