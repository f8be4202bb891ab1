"""Where a stream's electrodes lie in relation to each other."""

import re
from dataclasses import dataclass

import numpy as np

from myofuse.core.errors import MyofuseError

_LAYOUT = re.compile(
    r"(?P<line>ring|row)(?: (?P<first>\d+) ?- ?(?P<last>\d+))?|grid (?P<rows>\d+) ?x ?(?P<columns>\d+)"
)


@dataclass(frozen=True)
class Electrodes:
    """A layout made concrete: `rows` x `columns` electrodes from channel `first` on, among `channels` in all.

    They move along their rows, which close on themselves in a `ring`. Channels outside stay where they are.
    """

    channels: int
    first: int = 0
    rows: int = 0
    columns: int = 0
    ring: bool = False

    @classmethod
    def of(cls, layout: str | None, channels: int) -> "Electrodes":
        """From "ring", "row", "ring 1-8", "row 3-6" or "grid 8x8" (rows x columns, row by row)."""
        if not layout:
            return cls(channels)
        found = _LAYOUT.fullmatch(" ".join(str(layout).lower().replace("\N{MULTIPLICATION SIGN}", "x").split()))
        if found is None:
            raise MyofuseError(
                f"'{layout}' is no electrode layout. Use ring, row, ring 1-8 (those channels alone) or grid 8x8."
            )
        if found["line"] is None:
            rows, columns = int(found["rows"]), int(found["columns"])
            if rows * columns != channels:
                raise MyofuseError(
                    f"The layout '{layout}' has {rows * columns} electrodes, but there are {channels} channels. "
                    "Correct it, or leave it out."
                )
            return cls(channels, 0, rows, columns)
        first, last, ring = int(found["first"] or 1), int(found["last"] or channels), found["line"] == "ring"
        if not 1 <= first <= last - (2 if ring else 1) or last > channels:
            raise MyofuseError(
                f"The layout '{layout}' does not fit {channels} channels. They count from 1; a ring needs three and a "
                "row two. Correct it, or leave it out."
            )
        return cls(channels, first - 1, 1, last - first + 1, ring)

    def order(self, along: int, across: int = 0) -> np.ndarray:
        """For each channel, the one that has taken its place when the pattern has moved by so many electrodes.

        After `np.roll(samples, 1, axis=1)` on a ring, `samples[:, order(1)]` is as before. What has moved off the end
        of a row or a grid is stood in for by the last electrode there.
        """
        order = np.arange(self.channels)
        if self.columns:
            rows = (np.arange(self.rows) + across).clip(0, self.rows - 1)
            columns = np.arange(self.columns) + along
            columns = columns % self.columns if self.ring else columns.clip(0, self.columns - 1)
            order[self.first :][: self.rows * self.columns] = (
                self.first + (rows[:, None] * self.columns + columns).ravel()
            )
        return order

    def wrapped(self, along: np.ndarray) -> np.ndarray:
        """Shifts in electrodes, each the short way round if this is a ring."""
        return (along + self.columns / 2) % self.columns - self.columns / 2 if self.ring else along

    def degrees(self, along: float) -> float | None:
        """A ring's turn, from -180 to 180; positive when the pattern has moved to higher channels."""
        return (360 * along / self.columns + 180) % 360 - 180 if self.ring else None
