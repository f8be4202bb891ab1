"""A decoder's predictions and scores on a table of frames, and the examples that its report shows."""

import io
import logging
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from myofuse.data.frame_table import FrameTable
from myofuse.data.splits import group_by, span_of
from myofuse.data.targets import target_limits
from myofuse.decoder import Decoder
from myofuse.decoder.framing import conform_streams, frames_of
from myofuse.decoder.readout import Postprocessing, Readout
from myofuse.errors import MyofuseError
from myofuse.evaluation.metrics import score_gestures, score_motion
from myofuse.files import atomic_path
from myofuse.recording import Recording

log = logging.getLogger(__name__)

_EXAMPLES = 3
_COMPONENT_ROWS = 1024


def predictions_of(table: FrameTable, postprocessing: Postprocessing | None = None) -> pd.DataFrame:
    """A row for each window that has both a prediction and a truth, indexed by its row in the table."""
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
    if masked := int((known & ~decoded).sum()):
        log.info("%d of %d windows hold a gap or a masked sample, and are not scored.", masked, known.sum())
    if not (decoded & known).any():
        raise MyofuseError(f"{table.recordings[0].name}: no window of its set has a target. Check the offsets.")
    return pd.DataFrame(columns)[decoded & known]


def ranges_of(decoder: Decoder, training: Sequence[Recording]) -> dict[str, float] | None:
    """What NRMSE is a share of: each target's range in the training data."""
    if decoder.task == "classification":
        return None
    _, extents = target_limits(training, decoder.outputs, decoder.step_s)
    return dict(zip(decoder.outputs, extents.tolist(), strict=True))


def scores_of(predictions: pd.DataFrame, decoder: Decoder, ranges: Mapping[str, float] | None) -> dict[str, Any]:
    predictions = predictions.reset_index(drop=True)
    return score_gestures(predictions, decoder.outputs) if ranges is None else score_motion(predictions, ranges)


def write_examples(path: Path, table: FrameTable, scored_rows: np.ndarray) -> None:
    """One window from the middle of a few recordings, with its features."""
    decoder, arrays = table.decoder, {}
    by_label = [own[0] for own in group_by(table.recordings, lambda each: each.label or each.name).values()]
    for index, recording in enumerate(by_label[:: max(1, len(by_label) // _EXAMPLES)][:_EXAMPLES]):
        arrays[f"{index}/title"] = np.array(recording.label or recording.name)
        arrays |= {f"{index}/{key}": value for key, value in _example(decoder, recording).items()}
    if decoder.task == "regression":
        arrays["component"] = _first_component(table, scored_rows)
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **arrays)
    with atomic_path(path) as partial:
        partial.write_bytes(content.getbuffer())


def _example(decoder: Decoder, recording: Recording) -> dict[str, np.ndarray]:
    start_s, end_s = span_of(recording)
    reach_s = 0.5 + max(frontend.length / frontend.rate_hz for frontend in decoder.frontends.values())
    middle_s = start_s + (end_s - start_s) / 3
    try:
        streams = conform_streams(decoder.frontends, recording.between(middle_s - reach_s, middle_s + reach_s))
    except MyofuseError:  # the stretch fell into a gap
        return {}
    arrays = {}
    for frames in frames_of(decoder.frontends, decoder.step_s, streams):
        for name, windows in frames.windows.items():
            if windows.sound.any():
                latest = windows.take(np.flatnonzero(windows.sound)[-1:])
                arrays[f"{name}/window"], arrays[f"{name}/features"] = latest.raw()[0], latest.features().numpy()[0]
                arrays[f"{name}/rate_hz"] = np.array(windows.frontend.rate_hz)
    return arrays


def _first_component(table: FrameTable, rows: np.ndarray) -> np.ndarray:
    def scaled(some_rows: np.ndarray) -> torch.Tensor:
        return torch.cat([each.flatten(1) for each in table.scaled(some_rows).values()], 1).nan_to_num()

    # A video's first frame has nothing to correlate with, and would draw the component to itself.
    later = np.setdiff1d(rows, table.bounds) if len(rows) > len(table.bounds) else rows
    sample = scaled(later[:: len(later) // _COMPONENT_ROWS + 1])
    direction = torch.pca_lowrank(sample, q=min(4, *sample.shape))[2][:, 0]
    pieces = np.array_split(rows, len(rows) // _COMPONENT_ROWS + 1)
    return torch.cat([(scaled(piece) - sample.mean(0)) @ direction for piece in pieces]).numpy()
