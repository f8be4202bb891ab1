"""What pretraining without labels is worth to a new person who gives one second of each gesture.

python -m benchmarks.raw_pretraining CHECKPOINT [--choose] [--seeds N]

Unless CHECKPOINT exists, `tcn_lstm_pretrain` is fitted on all of myo_pooled without its labels, and saved there. It is
then adapted to the people of myo_minimal. `--choose` takes those of myo and myo_shift on whom the settings were chosen.
benchmarks/raw_gestures.py explains the three scores.
"""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

import myofuse
from benchmarks.pretraining import first_seconds
from benchmarks.raw_gestures import QUIET, accuracies, sides
from myofuse import Recording, TransferSettings
from myofuse.data.splits import group_by

# The steps and the learning rate that did best under `--choose`. The pretrained network takes the defaults.
FROM_SCRATCH = {
    "strategy": TransferSettings("scratch", steps_per_epoch=120),
    "fit": {"learning_rate": 0.0003},
    "trainer": {**QUIET, "max_epochs": 1},
}
Person = tuple[list[Recording], list[Recording]]  # the calibration, and what is scored


def people_of(dataset: str) -> list[list[Recording]]:
    return list(group_by(myofuse.load_dataset(dataset), lambda each: each.subject).values())


def to_choose_on() -> Iterator[Person]:
    for own in people_of("myo")[::4]:
        training, test = sides(own, None)
        yield first_seconds(training, 1), test[::2]
    for own in people_of("myo_shift")[::2]:
        later, first = sides(own, 0)
        yield [each.between(1, 2) for each in first], later


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--choose", action="store_true")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if not options.checkpoint.exists():
        unlabelled = [replace(each, label=None, split="train") for each in myofuse.load_dataset("myo_pooled")]
        myofuse.fit(unlabelled, "tcn_lstm_pretrain", trainer=QUIET).save(options.checkpoint)
    people, rows = to_choose_on() if options.choose else (sides(each, None) for each in people_of("myo_minimal")), []
    for person, (calibration, scored) in enumerate(people):
        others = {"gesture": myofuse.fit(calibration), "myo_armband": myofuse.adapt("myo_armband", calibration)}
        for name, decoder in others.items():
            accuracy = 100 * myofuse.evaluate(decoder, scored)["accuracy"]
            rows.append({"method": name, "person": person, "window": accuracy})
        for name, how in {"scratch": FROM_SCRATCH, "pretrained": {"trainer": QUIET}}.items():
            for seed in range(options.seeds):
                decoder = myofuse.adapt(options.checkpoint, calibration, **how, seed=seed)
                rows.append({"method": name, "person": person, **accuracies(decoder, scored)})
    table = pd.DataFrame(rows)
    print(table.pivot_table("window", "method", "person", sort=False).round(1).to_string())
    print(table.drop(columns="person").groupby("method", sort=False).mean().round(2).to_string())


if __name__ == "__main__":
    main()
