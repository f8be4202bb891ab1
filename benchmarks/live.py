"""`myofuse live` as a user runs it: python -m benchmarks.live latency|memory|fitts|motion

latency: from a sample entering LSL to its decision arriving from LSL, beside a bare relay of the same stream.
memory: an hour of simulated signal, faster than real time, with the page open.
fitts: the target test of the simulated wearer, without waiting for real time.
motion: the simulated wearer follows the trace, and steers through a decoder of that recording; likewise.
"""

import argparse
import json
import logging
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.loopback import browser_page, keep_lsl_local, only_loopback

RATE_HZ, SETTLING_S = 1000, 3.0
HELD_S, IDLING_S = (1, 2, 4), 8.0
RECIPES = ("motion", "motion_steady")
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
    from myofuse.datasets.simulator import armband
    from myofuse.live.plan import Plan

    for subject in options.people:
        plan = Plan(subject, "gestures", list(armband.GESTURES), transitions=True, free_s=6, seed=0)
        recordings = myofuse.load_dataset("manifest", recorded(folder, armband.body_of(subject), plan).folder)
        decoder = myofuse.fit([each for each in recordings if each.repetition < plan.repetitions], "control")
        scores = simulated_test(decoder, subject, 24)
        print(f"simulated person {subject}:", json.dumps({key: round(each, 2) for key, each in scores.items()}))


def recorded(folder: Path, body: object, plan: object) -> object:
    """The session that the page makes of a simulated person who obeys every prompt."""
    from myofuse.datasets.simulator.wearer import Wearer
    from myofuse.live.chunks import header_of
    from myofuse.live.recorder import Recorder
    from myofuse.live.session_folder import SessionFolder
    from myofuse.live.simulated_wearer import SimulatedWearer

    wearer = Wearer(body, 0)
    person, headers = SimulatedWearer(wearer.intend), {name: header_of(each) for name, each in wearer.step().items()}
    session = SessionFolder.create(folder, plan, headers, simulated=True)
    with ThreadPoolExecutor(1) as writer:
        recorder = Recorder(session, plan.prompts, headers, writer, wearer.time_s)
        while recorder.phase != "stopped":
            person.react(recorder, wearer.time_s)
            for _ in range(2):
                recorder.add(wearer.step())
            recorder.tick(wearer.time_s)
            if recorder.phase == "saving":  # or the signal would depend on the disk's speed
                writer.submit(int).result()
    assert not recorder.problem, recorder.problem
    return session


def decisions_on(wearer: object, decoder: object) -> Iterator[list]:
    """Those of each 20 ms that the wearer lives through, without end."""
    from myofuse.live.decisions import MOVE, Decision

    live = decoder.stream()
    while True:
        steps = [wearer.step() for _ in range(2)]
        chunks = {
            name: np.concatenate([each[name].samples for each in steps if name in each]) for name in decoder.frontends
        }
        yield [
            Decision(time_s, MOVE, targets=dict(zip(decoder.outputs, values, strict=True)))
            for rows in live.rows_for(chunks)
            for time_s, values in zip(rows.times.tolist(), rows.values.tolist(), strict=True)
        ]


def held_readings(decoder: object, subject: str) -> list[float]:
    """Of an index finger that is bent to the top of the trace's range, and stays there."""
    from myofuse.datasets.simulator import hand
    from myofuse.datasets.simulator.wearer import Intent, Wearer

    wearer, rest_s, decisions = Wearer(hand.body_of(subject), 1), 3.0, []
    wearer.intend(Intent(bends={"index": 1.0}), rest_s)
    for batch in decisions_on(wearer, decoder):
        if wearer.time_s > rest_s + HELD_S[-1] + 0.1:
            break
        decisions += batch
    times_s, angles = np.array([(each.time - rest_s, each.targets["index"]) for each in decisions]).T
    return np.interp(HELD_S, times_s, angles).tolist()


def steered_by_fingers(decoder: object, subject: str, delay_s: float, seed: int) -> dict[str, float | None]:
    """The scores of the page's target test, whose cursor shows each decision about `delay_s` late."""
    from myofuse.datasets.simulator import hand
    from myofuse.datasets.simulator.wearer import Wearer
    from myofuse.evaluation.fitts import score_trials
    from myofuse.live.simulated_wearer import SimulatedWearer
    from myofuse.live.status import DecoderFacts
    from myofuse.live.target_test import TargetSettings, TargetTest

    wearer, random = Wearer(hand.body_of(subject), 2 + seed), np.random.default_rng(seed)
    limits = decoder.target_minimum.tolist(), decoder.target_range.tolist()
    test = TargetTest(
        TargetSettings("index", up="middle", seed=seed), DecoderFacts("", False, decoder.outputs, *limits, None)
    )
    person, batches, on_the_way = SimulatedWearer(wearer.intend), decisions_on(wearer, decoder), deque()
    while wearer.time_s < IDLING_S:
        person.react([], wearer.time_s)
        next(batches)
    while not test.finished:
        on_the_way += [(wearer.time_s + delay_s * random.uniform(0.5, 1.5), each) for each in next(batches)]
        if on_the_way and on_the_way[0][0] <= wearer.time_s:
            while on_the_way and on_the_way[0][0] <= wearer.time_s:
                test.advance(on_the_way.popleft()[1])
            person.react(test, wearer.time_s)
    return score_trials(test.trials)


def decoder_of(case: str, training: list) -> object:
    import myofuse

    quiet = {"enable_progress_bar": False}
    if case in RECIPES:
        return myofuse.fit(training, case, trainer=quiet)
    decoder = myofuse.Decoder.load(case.removesuffix("+adapt"))
    return myofuse.adapt(decoder, training, trainer=quiet) if case.endswith("+adapt") else decoder


def motion(folder: Path, options: argparse.Namespace) -> None:
    import myofuse
    from myofuse.datasets.simulator import hand
    from myofuse.live.plan import Plan

    logging.disable(logging.WARNING)
    for subject in options.people:
        plan = Plan(subject, "trace", list(hand.FINGERS), options.repetitions, options.hold, pairs=True)
        recordings = myofuse.load_dataset("manifest", recorded(folder, hand.body_of(subject), plan).folder)
        training = [each for each in recordings if each.repetition < options.repetitions]
        held_out = [each for each in recordings if each.repetition == options.repetitions]
        for case in options.cases or RECIPES:
            decoder = decoder_of(case, training)
            r, readings = myofuse.evaluate(decoder, held_out)["r"], held_readings(decoder, subject)
            scores = steered_by_fingers(decoder, subject, options.delay, options.seed)
            print(
                f"simulated person {subject}, {case}: held-out r {r:.3f};",
                "80 deg held for 1, 2 and 4 s reads {:.0f}, {:.0f} and {:.0f};".format(*readings),
                f"{scores['completion_rate'] * scores['targets']:.0f} of {scores['targets']} targets",
                f"in {scores['movement_s']:.1f} s each" if scores["completion_rate"] else "",
                flush=True,
            )


def main() -> None:
    parts = {"latency": latency, "memory": memory, "fitts": fitts, "motion": motion}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "cases", nargs="*", help="of latency, by default all; of motion: a recipe, CHECKPOINT or CHECKPOINT+adapt"
    )
    parser.add_argument("--seconds", type=float, default=30, help="of each case")
    parser.add_argument("--packet", type=int, default=5, help="samples that the device sends at once")
    parser.add_argument("--speed", type=float, default=15, help="of the hour")
    parser.add_argument("--people", nargs="+", default=list("12345"), help="of fitts and motion")
    parser.add_argument("--hold", type=float, default=7, help="seconds of each trace")
    parser.add_argument("--repetitions", type=int, default=3, help="of each trace, with the one that is held out")
    parser.add_argument("--delay", type=float, default=0.06, help="seconds from a decision to the cursor, on average")
    parser.add_argument("--seed", type=int, default=0, help="of the targets")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, only_loopback():
        keep_lsl_local(Path(folder))
        parts[options.part](Path(folder), options)


if __name__ == "__main__":
    main()
