"""Noticing samples that are not on the scale of the training data: in a unit that is not converted, or at odd gain."""

import logging
import math
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np

from myofuse.core.notices import is_news
from myofuse.core.recording import Recording, Stream
from myofuse.core.units import are_at_odds, are_convertible, symbol_of
from myofuse.inference.framing import stream_for
from myofuse.inference.frontend import Frontend
from myofuse.inference.pipeline import Pipeline

log = logging.getLogger(__name__)

_FAR = 30.0  # times beyond the amplitudes of training: more than people differ, and less than two units do
_QUIET_AND_ACTIVE = (0.05, 0.75)  # quantiles of the amplitudes in training
_BLOCK_S, _MOST_BLOCKS, _MOST_CHANNELS, _MOST_RECORDINGS = 0.25, 8, 16, 128
_JUDGED_S, _SKIPPED_S = 1.0, 2.0  # a live stream is looked at for so long, and then not for so long
_CALM_LOOKS = 3  # that end a doubt. At the wrong scale, either rest or a contraction may still look usual


def remember_amplitudes(decoder: Pipeline, recordings: Sequence[Recording]) -> None:
    if "emg" not in decoder.frontends or _takes_any_unit(decoder) or decoder.record.is_only_pretrained:
        return
    frontend, amplitudes = decoder.frontends["emg"], []
    # Not at a stride, which could meet the same gesture in every round.
    for place in np.random.default_rng(0).permutation(len(recordings))[:_MOST_RECORDINGS]:
        recording = recordings[int(place)]
        if stream := stream_for(frontend, recording):
            amplitudes += _amplitudes(frontend, frontend.conform(stream, recording.name))
    usual = {frontend.spec["unit"]: np.quantile(amplitudes, _QUIET_AND_ACTIVE).tolist()} if amplitudes else {}
    decoder.note(emg_amplitudes=usual)


class ScaleWatch:
    """Warns once of each doubt, however many recordings or chunks it is shown. They must have been conformed."""

    def __init__(self, decoder: Pipeline, source: str = "push", remedy: str = "Check its unit and its gain.") -> None:
        self._frontends = {} if _takes_any_unit(decoder) else decoder.frontends
        self._usual = usual_amplitudes(decoder) if "emg" in self._frontends else ()
        self._source, self._remedy = source, remedy
        self.doubt = ""  # of a live stream's amplitude, while it lasts
        self._said: set[str] = set()
        self._waiting: list[np.ndarray] = []
        self._count = self._calm_looks = 0  # the count of waiting samples is negative while they are skipped

    def judge(self, streams: Mapping[str, Stream], source: str) -> None:
        """Those of a whole recording."""
        self._source = source
        for modality, stream in streams.items():
            self.judge_unit(modality, stream.unit)
        if self._usual and "emg" in streams and "amplitude" not in self._said:
            self._judge_amplitude(streams["emg"])

    def judge_unit(self, modality: str, unit: str) -> None:
        if modality not in self._frontends or unit == (wanted := self._frontends[modality].spec["unit"]):
            return
        if are_at_odds(unit, wanted):
            cause = f"cannot be converted to the decoder's {wanted}"
        elif symbol_of(unit) is None and not are_convertible(unit, wanted):
            cause = "is not a known unit"
        else:
            return
        text = f"the {modality} is in '{unit}', which {cause}. It is taken as it is."
        self._say(text, text)

    def watch(self, emg: np.ndarray) -> None:
        """The next samples of a live stream."""
        if not self._usual:
            return
        frontend = self._frontends["emg"]
        self._count += len(emg)
        if self._count > 0:
            self._waiting.append(emg.copy())  # a device's driver may fill the same array again
        if self._count >= _JUDGED_S * frontend.rate_hz:
            self._judge_amplitude(Stream(np.concatenate(self._waiting), frontend.rate_hz))
            self._waiting, self._count = [], -math.ceil(_SKIPPED_S * frontend.rate_hz)

    def _judge_amplitude(self, emg: Stream) -> None:
        if not (amplitudes := _amplitudes(self._frontends["emg"], emg)):
            return
        amplitude, (quiet, active) = median(amplitudes), self._usual
        if quiet / _FAR <= amplitude <= active * _FAR:
            self._calm_looks += 1
            self.doubt = self.doubt if self._calm_looks < _CALM_LOOKS else ""
            return
        text = f"the sEMG varies by {amplitude:.3g}, but in training by {quiet:.3g} to {active:.3g}. {self._remedy}"
        self.doubt, self._calm_looks = f"{self._source}: {text}", 0
        self._say("amplitude", text)

    def _say(self, topic: str, text: str) -> None:
        if topic not in self._said and is_news(f"{topic} {self._usual}"):
            log.warning("%s: %s", self._source, text)
        self._said.add(topic)


def _takes_any_unit(decoder: Pipeline) -> bool:
    """As one does that is pretrained to meet new people, and that a transfer replaces by a personal one."""
    return decoder.network.for_person(decoder.spec["network"]) != decoder.spec["network"]


def usual_amplitudes(decoder: Pipeline) -> Sequence[float]:
    """Empty if they are not known. An older checkpoint that can follow has them as variances in its baseline."""
    frontend = decoder.frontends["emg"]
    if (stored := decoder.record.emg_amplitudes) is not None:
        return stored.get(frontend.spec["unit"], ())
    variances = frontend.baseline.tensors.get("channel_levels")
    if variances is None or frontend.spec["is_envelope"] or decoder.record.is_only_pretrained or not variances[1]:
        return ()
    return variances[:2].sqrt().tolist()


def _amplitudes(frontend: Frontend, emg: Stream) -> list[float]:
    """The median channel's, in a few blocks spread over the stream. What is flat or masked tells of no scale."""
    length, stride = max(2, round(_BLOCK_S * emg.rate)), math.ceil(emg.samples.shape[1] / _MOST_CHANNELS)
    amplitudes = []
    for first in range(0, len(emg), max(length, math.ceil(len(emg) / _MOST_BLOCKS))):
        block = np.asarray(emg.samples[first : first + length])[:, ::stride].astype(np.float64)
        with np.errstate(all="ignore"):
            # Raw sEMG may ride on an offset. An envelope is an amplitude already.
            own = np.abs(block).mean(0) if frontend.spec["is_envelope"] else (block - block[0]).std(0)
        if len(own := own[(own > 0) & np.isfinite(own)]):
            amplitudes.append(median(own.tolist()))
    return amplitudes
