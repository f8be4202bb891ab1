"""Surface EMG as the sum of motor units' action potentials, seen through tissue and an amplifier."""

from collections.abc import Sequence

import numpy as np

from myofuse.core.recording import Stream
from myofuse.datasets.simulator.anatomy import Limb

UNITS_PER_MUSCLE = 20
FIRST_THRESHOLD, LAST_THRESHOLD = 0.02, 0.8  # activations at which a muscle's smallest and largest unit start
ONSET_RATE_HZ, PEAK_RATE_HZ = 8.0, 32.0
INTERVAL_VARIATION = 0.2
POTENTIAL_S = 0.024
HALF_AMPLITUDE_MM = 9.0  # the distance at which an electrode sees half of a unit's potential

SKIN_NOISE_MV = 0.004
MAINS_HZ = 50.0
AMPLIFIER_NOISE_MV = 0.0015
AMPLIFIER_HIGHPASS_HZ = 5.0
AMPLIFIER_GAIN = 1000
CONVERTER_BITS = 16
CONVERTER_SPAN_MV = 5000.0


class MotorUnits:
    """One person's motor units: where each lies, when it is recruited and what its potential looks like."""

    def __init__(self, limb: Limb, person: np.random.Generator) -> None:
        count = len(limb.muscles)
        bearings_deg, depths_mm = np.array(list(limb.muscles.values()), dtype=float).T
        bearings_deg += person.normal(0, 8) + person.normal(0, 4, count)
        depths_mm = depths_mm * person.lognormal(0, 0.1, count) + person.uniform(0, 4)  # under more or less fat
        self._radius_mm = limb.radius_mm * person.uniform(0.9, 1.1)
        self._muscle = np.repeat(np.arange(count), UNITS_PER_MUSCLE)
        units = len(self._muscle)
        # Places in the cross-section are complex numbers.
        centres_mm = (self._radius_mm - depths_mm) * np.exp(1j * np.radians(bearings_deg))
        scatter_mm = 5 * np.sqrt(person.random(units)) * np.exp(2j * np.pi * person.random(units))
        self._places_mm = centres_mm[self._muscle] + scatter_mm
        self._thresholds = np.tile(np.geomspace(FIRST_THRESHOLD, LAST_THRESHOLD, UNITS_PER_MUSCLE), count)
        # The size principle: units that are recruited later are larger.
        self._sizes_mv = 0.9 * self._thresholds**0.6 * person.lognormal(0, 0.25, units)
        self._widths_s = 0.001 * person.lognormal(0, 0.15, count)[self._muscle] * person.lognormal(0, 0.1, units)
        self._triphasic_share = person.uniform(-0.8, 0.8, units)

    def record(
        self,
        activation: np.ndarray,
        times: np.ndarray,
        electrodes_deg: Sequence[float] | np.ndarray,
        rate_hz: float,
        random: np.random.Generator,
        *,
        shift_mm: float = 0.0,
        monopolar: bool = False,
        layout: str | None = None,
    ) -> Stream:
        """The sEMG, in mV at the skin, of `activation` (time, muscles), which is 0-1 at evenly spaced `times` from 0.

        `shift_mm` moves the electrodes around the limb. Monopolar ones see further and keep more mains hum.
        """
        from scipy.sparse import csc_array

        length = round((2 * times[-1] - times[-2]) * rate_hz)
        potentials = self.potentials(electrodes_deg, rate_hz, shift_mm, monopolar)
        firing_times, units = self._firings(activation, times, random)
        rows = np.minimum(firing_times * rate_hz, length - 1).astype(int)
        trains = csc_array((np.ones(len(rows)), (rows, units)), shape=(length, len(self._muscle)))
        skin_mv = random.normal(0, SKIN_NOISE_MV, (length + len(potentials), len(electrodes_deg)))
        for lag, potential in enumerate(potentials):
            skin_mv[lag : lag + length] += trains @ potential
        hum = np.sin(2 * np.pi * (MAINS_HZ * np.arange(length) / rate_hz + random.random()))
        skin_mv = skin_mv[:length] + (0.01 if monopolar else 0.002) * hum[:, None]
        return Stream(digitise(skin_mv, rate_hz, random), rate_hz, unit="mV", layout=layout)

    def potentials(
        self,
        electrodes_deg: Sequence[float] | np.ndarray,
        rate_hz: float,
        shift_mm: float = 0.0,
        monopolar: bool = False,
    ) -> np.ndarray:
        """(lags, units, electrodes). Every electrode sees every unit, the far ones weaker and slower: crosstalk."""
        bearings, falloff = np.radians(electrodes_deg) + shift_mm / self._radius_mm, 1.3 if monopolar else 2.0
        reach = np.abs(self._places_mm[:, None] - self._radius_mm * np.exp(1j * bearings)) / HALF_AMPLITUDE_MM
        lags_s = np.arange(round(POTENTIAL_S * rate_hz)) / rate_hz - POTENTIAL_S / 2
        phase = lags_s[:, None, None] / (self._widths_s[:, None] * np.sqrt(1 + 0.6 * reach))
        shape = (phase + self._triphasic_share[:, None] * (1 - phase**2)) * np.exp(-(phase**2) / 2)
        return shape * self._sizes_mv[:, None] / (1 + reach**falloff)

    def rates_hz(self, activation: np.ndarray) -> np.ndarray:
        """(..., muscles) -> (..., units). Past its threshold, a unit fires faster as activation grows."""
        excess = activation[..., self._muscle] - self._thresholds
        return np.where(excess > 0, np.minimum(ONSET_RATE_HZ + 40 * excess, PEAK_RATE_HZ), 0)

    def _firings(
        self, activation: np.ndarray, times: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time and the unit of every discharge."""
        expected = np.cumsum(self.rates_hz(activation), axis=0) * (times[1] - times[0])
        trains = []
        for unit in expected.T:
            intervals = random.gamma(INTERVAL_VARIATION**-2, INTERVAL_VARIATION**2, int(1.5 * unit[-1]) + 3)
            counts = np.cumsum(intervals) - intervals[0] * random.random()
            trains.append(np.interp(counts[(counts > unit[0]) & (counts < unit[-1])], unit, times))
        return np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(train) for train in trains])


def digitise(skin_mv: np.ndarray, rate_hz: float, random: np.random.Generator) -> np.ndarray:
    """CNN-FGR's front end: input noise, high-pass, gain, clipping and 16 bits. The result is in mV at the skin."""
    from scipy.signal import butter, sosfilt

    highpass = butter(1, AMPLIFIER_HIGHPASS_HZ, "highpass", fs=rate_hz, output="sos")
    noisy_mv = skin_mv + random.normal(0, AMPLIFIER_NOISE_MV, skin_mv.shape)
    step_mv = CONVERTER_SPAN_MV / 2**CONVERTER_BITS / AMPLIFIER_GAIN
    limit = 2 ** (CONVERTER_BITS - 1)
    codes = np.clip(np.round(sosfilt(highpass, noisy_mv, axis=0) / step_mv), -limit, limit - 1)
    return (codes * step_mv).astype(np.float32)
