"""A decoder at work on a rig's samples: checked against them, and silent wherever it cannot be trusted."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from myofuse.config.run import Postprocessing
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.inference.decoder import Decoder
from myofuse.inference.readout import Rows
from myofuse.io.base import is_voltage
from myofuse.live.chunks import end_of
from myofuse.live.clock import now
from myofuse.live.decisions import HOLD, MOVE, Decision, Reason
from myofuse.live.signal_checks import SignalChecks
from myofuse.live.sources.base import Chunks

log = logging.getLogger(__name__)

_RESTART_S = 1.0  # after a longer silence of every sensor, nothing from before it is worth keeping
_LATE_BEYOND_STALL_S = 0.2


class Decoding:
    def __init__(self, decoder: Decoder, postprocessing: Postprocessing, follow: bool, stall_s: float) -> None:
        self.decoder, self.follows, self.modalities = decoder, follow, list(decoder.frontends)
        self._classifies, self._late_s = decoder.task_type.has_classes, stall_s + _LATE_BEYOND_STALL_S
        self.live = decoder.stream(**vars(postprocessing), stall_s=stall_s, follow=follow, strength=self._classifies)
        self._warm_up()
        self._signal_s, self._least_delay_s = -math.inf, math.inf
        self._checks = SignalChecks(decoder.frontends, judge_channels=not follow)

    def check(self, headers: Chunks, source: str) -> None:
        """Raise unless streams like these suit the decoder."""
        if missing := [name for name in self.modalities if name not in headers]:
            raise MyofuseError(
                f"The decoder needs {' and '.join(missing)}, but {source} gives {', '.join(headers)}. Add a --source "
                "for it, or say what a source is with modality=."
            )
        for name, frontend in self.decoder.frontends.items():
            given, wanted = frontend.conform(headers[name], source).unit, frontend.spec["unit"]
            if given and wanted and given.casefold() != wanted.casefold():
                raise MyofuseError(
                    f"{source}: its {name} is in {given}, but the decoder's is in {wanted}. If they are the same, add "
                    f"unit={wanted} to the source."
                )
            if is_voltage(wanted) and not given:
                log.warning("%s states no unit, so the decoder's, %s, is assumed. Or add unit=.", source, wanted)
        self.live.restart()
        self._checks = SignalChecks(self.decoder.frontends, judge_channels=not self.follows)

    def decide(self, chunks: Chunks, read_s: float) -> Iterator[Decision]:
        if not (chunks := {name: chunks[name] for name in self.modalities if name in chunks}):
            return
        if self._signal_s > -math.inf and min(each.start_s for each in chunks.values()) > self._signal_s + _RESTART_S:
            self.live.restart()
        self._signal_s = max(self._signal_s, *map(end_of, chunks.values()))
        # A steady delay is the device's own. What comes on top of it is a backlog.
        self._least_delay_s = min(self._least_delay_s, max(0.0, read_s - self._signal_s))
        flat_from_s = self._checks.stuck_from(chunks)
        for rows in self.live.rows_for(chunks):
            for row in range(len(rows.times)):
                yield self._decision(rows, row, flat_from_s, read_s)
        self._checks.judge(chunks)

    def _decision(self, rows: Rows, row: int, flat_from_s: float, read_s: float) -> Decision:
        time, now_s = float(rows.times[row]), now()
        reason: Reason | None = None
        numbers = rows.values[row].tolist()
        if not (rows.valid[row] and math.isfinite(sum(numbers))):
            reason = "invalid"
        elif time >= flat_from_s:
            reason = "flat"
        elif self._too_many_channels_are_bad:
            reason = "bad channels"
        elif now_s - time - self._least_delay_s > self._late_s:
            reason = "late"
        if reason:
            return Decision.hold(time, reason)
        values = dict(zip(self.decoder.outputs, numbers, strict=True))
        latency_ms = round(1e3 * (now_s - read_s), 3)
        if rows.strengths is None:
            return Decision(time, MOVE, targets=values, latency_ms=latency_ms)
        if (gesture := rows.predicted[row]) == REJECTED and REJECTED not in values:
            return Decision(time, HOLD, "rejected", probabilities=values, latency_ms=latency_ms)
        return Decision(time, gesture, None, float(rows.strengths[row]), values, latency_ms=latency_ms)

    @property
    def _too_many_channels_are_bad(self) -> bool:
        """A following decoder can do without half of them."""
        bad = self.live.bad_channels()
        return self._checks.half_is_bad or (bool(bad) and 2 * len(bad) > self.decoder.frontends["emg"].shape[0])

    def _warm_up(self) -> None:
        """The first rows load compiled filters, and would take a second."""
        random, frontends = np.random.default_rng(0), self.decoder.frontends
        seconds = max(each.length / each.rate_hz for each in frontends.values()) + 3 * self.decoder.step_s
        noise = {
            name: random.integers(0, 100, (math.ceil(seconds * each.rate_hz), *each.shape), np.uint8)
            for name, each in frontends.items()
        }
        live = self.decoder.stream(strength=self._classifies)
        for part in range(parts := math.ceil(seconds / self.decoder.step_s)):
            live.push(**{name: np.array_split(each, parts)[part] for name, each in noise.items()})
