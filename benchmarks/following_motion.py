"""Motion decoders, fixed and following, on real recordings with simulated faults.

python -m benchmarks.following_motion [ninapro_db1] [gastrocnemius]
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import myofuse
from myofuse import Decoder, Recording, Stream
from myofuse.config.run import DataSettings
from myofuse.core.tasks import targets_at
from myofuse.data.moved_probe import move_probe

# Settings were chosen on the odd-numbered people.
PEOPLE = {"odd": ["1", "3", "7"], "even": ["2", "4", "8"]}
RING, RATE_HZ = 8, 100
GAIN_ERROR = 0.3
GRACE_S, TURN_AT_S, IDLE_S = 60, 120, 300
PIXELS = 48
MOVES = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)]


def joined(recordings: Sequence[Recording], modality: str) -> np.ndarray:
    return np.concatenate([each.streams[modality].samples[:] for each in recordings])


def decode(decoder: Decoder, recording: Recording, follow: bool, from_s: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The predicted targets, and the measured ones."""
    rows = decoder.predict(recording, follow=follow).query(f"time >= {from_s}")
    predicted = rows[[f"{name}_predicted" for name in decoder.outputs]].to_numpy()
    return predicted, targets_at(recording, decoder.outputs, rows["time"].to_numpy())


def mean_r(decoder: Decoder, emg: np.ndarray, targets: np.ndarray, follow: bool, from_s: float) -> float:
    streams = {
        "emg": Stream(emg, RATE_HZ, is_envelope=True, layout=f"ring 1-{RING}"),
        "targets": Stream(targets, RATE_HZ, decoder.outputs),
    }
    predicted, measured = decode(decoder, Recording(streams), follow, from_s)
    return float(pd.DataFrame(predicted).corrwith(pd.DataFrame(measured)).mean())


def emg_cases(
    test: list[Recording], rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray, float]]:
    """Each case's name, sEMG with and without the fault, targets, and the time from which it is scored."""

    def turned(emg: np.ndarray, by: int) -> np.ndarray:
        rolled = np.hstack([np.roll(emg[:, :RING], by, axis=1), emg[:, RING:]])
        return rolled * rng.uniform(1 - GAIN_ERROR, 1 + GAIN_ERROR, emg.shape[1])

    shuffled = sorted(test, key=lambda each: (each.repetition, rng.random()))
    for order, recordings in {"recorded order": test, "shuffled": shuffled}.items():
        emg, targets = joined(recordings, "emg"), joined(recordings, "targets")
        yield f"no fault, {order}", emg, emg, targets, 0
        for by in (1, -1):
            yield f"turn and gains, {order}", turned(emg, by), emg, targets, GRACE_S
        before, after = np.split(emg, [TURN_AT_S * RATE_HZ])
        yield "turn and gains in mid-stream", np.vstack([before, turned(after, 1)]), emg, targets, TURN_AT_S + GRACE_S

    # What comes first is not a fault, so the fixed decoder on the same stream is the reference.
    idle = {"after rest alone": np.vstack([each.streams["emg"].samples[-RATE_HZ:] for each in test])}
    idle["after one movement alone"] = joined([each for each in test if each.label == shuffled[0].label], "emg")
    preludes = {name: np.resize(each, (IDLE_S * RATE_HZ, emg.shape[1])) for name, each in idle.items()}
    preludes["after a burst of noise"] = np.abs(rng.normal(0, emg.max(), (10 * RATE_HZ, emg.shape[1])))
    for name, prelude in preludes.items():
        stream, unscored = np.vstack([prelude, emg]), np.zeros((len(prelude), targets.shape[1]))
        yield name, stream, stream, np.vstack([unscored, targets]), len(prelude) / RATE_HZ


def ninapro_db1() -> None:
    rows = []
    for group, person in ((group, person) for group, people in PEOPLE.items() for person in people):
        recordings = myofuse.load_dataset("ninapro_db1", subjects=[person])
        train, test = ([each for each in recordings if each.split == split] for split in ("train", "test"))
        decoder = myofuse.fit(train, "motion")
        for case, faulty, sound, targets, from_s in emg_cases(test, np.random.default_rng(int(person))):
            runs = {"unfaulted": (sound, False), "fixed": (faulty, False), "following": (faulty, True)}
            scores = {name: mean_r(decoder, emg, targets, follow, from_s) for name, (emg, follow) in runs.items()}
            rows.append({"people": group, "case": case, **scores, "change": scores["following"] - scores["unfaulted"]})
    cases = pd.DataFrame(rows).groupby(["people", "case"], sort=False)
    print("r", cases.mean().assign(worst=cases["change"].min()).round(3).to_string(), sep="\n")


def gastrocnemius() -> None:
    recordings, box = myofuse.load_dataset("gastrocnemius"), DataSettings.named("gastrocnemius").crop
    train, test = ([each for each in recordings if each.split == split] for split in ("train", "test"))
    decoder = myofuse.fit(train, "motion")

    def nrmse(clips: Sequence[Recording], follow: bool) -> np.ndarray:
        errors = np.concatenate([np.subtract(*decode(decoder, each, follow)) for each in clips])
        return np.sqrt(np.mean(errors**2, axis=0)) / decoder.target_range.numpy()

    def as_one(clips: Sequence[Recording]) -> list[Recording]:
        streams = {
            name: replace(stream, samples=joined(clips, name), timestamps=None)
            for name, stream in clips[0].streams.items()
        }
        return [Recording(streams)]

    def halfway(sound: Recording, moved: Recording) -> Recording:
        video = sound.streams["bmode"]
        frames = np.concatenate([video.samples[: len(video) // 2], moved.streams["bmode"].samples[len(video) // 2 :]])
        return replace(sound, streams={**sound.streams, "bmode": replace(video, samples=frames)})

    plays = {"each clip": list, "joined": as_one, "moved in mid-clip": lambda clips: list(map(halfway, test, clips))}
    for name, play in plays.items():
        unmoved, rows = nrmse(play(test), follow=False), {}
        for down, right in (PIXELS * np.array(MOVES)).tolist():
            clips = play([move_probe(each, down, right, box) for each in test])
            rows[down, right] = (
                100 * (np.array([nrmse(clips, follow) for follow in (False, True)]) / unmoved - 1).ravel()
            )
        columns = pd.MultiIndex.from_product([["fixed", "following"], decoder.outputs])
        table = pd.DataFrame(rows, index=columns).T.rename_axis(["down", "right"])
        print(f"{name}: change in %, from an NRMSE of {unmoved.round(4)}", table.round(1), sep="\n")


def main() -> None:
    benchmarks = {"ninapro_db1": ninapro_db1, "gastrocnemius": gastrocnemius}
    for name in sys.argv[1:] or benchmarks:
        print(f"\n{name}: real recordings with simulated faults")
        benchmarks[name]()


if __name__ == "__main__":
    main()
