"""Sources that could give all of their samples at once, and so must keep time themselves."""

import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from myofuse.live.clock import now
from myofuse.live.sources.base import READ_WAIT_S, Chunks, Source, SourceEnded, SourceSettings

Speed = Annotated[float, Field(ge=1, allow_inf_nan=False), "a number from 1 up"]


class PacedSource(Source):
    """Gives each block when a device would have, or at `speed` times that pace."""

    def __init__(self, address: str, settings: SourceSettings | None = None, *, speed: Speed = 1.0) -> None:
        super().__init__(address, settings)
        self.speed = speed
        self._lost_until_s = -math.inf

    @abstractmethod
    def blocks(self) -> Iterator[tuple[float, Chunks]]:
        """When each is due, and its samples, on a clock that starts at 0."""

    def stall(self, on: bool) -> None:
        """Drop out as a device does, or come back. Any thread may call it, and reconnecting does not end it."""
        self._lost_until_s = math.inf if on else min(self._lost_until_s, now())

    def open(self) -> None:
        self._blocks = self.blocks()
        self._next = next(self._blocks, None)
        self._began_s: float | None = None

    def read(self) -> Chunks:
        if self._next is None:
            raise SourceEnded
        self._began_s = self._began_s or now()
        after_s, chunks = self._next
        due_s = self._began_s + after_s / self.speed
        if (wait_s := due_s - now()) > 0:
            time.sleep(min(wait_s, READ_WAIT_S))
            if wait_s > READ_WAIT_S:
                return {}
        self._next = next(self._blocks, None)
        if due_s < self._lost_until_s:  # it was made all the same, so that time goes on for a wearer or a file
            return {}
        return {
            name: (self.as_set(each) if name == "emg" else each).shifted(self._began_s) for name, each in chunks.items()
        }
