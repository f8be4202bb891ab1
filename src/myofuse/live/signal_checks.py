"""Signs that samples which keep coming are not those of a worn, working sensor."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from myofuse.adaptation.channels import ChannelWatch
from myofuse.core.recording import Stream
from myofuse.inference.frontend import Frontend
from myofuse.live.chunks import end_of
from myofuse.live.sources.base import Chunks

log = logging.getLogger(__name__)

_STUCK_S = {"emg": 0.2, "amode": 0.5, "bmode": 0.5}
_LEVEL_S, _OTHER_UNIT = 1.0, 30.0  # so much signal shows its level; so many times that of training is another unit


class SignalChecks:
    """`stuck_from` is quick, and comes before a decision. `judge` takes longer, and comes after."""

    def __init__(self, frontends: Mapping[str, Frontend], judge_channels: bool) -> None:
        # An envelope rests on its lowest step.
        watched = [name for name in _STUCK_S if name in frontends and not frontends[name].spec["is_envelope"]]
        self._latest = dict.fromkeys(watched, (b"", math.inf))  # the newest sample, and from when it counts as stuck
        emg = frontends.get("emg")
        self._emg = emg if emg and "channel_levels" in emg.baseline.tensors else None
        self._watch = ChannelWatch(self._emg) if self._emg and judge_channels else None
        self._first: list[np.ndarray] | None = []
        self.half_is_bad = False

    def stuck_from(self, chunks: Chunks) -> float:
        """The time from which a sensor has long repeated one sample, as one that is off or frozen does."""
        for name in self._latest.keys() & chunks.keys():
            samples = chunks[name].samples[:]
            if (newest := samples[-1].tobytes()) != self._latest[name][0] or (samples != samples[-1]).any():
                self._latest[name] = newest, end_of(chunks[name]) + _STUCK_S[name]
        return min((from_s for _, from_s in self._latest.values()), default=math.inf)

    def judge(self, chunks: Chunks) -> None:
        if not (self._emg and "emg" in chunks):
            return
        emg = self._emg.conform(chunks["emg"], "The source")
        if self._watch:
            self._watch.watch(emg.samples[:], emg.times)
            while self._watch.verdicts:
                causes = self._watch.verdicts.popleft()[1]
                self.half_is_bad = bool(2 * np.count_nonzero(causes) >= len(causes))
        if self._first is not None and not self._emg.spec["is_envelope"]:
            self._first.append(emg.samples[:][np.isfinite(emg.samples[:]).all(1)])
            if sum(map(len, self._first)) >= _LEVEL_S * emg.rate:
                _check_level(self._emg, replace(emg, samples=np.concatenate(self._first), timestamps=None))
                self._first = None
            elif not len(self._first[-1]):
                self._first.pop()


def _check_level(frontend: Frontend, emg: Stream) -> None:
    quiet, active = frontend.baseline.tensors["channel_levels"][:2].sqrt().tolist()
    level = float(np.median(emg.samples[:].std(0)))
    if level > _OTHER_UNIT * active or 0 < level < quiet / _OTHER_UNIT:
        log.warning(
            "The sEMG varies by %.3g, but in training by %.3g to %.3g. Check the source's unit= and its gain.",
            *(level, quiet, active),
        )
