"""What a pretrained gesture decoder is worth to a new person, on real recordings from other labs.

python -m benchmarks.pretraining uncalibrated DATASET [--checkpoint C] [--subjects S ...] [--worn-anyhow]
python -m benchmarks.pretraining seconds [--checkpoint C] [--plot FILE.png]
python -m benchmarks.pretraining people [--plot FILE.png]

`uncalibrated` follows without any calibration. `seconds` adapts on the first seconds of each gesture, beside `gesture`
fitted on the same. `people` pretrains on more and more of myo_readings, and measures both on myo_days.
"""

import argparse
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import myofuse
from myofuse import Decoder, Postprocessing, Recording
from myofuse.data.calibration import duration_s
from myofuse.data.splits import group_by
from myofuse.evaluation.sessions import played, sessions_of
from myofuse.models.gesture_names import places_among
from myofuse.reports.page import figure_style, new_figure

SECONDS = {"myo_minimal": (0.5, 1), "myo": (0.5, 1, 2, 5, 20), "myo_days": (0.5, 1, 3, 6)}
PEOPLE = (2, 4, 8, 16, 32)
EVERY_DAY = 5  # for `people`, which scores each of its decoders on one day in so many


def as_known(recordings: Sequence[Recording], decoder: Decoder) -> list[Recording]:
    """Those of the decoder's gestures, under its names for them."""
    places = places_among([str(each.label) for each in recordings], decoder.outputs)
    pairs = zip(recordings, places, strict=True)
    return [replace(each, label=decoder.outputs[place]) for each, place in pairs if place < len(decoder.outputs)]


def worn_anyhow(session: Sequence[Recording], rng: np.random.Generator) -> list[Recording]:
    """On either arm, at any whole turn, and in any unit from volts to microvolts."""
    channels = session[0].streams["emg"].samples.shape[1]
    order, unit = np.roll(np.arange(channels)[:: rng.choice([-1, 1])], rng.integers(channels)), 10 ** rng.uniform(-5, 3)
    streams = [replace(each.streams["emg"], samples=unit * each.streams["emg"].samples[:, order]) for each in session]
    return [replace(each, streams={"emg": stream}) for each, stream in zip(session, streams, strict=True)]


def uncalibrated(decoder: Decoder, sessions: Iterable[list[Recording]]) -> Iterator[dict[str, object]]:
    """Accuracy in each session, from its first window, and from when each gesture has been shown once."""
    for session in sessions:
        hits = {
            follow: [
                (rows["predicted"] == each.label)[rows["valid"] & ~each.reacting(rows["time"].to_numpy())]
                for each, rows in zip(session, played(decoder, session, Postprocessing(), follow), strict=True)
            ]
            for follow in (False, True)
        }
        labels = [each.label for each in session]
        first_round = 1 + max(map(labels.index, set(labels)))
        parts = {"fixed": hits[False], "following": hits[True], "after the first round": hits[True][first_round:]}
        yield {"subject": session[0].subject} | {
            name: 100 * np.concatenate(each).mean() for name, each in parts.items()
        }


def first_seconds(training: Sequence[Recording], seconds: float) -> list[Recording]:
    chosen = []
    for own in group_by(training, lambda each: each.label).values():
        starts_s = np.cumsum([0, *(duration_s([each]) for each in own)])
        chosen += [each.between(0, seconds - at) for each, at in zip(own, starts_s, strict=False) if seconds - at > 0.4]
    return chosen


def calibrated(decoder: Decoder, own: Sequence[Recording], seconds: float, rival: bool = True) -> dict[str, float]:
    calibration = first_seconds([each for each in own if each.split == "train"], seconds)
    test, decoders = [each for each in own if each.split == "test"], {"adapted": myofuse.adapt(decoder, calibration)}
    decoders |= {"gesture": myofuse.fit(calibration, "gesture")} if rival else {}
    return {name: 100 * myofuse.evaluate(each, test)["accuracy"] for name, each in decoders.items()}


def by_seconds(decoder: Decoder) -> dict[str, pd.DataFrame]:
    tables = {}
    for dataset, lengths in SECONDS.items():
        people, means = group_by(myofuse.load_dataset(dataset), lambda each: each.subject), {}
        for seconds in lengths:
            scores = pd.DataFrame([calibrated(decoder, own, seconds) for own in people.values()])
            gains, means[seconds] = scores["adapted"] - scores["gesture"], scores.mean()
            shown = ", ".join(f"{name} {mean:.2f}" for name, mean in scores.mean().items())
            print(f"{dataset}, {seconds} s: {shown}; gains from {gains.min():+.1f} to {gains.max():+.1f}", flush=True)
        tables[dataset] = pd.DataFrame(means).T
    return tables


def by_people() -> dict[str, pd.DataFrame]:
    readings = list(group_by(myofuse.load_dataset("myo_readings"), lambda each: each.subject).values())
    days = myofuse.load_dataset("myo_days")
    sessions = sessions_of([each for each in days if each.split == "test"], seed=0)[::EVERY_DAY]
    shuffled, rows = np.random.default_rng(0).permutation(len(readings)), {}
    for count in PEOPLE:
        chosen = [replace(each, split="train") for index in shuffled[:count] for each in readings[index]]
        decoder = myofuse.fit(chosen, "gesture_pretrain", trainer={"enable_progress_bar": False})
        adapted = [calibrated(decoder, own, 1, False) for own in group_by(days, lambda each: each.subject).values()]
        rows[count] = pd.DataFrame(uncalibrated(decoder, sessions)).mean(numeric_only=True).drop("fixed")
        rows[count]["adapted on 1 s, not following"] = pd.DataFrame(adapted)["adapted"].mean()
        print(f"{count} people:", rows[count].round(1).to_dict(), flush=True)
    return {"myo_days": pd.DataFrame(rows).T}


def plot(tables: Mapping[str, pd.DataFrame], label: str, path: str) -> None:
    with figure_style():
        figure = new_figure(2 + 3 * len(tables), 3.2)
        panels = figure.subplots(1, len(tables), squeeze=False, sharey=True)[0]
        for axes, (title, table) in zip(panels, tables.items(), strict=True):
            axes.plot(table.index, table, marker="o", label=list(table))
            axes.set(title=title, xscale="log", xlabel=label)
            axes.set_xticks(table.index, [f"{each:g}" for each in table.index])
            axes.minorticks_off()
            axes.grid(axis="y")
        panels[0].set_ylabel("accuracy (%)")
        panels[-1].legend(loc="lower right")
        figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["uncalibrated", "seconds", "people"])
    parser.add_argument("dataset", nargs="?", default="myo_days")
    parser.add_argument("--checkpoint", default="myo_armband")
    parser.add_argument("--subjects", nargs="+")
    parser.add_argument("--worn-anyhow", action="store_true", help=worn_anyhow.__doc__)
    parser.add_argument("--plot")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    decoder = Decoder.load(options.checkpoint)
    if options.part == "uncalibrated":
        recordings = myofuse.load_dataset(options.dataset, subjects=options.subjects)
        sessions = sessions_of(as_known([each for each in recordings if each.split == "test"], decoder), seed=0)
        rng = np.random.default_rng(0)
        scores = uncalibrated(decoder, (worn_anyhow(each, rng) if options.worn_anyhow else each for each in sessions))
        table = pd.DataFrame(scores).groupby("subject").mean()
        print(pd.concat([table, table.agg(["mean", "median", "min"])]).round(1).to_string())
        return
    tables = by_seconds(decoder) if options.part == "seconds" else by_people()
    if options.plot:
        plot(tables, "seconds of each gesture" if options.part == "seconds" else "people pretrained on", options.plot)


if __name__ == "__main__":
    main()
