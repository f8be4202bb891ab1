"""One stretch of wear: a copy of the decoder, and the followers that keep it fitted."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from myofuse.adaptation.channels import CAUSES, ChannelWatch
from myofuse.adaptation.envelopes import EnvelopeFollower
from myofuse.adaptation.follower import BEAT_S, Follower
from myofuse.adaptation.gestures import GestureFollower
from myofuse.adaptation.learner import GestureLearner
from myofuse.adaptation.population import PopulationFollower
from myofuse.adaptation.video import VideoFollower
from myofuse.core.electrodes import Electrodes
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.recording import TIME_TOLERANCE_S, Stream
from myofuse.inference.adapters import ADAPTERS, Adapter, Belief, Segments
from myofuse.inference.pipeline import FeatureBatch, Pipeline

log = logging.getLogger(__name__)

_FOLLOWERS: tuple[type[Follower], ...] = (GestureFollower, PopulationFollower, EnvelopeFollower, VideoFollower)


def _followers_of(decoder: Pipeline) -> dict[str, type[Follower]]:
    return {name: kind for name in decoder.frontends for kind in _FOLLOWERS if kind.suits(decoder, name)}


@ADAPTERS.register("following")
class Following(Adapter):
    """The packaged adapter: a follower for each modality that has one, and a watch on the sEMG channels."""

    def __init__(self, fitted: Pipeline) -> None:
        super().__init__(fitted)
        self._followers = {name: self._new_follower(name) for name in _followers_of(fitted)}
        emg = self.decoder.frontends["emg"] if "emg" in self._followers else None
        self._watch = None if emg is None else ChannelWatch(emg, emg.baseline.tensors)
        self._bad_channels: dict[str, str] = {}
        self._named: set[str] = set()
        self._begun = self._too_many_bad = False
        self._ticks_a_beat = max(1, round(BEAT_S / fitted.step_s))
        self._beat: list[FeatureBatch] = []
        self._ticks = 0
        self._beat_is_spoilt = False

    @classmethod
    def why_not(cls, decoder: Pipeline, fitted_anew: bool = False) -> str | None:
        if not (names := _followers_of(decoder)):
            return (
                f"there is no way to keep a '{decoder.spec['network']['name']}' network fitted on its "
                f"{' and '.join(decoder.frontends)} features. Use experiment=gesture or experiment=motion on sEMG or "
                "B-mode video, with their own stages, or leave following off"
            )
        if not (fitted_anew or all(decoder.frontends[name].baseline.tensors for name in names)):
            return "it has no baseline of its training data, as before checkpoint format 3. Train or transfer it again"
        return None

    @classmethod
    def remember(
        cls,
        decoder: Pipeline,
        streams: Callable[[str], Sequence[Stream]],
        segments: Callable[[str, int | None], Segments],
    ) -> None:
        for name, kind in _followers_of(decoder).items():
            frontend, own = decoder.frontends[name], streams(name)
            channels = ChannelWatch.remember(frontend, own) if name == "emg" and kind.knows_the_unit else {}
            frontend.baseline.keep(kind.remember(frontend, own, segments(name, kind.frames_a_stretch)) | channels)

    @property
    def belief(self) -> Belief:
        beliefs = [each.belief for each in self._followers.values()]
        known: dict[str, Any] = {
            key: value for each in beliefs for key, value in vars(each).items() if value is not None
        }
        known |= {"settled": all(each.settled for each in beliefs), "bad_channels": dict(self._bad_channels)}
        return Belief(**known)

    def bad_channels(self) -> Mapping[str, str]:
        """As in `belief`, at no cost."""
        return self._bad_channels

    def use_layouts(self, streams: Mapping[str, Stream]) -> None:
        """A decoder that was fitted without a layout takes that of its first samples."""
        for name, stream in streams.items():
            spec = self.decoder.frontends[name].spec
            if stream.layout and name in self._followers and not (self._begun or "layout" in spec):
                spec["layout"] = stream.layout
                self._followers[name] = self._new_follower(name)

    def correct(self, modality: str, chunk: np.ndarray, times: np.ndarray) -> np.ndarray:
        if modality == "emg" and self._watch:
            self._begun = True
            self._watch.watch(chunk, times)
        return self._followers[modality].correct(chunk, times) if modality in self._followers else chunk

    def paced(self, batches: Iterable[FeatureBatch]) -> Iterator[FeatureBatch]:
        """The frames, cut wherever the decoder changes. Each piece must be decoded before the next is asked for."""
        for times, features, sound in batches:
            first = 0
            while first < len(times):
                next_verdict_s = self._heed_verdicts(times[first])
                busy = [each for each in self._followers.values() if each.busy]
                stop = min(
                    first + (1 if busy else self._ticks_a_beat - self._ticks), int(times.searchsorted(next_verdict_s))
                )
                rows = slice(first, stop)
                piece = times[rows], {k: v[rows] for k, v in features.items()}, {k: v[rows] for k, v in sound.items()}
                yield piece
                self._beat.append(piece)
                self._ticks += stop - first
                first = stop
                if self._ticks == self._ticks_a_beat:
                    self._end_beat()
                if self._ticks or self._ticks_a_beat == 1:  # the tick that ends a beat has enough to do
                    for follower in busy:
                        follower.work()

    def restart(self) -> None:
        """Before another recording of the same wear, on a clock of its own."""
        self._beat_is_spoilt = True
        self._end_beat()
        if self._watch:
            self._watch.restart()

    def teach(self, label: str, seconds: float) -> None:
        follower = self._followers.get("emg")
        if not isinstance(follower, GestureLearner):
            raise MyofuseError("Only a decoder of experiment=gesture can be taught a label. Use myofuse.adapt.")
        if label not in (outputs := self.decoder.outputs):
            raise MyofuseError(f"teach: the decoder has no gesture '{label}'. {name_choices(label, outputs)}")
        with torch.inference_mode():
            follower.teach(outputs.index(label), max(1, round(seconds / BEAT_S)))

    def snapshot(self) -> Any:
        snapshot = super().snapshot()
        for name, follower in self._followers.items():
            before = snapshot.frontends[name].baseline.tensors
            follower.finish(snapshot)
            baseline = snapshot.frontends[name].baseline
            baseline.keep(before | baseline.tensors)
        return snapshot

    def _new_follower(self, modality: str) -> Follower:
        frontend = self.decoder.frontends[modality]
        electrodes = Electrodes.of(frontend.spec.get("layout"), frontend.shape[0])
        return _followers_of(self.decoder)[modality](self.decoder, modality, frontend.baseline.tensors, electrodes)

    def _heed_verdicts(self, now_s: float) -> float:
        """Act on what the watch had found by now, and return the time from which it has more to say."""
        while self._watch and self._watch.verdicts:
            if (time_s := self._watch.verdicts[0][0] - TIME_TOLERANCE_S) > now_s:
                return time_s
            causes, names = self._watch.verdicts.popleft()[1], self.decoder.frontends["emg"].spec["channels"]
            self._bad_channels = {name: CAUSES[cause] for name, cause in zip(names, causes, strict=True) if cause}
            # So many at once are a band that is off or shaken, and the few left could not stand in for them.
            self._too_many_bad = 2 * len(self._bad_channels) > len(names)
            self._followers["emg"].leave_out((causes > 0) & (not self._too_many_bad))
            self._beat_is_spoilt = True
            if new := [f"{name} ({cause})" for name, cause in self._bad_channels.items() if name not in self._named]:
                self._named.update(self._bad_channels)
                outcome = "Too few are left to decode well" if self._too_many_bad else "Carrying on without"
                log.warning("At %.2f s these emg channels are bad: %s. %s.", now_s, ", ".join(new), outcome)
        return np.inf

    def _end_beat(self) -> None:
        for name, follower in self._followers.items():
            spoilt = self._beat_is_spoilt or self._too_many_bad
            if spoilt or not all(sound[name].all() for _, _, sound in self._beat):
                follower.interrupt()
            else:
                frames: list[Tensor] = [features[name] for _, features, _ in self._beat]
                follower.observe(torch.cat(frames))
        self._beat, self._ticks, self._beat_is_spoilt = [], 0, False
