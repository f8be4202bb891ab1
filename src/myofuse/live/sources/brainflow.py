"""A board that BrainFlow drives, such as OpenBCI's."""

import time
from contextlib import suppress
from functools import cache
from importlib import resources
from types import ModuleType
from typing import Any

from myofuse.core.checks import Whole
from myofuse.core.errors import MyofuseError, name_choices
from myofuse.live.clock import now
from myofuse.live.libraries import library
from myofuse.live.sources.base import READ_WAIT_S, Chunks, Source, SourceSettings

_POLL_S = 0.001  # BrainFlow has no call that waits for samples
_BUFFER_S = 10


@cache
def _board_shim() -> ModuleType:
    shim: Any = library("brainflow.board_shim")
    # On Python 3.11 its own search for its native library ends in pkg_resources, which setuptools no longer has.
    shim.files = lambda _: resources.files("brainflow")
    shim.BoardShim.disable_board_logger()
    return shim


class BrainFlowSource(Source):
    """`brainflow:BOARD`, by its name or number. The keywords are those of BrainFlow's input parameters."""

    kind = "brainflow"

    def __init__(
        self,
        address: str,
        settings: SourceSettings | None = None,
        *,
        serial_port: str = "",
        mac_address: str = "",
        serial_number: str = "",
        ip_address: str = "",
        ip_port: Whole = 0,
        other_info: str = "",
        timeout: Whole = 0,
    ) -> None:
        super().__init__(address, settings)
        self._shim, self._board = _board_shim(), None
        # The negative numbers are no boards of their own, but for the synthetic one.
        boards = {each.name.lower().replace("_board", ""): int(each) for each in self._shim.BoardIds if each >= -1}
        name = address.lower().replace("_board", "")
        if (number := boards.get(name, {str(each): each for each in boards.values()}.get(name))) is None:
            raise MyofuseError(f"{self.name}: BrainFlow has no such board. {name_choices(name, boards)}")
        self._number, self._parameters = number, self._shim.BrainFlowInputParams()
        vars(self._parameters).update(serial_port=serial_port, mac_address=mac_address, serial_number=serial_number)
        vars(self._parameters).update(ip_address=ip_address, ip_port=ip_port, other_info=other_info, timeout=timeout)
        self.simulated = number == self._shim.BoardIds.SYNTHETIC_BOARD

    def open(self) -> None:
        try:
            described = self._shim.BoardShim.get_board_descr(self._number)
            self._rows = described.get("emg_channels") or described.get("eeg_channels")
            self._rate, self._clock_row = described["sampling_rate"], described["timestamp_channel"]
            if not self._rows:
                raise MyofuseError(f"{self.name}: this board has no electrodes. Choose another.")
            self._board = board = self._shim.BoardShim(self._number, self._parameters)
            board.prepare_session()
            board.start_stream(_BUFFER_S * self._rate)
        except self._shim.BrainFlowError as error:
            raise MyofuseError(
                f"{self.name}: {error}. Switch the board on, and say where it is, as in {self.name},serial_port=PORT."
            ) from error

    def read(self) -> Chunks:
        assert self._board
        deadline_s = now() + READ_WAIT_S
        while not self._board.get_board_data_count():
            if now() > deadline_s:
                return {}
            time.sleep(_POLL_S)
        table = self._board.get_board_data()
        return self.stamped(table[self._rows].T, self._rate, table[self._clock_row] - time.time() + now(), unit="uV")

    def close(self) -> None:
        board, self._board = self._board, None
        if board:
            with suppress(self._shim.BrainFlowError):
                board.release_session()
