"""The trace that a person's joints are asked to follow: from pose to pose, with a hold at each.

Its levels, speeds and holds vary, since a decoder that is fitted on one rhythm learns when a joint comes back, and no
two repetitions are alike, so that the one that is held out shows whether it has.
"""

import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from myofuse.datasets.manifest.vocabulary import identity

TOGETHER = "together"
_POSE_S = 2.0  # on average, to reach a pose and hold it
_QUICKEST_S, _BRIEFEST_HOLD_S = 0.6, 0.3  # to cross the whole range, and to stay; what a person can still follow
_LEAST_SPARE = 0.3  # of the time, so that even traces which must hurry differ
_LEAST_SHARE = 0.1  # of the spare time that a move or a hold gets, beside the most


def movements(joints: Sequence[str], pairs: bool) -> dict[str, list[str]]:
    """Those of one round, each by its label, with the joints that move in it.

    The pairs are neighbours, which are the hardest to tell apart, and whose number grows only as that of the joints.
    """
    found = {each: [each] for each in joints}
    taken = set(map(identity, joints))
    for pair in pairwise(joints if pairs else ()):
        label = " + ".join(pair)
        while identity(label) in taken:  # a joint may have any name, and a manifest must tell the labels apart
            label += " pair"
        taken.add(identity(label))
        found[label] = list(pair)
    return found | ({TOGETHER: list(joints)} if len(joints) > 1 else {})


def bends(
    joints: Sequence[str], pairs: bool, label: str, repetition: int, duration_s: float, times_s: np.ndarray
) -> np.ndarray:
    """(time, joints) from 0 to 1. They are 0 at the start and the end, and outside."""
    corners_s, poses = _course(tuple(joints), pairs, label, repetition, duration_s)
    place = np.interp(times_s, corners_s, np.arange(len(poses)))
    before = np.minimum(place.astype(int), len(poses) - 2)
    eased = (1 - np.cos(np.pi * (place - before)))[:, None] / 2
    return poses[before] + eased * (poses[before + 1] - poses[before])


@lru_cache(maxsize=16)
def _course(
    joints: tuple[str, ...], pairs: bool, label: str, repetition: int, duration_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """When each move and each hold begins or ends, and the pose at that time, (corners, joints)."""
    random = np.random.default_rng([zlib.crc32(label.encode()), repetition])
    moving, count = movements(joints, pairs)[label], max(1, round(duration_s / _POSE_S))
    levels = np.zeros((count, len(joints)))
    for curve in [moving] if label == TOGETHER else [[each] for each in moving]:
        levels[:, np.isin(joints, curve)] = _levels(count, random)[:, None]
    poses = np.pad(levels.repeat(2, axis=0), ((1, 1), (0, 0)))
    least_s = _QUICKEST_S * np.abs(np.diff(poses, axis=0)).max(1)
    least_s[1::2] = _BRIEFEST_HOLD_S
    least_s *= min(1, (1 - _LEAST_SPARE) * duration_s / least_s.sum())
    shares = np.exp(random.uniform(np.log(_LEAST_SHARE), 0, len(least_s)))
    spans_s = least_s + (duration_s - least_s.sum()) * shares / shares.sum()
    ends_s = np.cumsum([0, *spans_s])
    return ends_s / ends_s[-1] * duration_s, poses


def _levels(count: int, random: np.random.Generator) -> np.ndarray:
    """The top of the range, and one from each equal part of it, in any order."""
    return random.permutation([1.0, *(np.arange(count - 1) + random.random(count - 1)) / max(1, count - 1)])
