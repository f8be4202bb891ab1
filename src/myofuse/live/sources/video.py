"""A video device, such as a frame grabber on an ultrasound scanner's screen output."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Stream
from myofuse.live.clock import now
from myofuse.live.sources.base import Chunks, Source, SourceSettings

_FORMATS = {"linux": "v4l2", "darwin": "avfoundation", "win32": "dshow"}
_WAIT_S = 3.0
_DRIFT_S = 1e-5  # that the device's clock may fall behind with each frame
_OTHER_CLOCK_S = 1.0


class VideoSource(Source):
    """`video:DEVICE`, as FFmpeg names it. Frames become grey `bmode`. `size` and the rate are asked of the device."""

    kind = "video"

    def __init__(
        self,
        address: str,
        settings: SourceSettings | None = None,
        *,
        format: str | None = None,
        size: Annotated[str, Field(pattern=r"^\d+x\d+$"), "width x height, such as 640x480"] | None = None,
    ) -> None:
        super().__init__(address, settings)
        if Path(address).is_file():
            raise MyofuseError(f"{self.name}: is a file, not a device. Play it with replay:{address}.")
        if replace(self.settings, rate=None) != SourceSettings():
            raise MyofuseError(
                f"{self.name}: takes only rate, size and format. To use a part of it, train with data.crop."
            )
        self._format = format or (None if Path(address).is_fifo() else _FORMATS.get(sys.platform))
        wanted = {"video_size": size, "framerate": self.settings.rate and f"{self.settings.rate:g}"}
        self._options = {key: str(value) for key, value in wanted.items() if value}
        self._container: Any = None
        self._last_s = -math.inf

    def open(self) -> None:
        import av

        # Without the list of protocols, a device's name could be a web address.
        options = {**self._options, "protocol_whitelist": "file", "probesize": "32", "analyzeduration": "1"}
        try:
            self._container = av.open(self.address, format=self._format, options=options, timeout=_WAIT_S)
            video = self._container.streams.video[0]
        except (av.FFmpegError, IndexError, ValueError) as error:
            raise MyofuseError(
                f"{self.name}: cannot be opened as a video device ({getattr(error, 'strerror', None) or error}). "
                "Plug it in, and check its name, format= and size=."
            ) from error
        self._rate = self.required_rate(float(video.average_rate or video.guessed_rate or 0))
        self._frames, self._offset_s = self._container.decode(video), math.inf

    def read(self) -> Chunks:
        if (frame := next(self._frames, None)) is None:
            raise MyofuseError("the video has ended")
        # Frames are dropped one at a time, so each keeps its own time. The least delay so far ties the clocks.
        time_s = now()
        if frame.time is not None:
            delay_s = time_s - frame.time
            is_same = delay_s - self._offset_s < _OTHER_CLOCK_S
            self._offset_s = min(self._offset_s + _DRIFT_S, delay_s) if is_same else delay_s
            time_s = frame.time + self._offset_s
        self._last_s = max(time_s, self._last_s + 0.25 / self._rate)
        return {"bmode": Stream(frame.to_ndarray(format="gray")[None], self._rate, timestamps=np.array([self._last_s]))}

    def close(self) -> None:
        container, self._container = self._container, None
        if container:
            container.close()
