"""The networks on the raw signal under a dataset's protocol, with a decoder for each person.

python -m benchmarks.raw_gestures EXPERIMENT [KEY=VALUE ...] [--data 3dc] [--subjects S ...] [--validate]

A checkpoint in place of EXPERIMENT is adapted to each person.

Their frames are patches of one step, so `myofuse train` also scores rows before a recording's first whole window. This
scores the protocol's rows alone, in three ways:

  window     Each row from a fresh state and the samples of its own window, as any windowed decoder has them.
  recording  With memory from the start of the recording, which holds one gesture. That flatters it.
  stream     With memory throughout a person's recordings, joined in a shuffled order.

`--validate` leaves the test set alone. It scores the last training repetition, or the first for every second person.
"""

import argparse
import logging
import time
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
import yaml

import myofuse
from myofuse import Decoder, FeatureCache, Recipe, Recording
from myofuse.config.run import DataSettings
from myofuse.data.frame_table import FrameTable
from myofuse.data.splits import group_by

QUIET = {"enable_progress_bar": False}


@torch.no_grad()
def accuracies(decoder: Decoder, recordings: Sequence[Recording]) -> dict[str, float]:
    """In %, over the rows that have a whole window of the dataset's protocol."""
    patches = round(DataSettings.named(recordings[0].dataset).window_s / decoder.step_s)
    table = FrameTable(decoder, recordings, FeatureCache())
    spans = [np.arange(*each) for each in pairwise(table.bounds) if each[1] - each[0] >= patches]
    spans = [spans[each] for each in np.random.default_rng(0).permutation(len(spans))]
    frames = [table.stored(each)["emg"] for each in spans]

    def gestures(batch: torch.Tensor) -> torch.Tensor:
        return decoder({"emg": batch}).argmax(-1)

    streamed = gestures(torch.cat(frames)[None])[0].split([len(each) for each in frames])
    answers = {
        "window": [gestures(each.unfold(0, patches, 1).movedim(-1, 1))[:, -1] for each in frames],
        "recording": [gestures(each[None])[0, patches - 1 :] for each in frames],
        "stream": [each[patches - 1 :] for each in streamed],
    }
    rows = np.concatenate([each[patches - 1 :] for each in spans])
    hits = {name: torch.cat(each).numpy() == table.targets[rows] for name, each in answers.items()}
    return {name: 100 * each[table.valid[rows]].mean() for name, each in hits.items()}


def sides(own: Sequence[Recording], held_out: int | None) -> tuple[list[Recording], list[Recording]]:
    """To fit on and to score: the protocol's, or the training set divided at its repetition of this index."""
    training = [each for each in own if each.split == "train"]
    if held_out is None:
        return training, [each for each in own if each.split == "test"]
    repetition = sorted({each.repetition or 0 for each in training})[held_out]
    scored = [each for each in training if each.repetition == repetition]
    return [each for each in training if each not in scored], scored


def changes_of(overrides: Sequence[str]) -> dict[str, object]:
    return {key: yaml.safe_load(value) for key, _, value in (each.partition("=") for each in overrides)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--data", default="3dc")
    parser.add_argument("--subjects", nargs="+")
    parser.add_argument("--validate", action="store_true")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    scores = {}
    people = group_by(myofuse.load_dataset(options.data, subjects=options.subjects), lambda each: each.subject)
    for index, (subject, own) in enumerate(people.items()):
        training, scored = sides(own, index % 2 - 1 if options.validate else None)
        started_s = time.process_time()
        if options.experiment.endswith(".ckpt"):
            decoder = myofuse.adapt(options.experiment, training, trainer=QUIET)
        else:
            recipe = Recipe.named(options.experiment).changed(changes_of(options.overrides))
            decoder = myofuse.fit(training, recipe, trainer=QUIET)
        scores[subject] = {"fit_s": time.process_time() - started_s, **accuracies(decoder, scored)}
    table = pd.DataFrame(scores).T
    print(pd.concat([table, table.agg(["mean"])]).round(2).to_string())


if __name__ == "__main__":
    main()
