"""What a decoder should say at each tick."""

from collections.abc import Sequence

import numpy as np

from myofuse.data.splits import span_of
from myofuse.decoder import Decoder
from myofuse.decoder.framing import require_overlap
from myofuse.errors import MyofuseError
from myofuse.recording import GAP_PERIODS, TIME_TOLERANCE_S, Recording, Stream, natural_order
from myofuse.settings.recipe import Task


def output_names(task: Task, recordings: Sequence[Recording]) -> list[str]:
    """The classes or targets of these training recordings."""
    if task == "regression":
        return list(target_stream(recordings[0]).channels)
    classes = sorted({label_of(recording) for recording in recordings}, key=natural_order)
    if len(classes) < 2:
        raise MyofuseError(f"The training data hold only the gesture '{classes[0]}'. Record at least two.")
    return classes


def label_of(recording: Recording) -> str:
    if recording.label is None:
        raise MyofuseError(
            f"{recording.name}: it has no label, which a gesture decoder needs. Label it, or choose a regression "
            "experiment such as experiment=motion."
        )
    return recording.label


def target_stream(recording: Recording) -> Stream:
    if "targets" not in recording.streams:
        raise MyofuseError(
            f"{recording.name}: it has no targets stream, which a regression decoder needs. Add targets or markers, "
            "or choose a gesture experiment such as experiment=gesture."
        )
    return recording.streams["targets"]


def target_limits(
    recordings: Sequence[Recording], names: Sequence[str], step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each target's minimum and range as a decoder meets it: every `step_s`, while all the streams run.

    Spikes between frames, or a movement before the video starts, would widen the range and flatter the NRMSE.
    """
    lowest, highest = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    for recording in recordings:
        require_overlap(recording.streams, recording.name)
        values = targets_at(recording, names, np.arange(*span_of(recording), step_s))
        known = np.isfinite(values)
        lowest = np.minimum(lowest, values.min(0, where=known, initial=np.inf))
        highest = np.maximum(highest, values.max(0, where=known, initial=-np.inf))
    for name, low, high in zip(names, lowest, highest, strict=True):
        if not high - low > 1e-7 * abs(high):
            state = f"constant ({low:g})" if np.isfinite(low) else "masked"
            raise MyofuseError(
                f"The target '{name}' is {state} in all the training data ({recordings[0].name} and the rest), so "
                "there is nothing to learn. Check its sensor, or leave that channel out."
            )
    return lowest, highest - lowest


def ranges_of(decoder: Decoder, training: Sequence[Recording]) -> dict[str, float] | None:
    """What NRMSE is a share of: each target's range in the training data."""
    if decoder.task == "classification":
        return None
    _, extents = target_limits(training, decoder.outputs, decoder.step_s)
    return dict(zip(decoder.outputs, extents.tolist(), strict=True))


def _columns(recording: Recording, names: Sequence[str]) -> list[int]:
    stream = target_stream(recording)
    columns = {name.strip().casefold(): index for index, name in enumerate(stream.channels)}
    if any(name.strip().casefold() not in columns for name in names):
        raise MyofuseError(
            f"{recording.name}: its targets are {', '.join(stream.channels)}, but the decoder's are "
            f"{', '.join(names)}. Name them alike, or train a decoder on these."
        )
    return [columns[name.strip().casefold()] for name in names]


def targets_at(recording: Recording, names: Sequence[str], times: np.ndarray) -> np.ndarray:
    """(ticks, targets), interpolated by time stamp; NaN outside the stream, in its gaps and beside masked samples."""
    stream, wanted = target_stream(recording), _columns(recording, names)
    samples, stamps = np.asarray(stream.samples[:]), stream.times
    before = np.searchsorted(stamps, times + TIME_TOLERANCE_S, side="right") - 1
    after = np.minimum(before + 1, len(stamps) - 1)
    elapsed, interval = times - stamps[before], stamps[after] - stamps[before]
    exact = (before >= 0) & (elapsed <= TIME_TOLERANCE_S)
    between = (before >= 0) & (interval > 0) & (interval <= GAP_PERIODS / stream.rate)

    earlier, later = samples[before][:, wanted].astype(np.float64), samples[after][:, wanted]
    weight = np.divide(elapsed, interval, out=np.full(len(times), np.nan), where=between)
    values = np.where(exact[:, None], earlier, earlier + weight[:, None] * (later - earlier))
    return np.where(np.isfinite(values), values, np.nan)
