"""The recording that is open on the page: its folder, and the prompts for what it lacks."""

from concurrent.futures import Executor

from myofuse.core.errors import MyofuseError
from myofuse.live.own_parts import OwnParts
from myofuse.live.plan import Take
from myofuse.live.recorder import Recorder
from myofuse.live.session_folder import SessionFolder
from myofuse.live.status import Status
from myofuse.live.web.views import View, of_session


class OpenSession:
    """Takes are saved on `writer`'s one thread."""

    def __init__(self, session: SessionFolder, writer: Executor) -> None:
        self._session, self._writer = session, writer
        self._recorder: Recorder | None = None
        self._lost = ""  # why the folder cannot be read

    @property
    def recording(self) -> Recorder | None:
        return self._recorder if self._recorder and self._recorder.phase != "stopped" else None

    def resume(self, status: Status, now_s: float) -> None:
        self._catch_up()
        self._recorder = self._recorder_of(self._session.missing, status, now_s)

    def redo(self, take: Take, status: Status, now_s: float) -> None:
        self._catch_up()
        if take not in self._session.plan.takes:
            raise MyofuseError(f"The recording has no '{take.label}' {take.repetition}. Choose one from the table.")
        recorder = self._recorder_of([take], status, now_s)  # which refuses if it cannot begin
        self._session.withdraw(take)
        self._recorder = recorder

    def look_at_folder(self) -> None:
        """The prompts stop if it has gone."""
        if (recorder := self.recording) and recorder.phase == "saving":
            return
        try:
            self._session.refresh()
            self._lost = ""
        except MyofuseError as error:
            self._lost = str(error)
            if recorder:
                recorder.stop(self._lost)

    def view(self, own: OwnParts, now_s: float) -> View:
        return of_session(self._session, self._recorder, own, now_s) | {"lost": self._lost}

    def _catch_up(self) -> None:
        self._writer.submit(self._session.refresh).result()  # after a take that may still be being saved

    def _recorder_of(self, takes: list[Take], status: Status, now_s: float) -> Recorder:
        self._session.require_same_set_up(streams := status.live_streams(), status.simulated)
        return Recorder(self._session, takes, streams, self._writer, now_s)
