"""What a pretrained gesture decoder is worth to a new person, on real recordings from other labs.

python -m benchmarks.pretraining uncalibrated DATASET [--checkpoint C] [--subjects S ...] [--worn-anyhow]
python -m benchmarks.pretraining names {DATASET,simulator} [--checkpoint C] [--subjects S ...] [--every N]
    [--rounds N] [--personal {gesture,control}]
python -m benchmarks.pretraining seconds [--checkpoint C] [--plot FILE.png]
python -m benchmarks.pretraining people [--plot FILE.png]

`uncalibrated` follows without any calibration. `names` checks what `settled` promises, and teaches what `ask_for` says.
`seconds` adapts on the first seconds of each gesture, beside `gesture` fitted on the same. `people` pretrains on more
and more of myo_readings, and measures both on myo_days.
"""

import argparse
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd

import myofuse
from myofuse import Decoder, Postprocessing, Recording, Stream
from myofuse.data.calibration import duration_s
from myofuse.data.splits import group_by
from myofuse.datasets.simulator import armband
from myofuse.datasets.simulator.wearer import Intent, Wearer
from myofuse.evaluation.sessions import played, sessions_of
from myofuse.models.gesture_names import places_among
from myofuse.reports.page import figure_style, new_figure

SECONDS = {"myo_minimal": (0.5, 1), "myo": (0.5, 1, 2, 5, 20), "myo_days": (0.5, 1, 3, 6)}
PEOPLE = (2, 4, 8, 16, 32)
EVERY_DAY = 5  # for `people`, which scores each of its decoders on one day in so many
HOLD_S, MOST_TEACHINGS = 2, 16
HOLD_COLUMNS = {"round": int, "time": float, "wrong": bool, "rejected": bool, "settled": bool}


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


class Recorded:
    """A person who makes each gesture of a session on request, with the next of their recordings of it."""

    def __init__(self, session: Sequence[Recording]) -> None:
        own = group_by(session, lambda each: str(each.label))
        self.gestures, self._takes = list(own), {label: cycle(takes) for label, takes in own.items()}

    def hold(self, label: str) -> np.ndarray:
        take = next(self._takes[label])
        stream, length = take.streams["emg"], round(HOLD_S * take.streams["emg"].rate)
        return stream.samples[~take.reacting(stream.times)][:length]


class Simulated:
    """The wearer of `myofuse live --source simulator`, with the band at a turn."""

    def __init__(self, decoder: Decoder, subject: str, turn_deg: float) -> None:
        body = replace(armband.body_of(subject), emg_rate_hz=decoder.frontends["emg"].rate_hz)
        self.gestures, self.wearer = decoder.outputs, Wearer(body, seed=0)
        self.wearer.turn(turn_deg)
        self._turn_deg = turn_deg

    def fitted(self, recipe: str) -> Decoder:
        """On two holds of each gesture, before the band was turned."""
        self.wearer.turn(0)
        rate, holds = self.wearer.body.emg_rate_hz, [(each, self.hold(each)) for each in 2 * list(self.gestures)]
        self.wearer.turn(self._turn_deg)
        streams = [(label, Stream(samples[len(samples) // 4 :], rate, layout="ring")) for label, samples in holds]
        return myofuse.fit([Recording({"emg": each}, label=label) for label, each in streams], recipe)

    def hold(self, label: str) -> np.ndarray:
        self.wearer.intend(Intent(label))
        return np.concatenate([self.wearer.step()["emg"].samples for _ in range(100 * HOLD_S)])


def go_through(live: myofuse.LiveDecoder, person: Recorded | Simulated, rounds: int) -> pd.DataFrame:
    """A row a hold. Its name is the commonest after its first half second, apart from `rejected`."""
    holds = []
    for number in range(rounds):
        for label in person.gestures:
            rows = live.push(emg=person.hold(label))
            given = rows["predicted"][(rows["time"] > rows["time"].min() + 0.5) & (rows["predicted"] != "rejected")]
            name = given.mode()[0] if len(given) else None
            outcome = {"wrong": name not in (label, None), "rejected": name is None, "settled": live.belief.settled}
            holds.append({"round": number, "time": rows["time"].max()} | outcome)
    return pd.DataFrame(holds, columns=list(HOLD_COLUMNS)).astype(HOLD_COLUMNS)


def teach_as_asked(live: myofuse.LiveDecoder, person: Recorded | Simulated) -> int:
    """Until it settles, or asks only for gestures of which this person has no recording. Returns the teachings."""
    for count in range(MOST_TEACHINGS):
        if not (label := next((each for each in live.belief.ask_for if each in person.gestures), None)):
            return count
        live.push(emg=(samples := person.hold(label)))
        live.teach(label, len(samples) / live.decoder.frontends["emg"].rate_hz)
    return MOST_TEACHINGS


def names(people: Iterable[tuple[Decoder, Recorded | Simulated]], rounds: int = 3) -> dict[str, float]:
    """Each person goes through their gestures untaught, then teaches as asked, and goes through them twice more."""
    untaught, taught, loops = [], [], []
    for index, (decoder, person) in enumerate(people):
        live = decoder.stream(follow=True)
        untaught.append(go_through(live, person, rounds).assign(person=index))
        loops.append({"teachings": teach_as_asked(live, person), "settled": live.belief.settled})
        taught.append(go_through(live, person, 2).assign(person=index, ended_settled=loops[-1]["settled"]))
    before, after, loop = pd.concat(untaught), pd.concat(taught), pd.DataFrame(loops)
    last = before[before["round"] == rounds - 1].groupby("person").agg({"wrong": "any", "settled": "last"})
    return {
        "sessions": len(loop),
        "holds while settled, %": 100 * before["settled"].mean(),
        "wrong while settled, %": 100 * before["wrong"][before["settled"]].mean(),
        "wrong while not settled, %": 100 * before["wrong"][~before["settled"]].mean(),
        "median seconds to settle": before[before["settled"]].groupby("person")["time"].min().median(),
        "sessions that end with right names": (~last["wrong"]).sum(),
        "  of those, settled": (~last["wrong"] & last["settled"]).sum(),
        "  of the others, settled": (last["wrong"] & last["settled"]).sum(),
        "mean teachings": loop["teachings"].mean(),
        "most teachings": loop["teachings"].max(),
        "sessions settled by then": loop["settled"].sum(),
        "afterwards, holds while settled, %": 100 * after["settled"][after["ended_settled"]].mean(),
        "afterwards, wrong while settled, %": 100 * after["wrong"][after["settled"]].mean(),
        "afterwards, wrong of all, %": 100 * after["wrong"].mean(),
        "afterwards, rejected, %": 100 * after["rejected"].mean(),
    }


def people_of(dataset: str, subjects: Sequence[str] | None, decoder: Decoder) -> Sequence[Recorded | Simulated]:
    if dataset == "simulator":
        return [Simulated(decoder, each, turn_deg) for each in subjects or "123456" for turn_deg in (0, 110)]
    recordings = myofuse.load_dataset(dataset, subjects=subjects)
    return [*map(Recorded, sessions_of(as_known([each for each in recordings if each.split == "test"], decoder), 0))]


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
    parser.add_argument("part", choices=["uncalibrated", "names", "seconds", "people"])
    parser.add_argument("dataset", nargs="?", default="myo_days")
    parser.add_argument("--checkpoint", default="myo_armband")
    parser.add_argument("--subjects", nargs="+")
    parser.add_argument("--worn-anyhow", action="store_true", help=worn_anyhow.__doc__)
    parser.add_argument("--every", type=int, default=1, help="for `names`, one session in so many")
    parser.add_argument("--rounds", type=int, default=3, help="for `names`, of the gestures before any teaching")
    parser.add_argument("--personal", help="for `names simulator`, a recipe to fit on each wearer instead")
    parser.add_argument("--plot")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    decoder = Decoder.load(options.checkpoint)
    if options.part == "names":
        people = people_of(options.dataset, options.subjects, decoder)[:: options.every]
        pairs = ((each.fitted(options.personal) if options.personal else decoder, each) for each in people)
        return print(pd.Series(names(pairs, options.rounds)).round(1).to_string())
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
