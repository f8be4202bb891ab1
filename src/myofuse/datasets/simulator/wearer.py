"""A simulated person who moves as they are told, moment by moment."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from myofuse.core.recording import REJECTED, Stream
from myofuse.datasets.simulator.amode import SCANNER
from myofuse.datasets.simulator.anatomy import FOREARM
from myofuse.datasets.simulator.bmode import View
from myofuse.datasets.simulator.body import Body
from myofuse.datasets.simulator.echoes import scan
from myofuse.datasets.simulator.emg import AMPLIFIER_NOISE_MV, INTERVAL_VARIATION, MAINS_HZ, SKIN_NOISE_MV
from myofuse.datasets.simulator.hand import FINGERS, MUSCLE_LAG_S, finger_activation
from myofuse.datasets.simulator.holding import RESTING_TONE, personal_pattern
from myofuse.datasets.simulator.people import generator

STEP_S = 0.01
REACTION_S = 0.25
_ACTIVATION_LAG_S = 0.05
_WAVER_S, _EFFORT_WAVER, _BALANCE_WAVER = 1.0, 0.12, 0.15  # how long a waver lasts, and its log spreads
_HUM_MV = 0.002
_OPENING_S = 0.5  # a finger that straightens wholly in this time takes full drive of its extensor
_FREE_MIX_S, _FREE_GLIDE_S = (0.3, 0.8), 0.15  # how long free movement heads for one mix of muscles, and its lag
_FREE_MUSCLES, _FREE_DRIVE, _FREE_DRAWS = 3, (0.15, 0.45), 4
_FLEXORS = np.array([FOREARM.pattern({f"{finger}_flexor": 1 / 0.4}) for finger in FINGERS])
_RESTING_SHORTENING = RESTING_TONE * _FLEXORS.sum(1)
_MUSCLES_BY_NAME = {
    "pronation": {"pronator": 0.45},
    "supination": {"supinator": 0.5},
    "radial_deviation": {"thumb_abductor": 0.35, "thumb_flexor": 0.25},
    "ulnar_deviation": {"little_extensor": 0.35, "little_flexor": 0.35},
}


@dataclass(frozen=True)
class Intent:
    """A gesture at a share of its usual effort, or how far each finger is bent, from 0 to 1. Neither is rest.

    The gesture `rejected` is free movement, which nobody taught.
    """

    gesture: str | None = None
    effort: float = 1.0
    bends: Mapping[str, float] = field(default_factory=dict)


class Wearer:
    """Each `step` gives the next 10 ms of every sensor, on a clock that starts at 0. Other threads may direct it."""

    def __init__(self, body: Body, seed: int | None = None) -> None:
        self.body, self._random, self._steps = body, np.random.default_rng(seed), 0
        self._intent, self._due = Intent(), deque[tuple[float, Intent]]()
        self._activation, self._waver = np.zeros(len(FOREARM.muscles)), np.zeros(len(FOREARM.muscles) + 1)
        self._shortening = np.zeros(len(FINGERS))
        self._patterns = dict(body.patterns)
        self._free_mix = self._free_aim = FOREARM.pattern({})
        self._free_until_s = 0.0
        self.turn(0.0)
        lags, units, channels = self._potentials.shape
        self._until_firing = self._random.uniform(size=(units,))  # in each unit's own mean intervals
        self._tails_mv = np.zeros((lags, channels))
        self._view = View(body.tissue) if body.tissue else None

    @property
    def time_s(self) -> float:
        return self._steps * STEP_S

    def intend(self, intent: Intent, after_s: float = REACTION_S) -> None:
        self._due.append((self.time_s + after_s, intent))

    def turn(self, degrees: float) -> None:
        """Put the band at this turn from where it began; the pattern moves to higher channels."""
        electrodes_deg = np.array(self.body.electrodes_deg) - degrees
        self._potentials = self.body.units.potentials(electrodes_deg, self.body.emg_rate_hz, 0, self.body.monopolar)

    def step(self) -> dict[str, Stream]:
        body, random = self.body, self._random
        activation, streams = self._move(), {}
        if samples := self._numbers(body.emg_rate_hz):
            start_s, emg = samples.start / body.emg_rate_hz, self._emg(activation, samples)
            streams["emg"] = Stream(emg, body.emg_rate_hz, (), "mV", start_s, layout=body.layout)
        if frames := self._numbers(body.frame_rate_hz):
            start_s = frames.start / body.frame_rate_hz
            if self._view:
                images = np.array([self._view.frame(self._shortening.astype("f4"), 0j, random) for _ in frames])
                streams["bmode"] = Stream(images, body.frame_rate_hz, start_s=start_s)
            if body.beams:
                shape, slip_mm = np.tanh(2 * np.tile(activation, (len(frames), 1))), np.zeros(len(frames))
                times = np.array(frames) / body.frame_rate_hz
                streams["amode"] = scan(SCANNER, body.beams, shape, slip_mm, body.frame_rate_hz, times, random)
        self._steps += 1
        return streams

    def _numbers(self, rate_hz: float) -> range:
        """Of the samples that fall within this step."""
        return range(*(math.ceil((self._steps + each) * STEP_S * rate_hz - 1e-6) for each in (0, 1)))

    def _move(self) -> np.ndarray:
        while self._due and self._due[0][0] <= self.time_s:
            self._intent = self._due.popleft()[1]
        intent, bends = self._intent, np.zeros(len(FINGERS))
        for place, (name, bend) in enumerate(intent.bends.items()):
            bends[FINGERS.index(name) if name in FINGERS else place % len(FINGERS)] = bend
        too_bent = self._shortening - _RESTING_SHORTENING - bends  # no extensor works against mere tone
        opening = (too_bent * _OPENING_S / MUSCLE_LAG_S).clip(0, 1) * bool(intent.bends)
        wanted = finger_activation(bends[None], opening[None])[0] + intent.effort * self._pattern(intent.gesture)
        self._activation += (wanted - self._activation) * STEP_S / _ACTIVATION_LAG_S
        self._shortening += ((_FLEXORS @ wanted).clip(0, 1) - self._shortening) * STEP_S / MUSCLE_LAG_S
        share = STEP_S / _WAVER_S
        self._waver += math.sqrt(2 * share) * self._random.standard_normal(len(self._waver)) - share * self._waver
        return np.minimum(
            self._activation * np.exp(_EFFORT_WAVER * self._waver[0] + _BALANCE_WAVER * self._waver[1:]), 1
        )

    def _pattern(self, gesture: str | None) -> np.ndarray:
        """A gesture that this person was never given gets muscles of its own, by its name."""
        if gesture is None:
            return FOREARM.pattern({})
        if gesture == REJECTED:
            return self._move_freely()
        if gesture not in self._patterns:
            random = generator("wearer", gesture)
            muscles = dict.fromkeys(random.choice(list(FOREARM.muscles), 2, replace=False), 0.4)
            self._patterns[gesture] = personal_pattern(_MUSCLES_BY_NAME.get(gesture, muscles), random)
        return self._patterns[gesture]

    def _move_freely(self) -> np.ndarray:
        """Glides from one chance mix of muscles to the next: of a few, the one that is least like any gesture."""
        random = self._random
        if self.time_s >= self._free_until_s:
            names = (random.choice(list(FOREARM.muscles), _FREE_MUSCLES, replace=False) for _ in range(_FREE_DRAWS))
            mixes = [personal_pattern({name: random.uniform(*_FREE_DRIVE) for name in each}, random) for each in names]
            self._free_aim = min(mixes, key=self._likeness)
            self._free_until_s = self.time_s + random.uniform(*_FREE_MIX_S)
        self._free_mix = self._free_mix + (self._free_aim - self._free_mix) * STEP_S / _FREE_GLIDE_S
        return self._free_mix

    def _likeness(self, mix: np.ndarray) -> float:
        """The cosine to the nearest of this person's gestures."""
        gestures = (each / np.linalg.norm(each) for each in self._patterns.values() if each.any())
        return max((float(each @ mix / np.linalg.norm(mix)) for each in gestures), default=0.0)

    def _emg(self, activation: np.ndarray, numbers: range) -> np.ndarray:
        count, rate_hz, potentials, random = len(numbers), self.body.emg_rate_hz, self._potentials, self._random
        intervals = self.body.units.rates_hz(activation) * (count / rate_hz)
        skin_mv = np.concatenate([self._tails_mv, np.zeros((count, potentials.shape[2]))])
        firing = np.flatnonzero(self._until_firing < intervals)
        rows = (self._until_firing[firing] / intervals[firing] * count).astype(int).clip(0, count - 1)
        for unit, row in zip(firing, rows, strict=True):
            skin_mv[row : row + len(potentials)] += potentials[:, unit]
        self._until_firing -= intervals
        self._until_firing[firing] += random.gamma(INTERVAL_VARIATION**-2, INTERVAL_VARIATION**2, len(firing))
        self._tails_mv = skin_mv[count:]
        hum_mv = _HUM_MV * np.sin(np.array(numbers)[:, None] * (2 * np.pi * MAINS_HZ / rate_hz))
        noise_mv = random.normal(0, math.hypot(SKIN_NOISE_MV, AMPLIFIER_NOISE_MV), (count, skin_mv.shape[1]))
        return (skin_mv[:count] + hum_mv + noise_mv).astype(np.float32)
