"""The session's side of the web page. The server is another process, so that nothing it does can delay a decision."""

import logging
import os
import secrets
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Annotated, Any, Self
from weakref import WeakKeyDictionary

from pydantic import Field

from myofuse.config.recipe import Recipe
from myofuse.core.checks import Location, checked
from myofuse.core.errors import MyofuseError, require_kind
from myofuse.core.files import packaged_folder
from myofuse.core.recording import Stream
from myofuse.inference.adapters import ADAPTERS, why_not_follow
from myofuse.inference.checkpoint import find_checkpoint, read_checkpoint
from myofuse.inference.decoder import Decoder
from myofuse.inference.rules import DECISION_RULES
from myofuse.inference.strength import rest_gestures
from myofuse.live.chunks import in_sequence
from myofuse.live.clock import now
from myofuse.live.decisions import Decision
from myofuse.live.feed import Feed
from myofuse.live.libraries import library
from myofuse.live.own_parts import OwnParts, recipe_from
from myofuse.live.processes import Link, LogForwarder
from myofuse.live.session import LiveSession
from myofuse.live.sources.base import Chunks
from myofuse.live.sources.simulator import SimulatorSource
from myofuse.live.status import OFF_RATE, DecoderFacts, Status
from myofuse.live.web.workspace import Workspace, checkpoint_name
from myofuse.models.base import NETWORKS
from myofuse.training.objectives import OBJECTIVES

log = logging.getLogger(__name__)

_Port = Annotated[int, Field(ge=0, lt=1 << 16), "a number from 0 to 65535"]
_LEAST_BATCH_S, _MOST_BATCH_S, _STATUS_S = 0.015, 0.06, 0.1
_DELIVERY_S = 0.001  # that the outputs' own threads get to themselves
_KEPT_S = 3.0  # of what the server has not taken
_KEPT_MESSAGES = 1000
_CLOSING_S = 10.0
# These modules warn of states, which the page shows for just as long as they last.
_IN_THE_STATUS = ("myofuse.live.feed", "myofuse.live.decoding", "myofuse.live.session", "myofuse.inference.decoder")


class Page:
    """Serves the page of a session, on this computer alone, from `start` to `close` or within a `with` block.

    Args:
        session: It is started and closed apart from the page.
        folder: Where recordings, decoders and reports go. Nothing is written outside it.
        port: Default: a free one.
        checkpoint: The path or name of the session's decoder, which the page then offers to adapt.
        recipe: What the page fits in place of the recommended one: a `Recipe`, an experiment's name or YAML file, or
            a run's config.yaml. Your own blocks must come from a file that is imported, not from the running script.

    Example:
        >>> with myofuse.live.LiveSession("simulator") as session, myofuse.live.Page(session) as page:
        ...     page.address.startswith("http://127.0.0.1:")
        True
    """

    def __init__(
        self,
        session: LiveSession,
        folder: Path | str = "recordings",
        port: int = 0,
        checkpoint: Path | str | None = None,
        recipe: Recipe | Path | str | None = None,
    ) -> None:
        library("aiohttp")
        require_kind(session, LiveSession, "session", "a LiveSession")
        self._session, self._port = session, checked(_Port, port, "port")
        self._checkpoint = None if checkpoint is None else find_checkpoint(checkpoint).absolute()
        self.folder = checked(Location, folder, "folder").expanduser().absolute()
        nearest = next(each for each in (self.folder, *self.folder.parents) if os.access(each, os.F_OK))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise MyofuseError(f"{nearest}: is not a folder that you can write to. Choose another --folder.")
        given = session.decoder and [session.decoder.spec, session.decoder.fit_settings.as_config()]
        self._own = OwnParts.of(None if recipe is None else _checked(recipe_from(recipe)), given)
        self.address = self._loading = ""
        self._names = WeakKeyDictionary[Decoder, str]()
        if session.decoder:
            self._names[session.decoder] = (
                checkpoint_name(self._checkpoint) if self._checkpoint else "given at the start"
            )
        self._facts: tuple[Decoder | None, DecoderFacts | None] = (None, None)
        self._chunks: deque[tuple[float, Chunks]] = deque()
        self._decisions: deque[Decision] = deque(maxlen=_KEPT_MESSAGES)
        self._notices: deque[tuple[str, str]] = deque(maxlen=_KEPT_MESSAGES)
        self._warnings = LogForwarder(lambda text: self._notices.append(("warning", text)), logging.WARNING)
        self._warnings.addFilter(lambda record: record.name not in _IN_THE_STATUS)
        self._simulators = [each for each in session.sources if isinstance(each, SimulatorSource)]
        self._lock, self._closing, self._decided = threading.Lock(), threading.Event(), threading.Event()

    def start(self) -> Self:
        if self.address:
            raise MyofuseError("A page starts only once. Make a new one.")
        self._link, self._process = Link.to_child("myofuse.live.web")
        token = secrets.token_urlsafe(24)
        self._link.send(self._port, token, Workspace(self.folder, self._given_checkpoints(), self._own))
        kind, content = next(iter(self._link), ("failed", "The page's server could not be started."))
        if kind == "failed":
            self._link.close()
            self._process.wait()
            raise MyofuseError(content)
        self.address = f"http://127.0.0.1:{content}/?token={token}"
        logging.getLogger("myofuse").addHandler(self._warnings)
        # New lists, since another thread may be going through the old ones.
        self._session.listeners = [*self._session.listeners, self._keep]
        self._session.outputs = [*self._session.outputs, self._note]
        self._threads = [threading.Thread(target=each, daemon=True) for each in (self._send, self._serve)]
        for thread in self._threads:
            thread.start()
        return self

    def close(self) -> None:
        if not self.address:
            return
        self._closing.set()
        logging.getLogger("myofuse").removeHandler(self._warnings)
        self._session.listeners = [each for each in self._session.listeners if each != self._keep]
        self._session.outputs = [each for each in self._session.outputs if each != self._note]
        try:
            self._process.wait(_CLOSING_S)  # it may be saving a repetition
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        for thread in self._threads:
            thread.join(_CLOSING_S)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _given_checkpoints(self) -> dict[str, tuple[Path, dict[str, Any] | None]]:
        """By name: the file, and for a packaged one its inputs, by which it is offered only where it suits."""
        packaged = sorted(packaged_folder("checkpoints").glob("*.ckpt"))
        given: dict[str, Any] = {each.stem: (each, read_checkpoint(each)["spec"]["inputs"]) for each in packaged}
        return given | ({checkpoint_name(self._checkpoint): (self._checkpoint, None)} if self._checkpoint else {})

    def _keep(self, chunks: Chunks) -> None:
        with self._lock:
            self._chunks.append((now_s := now(), chunks))
            while self._chunks[0][0] < now_s - _KEPT_S:
                self._chunks.popleft()

    def _note(self, decision: Decision) -> None:
        self._decisions.append(decision)
        self._decided.set()

    def _send(self) -> None:
        """Just after a decision. The server and the browser then do their work while the decoder has none."""
        status_s = 0.0
        while not self._closing.wait(_LEAST_BATCH_S):
            self._decided.clear()
            if self._decided.wait(_MOST_BATCH_S - _LEAST_BATCH_S if self._session.decoder else _LEAST_BATCH_S):
                time.sleep(_DELIVERY_S)
            with self._lock:
                waiting, self._chunks = self._chunks, deque()
            pieces: dict[str, list[Stream]] = {}
            for _, chunks in waiting:
                for name, chunk in chunks.items():
                    pieces.setdefault(name, []).append(chunk)
            status = None
            if now() - status_s > _STATUS_S:
                status, status_s = self._status(), now()
            chunks = {name: in_sequence(each) for name, each in pieces.items()}
            if not self._link.send(chunks, _drained(self._decisions), _drained(self._notices), status):
                if not self._closing.is_set():
                    log.warning("The page's server has stopped. Decoding goes on; restart myofuse to have the page.")
                break
        self._link.close()

    def _status(self) -> Status:
        session, belief = self._session, self._session.belief
        if (decoder := session.decoder) and decoder is not self._facts[0]:
            self._facts = decoder, _facts_of(decoder, self._names.get(decoder, "given by the program"))
        return Status(
            [{"name": each.source.name, "state": _state_of(each)} for each in session.feeds],
            session.streams,
            any(each.simulated for each in session.sources),
            list(self._simulators[0].wearer.body.patterns) if self._simulators else None,
            self._facts[1],
            session.problems,
            session.follow,
            vars(belief) if belief else None,
            session.rules,
            session.steadiness,
            self._loading,
        )

    def _serve(self) -> None:
        requests: dict[str, Callable[..., None]] = {
            "use": self._use,
            "follow": self._follow,
            "steady": self._session.steady,
            "teach": self._teach,
            "snapshot": self._snapshot,
            "wearer": self._direct,
            "stall": self._stall,
        }
        for request, *arguments in self._link:
            try:
                requests[request](*arguments)
            except MyofuseError as error:
                log.warning("%s", error)
            except Exception as error:  # a user's own block may fail in any way, and the page must go on
                log.warning("The page's request '%s' failed: %r", request, error)

    def _use(self, name: str, path: Path) -> None:
        self._loading = name
        try:
            self._names[decoder := Decoder.load(path)] = name
            self._session.use(decoder, follow=self._session.would_follow(decoder) and not why_not_follow(decoder))
        finally:
            self._loading = ""

    def _follow(self, follow: bool) -> None:
        if self._session.decoder and follow != self._session.follow:
            self._session.use(self._session.decoder, follow=follow)

    def _teach(self, label: str, seconds: float) -> None:
        self._session.teach(label, seconds)
        self._notices.append(("info", f"Taught: {seconds:g} s of {label}."))

    def _snapshot(self, path: Path) -> None:
        self._session.snapshot().save(path)
        self._notices.append(("info", f"Saved {path}"))

    def _direct(self, method: str, *arguments: Any) -> None:
        for source in self._simulators:
            getattr(source.wearer, method)(*arguments)

    def _stall(self, on: bool) -> None:
        for source in self._simulators:
            source.stall(on)


def _facts_of(decoder: Decoder, name: str) -> DecoderFacts:
    # The packaged decoders of the simulated hand are older than the record of a unit.
    unit = decoder.record.target_unit or ("deg" if decoder.provenance.get("data") == "simulated_hand" else "")
    return DecoderFacts(
        name,
        decoder.task_type.has_classes,
        decoder.outputs,
        decoder.target_minimum.tolist(),
        decoder.target_range.tolist(),
        why_not_follow(decoder),
        list(compress(decoder.outputs, rest_gestures(decoder))) if decoder.task_type.has_classes else [],
        unit,
        decoder.record.is_only_pretrained,
    )


def _checked(recipe: Recipe) -> Recipe:
    """A block that was not imported should show now, and not once someone has been recorded."""
    model = recipe.model
    named: list[tuple[Any, Any]] = [
        (NETWORKS, model.network),
        (OBJECTIVES, recipe.fit.objective),
        (ADAPTERS, model.adapter),
    ]
    for registry, block in [*named, *((DECISION_RULES, each) for each in model.decision)]:
        if block:
            registry.complete(block)
    return recipe


def _state_of(feed: Feed) -> str:
    return OFF_RATE if (state := feed.state) == "live" and not feed.keeps_time else state


def _drained(waiting: deque[Any]) -> list[Any]:
    return [waiting.popleft() for _ in range(len(waiting))]
