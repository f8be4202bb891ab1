"""Choosing the share of a new person's training data that a transfer may use, and the part that it is judged on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from myofuse.core.recording import REJECTED, Recording, span_of
from myofuse.data.splits import group_by, segment_of
from myofuse.models.gesture_names import usual_name

_MOST_SEGMENTS = 8
_SHORTEST_SEGMENT_S = 2.0
_HELD_OUT_SHARE, _BLOCK_S = 0.25, 10.0
_FEWEST_WINDOWS = 1.5  # in a piece of a recording, by its length


class HeldOut(NamedTuple):
    fitted: list[Recording]
    held_out: list[Recording]
    other_repetitions: bool  # or else the ends of those that are fitted on

    @property
    def seconds(self) -> float:
        spans = [(span_of(each)[1], min(stream.start_s for stream in each.streams.values())) for each in self.held_out]
        return sum(end_s - start_s for end_s, start_s in spans) - sum(each.reaction_s for each in self.held_out)


def duration_s(recordings: Sequence[Recording]) -> float:
    return sum(end_s - start_s for start_s, end_s in map(span_of, recordings))


def calibration_share(recordings: Sequence[Recording], fraction: float) -> list[Recording]:
    """At most `fraction` of the time, covering every movement, as a short calibration session would.

    Whole repetitions are taken in turn from each movement, earliest first. Where even one of each is too much, each
    is cut to its beginning. Recordings without a label may hold any movement anywhere, so each gives evenly spread
    segments.
    """
    if fraction >= 1:
        return list(recordings)
    chosen = [part for each in recordings if each.label is None for part in _spread_segments(each, fraction)]
    labelled = [each for each in recordings if each.label is not None]
    movements = list(group_by(labelled, lambda each: (each.subject, each.label)).values())
    firsts = [own[0] for own in movements]
    spare_s = fraction * duration_s(labelled) - duration_s(firsts)
    # Repetitions differ a little in length; a quarter of four should still mean one whole repetition.
    if spare_s < -0.02 * duration_s(firsts):
        return chosen + [segment_of(each, 0, 1 + spare_s / duration_s(firsts)) for each in firsts]
    chosen += firsts
    for turn in range(1, max(map(len, movements), default=0)):
        for recording in (own[turn] for own in movements if turn < len(own)):
            spare_s -= duration_s([recording])
            if spare_s < -1e-6:
                return chosen
            chosen.append(recording)
    return chosen


def hold_out(calibration: Sequence[Recording], window_s: float) -> HeldOut:
    """About a quarter of a calibration, or nothing if it is too short. Every movement stays in the rest.

    That is each movement's last repetitions, where a quarter of the movements have several. Otherwise it is the end of
    each recording, or of each segment of a long one without a label, which may hold any movement anywhere.
    """
    contents = group_by(calibration, lambda each: tuple(stream.content_hash for stream in each.streams.values()))
    calibration = [copies[0] for copies in contents.values()]
    movements = group_by(calibration, lambda each: (each.subject, each.label)).values()
    repeated = [own for own in movements if len(own) > 1 and own[0].label is not None]
    is_enough = len(repeated) >= max(2, _HELD_OUT_SHARE * len(movements)) or len(repeated) == len(movements)
    if is_enough and any(_can_judge(own[0]) for own in repeated):
        last = [each for own in repeated for each in own[-max(1, round(_HELD_OUT_SHARE * len(own))) :]]
        return HeldOut([each for each in calibration if each not in last], last, True)
    fitted, held_out = [], []
    for recording in (part for each in calibration for part in _blocks(each)):
        length_s = duration_s([recording])
        held_s = max(_HELD_OUT_SHARE * (usable_s := length_s - recording.reaction_s), _FEWEST_WINDOWS * window_s)
        if 2 * held_s > usable_s:
            fitted.append(recording)
        else:
            fitted.append(segment_of(recording, 0, 1 - held_s / length_s))
            # Whole, so that the end has its past, but unscored up to the first window that shares no fitted sample.
            earliest_s = min(each.start_s for each in recording.streams.values())
            held_out.append(replace(recording, reaction_s=span_of(recording)[1] - earliest_s - held_s + window_s))
    return HeldOut(fitted, held_out, False) if any(map(_can_judge, held_out)) else HeldOut(calibration, [], False)


def _can_judge(recording: Recording) -> bool:
    """A decoder that knows none of a person's gestures still knows rest, and rejects free movement."""
    return recording.label != REJECTED and usual_name(recording.label or "") != "rest"


def _blocks(recording: Recording) -> list[Recording]:
    count = 1 if recording.label is not None else min(_MOST_SEGMENTS, int(duration_s([recording]) / _BLOCK_S))
    return (
        [segment_of(recording, each / count, (each + 1) / count) for each in range(count)] if count > 1 else [recording]
    )


def _spread_segments(recording: Recording, fraction: float) -> list[Recording]:
    count = max(1, min(_MOST_SEGMENTS, int(fraction * duration_s([recording]) / _SHORTEST_SEGMENT_S)))
    margin = (1 - fraction) / 2
    return [segment_of(recording, (index + margin) / count, (index + 1 - margin) / count) for index in range(count)]
