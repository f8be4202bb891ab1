"""A-mode radio-frequency echoes from layers of muscle that thicken and thin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from myofuse.core.recording import Stream

SOUND_SPEED_MM_S = 1.54e6
ATTENUATION_DB_PER_MM_MHZ = 0.05  # one way
MUSCLE_LAYERS = 5
SCATTERERS = 500
BEAM_WIDTH_MM = 2.5
PULSE_CYCLES = 0.9  # the standard deviation of the pulse's envelope
RING_DOWN_MM = 0.5
NOISE = 0.002
_FRAMES_AT_ONCE = 128


@dataclass(frozen=True)
class Scanner:
    centre_hz: float
    depth_rate_hz: float
    samples: int


class Beam:
    """The tissue under one transducer: fat, muscle layers with bright boundaries and speckle between, then bone."""

    def __init__(self, scanner: Scanner, bone_mm: float, strains: np.ndarray, person: np.random.Generator) -> None:
        """`strains` (states, MUSCLE_LAYERS) is the log of the factor by which each state thickens each layer."""
        self._scanner, self._strains = scanner, strains
        self._fat_mm = person.uniform(4, 7)
        self._layers_mm = person.dirichlet(np.full(MUSCLE_LAYERS, 12)) * (bone_mm - self._fat_mm)
        boundaries = MUSCLE_LAYERS + 1
        self._slopes = person.normal(0, 0.25, boundaries)  # a boundary is tilted, so slip changes its depth
        # A reflector keeps its place within its layer: 0 is the skin, 1 the fat's underside, and so on to the bone.
        levels = np.concatenate([person.uniform(0, boundaries, SCATTERERS), np.arange(1, boundaries + 1)])
        self._weights = np.maximum(1 - np.abs(levels - np.arange(1, boundaries + 1)[:, None]), 0)
        fascia = person.uniform(0.3, 0.6, MUSCLE_LAYERS) * person.choice([-1, 1], MUSCLE_LAYERS)
        self._strengths = np.concatenate([person.normal(0, 0.05, SCATTERERS), fascia, [2.5]])
        self._across_mm = np.concatenate([person.uniform(-2, 2, SCATTERERS) * BEAM_WIDTH_MM, np.zeros(boundaries)])

    def echoes(self, state: np.ndarray, slip_mm: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(frames, samples) for `state` (frames, states), with the transducer `slip_mm` (frames,) along the skin."""
        layers_mm = self._layers_mm * np.exp(state @ self._strains)
        boundaries_mm = self._fat_mm + np.pad(layers_mm.cumsum(axis=1), ((0, 0), (1, 0)))
        depths_mm = ((boundaries_mm + np.outer(slip_mm, self._slopes)) @ self._weights).astype(np.float32)
        off_axis = (self._across_mm - slip_mm[:, None]) / BEAM_WIDTH_MM
        off_axis[:, SCATTERERS:] = 0  # boundaries are wider than the beam
        loss_db = 2 * ATTENUATION_DB_PER_MM_MHZ * self._scanner.centre_hz / 1e6 * depths_mm
        amplitudes = self._strengths * np.exp(-(off_axis**2) / 2 - loss_db * np.log(10) / 20)
        echoes = NOISE * random.standard_normal((len(state), self._scanner.samples), dtype=np.float32)
        for first in range(0, len(state), _FRAMES_AT_ONCE):
            frames = slice(first, first + _FRAMES_AT_ONCE)
            echoes[frames] += pulse_echo(self._scanner, depths_mm[frames], amplitudes[frames])
        return echoes


def pulse_echo(scanner: Scanner, depths_mm: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """(frames, reflectors) -> (frames, samples): a Gaussian pulse from each reflector, and the transmit ring-down."""
    from scipy import fft

    cycles_per_sample = scanner.centre_hz / scanner.depth_rate_hz
    samples_per_mm = 2 * scanner.depth_rate_hz / SOUND_SPEED_MM_S
    width = PULSE_CYCLES / cycles_per_sample
    length = fft.next_fast_len(scanner.samples + round(12 * width))
    delays = depths_mm * samples_per_mm
    # Reflectors beyond the last sample are gathered where their pulse reaches neither end of the echo.
    bins = np.clip(np.round(delays), 0, scanner.samples + round(6 * width)).astype(int)
    # The envelope goes to the nearest sample and the carrier's phase keeps the rest of the delay.
    phasors = (amplitudes * np.exp(2j * np.pi * cycles_per_sample * (bins - delays))).astype(np.complex64)
    reflectors = np.zeros(len(delays) * length, dtype=np.complex64)
    np.add.at(reflectors, (bins + length * np.arange(len(delays))[:, None]).ravel(), phasors.ravel())
    lags = fft.fftfreq(length, 1 / length)
    pulse = np.exp(-((lags / width) ** 2) / 2 + 2j * np.pi * cycles_per_sample * lags).astype(np.complex64)
    echoes = fft.ifft(fft.fft(reflectors.reshape(-1, length)) * fft.fft(pulse)).real[:, : scanner.samples]
    sample = np.arange(scanner.samples)
    ring_down = 2 * np.exp(-sample / (RING_DOWN_MM * samples_per_mm)) * np.sin(2 * np.pi * cycles_per_sample * sample)
    return echoes + ring_down.astype(np.float32)


def scan(
    scanner: Scanner,
    beams: Sequence[Beam],
    state: np.ndarray,
    slip_mm: np.ndarray,
    frame_rate_hz: float,
    times: np.ndarray,
    random: np.random.Generator,
) -> Stream:
    """An `amode` stream, (frames, transducers, samples), from transducers that slip together."""
    echoes = np.stack([beam.echoes(state, slip_mm, random) for beam in beams], axis=1)
    names = [f"transducer{number}" for number in range(1, len(beams) + 1)]
    return Stream(echoes, frame_rate_hz, names, timestamps=times, depth_rate_hz=scanner.depth_rate_hz)
