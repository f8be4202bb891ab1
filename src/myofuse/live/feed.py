"""Reading sources: each on a thread of its own, reconnected whenever it fails, and all as one set of streams."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import GAP_PERIODS, Stream
from myofuse.live.chunks import SideBySide, header_of, same_set_up
from myofuse.live.clock import now
from myofuse.live.sources.base import Chunks, SettingsError, Source, SourceEnded

log = logging.getLogger(__name__)

_RETRY_S = 0.2
_RECONNECT_S = 5.0  # of silence; a microcontroller restarts on each connection, and needs two
_CLOSING_S = 4.0
_DOUBTED, _DISTRUSTED = 0.05, 0.1  # shares by which the measured rate differs from the nominal


class Feed:
    """`deliver(feed, chunks, changed)` runs on the feed's thread, so that no hand-over delays a decision.

    `headers` describes what the source gives, and `changed` says that this is new. `stop` gets the error that ends the
    feed, or None if its source has simply ended.
    """

    def __init__(
        self,
        source: Source,
        stall_s: float,
        deliver: Callable[["Feed", Chunks, bool], None],
        stop: Callable[[Exception | None], None],
    ) -> None:
        self.source, self._stall_s, self._deliver, self._stop = source, stall_s, deliver, stop
        self.headers: Chunks = {}
        self._heard_s: float | None = None
        self.cause = ""  # why it is not live, where the source has said
        self._was_silent = self._doubted = False
        self._started_s = math.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=source.name, daemon=True)

    def start(self) -> None:
        """With the source already open."""
        self._started_s = now()
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.ident:
            self._thread.join(_CLOSING_S)
        else:
            self.source.close()

    @property
    def state(self) -> str:
        if self._heard_s is None:
            return "waiting"
        longest_s = max([self._stall_s, *(GAP_PERIODS / each.rate for each in self.headers.values())])
        return "stalled" if now() - self._heard_s > longest_s else "live"

    @property
    def problem(self) -> str:
        """What is wrong with it at this moment."""
        return self._silence or self._doubt

    @property
    def keeps_time(self) -> bool:
        """Whether its samples come at their rate, so that they can be matched with prompts."""
        return self.source.speed == 1 and self._rate_error() <= _DISTRUSTED

    @property
    def has_wrong_rate(self) -> bool:
        """Only a rate that the user gave is distrusted. A device's own, with fewer samples arriving, is a poor link."""
        clock = self.source.clock
        return clock is not None and clock.rate_hz == self.source.settings.rate and self._rate_error() > _DISTRUSTED

    def report(self) -> None:
        """Log what has changed."""
        if (silence := self._silence) and not self._was_silent:
            log.warning("%s", silence)
        elif self._was_silent and not silence:
            log.info("%s is live.", self.source.name)
        self._was_silent = bool(silence)
        if (doubt := self._doubt) and not self._doubted:
            log.warning("%s", doubt)
        self._doubted = bool(doubt)

    @property
    def _doubt(self) -> str:
        if not ((clock := self.source.clock) and self._rate_error() > _DOUBTED):
            return ""
        return (
            f"{self.source.name}: {clock.measured_hz:.0f} samples a second arrive, not {clock.rate_hz:g}. Check "
            "--rate, and that the link can carry them."
        )

    @property
    def _silence(self) -> str:
        if (state := self.state) == "live" or (state == "waiting" and now() - self._started_s < _RECONNECT_S):
            return ""
        verb = "has stopped" if state == "stalled" else "has sent no samples yet"
        cause = f" ({self.cause.rstrip('.')})" if self.cause else ""
        return f"{self.source.name} {verb}{cause}. Reconnecting."

    def _rate_error(self) -> float:
        clock = self.source.clock
        return abs(clock.measured_hz / clock.rate_hz - 1) if clock and clock.measured_hz else 0.0

    def _run(self) -> None:
        try:
            self._read_until_lost()
            while not self._closing.wait(_RETRY_S):
                if self._attempt(self._reopen) is not None:
                    self._read_until_lost()
        except SourceEnded:
            self._stop(None)
        except Exception as error:
            self._stop(error)
        finally:
            with suppress(Exception):
                self.source.close()

    def _reopen(self) -> Chunks:
        with suppress(Exception):
            self.source.close()
        self.source.open()
        return {}

    def _read(self) -> Chunks:
        chunks = self.source.read()
        if chunks is None or (isinstance(chunks, dict) and all(isinstance(each, Stream) for each in chunks.values())):
            return chunks or {}
        raise SettingsError(f"{self.source.name}: `read` must give {{modality: Stream}}. Return self.stamped(samples).")

    def _read_until_lost(self) -> None:
        active_s = now()
        while not self._closing.is_set() and now() - active_s < _RECONNECT_S:
            if (chunks := self._attempt(self._read)) is None:
                return
            changed = {
                name: header_of(each)
                for name, each in chunks.items()
                if name not in self.headers or not same_set_up(each, self.headers[name])
            }
            if chunks := {name: each for name, each in chunks.items() if len(each)}:
                self._heard_s, self.cause = (active_s := now()), ""
            if changed:
                self.headers = self.headers | changed
            if chunks or changed:
                self._deliver(self, chunks, bool(changed))

    def _attempt(self, action: Callable[[], Chunks]) -> Chunks | None:
        try:
            return action()
        except (SourceEnded, SettingsError):
            raise
        except Exception as error:  # each device's library fails in its own ways
            self.cause = (str(error) or type(error).__name__).removeprefix(f"{self.source.name}: ")
            return None


class Rig:
    """Made anew whenever a feed's description changes. `headers` describes its streams, by modality."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        self.is_complete = all(feed.headers for feed in feeds)
        self._feeds: dict[str, list[Feed]] = {}
        for feed in feeds:
            for name in feed.headers:
                self._feeds.setdefault(name, []).append(feed)
        self._joined: dict[str, SideBySide] = {}
        self.problem = ""  # why some sources cannot be joined; their modality is then left out
        for name, own in list(self._feeds.items()):
            try:
                if len(own) > 1:
                    self._joined[name] = SideBySide(
                        [each.source.name for each in own], [each.headers[name] for each in own]
                    )
            except MyofuseError as error:
                self.problem = str(error)
                del self._feeds[name]
        self.headers = {
            name: self._joined[name].header if name in self._joined else own[0].headers[name]
            for name, own in self._feeds.items()
        }

    def feeds_of(self, modalities: Sequence[str]) -> list[Feed]:
        return [feed for name in modalities for feed in self._feeds.get(name, ())]

    def merged(self, feed: Feed, chunks: Chunks) -> Chunks:
        if not (self._joined or self.problem):
            return chunks
        merged = {
            name: self._joined[name].add(self._feeds[name].index(feed), each) if name in self._joined else each
            for name, each in chunks.items()
            if name in self._feeds
        }
        return {name: each for name, each in merged.items() if each}
