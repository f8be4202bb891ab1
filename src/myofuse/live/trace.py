"""The trace that a person's joints are asked to follow."""

import math
from collections.abc import Sequence

import numpy as np

TOGETHER = "together"
_CYCLE_S = 3.0


def movements(joints: Sequence[str], pairs: bool) -> dict[str, list[str]]:
    """Those of one round, each by its label, with the joints that move in it."""
    return {each: [each] for each in joints} | ({TOGETHER: list(joints)} if len(joints) > 1 else {})


def bends(
    joints: Sequence[str], pairs: bool, label: str, repetition: int, duration_s: float, times_s: np.ndarray
) -> np.ndarray:
    """(time, joints) from 0 to 1. They are 0 at the start and the end, and outside."""
    cycles = max(1, round(duration_s / _CYCLE_S))
    phase = 2 * math.pi * cycles * (times_s / duration_s).clip(0, 1)
    return np.outer((1 - np.cos(phase)) / 2, [each in movements(joints, pairs)[label] for each in joints])
