"""The parameter section of a C3D file, and the number formats of the three processors that the standard knows."""

import math
import re
from dataclasses import dataclass
from itertools import count

import numpy as np

from myofuse.io.base import decoded
from myofuse.io.failures import Damaged

BLOCK_BYTES = 512
_INTEL, _DEC, _MIPS = 84, 85, 86
_TEXT, _BYTE, _INTEGER, _FLOAT = -1, 1, 2, 4
_NEEDED = re.compile(rb"(.)([\x01-\x7f])(USED|RATE|SCALE|GEN_SCALE|OFFSET|FORMAT|LABELS|UNITS)", re.DOTALL)


@dataclass(frozen=True)
class Processor:
    code: int

    def integers(self, data: bytes | memoryview) -> np.ndarray:
        return np.frombuffer(data, ">i2" if self.code == _MIPS else "<i2").astype(np.int16)

    def floats(self, data: bytes | memoryview) -> np.ndarray:
        if self.code != _DEC:
            return np.frombuffer(data, ">f4" if self.code == _MIPS else "<f4").astype(np.float32, copy=False)
        # A DEC float is an IEEE one with its halves swapped and its exponent two higher.
        return np.frombuffer(data, "<u2").reshape(-1, 2)[:, ::-1].copy().view("<f4").ravel() / 4


class Parameters:
    """Values by `GROUP:NAME`. A list of more than 255 goes on in `NAME2`, `NAME3` and so on, which are joined."""

    def __init__(self, data: bytes) -> None:
        start = (data[0] - 1) * BLOCK_BYTES
        if len(data) < start + 4 or data[start + 3] not in (0, _INTEL, _DEC, _MIPS):  # some writers leave it zero
            raise Damaged("it has no parameter section")
        self.processor = Processor(data[start + 3])
        # The stated number of blocks is often wrong; the chain of entries is what counts, up to the samples.
        blocks = int(self.processor.integers(data[16:18]).view(np.uint16)[0]) - data[0]
        section = data[start : start + (blocks if 0 < blocks < 255 else 255) * BLOCK_BYTES]
        groups: dict[int, str] = {}
        values: dict[tuple[int, str], np.ndarray] = {}
        try:
            self.is_whole = self._follow(section, groups, values) <= len(section)
        except (Damaged, ValueError, IndexError):
            self.is_whole = False
        # Some writers leave a bad link after the last entry. One that cuts off what the samples need is damage.
        for match in () if self.is_whole else _NEEDED.finditer(section):
            group, name = match[2][0], match[3].decode()
            is_entry = len(name) in (match[1][0], 256 - match[1][0])
            if is_entry and (group, name) not in values and groups.get(group) in (None, "POINT", "ANALOG"):
                raise Damaged(f"its parameters break off before {name}")
        self._values = {f"{groups.get(group)}:{name}": value for (group, name), value in values.items()}

    def _follow(self, section: bytes, groups: dict[int, str], values: dict[tuple[int, str], np.ndarray]) -> int:
        """Fill in `groups` and `values`, and say where the chain ends."""
        at = 4
        while at + 2 <= len(section) and section[at] and section[at + 1]:
            name_bytes, group = (int(each) for each in np.frombuffer(section, np.int8, 2, at))
            link = at + 2 + abs(name_bytes)  # a negative length marks a locked entry
            name = section[at + 2 : link].decode("latin-1").upper()
            if group < 0:
                groups.setdefault(-group, name)  # what a bad link leads to must not rename a group
            else:
                values[group, name] = self._value(section, link + 2)
            step = int(self.processor.integers(section[link : link + 2]).view(np.uint16)[0])
            at = link + step if step else len(section)
        return at

    def _value(self, section: bytes, at: int) -> np.ndarray:
        kind, first = int(np.frombuffer(section, np.int8, 1, at)[0]), at + 2 + section[at + 1]
        shape = list(section[at + 2 : first])
        size = math.prod(shape) * abs(kind)
        if kind not in (_TEXT, _BYTE, _INTEGER, _FLOAT) or first + size > len(section):
            raise Damaged("a parameter does not fit its section")
        raw = section[first : first + size]
        if kind == _TEXT:
            width = max(1, shape[0] if shape else 1)
            return np.array([_text(raw[start : start + width]) for start in range(0, size, width)], str)
        if kind == _BYTE:
            return np.frombuffer(raw, np.uint8)
        return self.processor.integers(raw) if kind == _INTEGER else self.processor.floats(raw)

    def array(self, name: str) -> np.ndarray:
        parts = [self._values.get(name, np.empty(0))]
        for number in count(2):
            if f"{name}{number}" not in self._values:
                break
            parts.append(self._values[f"{name}{number}"])
        return np.concatenate(parts)

    def numbers(self, name: str) -> np.ndarray:
        if (values := self.array(name)).dtype.kind == "U" and len(values):
            raise Damaged(f"{name} holds text")
        return values

    def texts(self, name: str, length: int) -> list[str]:
        """Exactly `length` of them: lists are often longer or shorter than what is in use."""
        values = self.array(name)
        return [*(values.tolist() if values.dtype.kind == "U" else []), *[""] * length][:length]

    def number(self, name: str, default: float) -> float:
        """A count or a rate. Counts are stored as signed but meant as unsigned."""
        values = self.array(name)
        if not len(values) or values.dtype.kind == "U":
            return default
        if not np.isfinite(values[0]):
            raise Damaged(f"{name} is not a number")
        return int(values[0]) & 0xFFFF if values.dtype.kind == "i" else float(values[0])


def _text(raw: bytes) -> str:
    return decoded(raw.partition(b"\0")[0].strip(), "cp1252")
