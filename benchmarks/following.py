"""Whether following gestures does harm, and how it copes with faults. Real recordings; the faults are simulated.

python -m benchmarks.following {harm,faults} DATASET [--people odd|even]
python -m benchmarks.following speed DATASET

`myofuse study study=following` gives the accuracy on the recordings as they are.
"""

import argparse
import logging
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import myofuse
from myofuse import Decoder, Recording, Stream
from myofuse.data.splits import group_by
from myofuse.evaluation.metrics import is_rest
from myofuse.evaluation.sessions import sessions_of

IDLE_S, BURST_S, HOUR_S = 300, 10, 3600
# Recovered: from then on, the next 10 s are within 5 points of the same stream without the turn.
RECOVERY_WINDOW_S, RECOVERY_MARGIN = 10, 0.05


class Wearer:
    """One person's decoder, and their first test session as a stream."""

    def __init__(self, recordings: list[Recording]) -> None:
        self.decoder: Decoder = myofuse.fit([each for each in recordings if each.split == "train"], "gesture")
        self.session = sessions_of([each for each in recordings if each.split == "test"], seed=0)[0]
        streams = [each.streams["emg"] for each in self.session]
        self.rate, self.samples = streams[0].rate, np.concatenate([each.samples for each in streams])
        # The label of a window that ends at each sample, or None if it is not scored.
        length, labels = self.decoder.frontends["emg"].length, []
        for recording, stream in zip(self.session, streams, strict=True):
            unscored = (np.arange(len(stream)) < length - 1) | recording.reacting(stream.times)
            labels.append(np.where(unscored, None, recording.label))
        self.labels = np.concatenate(labels)

    def hits(self, samples: np.ndarray, follow: bool) -> pd.Series:
        """Of a stream that ends with the session, by the time within that."""
        rows = self.decoder.predict(Recording({"emg": Stream(samples, self.rate)}), follow=follow)
        ends = np.rint(rows["time"] * self.rate).astype(int) - (len(samples) - len(self.samples))
        rows, ends = rows[ends >= 0], ends[ends >= 0].to_numpy()
        return pd.Series(rows["predicted"].to_numpy() == self.labels[ends], ends / self.rate)[
            pd.notna(self.labels[ends])
        ]

    def accuracy(self, samples: np.ndarray, follow: bool = True) -> float:
        return 100 * self.hits(samples, follow).mean()

    def only(self, label: str, seconds: float) -> np.ndarray:
        own = np.concatenate([each.streams["emg"].samples for each in self.session if each.label == label])
        return np.resize(own, (round(seconds * self.rate), own.shape[1]))


def harm(wearer: Wearer, rng: np.random.Generator) -> Iterator[tuple[str, float]]:
    """Accuracy on the session after each prelude, in points above the fixed decoder's."""
    fixed, outputs = wearer.accuracy(wearer.samples, follow=False), wearer.decoder.outputs
    noise = rng.standard_normal((round(BURST_S * wearer.rate), wearer.samples.shape[1])) * wearer.samples.std(0).mean()
    preludes = {
        "nothing": noise[:0],
        "5 min of rest": wearer.only(next(filter(is_rest, outputs)), IDLE_S),
        "5 min of one gesture": wearer.only(rng.choice([each for each in outputs if not is_rest(each)]), IDLE_S),
        "noise as loud as the sEMG": noise,
        "noise 10 times as loud": 10 * noise,
        "a gap": np.nan * noise,
    }
    for name, prelude in preludes.items():
        yield f"after {name}", wearer.accuracy(np.concatenate([prelude, wearer.samples])) - fixed


def faults(wearer: Wearer, rng: np.random.Generator) -> Iterator[tuple[str, float]]:
    """Accuracy with each fault, in points above the fixed decoder's without it; and the time to recover from a turn."""
    samples, fixed = wearer.samples, wearer.accuracy(wearer.samples, follow=False)
    channels, peak = samples.shape[1], np.abs(samples).max()
    hum = peak * np.sin(2 * np.pi * 49.8 * np.arange(len(samples)) / wearer.rate)[:, None]

    def replaced(channel: int, others: np.ndarray | float) -> np.ndarray:
        return np.where(np.arange(channels) == channel, others, samples)

    flat = [wearer.accuracy(replaced(each, 0)) - fixed for each in range(channels)]
    yield from ((f"channel {each + 1} flat", change) for each, change in enumerate(flat))
    yield "a flat channel, not following", wearer.accuracy(replaced(rng.integers(channels), 0), False) - fixed
    saturated = np.clip(1000 * samples + 0.5, -peak, peak)
    yield "a channel saturated", wearer.accuracy(replaced(rng.integers(channels), saturated)) - fixed
    yield "a channel humming", wearer.accuracy(replaced(rng.integers(channels), samples + hum)) - fixed
    yield "gains off by up to 30 %", wearer.accuracy(samples * rng.uniform(0.7, 1.3, channels)) - fixed

    unturned = wearer.hits(np.concatenate([samples, samples]), follow=True)
    for by in (1, 3):
        turned = wearer.hits(np.concatenate([samples, np.roll(samples, by * rng.choice([-1, 1]), axis=1)]), follow=True)
        ahead = round(RECOVERY_WINDOW_S / wearer.decoder.step_s)
        loss = (unturned.astype(float) - turned)[::-1].rolling(ahead, min_periods=1).mean()[::-1]
        yield f"turned by {by} in mid-stream", 100 * turned.mean() - fixed
        yield f"seconds to recover from {by}", (loss <= RECOVERY_MARGIN).idxmax()


def speed(wearer: Wearer) -> None:
    """An hour's stream, a tick a push."""
    torch.set_num_threads(1)
    stride = round(wearer.decoder.step_s * wearer.rate)
    pushes = np.resize(wearer.samples, (round(HOUR_S * wearer.rate / stride), stride, wearer.samples.shape[1]))
    tenth, live, fixed = len(pushes) // 10, wearer.decoder.stream(follow=True), wearer.decoder.stream()
    for name, stream, chunks in [("fixed", fixed, pushes[:tenth]), ("following", live, pushes)]:
        took_ms = np.zeros(len(chunks))
        for index, chunk in enumerate(chunks):
            began_s = time.thread_time()
            stream.push(emg=chunk)
            took_ms[index] = 1000 * (time.thread_time() - began_s)
        quantiles = np.quantile(took_ms, [0.5, 0.99, 0.999, 1])
        print(f"{name}: ms of processor time a push; median, 99 %, 99.9 %, worst:", *quantiles.round(2))
        print(f"  mean of the first and last 6 minutes: {took_ms[:tenth].mean():.2f}, {took_ms[-tenth:].mean():.2f}")
    tracemalloc.start()
    held_kb = []
    for half in np.array_split(pushes[: tenth // 2], 2):
        for chunk in half:
            live.push(emg=chunk)
        held_kb.append(tracemalloc.get_traced_memory()[0] / 1000)
    print(f"Memory grew by {held_kb[1] - held_kb[0]:.0f} kB in 90 s more.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["harm", "faults", "speed"])
    parser.add_argument("dataset")
    parser.add_argument("--people", choices=["even", "odd"], help="by their number; settings were chosen on the odd")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    people = group_by(myofuse.load_dataset(options.dataset), lambda each: each.subject)
    if options.part == "speed":
        return speed(Wearer(next(iter(people.values()))))
    measure = harm if options.part == "harm" else faults
    table = pd.DataFrame(
        {
            subject: dict(measure(Wearer(own), np.random.default_rng(index)))
            for index, (subject, own) in enumerate(people.items())
            if options.people in (None, ["even", "odd"][int(subject[-1]) % 2])
        }
    )
    print(f"{options.dataset}, real recordings with simulated faults: {measure.__doc__}")
    print(pd.concat([table.agg(["mean", "median", "min", "max"], axis=1), table], axis=1).round(1).to_string())


if __name__ == "__main__":
    main()
