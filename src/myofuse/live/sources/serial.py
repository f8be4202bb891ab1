"""A serial port."""

from typing import Any

from myofuse.core.checks import Count
from myofuse.core.errors import MyofuseError
from myofuse.live.libraries import library
from myofuse.live.sources.base import READ_WAIT_S, Chunks, Source, SourceSettings
from myofuse.live.sources.serial_lines import Lines


class SerialSource(Source):
    """`serial:PORT`. Each line is one sample of every channel: `512,498`, or `flexor:512 extensor:498`."""

    kind = "serial"

    def __init__(self, address: str, settings: SourceSettings | None = None, *, baud: Count = 115200) -> None:
        super().__init__(address, settings)
        self.required_rate()
        self._baud = baud
        self._port: Any = None
        self._names: list[str] = []

    def open(self) -> None:
        serial = library("serial")
        try:
            self._port = serial.Serial(self.address, self._baud, timeout=READ_WAIT_S)
        except (OSError, ValueError) as error:
            ports = ", ".join(each.device for each in library("serial.tools.list_ports").comports()) or "none"
            raise MyofuseError(
                f"{self.name}: cannot be opened ({getattr(error, 'strerror', None) or error}). Plug it in and check "
                f"your rights to it. Ports found: {ports}."
            ) from error
        self._lines = Lines(self.name, self._names, warn_of_counters=not self.settings.channels)

    def read(self) -> Chunks:
        received = self._port.read(1)
        samples = self._lines.take(received + self._port.read(self._port.in_waiting))
        self._names = self._lines.names or self._names
        return self.stamped(samples, channels=self._names) if len(samples) else {}

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()
