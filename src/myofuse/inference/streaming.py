"""Decoding samples as they arrive."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from myofuse.config.recipe import Block, Blocks
from myofuse.config.run import Postprocessing
from myofuse.core.checks import Positive, checked
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.recording import Stream
from myofuse.inference.adapters import Adapter, Belief, new_adapter
from myofuse.inference.amplitude import ScaleWatch
from myofuse.inference.framing import Framer
from myofuse.inference.frontend import describe_shape
from myofuse.inference.pipeline import Pipeline
from myofuse.inference.readout import Readout, Rows
from myofuse.inference.rules import DECISION_RULES, rules_of
from myofuse.inference.strength import StrengthMeter, remember_bad_channels

AnyPipeline = TypeVar("AnyPipeline", bound=Pipeline)


class LiveDecoder(Generic[AnyPipeline]):
    """Made by `Decoder.stream`. Any way of cutting a recording into pushes gives the rows of `Decoder.predict`.

    A sensor has stalled when it is `stall_s` behind another in signal time and has also been silent for that long.
    Rows then go on, marked invalid, until it returns. A mere lead of one sensor over another is never a stall.

    Example:
        >>> live = myofuse.Decoder.load("simulated_hand").stream()
        >>> rows = live.push(emg=np.zeros((160, 4)), bmode=np.zeros((10, 112, 112), np.uint8))
        >>> len(rows)
        10
    """

    def __init__(
        self,
        decoder: AnyPipeline,
        postprocessing: Postprocessing,
        stall_s: float | None,
        follow: bool = False,
        strength: bool = False,
    ) -> None:
        self.decoder, self._postprocessing, self._stall_s, self._follows = decoder, postprocessing, stall_s, follow
        self._gives_strength = strength
        self._rules: Sequence[Block] = ()  # in place of the usual ones
        self.scale: ScaleWatch | None = ScaleWatch(decoder)
        self.reset()

    def reset(self) -> None:
        """Forget all samples, and all that following has learnt from them; the clock starts at zero again."""
        self._following = new_adapter(self.decoder) if self._follows else None
        bad_channels = self.bad_channels if self._follows else None
        self._meter = StrengthMeter(self.decoder, bad_channels) if self._gives_strength else None
        self.restart()

    def restart(self) -> None:
        """Start the clock at zero again, but keep what following has learnt: for the same session after a pause."""
        following = self._following
        if following:
            following.restart()
        self._framer = Framer(self.decoder.frontends, self.decoder.step_s, following.correct if following else None)
        self._readout = Readout(
            following.decoder if following else self.decoder, self._postprocessing, self._meter, live=True
        )
        if self._rules:
            self._readout.decide_by(self._rules)
        self._projection = None if following else self.decoder.projection  # a follower looks at every channel
        # Samples without time stamps are counted on from an origin, as (its time, samples since).
        self._counters = dict.fromkeys(self.decoder.frontends, (0.0, 0))
        self._silence_s = dict.fromkeys(self.decoder.frontends, 0.0)
        self._stalled: set[str] = set()
        self._start_s: float | None = None
        self._idle_since_s = 0.0

    def push(self, **chunks: ArrayLike | Stream | None) -> pd.DataFrame:
        """Take new samples by modality, time first, and return the rows that they complete.

        An array follows on from the samples before it. For samples with their own times, pass a `Stream`, or
        `<modality>_times` in seconds beside the array.
        """
        return self._readout.joined(self.rows_for(chunks))

    def push_arrays(self, **chunks: ArrayLike | Stream | None) -> Rows:
        """What `push` does, giving plain arrays: for a quick decoder the table takes a good part of the time."""
        return self._readout.stacked(self.rows_for(chunks))

    def rows_for(self, chunks: Mapping[str, ArrayLike | Stream | None]) -> Iterator[Rows]:
        """What `push` does, without a table, and giving each row before following learns from it. Take them all."""
        # Only time outside this call counts as silence: a slow computer must not look like a stalled sensor.
        waited_s = 0.0 if self._start_s is None else time.monotonic() - self._idle_since_s
        arrivals = self._check(chunks)
        for modality in self._silence_s:
            self._silence_s[modality] += waited_s
        for modality, arrival in arrivals.items():
            self._take(modality, *arrival)
        if self._stall_s is not None and len(self._silence_s) > 1:
            self._give_up_on_stalled(self._stall_s)
        # With several sensors, `completed` also drops the old samples of those that run on while the clock is silent.
        if len(self._silence_s) > 1 or not self._framer.is_waiting:
            frames = self._framer.completed()
            batches = self.decoder.features_of(self._meter.watch(frames) if self._meter else frames, self._projection)
            if self._following or not self._readout.has_shortcut:
                yield from self._readout.rows(self._following.paced(batches) if self._following else batches)
            else:  # torch has nothing to do, and entering its inference mode would take a tenth of the time
                yield from map(self._readout.rows_of, batches)
        if self.scale and "emg" in arrivals:  # after the rows have gone out
            self.scale.watch(arrivals["emg"][0])
        self._idle_since_s = time.monotonic()

    @property
    def belief(self) -> Belief:
        """What a following stream takes to have changed: the turn, bad channels, and whether it has settled."""
        return self._follower("has no belief").belief

    def bad_channels(self) -> Mapping[str, str]:
        """Those of `belief`; none if the stream does not follow."""
        return self._following.bad_channels() if self._following else {}

    def teach(self, label: str, seconds: float = 2.0) -> None:
        """Tell a following stream that the last `seconds`, 10 at most, were this gesture. The next row heeds it."""
        self._follower("cannot be taught").teach(str(label), checked(Positive, seconds, "seconds"))

    @property
    def rules(self) -> list[Block]:
        """The decision rules in force."""
        return list(self._rules or rules_of(self._postprocessing) or self.decoder.spec.get("decision", []))

    def decide_by(self, decision: Any) -> None:
        """Use these decision rules, given as `model.decision`, from the next row on. `None` returns to the usual ones.

        What following has learnt stays, and a `snapshot` gets these rules.
        """
        rules = [DECISION_RULES.complete(each) for each in checked(Blocks, decision or [], "decision")]
        self._readout.decide_by(rules or rules_of(self._postprocessing))
        self._rules = rules

    def snapshot(self) -> AnyPipeline:
        """The decoder as it has become: an ordinary one, which stays as it is while the stream goes on."""
        snapshot = self._following.snapshot() if self._following else deepcopy(self.decoder)
        if self._following:
            snapshot.provenance["followed"] = vars(self.belief)
            remember_bad_channels(snapshot, self.bad_channels())
        if self._rules:
            snapshot.spec["decision"] = deepcopy(list(self._rules))
        return snapshot

    def _follower(self, otherwise: str) -> Adapter:
        if self._following is None:
            raise MyofuseError(f"This stream does not follow, so it {otherwise}. Make it with stream(follow=True).")
        return self._following

    def _check(
        self, chunks: Mapping[str, ArrayLike | Stream | None]
    ) -> dict[str, tuple[np.ndarray, np.ndarray | None, bool]]:
        frontends, arrivals = self.decoder.frontends, {}
        for name, chunk in chunks.items():
            if name.removesuffix("_times") not in frontends:
                raise MyofuseError(f"The decoder has no modality '{name}'. {name_choices(name, frontends)}")
            if chunk is None or name not in frontends:
                continue
            frontend = frontends[name]
            if (stamps := chunks.get(f"{name}_times")) is not None and not isinstance(chunk, Stream):
                chunk = Stream(np.asarray(chunk), frontend.rate_hz, timestamps=cast(np.ndarray, stamps))
            if isinstance(chunk, Stream):
                chunk = frontend.conform(chunk, "push")
                if self.scale:
                    self.scale.judge_unit(name, chunk.unit)
                if self._following:
                    self._following.use_layouts({name: chunk})
                samples, times, regular = np.asarray(chunk.samples[:]), chunk.times, chunk.timestamps is None
            else:
                samples, times, regular = np.asarray(chunk), None, True
            if samples.size == 0:
                continue
            if samples.shape[1:] != frontend.shape or samples.dtype.kind not in "iuf":
                raise MyofuseError(
                    f"push: {name} is {samples.dtype} of shape {samples.shape}, but the decoder needs numbers, time "
                    f"first, with {describe_shape(frontend.shape)}. For a single sample, pass sample[None]."
                )
            last_s = self._framer.tracks[name].last_s
            if times is not None and times[0] <= last_s and name not in self._stalled:
                raise MyofuseError(
                    f"push: the {name} samples go back in time, from {last_s:.6g} s to {times[0]:.6g} s. "
                    "Push them in order, or call reset() before a new recording."
                )
            arrivals[name] = (samples.astype(frontend.spec["dtype"], copy=False), times, regular)
        return arrivals

    def _take(self, modality: str, samples: np.ndarray, times: np.ndarray | None, regular: bool) -> None:
        track = self._framer.tracks[modality]
        if times is None:
            origin_s, count = self._counters[modality]
            times = origin_s + np.arange(count, count + len(samples)) * track.period_s
            self._counters[modality] = (origin_s, count + len(samples))
        else:
            if modality in self._stalled:
                # Rows for the time that was given up on have gone out already.
                late = int(times.searchsorted(track.last_s, side="right"))
                samples, times = samples[late:], times[late:]
                if not len(times):
                    return
            self._counters[modality] = (float(times[-1]), 1)
        self._framer.push(modality, samples, times, regular)
        self._silence_s[modality] = 0.0
        self._stalled.discard(modality)
        if self._start_s is None:
            self._start_s = float(times[0])

    def _give_up_on_stalled(self, stall_s: float) -> None:
        if self._start_s is None:
            return
        now_s = max(track.last_s for track in self._framer.tracks.values())
        for modality, track in self._framer.tracks.items():
            behind_s = now_s - (track.last_s if math.isfinite(track.last_s) else self._start_s)
            if modality in self._stalled or min(behind_s, self._silence_s[modality]) > stall_s:
                self._stalled.add(modality)
                self._framer.give_up(modality, self._start_s, now_s)
                self._counters[modality] = (track.last_s, 1)
