"""Where decisions go. None of these ever makes the decoder wait."""

import os
import socket
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from myofuse.core.errors import MyofuseError, name_choices, require_kind
from myofuse.live.decisions import Decision
from myofuse.live.libraries import lsl, lsl_offset_s

_KEPT_LINES = 10_000
_CLOSING_S = 1.0
_STDOUT = 1


class Output(ABC):
    @abstractmethod
    def __call__(self, decision: Decision) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


def output_from(text: str) -> Output:
    """The output that `--output` names, ready to be called with each `Decision`.

    Args:
        text: `lsl[:NAME]`, `udp:[HOST:]PORT`, or `jsonl[:FILE]`.

    Example:
        >>> output = myofuse.live.output_from("jsonl:decisions.jsonl")
        >>> output(myofuse.live.Decision.hold(0.0, "stopped"))
        >>> output.close()
    """
    require_kind(text, str, "An output", "text, such as 'jsonl' or 'udp:5005'")
    kinds: dict[str, Callable[[str], Output]] = {"lsl": LslOutput, "udp": UdpOutput, "jsonl": JsonLinesOutput}
    kind, _, address = text.partition(":")
    if kind not in kinds:
        raise MyofuseError(f"--output {text}: there is no kind of output '{kind}'. {name_choices(kind, kinds)}")
    return kinds[kind](address)


class LslOutput(Output):
    """A stream of text, stamped with the time of each window's last sample. It outlasts a change of decoder."""

    def __init__(self, name: str = "") -> None:
        pylsl, name = lsl(), name or "myofuse"
        info = pylsl.StreamInfo(name, "Control", 2, pylsl.IRREGULAR_RATE, pylsl.cf_string, f"myofuse {name}")
        info.set_channel_labels(["command", "json"])

        self._outlet, self._offset_s = pylsl.StreamOutlet(info, max_buffered=10), lsl_offset_s()

    def __call__(self, decision: Decision) -> None:
        self._outlet.push_sample([decision.command, decision.as_json()], decision.time - self._offset_s)

    def close(self) -> None:
        if self._outlet and self._outlet.have_consumers():
            threading.Event().wait(0.1)  # liblsl drops what is unsent, and the last decision is the hold
        self._outlet = None


class UdpOutput(Output):
    """One JSON object a datagram."""

    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        if not (port.isascii() and port.isdecimal() and 0 < int(port) < 1 << 16):
            raise MyofuseError(f"--output udp:{address}: it needs a port, as in udp:5005 or udp:HOST:5005.")
        try:
            found = socket.getaddrinfo(host.strip("[]") or "127.0.0.1", int(port), type=socket.SOCK_DGRAM)
            target = min(found, key=lambda each: each[0] != socket.AF_INET)  # most listeners on localhost are IPv4
            self._socket, self._address = socket.socket(target[0], socket.SOCK_DGRAM), target[4]
        except (OSError, UnicodeError) as error:
            raise MyofuseError(f"--output udp:{address}: the host cannot be used ({error}). Check its name.") from error
        self._socket.setblocking(False)

    def __call__(self, decision: Decision) -> None:
        with suppress(OSError):  # the listener may come and go
            self._socket.sendto(decision.as_json().encode() + b"\n", self._address)

    def close(self) -> None:
        self._socket.close()


class JsonLinesOutput(Output):
    """Appends to a file, or writes to standard output. A reader that falls far behind loses the oldest lines."""

    def __init__(self, file: str = "") -> None:
        self._name = "standard output" if file in ("", "-") else file
        try:
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
            self._file = os.dup(_STDOUT) if file in ("", "-") else os.open(Path(file).expanduser(), flags, 0o666)
        except OSError as error:
            raise MyofuseError(f"{file}: cannot be written ({error.strerror}). Choose another --output.") from error
        self._waiting: deque[Decision | None] = deque(maxlen=_KEPT_LINES)
        self._wake = threading.Event()
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._write, name="jsonl", daemon=True)
        self._thread.start()

    def __call__(self, decision: Decision) -> None:
        if isinstance(self._error, BrokenPipeError):
            raise self._error
        if self._error:
            raise MyofuseError(f"{self._name}: could not be written ({self._error.strerror}). Free some space.")
        self._waiting.append(decision)
        self._wake.set()

    def close(self) -> None:
        self._waiting.append(None)
        self._wake.set()
        self._thread.join(_CLOSING_S)

    def _write(self) -> None:
        try:
            with os.fdopen(self._file, "wb") as file:
                while self._wake.wait():
                    self._wake.clear()
                    while self._waiting:
                        if (decision := self._waiting.popleft()) is None:
                            return
                        file.write(decision.as_json().encode() + b"\n")
                    file.flush()
        except OSError as error:
            self._error = error
