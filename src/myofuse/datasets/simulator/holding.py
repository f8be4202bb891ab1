"""Muscle activation while a gesture is held."""

from collections.abc import Mapping

import numpy as np

from myofuse.datasets.simulator.anatomy import FOREARM
from myofuse.datasets.simulator.people import wander

RESTING_TONE = 0.015
CO_CONTRACTION = 0.2  # of the prime mover's activation, in the muscles that steady the wrist and the other fingers


def personal_pattern(activations: Mapping[str, float], person: np.random.Generator) -> np.ndarray:
    """One person's way to make a gesture: their own balance of its muscles, and some co-contraction of the others."""
    pattern = FOREARM.pattern(activations)
    co_contraction = CO_CONTRACTION * pattern.max() * person.lognormal(0, 0.25, len(pattern))
    return pattern * person.lognormal(0, 0.2, len(pattern)) + co_contraction


def hold(pattern: np.ndarray, times: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One repetition, (time, muscles): effort and balance differ from the last one's, and waver while it lasts."""
    effort = random.normal(0, 0.2) + 0.12 * wander(random, times, 0.5, 1)
    balance = random.normal(0, 0.15, len(pattern)) + 0.12 * wander(random, times, 0.3, len(pattern))
    return np.minimum((pattern + RESTING_TONE) * np.exp(effort + balance), 1)
