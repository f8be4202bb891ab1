"""What the page can ask for. All state is here and none in the browser, so a tab can close or open at any time."""

import asyncio
import inspect
import math
import secrets
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from myofuse.core.checks import Share, checking_keywords
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.recording import Stream
from myofuse.live.clock import now
from myofuse.live.decisions import Decision
from myofuse.live.fitting import recipe_for
from myofuse.live.plan import Name, Plan, Take
from myofuse.live.recorder import Recorder
from myofuse.live.session_folder import SessionFolder, new_folder
from myofuse.live.status import DecoderFacts, Status
from myofuse.live.target_test import TargetSettings, TargetTest
from myofuse.live.web import views
from myofuse.live.web.fit_job import FitJob
from myofuse.live.web.fit_scores import scores_of_fit
from myofuse.live.web.open_session import OpenSession
from myofuse.live.web.running_test import RunningTest, conditions_of
from myofuse.live.web.scope import Scope
from myofuse.live.web.timeline import Timeline
from myofuse.live.web.wearer_controls import Effort, Turn, WearerControls
from myofuse.live.web.workspace import Workspace, chosen

# The step with the prompts must have been drawn this lately for them to go on, and for a repetition to be kept.
_UNSEEN_S, _JUST_SEEN_S = 3.0, 0.3
_SILENT_S = 1.5  # of a source, beyond which a recording pauses
_LISTING_S, _NOTICE_S, _BATCH_WAIT_S, _DOUBLE_CLICK_S = 1.0, 20.0, 0.2, 1.0
_LATENCIES, _NOTICES = 1000, 3
_TAUGHT_S = 2.0
# The methods that a browser may call, by name.
_REQUESTS: dict[str, Callable[..., Any]] = {}


def _request(method: Callable[..., Any]) -> Callable[..., Any]:
    _REQUESTS[method.__name__] = checking_keywords(method, "")
    return method


class PageServer:
    """`receive` gets what the `Page` sends, and `handle` what a browser does. `tell` calls the `Page`."""

    def __init__(self, workspace: Workspace, tell: Callable[..., object]) -> None:
        self.workspace, self._tell = workspace, tell
        self._status, self._scope, self._timeline, self._writer = Status(), Scope(), Timeline(), ThreadPoolExecutor(1)
        self._decision: Decision | None = None
        self._latencies_ms: deque[float] = deque(maxlen=_LATENCIES)
        self._notices: dict[tuple[str, str], float] = {}  # each tone and text, with the time when it last came
        self._session: OpenSession | None = None
        self._fit: FitJob | None = None
        self._shown_fit = ""  # or else the newest
        self._test: RunningTest | None = None
        self._wearer = WearerControls(tell)
        self._seen_s = self._listed_s = self._snapshot_s = -math.inf
        self._heard_s = self._all_live_s = now()
        self._batch_came = asyncio.Event()
        self._listing: dict[str, Any] = {}
        self._written: object = None

    def receive(
        self,
        chunks: Mapping[str, Stream],
        decisions: list[Decision],
        notices: list[tuple[str, str]],
        status: Status | None,
    ) -> None:
        self._require_attention(now_s := now())
        self._heard_s = now_s
        if status:
            self._take_status(status, now_s)
        for notice in notices:
            self._notify(*notice)
        self._scope.add(chunks)
        if recorder := self._recording:
            recorder.add(chunks)
            if problem := self._status.off_rate or (
                self._status.silence if now_s - self._all_live_s > _SILENT_S else ""
            ):
                recorder.stop(problem)
            elif now_s - self._seen_s < _JUST_SEEN_S:
                recorder.tick(now_s)
        for decision in decisions:
            self._decision = decision
            self._timeline.add(decision, now_s)
            self._latencies_ms += [] if decision.latency_ms is None else [decision.latency_ms]
            if test := self._testing:
                test.advance(decision)
        if self._testing and self._testing.finished:
            self._interrupt("")
        if self._status.wearer_gestures is not None:
            self._wearer.react(self._recording or self._testing, self._status, now_s)
        self._batch_came.set()

    async def next_batch(self) -> None:
        self._batch_came.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._batch_came.wait(), _BATCH_WAIT_S)

    def handle(self, request: str, arguments: dict[str, Any]) -> dict[str, object]:
        if not (method := _REQUESTS.get(request)):
            raise MyofuseError(f"There is no request '{request}'. {name_choices(request, _REQUESTS)}")
        try:
            inspect.signature(method).bind(self, **arguments)
        except TypeError as error:
            raise MyofuseError(f"{request}: {error}.") from error
        if request != "frame":
            self._listed_s = -math.inf
        return method(self, **arguments) or {}

    def unwatched(self, view: str, why: str = "The page was closed.") -> None:
        """No page shows this step any more. Without its prompts, what was recorded would be mislabelled."""
        if view == self._prompting_view:
            self._interrupt(why)

    def close(self) -> None:
        self._interrupt("myofuse was stopped.")
        self.cancel()
        self._writer.shutdown()

    @_request
    def frame(self, *, view: str) -> dict[str, object]:
        self._require_attention(now_s := now())
        own, job = self.workspace.own, self._fit.view if self._fit else None
        result = self._test.result if self._test else None
        written = job and job["state"], result and result.get("report")  # which change along with the folder
        self._seen_s = now_s if view == self._prompting_view else self._seen_s
        if now_s - self._listed_s > _LISTING_S or self._written != written:
            self._listing, self._listed_s, self._written = self._look_at_folder(), now_s, written
        frame = {
            **views.of_status(self._status),
            **self._listing,
            "is_frozen": now_s - self._heard_s > _UNSEEN_S,
            "notices": [notice for notice, time_s in self._notices.items() if now_s - time_s < _NOTICE_S],
            "decision": self._decision and self._decision.as_dict(),
            "latency_ms": views.of_latencies(self._latencies_ms),
            "timeline": self._timeline.view(now_s) | {"taught_s": _TAUGHT_S} if view == "use" else None,
            "wearer": None if self._status.wearer_gestures is None else self._wearer.view(self._status),
            "session": self._session and self._session.view(own, now_s),
            "recipe": own.recipe and own.recipe.name,
            "fit": job,
            "test": self._testing and views.of_test(self._testing),
            "result": result,
            "signals": self._scope.views(now_s) if view in ("signals", "record") else [],
        }
        return {"view": view, "frame": frame}

    @_request
    def record(self, *, plan: dict[str, Any]) -> None:
        self._require_idle()
        planned = Plan.of({"pairs": True, "transitions": True, "seed": secrets.randbelow(1 << 31), **plan})
        session = SessionFolder.create(
            self.workspace.folder, planned, self._status.live_streams(), self._status.simulated
        )
        self._session = OpenSession(session, self._writer)
        try:
            recipe_for(session, self.workspace.own)
        except MyofuseError as error:  # the recording may still serve to adapt a checkpoint
            self._notify("warning", str(error))
        if planned.kind == "gestures" and not planned.rest:
            self._notify("warning", "No gesture is called rest, so a relaxed arm has no name. Next time, add one.")
        self.resume()

    @_request
    def open(self, *, session: str) -> None:
        self._require_idle()
        self._session = OpenSession(SessionFolder(chosen(session, self.workspace.sessions())), self._writer)

    @_request
    def resume(self) -> None:
        self._idle_session().resume(self._status, now())
        self._seen_s = now()

    @_request
    def redo(self, *, label: str, repetition: int) -> None:
        self._idle_session().redo(Take(label, repetition), self._status, now())
        self._seen_s = now()

    @_request
    def stop(self) -> None:
        self._interrupt("You stopped it.")

    @_request
    def fit(self, *, session: str, checkpoint: str | None = None) -> None:
        if self._fit and self._fit.running:
            raise MyofuseError("A fit is running. Wait for it, or cancel it.")
        opened = SessionFolder(chosen(session, self.workspace.sessions()))
        parent = self._checkpoint(checkpoint) if checkpoint else None
        self._fit = FitJob(opened, parent, self.workspace.own, self.workspace.folder)
        self._shown_fit = self._fit.view["name"]

    @_request
    def cancel(self) -> None:
        if self._fit and self._fit.running:
            self._fit.cancel()

    @_request
    def show(self, *, fit: str) -> None:
        """The scores of an earlier fit."""
        self._shown_fit = chosen(fit, self.workspace.fits()).name
        self._fit = self._fit if self._fit and self._fit.running else None

    @_request
    def use(self, *, checkpoint: str) -> None:
        self._change_decoder("use", checkpoint, self._checkpoint(checkpoint))

    @_request
    def follow(self, *, on: bool) -> None:
        self._change_decoder("follow", on)

    @_request
    def steady(self, *, steadiness: Share | None) -> None:
        self._decoder()
        self._change_decoder("steady", steadiness)

    @_request
    def teach(self, *, label: str) -> None:
        if not (self._decoder() and self._status.follows):
            raise MyofuseError("Only a decoder that follows can be taught. Switch following on.")
        self._change_decoder("teach", label, _TAUGHT_S)

    @_request
    def snapshot(self) -> None:
        self._decoder()
        if now() - self._snapshot_s > _DOUBLE_CLICK_S:
            self._snapshot_s = now()
            self._tell("snapshot", new_folder(self.workspace.folder, "snapshot") / "model.ckpt")

    @_request
    def test(self, *, settings: dict[str, Any]) -> None:
        self._require_idle()
        test = TargetTest(TargetSettings.of({"seed": secrets.randbelow(1 << 31), **settings}), self._decoder())
        self._test, self._seen_s = RunningTest(test, self._status), now()

    @_request
    def wearer(
        self,
        *,
        gesture: Name | None = None,
        effort: Effort | None = None,
        turn_deg: Turn | None = None,
        stalled: bool | None = None,
    ) -> None:
        """Direct the simulated wearer. What is left out stays as it is."""
        self._wearer.change(gesture, effort, turn_deg, stalled)

    @property
    def is_prompting(self) -> bool:
        return bool(self._recording or self._testing)

    @property
    def _prompting_view(self) -> str:
        return "test" if self._testing else "record"

    @property
    def _recording(self) -> Recorder | None:
        return self._session.recording if self._session else None

    @property
    def _testing(self) -> TargetTest | None:
        return self._test.test if self._test and not self._test.is_over else None

    def _take_status(self, status: Status, now_s: float) -> None:
        earlier, self._status = self._status, status
        self._all_live_s = self._all_live_s if status.silence else now_s
        if status.decoder != earlier.decoder:
            self._latencies_ms.clear()
            self._timeline, self._decision = Timeline(), None
        if self._test and self._testing and conditions_of(status) != self._test.conditions:
            self._interrupt("The decoder or its settings changed.")

    def _look_at_folder(self) -> dict[str, Any]:
        """Its owner may have changed anything in it."""
        if self._session:
            self._session.look_at_folder()
        workspace, streams, fits = self.workspace, self._status.streams, self.workspace.fits()
        shown = fits.get(self._shown_fit) or next(iter(fits.values()), None)
        return {
            "sessions": list(workspace.sessions()),
            "checkpoints": list(workspace.checkpoints(streams)),
            "unsuited": workspace.unsuited(streams),
            "fits": list(fits),
            "reports": list(workspace.reports()),
            "scores": shown and scores_of_fit(shown),
        }

    def _notify(self, tone: str, text: str) -> None:
        others = [each for each in self._notices.items() if each[0] != (tone, text)]
        self._notices = dict([*others, ((tone, text), now())][-_NOTICES:])

    def _require_attention(self, now_s: float) -> None:
        """Prompts go on only while they are drawn, and while the decoder's process is heard from."""
        if now_s - self._seen_s > _UNSEEN_S:
            self._interrupt(f"The prompts were not drawn for {_UNSEEN_S:g} s, as when the page is closed or hidden.")
        elif now_s - self._heard_s > _UNSEEN_S:
            self._interrupt(f"myofuse did not answer for {_UNSEEN_S:g} s.")

    def _interrupt(self, why: str) -> None:
        if self._recording:
            self._recording.stop(why)
        if self._test and self._testing:
            self._test.end(why, self.workspace.folder, self._writer)

    def _change_decoder(self, *request: object) -> None:
        if self._testing:
            raise MyofuseError("A test is under way, and its scores must be of one decoder as it is. Stop it first.")
        self._tell(*request)

    def _require_idle(self) -> None:
        if self.is_prompting:
            raise MyofuseError(f"A {'test' if self._testing else 'recording'} is under way. Stop it first.")

    def _decoder(self) -> DecoderFacts:
        if not self._status.decoder:
            raise MyofuseError("There is no decoder yet. Fit one, or choose a checkpoint.")
        return self._status.decoder

    def _idle_session(self) -> OpenSession:
        self._require_idle()
        if not self._session:
            raise MyofuseError("No recording is open. Start one, or open an earlier one.")
        return self._session

    def _checkpoint(self, name: str) -> Path:
        if reason := self.workspace.unsuited(self._status.streams).get(name):
            raise MyofuseError(f"{name} does not suit this device: {reason}.")
        return chosen(name, self.workspace.checkpoints(self._status.streams))
