"""What the page can ask for. All state is here and none in the browser, so a tab can close or open at any time."""

import asyncio
import inspect
import secrets
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from myofuse.core.checks import checking_keywords
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.core.recording import Stream
from myofuse.datasets.simulator.wearer import Intent
from myofuse.evaluation.fitts import Trial, score_trials
from myofuse.live.clock import now
from myofuse.live.decisions import Decision
from myofuse.live.fitting import recipe_for
from myofuse.live.plan import Name, Plan, Take
from myofuse.live.recorder import Recorder
from myofuse.live.session_folder import SessionFolder, new_folder
from myofuse.live.simulated_wearer import SimulatedWearer
from myofuse.live.status import OFF_RATE, DecoderFacts, Status
from myofuse.live.target_test import TargetSettings, TargetTest
from myofuse.live.web import views
from myofuse.live.web.fit_job import FitJob
from myofuse.live.web.scope import Scope
from myofuse.live.web.workspace import Workspace, chosen

# The step with the prompts must have been drawn this lately for them to go on, and for a repetition to be kept.
_UNSEEN_S, _JUST_SEEN_S = 3.0, 0.3
_LISTING_S, _NOTICE_S, _BATCH_WAIT_S = 1.0, 20.0, 0.2
_LATENCIES, _NOTICES = 1000, 3
# The methods that a browser may call, by name.
_REQUESTS: dict[str, Callable[..., Any]] = {}


def _request(method: Callable[..., Any]) -> Callable[..., Any]:
    _REQUESTS[method.__name__] = checking_keywords(method, "")
    return method


class PageServer:
    """`receive` gets what the `Page` sends, and `handle` what a browser does. `tell` calls the `Page`."""

    def __init__(self, workspace: Workspace, tell: Callable[..., object]) -> None:
        self.workspace, self._tell = workspace, tell
        self._status, self._scope, self._writer = Status(), Scope(), ThreadPoolExecutor(1)
        self._decision: Decision | None = None
        self._latencies_ms: deque[float] = deque(maxlen=_LATENCIES)
        self._notices: deque[tuple[float, str, str]] = deque(maxlen=_NOTICES)
        self._session: SessionFolder | None = None
        self._recorder: Recorder | None = None
        self._fit: FitJob | None = None
        self._test: TargetTest | None = None
        self._result: tuple[dict[str, Any], Future[str]] | None = None  # of the last test, and its report's name
        self._wearer = SimulatedWearer(partial(tell, "wearer", "intend"))
        self._seen_s = self._listed_s = -float("inf")
        self._batch_came = asyncio.Event()
        self._listing: dict[str, list[str]] = {}

    def receive(
        self,
        chunks: Mapping[str, Stream],
        decisions: list[Decision],
        notices: list[tuple[str, str]],
        status: Status | None,
    ) -> None:
        now_s, earlier = now(), self._status
        self._status = status or earlier
        self._notices += [(now_s, *each) for each in notices]
        self._scope.add(chunks)
        if self._status.decoder != earlier.decoder:
            self._latencies_ms.clear()
            self._end_test()
        if now_s - self._seen_s > _UNSEEN_S:
            self.unwatched(self._prompting_view)
        if recorder := self._recording:
            recorder.add(chunks)
            if problem := self._off_rate:
                recorder.stop(problem)
            elif now_s - self._seen_s < _JUST_SEEN_S:
                recorder.tick(now_s)
        for decision in decisions:
            self._decision = decision
            self._latencies_ms += [] if decision.latency_ms is None else [decision.latency_ms]
            if self._test:
                self._test.advance(decision)
        if self._test and self._test.finished:
            self._end_test()
        if self._status.wearer_gestures is not None:
            self._wearer.react(self._recording or self._test or views.gestures_of_wearer(self._status), now_s)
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
            self._listed_s = -float("inf")
        return method(self, **arguments) or {}

    def unwatched(self, view: str) -> None:
        """A page with this step has gone. Without its prompts, what was recorded would be mislabelled."""
        if view != self._prompting_view:
            return
        if recorder := self._recording:
            recorder.stop("The page was closed or hidden, so the recording has paused.")
        self._end_test()

    def close(self) -> None:
        self.stop()
        self.cancel()
        self._writer.shutdown()

    @_request
    def frame(self, *, view: str) -> dict[str, object]:
        now_s, own = now(), self.workspace.own
        self._seen_s = now_s if view == self._prompting_view else self._seen_s
        if now_s - self._listed_s > _LISTING_S:
            checkpoints = self.workspace.checkpoints(self._status.streams)
            self._listing = {"sessions": list(self.workspace.sessions()), "checkpoints": list(checkpoints)}
            self._listed_s = now_s
        frame = {
            **views.of_status(self._status),
            **self._listing,
            "notices": [each[1:] for each in self._notices if now_s - each[0] < _NOTICE_S],
            "decision": self._decision and self._decision.as_dict(),
            "latency_ms": views.of_latencies(self._latencies_ms),
            "session": self._session and views.of_session(self._session, self._recorder, own, now_s),
            "recipe": own.recipe and own.recipe.name,
            "fit": self._fit and self._fit.view,
            "test": self._test and views.of_test(self._test),
            "result": self._result and views.of_result(*self._result),
        }
        return {
            "view": view,
            "frame": frame | {"signals": self._scope.views(now_s) if view in ("signals", "record") else []},
        }

    @_request
    def record(self, *, plan: Plan) -> None:
        self._require_idle()
        self._session = SessionFolder.create(self.workspace.folder, plan, self._live_streams(), self._status.simulated)
        self._recorder = None
        try:
            recipe_for(self._session, self.workspace.own)
        except MyofuseError as error:  # the recording may still serve to adapt a checkpoint
            self._notices.append((now(), "warning", str(error)))
        self.resume()

    @_request
    def open(self, *, session: str) -> None:
        self._require_idle()
        self._session, self._recorder = SessionFolder(chosen(session, self.workspace.sessions())), None

    @_request
    def resume(self) -> None:
        session = self._open_session()
        self._prompt([take for take in session.plan.takes if take not in session.done])

    @_request
    def redo(self, *, label: Name, repetition: int) -> None:
        if (take := Take(label, repetition)) not in self._open_session().plan.takes:
            raise MyofuseError(f"The recording has no '{label}' {repetition}. Choose one from the table.")
        self._prompt([take])

    @_request
    def stop(self) -> None:
        if self._recorder:
            self._recorder.stop()
        self._end_test()

    @_request
    def fit(self, *, session: str, checkpoint: str | None = None) -> None:
        if self._fit and self._fit.running:
            raise MyofuseError("A fit is running. Wait for it, or cancel it.")
        if not (opened := SessionFolder(chosen(session, self.workspace.sessions()))).done:
            raise MyofuseError(f"{session} has no repetitions yet. Record some first.")
        parent = self._checkpoint(checkpoint) if checkpoint else None
        self._fit = FitJob(opened, parent, self.workspace.own, self.workspace.folder)

    @_request
    def cancel(self) -> None:
        if self._fit:
            self._fit.cancel()

    @_request
    def use(self, *, checkpoint: str) -> None:
        self._tell("use", checkpoint, self._checkpoint(checkpoint))

    @_request
    def follow(self, *, on: bool) -> None:
        self._tell("follow", on)

    @_request
    def snapshot(self) -> None:
        self._decoder()
        self._tell("snapshot", new_folder(self.workspace.folder, "snapshot") / "model.ckpt")

    @_request
    def test(self, *, settings: dict[str, Any]) -> None:
        self._require_idle()
        test = TargetTest(TargetSettings.of({"seed": secrets.randbelow(1 << 31), **settings}), self._decoder())
        self._test, self._result, self._seen_s = test, None, now()

    @_request
    def wearer(
        self,
        *,
        gesture: Name | None = None,
        effort: Annotated[float, Field(ge=0, le=2), "0 to 2"] = 1.0,
        turn_deg: Annotated[float, Field(ge=-180, le=180), "-180 to 180"] = 0.0,
    ) -> None:
        """Direct the simulated wearer, who without a gesture goes through all of them."""
        self._wearer.chosen = Intent(gesture, effort) if gesture else None
        self._tell("wearer", "turn", turn_deg)

    @property
    def is_prompting(self) -> bool:
        return bool(self._recording or self._test)

    @property
    def _prompting_view(self) -> str:
        return "test" if self._test else "record"

    @property
    def _off_rate(self) -> str:
        names = " and ".join(each["name"] for each in self._status.sources if each["state"] == OFF_RATE)
        return names and f"{names} is off its rate, so its samples would not fit the prompts. Check --rate and speed=."

    @property
    def _recording(self) -> Recorder | None:
        return self._recorder if self._recorder and self._recorder.phase != "stopped" else None

    def _require_idle(self) -> None:
        if self.is_prompting:
            raise MyofuseError(f"A {'test' if self._test else 'recording'} is under way. Stop it first.")

    def _decoder(self) -> DecoderFacts:
        if not self._status.decoder:
            raise MyofuseError("There is no decoder yet. Fit one, or choose a checkpoint.")
        return self._status.decoder

    def _open_session(self) -> SessionFolder:
        if not self._session:
            raise MyofuseError("No recording is open. Start one, or open an earlier one.")
        return self._session

    def _live_streams(self) -> Mapping[str, Stream]:
        if self._off_rate:
            raise MyofuseError(self._off_rate)
        if silent := [each["name"] for each in self._status.sources if each["state"] != "live"]:
            raise MyofuseError(f"{' and '.join(silent)} is giving no samples. Check the device.")
        if not self._status.streams:
            raise MyofuseError("There are no samples yet. Check the device.")
        return self._status.streams

    def _checkpoint(self, name: str) -> Path:
        return chosen(name, self.workspace.checkpoints(self._status.streams))

    def _prompt(self, takes: list[Take]) -> None:
        self._require_idle()
        session, streams = self._open_session(), self._live_streams()
        session.require_same_set_up(streams, self._status.simulated)
        self._recorder, self._seen_s = Recorder(session, takes, streams, self._writer, now()), now()

    def _end_test(self) -> None:
        """What there is of it is saved."""
        if (test := self._test) and test.trials:
            settings = {"decoder": test.decoder.name, "following": self._status.follows, **test.settings.as_config()}
            saving = self._writer.submit(
                _save_test, self.workspace.folder, test.trials, settings, self._status.simulated
            )
            self._result = {**score_trials(test.trials), "simulated": self._status.simulated}, saving
        self._test = None


def _save_test(parent: Path, trials: list[Trial], settings: Mapping[str, Any], simulated: bool) -> str:
    from myofuse.reports.fitts_report import write_fitts_report

    write_fitts_report(folder := new_folder(parent, "target test"), trials, settings, simulated)
    return folder.name
