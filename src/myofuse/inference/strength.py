"""How hard a gesture is made, from 0 to 1: the speed of a prosthesis or a cursor under proportional control."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import torch

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED, Recording
from myofuse.features.compiled import window_powers
from myofuse.inference.amplitude import remember_amplitudes
from myofuse.inference.framing import Frames, Windows, frames_of
from myofuse.inference.frontend import Frontend
from myofuse.inference.pipeline import Pipeline
from myofuse.models.gesture_names import usual_name

# In the sEMG baseline. The first is (gestures, 2): the median amplitude, and a strong one's excess over rest.
_LEVELS, _REST_POWERS = "strength_levels", "rest_powers"
_LEFT_OUT = "strength_left_out"  # in a snapshot's: the places of the channels that were bad
_STRONG_QUANTILE = 0.95
KNEE = 0.6  # up to this share of a strong contraction, strength is in proportion to it
_MOST_RECORDINGS = 8  # of each gesture
# Without levels from training: how long a peak and the powers of rest are remembered, and the least strong contraction.
_PEAK_S, _REST_S, TIMES_REST = 60.0, 2.0, 3.0


def remember_strengths(decoder: Pipeline, recordings: Sequence[Recording]) -> None:
    """Keep the training data's amplitudes, and each gesture's if they are of one person: others differ too much."""
    remember_amplitudes(decoder, recordings)
    if not decoder.task_type.has_classes or "emg" not in decoder.frontends or not decoder.causal:
        return
    _forget_gestures(decoder)
    baseline, levels = decoder.frontends["emg"].baseline, np.zeros((len(decoder.outputs), 2), np.float32)
    baseline.keep(baseline.tensors | {_LEVELS: torch.from_numpy(levels)})
    shown = {
        index: powers
        for index, gesture in enumerate(decoder.outputs if len({each.subject for each in recordings}) == 1 else ())
        if len(powers := _training_powers(decoder, [each for each in recordings if each.label == gesture]))
    }
    for index, powers in shown.items():
        levels[index, 0] = np.median(np.sqrt(powers.mean(1)))
    rest_powers = np.zeros(1, np.float32)
    if resting := [powers for index, powers in shown.items() if rest_gestures(decoder)[index]]:
        rest_powers = np.median(np.concatenate(resting), axis=0).astype(np.float32)
        baseline.keep(baseline.tensors | {_REST_POWERS: torch.from_numpy(rest_powers)})
    for index, powers in shown.items():
        levels[index, 1] = np.quantile(_excess(powers, rest_powers), _STRONG_QUANTILE)


def _training_powers(decoder: Pipeline, recordings: Sequence[Recording]) -> np.ndarray:
    """(windows, channels)"""
    frontend, powers = decoder.frontends["emg"], []
    for recording in recordings[:: max(1, math.ceil(len(recordings) / _MOST_RECORDINGS))]:
        emg = frontend.conform(recording.streams["emg"], recording.name)
        for frames in frames_of({"emg": frontend}, max(decoder.step_s, 0.1), {"emg": emg}):
            windows = frames.windows["emg"]
            powers.append(_powers(windows)[windows.sound & ~recording.reacting(frames.times)])
    return np.concatenate(powers) if powers else np.zeros((0, 0))


def _excess(powers: np.ndarray, rest_powers: np.ndarray) -> np.ndarray:
    """The RMS of what muscles add to rest. Channels count apart, so one that is noisy at rest cancels no other."""
    return np.sqrt(np.maximum(powers - rest_powers, 0).mean(-1))


def forget_strengths(decoder: Pipeline) -> None:
    decoder.note(emg_amplitudes={})
    _forget_gestures(decoder)


def _forget_gestures(decoder: Pipeline) -> None:
    for baseline in (each.baseline for each in decoder.frontends.values()):
        own = (_LEVELS, _REST_POWERS, _LEFT_OUT)
        baseline.keep({name: each for name, each in baseline.tensors.items() if name not in own})


def remember_bad_channels(snapshot: Pipeline, names: Collection[str]) -> None:
    """So that its strength goes on doing without them, as its network does."""
    if emg := snapshot.frontends.get("emg"):
        places = [place for place, name in enumerate(emg.spec["channels"]) if name in names]
        others = {name: each for name, each in emg.baseline.tensors.items() if name != _LEFT_OUT}
        emg.baseline.keep(others | ({_LEFT_OUT: torch.tensor(places)} if places else {}))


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
    Without it, those are left out that were bad when the decoder became a snapshot.
    """

    def __init__(self, decoder: Pipeline, bad_channels: Callable[[], Iterable[str]] | None = None) -> None:
        if not decoder.task_type.has_classes:
            raise MyofuseError("strength is for gestures. A regression decoder's outputs are proportional already.")
        self._emg = emg = decoder.frontends.get("emg")
        left_out = [emg.spec["channels"][each] for each in emg.baseline.tensors.get(_LEFT_OUT, ())] if emg else []
        self._bad_channels = bad_channels or (lambda: left_out)
        _, self.strong = _levels(decoder)
        self.fitted, self.resting = self.strong > 0, rest_gestures(decoder)
        self._rejections = [index for index, name in enumerate([*decoder.outputs, REJECTED]) if name == REJECTED]
        stored = self._emg.baseline.tensors.get(_REST_POWERS) if self._emg else None
        self.learns_rest, self.rest_powers = stored is None, np.zeros(1) if stored is None else stored.numpy()
        self.peak_kept, self.rest_kept = (math.exp(-decoder.step_s / each) for each in (_PEAK_S, _REST_S))
        self._waiting: deque[np.ndarray] = deque()

    def watch(self, frames: Iterable[Frames]) -> Iterator[Frames]:
        for batch in frames:
            if "emg" in batch.windows:
                self._waiting.extend(_powers(batch.windows["emg"]))
            yield batch

    @property
    def good_channels(self) -> np.ndarray | slice:
        bad = set(self._bad_channels())
        flags = [name not in bad for name in self._emg.spec["channels"]] if self._emg and bad else []
        return np.flatnonzero(flags) if any(flags) else slice(None)

    def strengths(self, choices: np.ndarray) -> np.ndarray:
        """`choices` index the gestures; one past them is a rejection, and -1 a row without an answer."""
        good, strengths = self.good_channels, np.empty(len(choices))
        for row, choice in enumerate(choices.tolist()):
            powers = self._waiting.popleft() if self._waiting else np.array([np.nan])
            strengths[row] = (
                np.nan if choice < 0 else 0.0 if choice in self._rejections else self._of(choice, powers, good)
            )
        return strengths

    def _of(self, gesture: int, powers: np.ndarray, good: np.ndarray | slice) -> float:
        if math.isnan(powers[0]):  # ultrasound alone tells what the hand does, but not how hard
            return float(not self.resting[gesture])
        rest = np.broadcast_to(self.rest_powers, powers.shape)
        if self.resting[gesture]:
            if self.learns_rest:
                self.rest_powers = powers + self.rest_kept * (rest - powers) if rest.any() else powers
            return 0.0
        excess = float(_excess(powers[good], rest[good]))
        if not self.fitted[gesture]:
            least = TIMES_REST * math.sqrt(np.median(rest))
            self.strong[gesture] = max(excess, self.peak_kept * self.strong[gesture], least)
        share = excess / self.strong[gesture] if excess else 0.0
        # A calibration is seldom made at full effort, so beyond the knee it bends toward 1 and never stops rising.
        return share if share <= KNEE else 1 - (1 - KNEE) ** 2 / (share + 1 - 2 * KNEE)


def gives_levels(frontend: Frontend) -> bool:
    """Whether its staged samples are an envelope, whose power is its mean square. That of raw sEMG is its variance."""
    return frontend.spec["is_envelope"] or any(stage["name"] == "envelope" for stage in frontend.spec["stages"])


def _powers(windows: Windows) -> np.ndarray:
    """(ticks, channels), NaN where unsound."""
    length, is_level = windows.frontend.length, gives_levels(windows.frontend)
    samples = np.require(windows.samples.reshape(len(windows.samples), -1), np.float32, ["C", "W"])
    return window_powers(samples, windows.ends, windows.sound, length, not is_level)
