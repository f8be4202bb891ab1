"""Who is simulated, and their reproducible randomness."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from myofuse.core.recording import Recording, Split, Stream
from myofuse.datasets.base import named_subjects

Repetitions = Annotated[int, Field(ge=2), "a whole number from 2 up"]
Duration = Annotated[float, Field(ge=0.05, le=86_400), "seconds, from 0.05 up to a day"]
Slip = Annotated[float, Field(ge=0, le=100), "millimetres, from 0 to 100"]


def people(subjects: Sequence[str] | None) -> list[str]:
    """Every name is another person."""
    return ["1"] if (names := named_subjects(subjects)) is None else names


def generator(*keys: object) -> np.random.Generator:
    """Seeded by the keys alone, so a recording is the same whatever else is simulated beside it."""
    return np.random.default_rng(int(hashlib.sha256(repr(keys).encode()).hexdigest(), 16))


def wander(random: np.random.Generator, times: np.ndarray, scale_s: float, count: int) -> np.ndarray:
    """Smooth noise of unit variance that changes over about `scale_s`: (time, count)."""
    waves = 8
    rates_hz = random.uniform(0.05, 0.5, (count, waves)) / scale_s
    phases = random.uniform(0, 2 * np.pi, (count, waves))
    return np.sqrt(2 / waves) * np.sin(2 * np.pi * rates_hz * times[:, None, None] + phases).sum(axis=-1)


def simulated(
    streams: Mapping[str, Stream],
    subject: str,
    name: str,
    repetition: int,
    label: str | None,
    split: Split,
    session: str = "1",
) -> Recording:
    """Marked, so that no figure from it passes for a real one."""
    return Recording(streams, f"{subject}/{name}", subject, session, repetition, label, split, simulated=True)


def last_third_is_test(repetition: int, repetitions: int) -> Split:
    return "test" if repetition > repetitions - max(1, repetitions // 3) else "train"
