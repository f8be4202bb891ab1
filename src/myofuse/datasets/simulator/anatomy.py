"""Schematic cross-sections of the limbs: plausible, not measured."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Limb:
    radius_mm: float
    muscles: Mapping[str, tuple[float, float]]  # bearing around the limb in degrees, depth under the skin in mm

    def pattern(self, activations: Mapping[str, float]) -> np.ndarray:
        """One activation a muscle, in the limb's order; those not named are 0."""
        pattern = np.zeros(len(self.muscles))
        pattern[[list(self.muscles).index(name) for name in activations]] = list(activations.values())
        return pattern


FOREARM = Limb(
    radius_mm=38,
    muscles={
        "pronator": (10, 10),
        "thumb_flexor": (30, 17),
        "wrist_flexor": (50, 8),
        "index_flexor": (75, 15),
        "middle_flexor": (95, 10),
        "ring_flexor": (125, 11),
        "little_flexor": (155, 10),
        "little_extensor": (215, 9),
        "ring_extensor": (235, 9),
        "middle_extensor": (255, 9),
        "index_extensor": (265, 15),
        "thumb_extensor": (285, 16),
        "thumb_abductor": (305, 13),
        "wrist_extensor": (320, 8),
        "supinator": (340, 18),
    },
)

UPPER_ARM = Limb(
    radius_mm=48,
    muscles={
        "biceps_short_head": (70, 13),
        "biceps_long_head": (110, 13),
        "brachialis": (150, 22),
        "triceps_lateral_head": (245, 13),
        "triceps_long_head": (295, 14),
    },
)
