"""A decoder's predictions and scores on labelled recordings."""

import logging
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from myofuse.data.cache import FeatureCache
from myofuse.data.frame_table import FrameTable
from myofuse.data.loading import listed
from myofuse.data.provenance import seen_in_training
from myofuse.decoder import Decoder
from myofuse.decoder.readout import Readout
from myofuse.errors import MyofuseError
from myofuse.evaluation.metrics import Scores, score_gestures, score_motion
from myofuse.files import without_nan
from myofuse.recording import Recording
from myofuse.settings.run import Postprocessing

log = logging.getLogger(__name__)


def evaluate(
    decoder: Decoder,
    recordings: Iterable[Recording],
    *,
    ranges: Mapping[str, float] | None = None,
    postprocessing: Postprocessing | None = None,
    cache: FeatureCache | None = None,
) -> Scores:
    """Score every window of recordings that have labels or targets. It warns of any that the decoder was fitted on.

    Args:
        decoder: A fitted one. It is left as it is.
        recordings: The test set.
        ranges: By target, what NRMSE is a share of. Default: its range in the decoder's training data.
        postprocessing: Voting, rejection or smoothing. Default: the raw output.
        cache: Where features are kept.

    Returns:
        What a run's metrics.json holds under "scores": `accuracy` or `r` and `nrmse`, `per_subject` and more, which
        docs/training.md defines. A score that is undefined is `None`.

    Example:
        >>> recordings = myofuse.load_dataset("simulated_hand", subjects=[101], cycles=1)
        >>> scores = myofuse.evaluate(myofuse.Decoder.load("simulated_hand"), recordings)
        >>> list(scores["targets"])
        ['index', 'middle', 'ring', 'little']
    """
    decoder.require_fitted("be scored")
    seen_in_training(decoder, recordings := listed(recordings))
    table = FrameTable(decoder.for_inference(), recordings, cache or FeatureCache())
    return without_nan(
        scores_of(
            predictions_of(table, Postprocessing.of(postprocessing or {})), decoder, training_ranges(decoder, ranges)
        )
    )


def training_ranges(decoder: Decoder, given: Mapping[str, float] | None = None) -> Mapping[str, float] | None:
    """Older checkpoints know only the ranges that they scale by, which leave the validation data out."""
    scaled_by = dict(zip(decoder.outputs, decoder.target_range.tolist(), strict=True))
    return given or decoder.provenance.get("target_ranges") or scaled_by if decoder.task == "regression" else None


def predictions_of(table: FrameTable, postprocessing: Postprocessing | None = None) -> pd.DataFrame:
    """A row for each window that has both a prediction and a truth, indexed by its row in the table.

    Windows within a recording's `reaction_s` have no truth, but give the later ones their context.
    """
    decoder = table.decoder.eval()
    readout = Readout(decoder, postprocessing or Postprocessing())
    parts = []
    for first, stop in pairwise(table.bounds):
        readout.start_afresh()
        parts.append(readout.table(table.batches(first, stop)))
    predicted = pd.concat(parts, ignore_index=True)

    def each_row(values: list[Any]) -> np.ndarray:
        return np.repeat(np.array(values, dtype=object), np.diff(table.bounds))

    columns: dict[str, Any] = {
        "subject": each_row([each.subject for each in table.recordings]),
        "recording": each_row([each.name for each in table.recordings]),
        "time": predicted["time"].round(6),
    }
    if decoder.task == "classification":
        columns["label"] = each_row([each.label for each in table.recordings])
        columns |= predicted.drop(columns=["time", "valid"]).to_dict("series")
        decoded, known = predicted["predicted"].notna(), np.ones(len(predicted), dtype=bool)
    else:
        for name, measured in zip(decoder.outputs, table.targets.T, strict=True):
            if name in columns:
                raise MyofuseError(f"A target is named '{name}', like a column of predictions.csv. Rename it.")
            columns |= {name: measured, f"{name}_predicted": predicted[f"{name}_predicted"]}
        decoded, known = predicted.iloc[:, 1].notna(), ~np.isnan(table.targets).all(1)
    known &= ~table.reacting
    if masked := int((known & ~decoded).sum()):
        log.info("%d of %d windows hold a gap or a masked sample, and are not scored.", masked, known.sum())
    if not (decoded & known).any():
        raise MyofuseError(f"{table.recordings[0].name}: no window of its set has a target. Check the offsets.")
    return pd.DataFrame(columns)[decoded & known]


def scores_of(predictions: pd.DataFrame, decoder: Decoder, ranges: Mapping[str, float] | None) -> Scores:
    predictions = predictions.reset_index(drop=True)
    return score_gestures(predictions, decoder.outputs) if ranges is None else score_motion(predictions, ranges)
