"""Choosing the share of a new person's training data that a transfer may use."""

from collections.abc import Sequence

from myofuse.data.splits import group_by, span_of, stretch_of
from myofuse.recording import Recording

_MOST_STRETCHES = 8
_SHORTEST_STRETCH_S = 2.0


def duration_s(recordings: Sequence[Recording]) -> float:
    return sum(end_s - start_s for start_s, end_s in map(span_of, recordings))


def calibration_share(recordings: Sequence[Recording], fraction: float) -> list[Recording]:
    """At most `fraction` of the time, covering every movement, as a short calibration session would.

    Whole repetitions are taken in turn from each movement, earliest first. Where even one of each is too much, each
    is cut to its beginning. Recordings without a label may hold any movement anywhere, so each gives evenly spread
    stretches.
    """
    if fraction >= 1:
        return list(recordings)
    chosen = [part for each in recordings if each.label is None for part in _spread_stretches(each, fraction)]
    labelled = [each for each in recordings if each.label is not None]
    movements = list(group_by(labelled, lambda each: (each.subject, each.label)).values())
    firsts = [own[0] for own in movements]
    spare_s = fraction * duration_s(labelled) - duration_s(firsts)
    # Repetitions differ a little in length; a quarter of four should still mean one whole repetition.
    if spare_s < -0.02 * duration_s(firsts):
        return chosen + [stretch_of(each, 0, 1 + spare_s / duration_s(firsts)) for each in firsts]
    chosen += firsts
    for turn in range(1, max(map(len, movements), default=0)):
        for recording in (own[turn] for own in movements if turn < len(own)):
            spare_s -= duration_s([recording])
            if spare_s < -1e-6:
                return chosen
            chosen.append(recording)
    return chosen


def _spread_stretches(recording: Recording, fraction: float) -> list[Recording]:
    count = max(1, min(_MOST_STRETCHES, int(fraction * duration_s([recording]) / _SHORTEST_STRETCH_S)))
    margin = (1 - fraction) / 2
    return [stretch_of(recording, (index + margin) / count, (index + 1 - margin) / count) for index in range(count)]
