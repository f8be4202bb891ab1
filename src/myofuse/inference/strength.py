"""How hard a gesture is made, from 0 to 1: the speed of a prosthesis or a cursor under proportional control."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import torch

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording
from myofuse.features.compiled import window_powers
from myofuse.inference.framing import Frames, Windows, frames_of
from myofuse.inference.pipeline import Pipeline
from myofuse.models.gesture_names import usual_name

_LEVELS = "strength_levels"  # in the sEMG baseline, (gestures, 2): the median amplitude, and that of full strength
_FULL_QUANTILE = 0.95
_MOST_RECORDINGS = 8  # of each gesture
# Without levels from training: how long a peak and the level of rest are remembered, and the least full strength.
_PEAK_S, _REST_S, _TIMES_REST = 60.0, 2.0, 3.0


def remember_strengths(decoder: Pipeline, recordings: Sequence[Recording]) -> None:
    """Keep each gesture's amplitudes in the training data, if that is of one person: others differ too much."""
    if not decoder.task_type.has_classes or "emg" not in decoder.frontends or not decoder.causal:
        return
    frontend, levels = decoder.frontends["emg"], np.zeros((len(decoder.outputs), 2), np.float32)
    for index, gesture in enumerate(decoder.outputs if len({each.subject for each in recordings}) == 1 else ()):
        own, amplitudes = [each for each in recordings if each.label == gesture], []
        for recording in own[:: max(1, math.ceil(len(own) / _MOST_RECORDINGS))]:
            emg = frontend.conform(recording.streams["emg"], recording.name)
            for frames in frames_of({"emg": frontend}, max(decoder.step_s, 0.1), {"emg": emg}):
                windows = frames.windows["emg"]
                amplitudes += np.sqrt(_powers(windows).mean(1))[
                    windows.sound & ~recording.reacting(frames.times)
                ].tolist()
        if amplitudes:
            levels[index] = np.quantile(amplitudes, [0.5, _FULL_QUANTILE])
    frontend.baseline.keep(frontend.baseline.tensors | {_LEVELS: torch.from_numpy(levels)})


def forget_strengths(decoder: Pipeline) -> None:
    for frontend in decoder.frontends.values():
        frontend.baseline.keep({name: each for name, each in frontend.baseline.tensors.items() if name != _LEVELS})


def rest_gestures(decoder: Pipeline) -> np.ndarray:
    """Which outputs stand for rest: by name, or, as gestures are often numbered, one that is far quieter than most."""
    named, (usual, _) = np.array([usual_name(name) == "rest" for name in decoder.outputs]), _levels(decoder)
    return named if named.any() else (usual > 0) & (usual == usual.min()) & (usual < np.median(usual) / 2)


def _levels(decoder: Pipeline) -> tuple[np.ndarray, np.ndarray]:
    """Zero where they are not known."""
    stored = decoder.frontends["emg"].baseline.tensors.get(_LEVELS) if "emg" in decoder.frontends else None
    levels = np.zeros((len(decoder.outputs), 2)) if stored is None else stored.numpy().astype(np.float64)
    return levels[:, 0], levels[:, 1]


class StrengthMeter:
    """Frames go through `watch`; `strengths` then takes the gestures that were chosen for them, in order.

    `bad_channels` names the electrodes to leave out at the moment, since one that saturates would read as full effort.
    """

    def __init__(self, decoder: Pipeline, bad_channels: Callable[[], Iterable[str]] = tuple) -> None:
        if not decoder.task_type.has_classes:
            raise MyofuseError("strength is for gestures. A regression decoder's outputs are proportional already.")
        self._emg, self._bad_channels = decoder.frontends.get("emg"), bad_channels
        usual, self._full = _levels(decoder)
        self._fitted, self._resting = self._full > 0, rest_gestures(decoder)
        self._floor = float(usual[self._resting].max(initial=0))
        self._peak_kept, self._rest_kept = (math.exp(-decoder.step_s / each) for each in (_PEAK_S, _REST_S))
        self._waiting: deque[np.ndarray] = deque()

    def watch(self, frames: Iterable[Frames]) -> Iterator[Frames]:
        for batch in frames:
            if "emg" in batch.windows:
                self._waiting.extend(_powers(batch.windows["emg"]))
            yield batch

    def strengths(self, choices: np.ndarray) -> np.ndarray:
        """`choices` index the gestures; one past them is a rejection, and -1 a row without an answer."""
        bad = set(self._bad_channels())
        good = [name not in bad for name in self._emg.spec["channels"]] if self._emg and bad else []
        strengths = np.empty(len(choices))
        for row, choice in enumerate(choices.tolist()):
            powers = self._waiting.popleft() if self._waiting else np.array([np.nan])
            amplitude = math.sqrt((powers[good] if any(good) else powers).mean())
            strengths[row] = np.nan if choice < 0 else 0.0 if choice == len(self._full) else self._of(choice, amplitude)
        return strengths

    def _of(self, gesture: int, amplitude: float) -> float:
        if math.isnan(amplitude):  # ultrasound alone tells what the hand does, but not how hard
            return float(not self._resting[gesture])
        if self._resting[gesture]:
            if not self._fitted[gesture]:
                self._floor = amplitude + self._rest_kept * (self._floor - amplitude) if self._floor else amplitude
            return 0.0
        if not self._fitted[gesture]:
            self._full[gesture] = max(amplitude, self._peak_kept * self._full[gesture], _TIMES_REST * self._floor)
        floor = min(self._floor, self._full[gesture] / 2)  # a faint gesture keeps some range
        return min(1.0, max(0.0, (amplitude - floor) / (self._full[gesture] - floor))) if amplitude else 0.0


def _powers(windows: Windows) -> np.ndarray:
    """(ticks, channels), NaN where unsound."""
    spec, length = windows.frontend.spec, windows.frontend.length
    is_level = spec["is_envelope"] or any(stage["name"] == "envelope" for stage in spec["stages"])
    samples = np.require(windows.samples.reshape(len(windows.samples), -1), np.float32, ["C", "W"])
    return window_powers(samples, windows.ends, windows.sound, length, not is_level)
