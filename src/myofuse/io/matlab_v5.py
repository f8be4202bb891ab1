"""MATLAB v5 to v7 files. SciPy's compiled parser trusts the file, so its structure is checked first."""

import io
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from myofuse.io.failures import Damaged
from myofuse.io.limits import Budget

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


def load_v5(path: Path) -> dict[str, Any]:
    """The variables as SciPy gives them, unsqueezed."""
    from scipy.io import loadmat

    data, budget = memoryview(path.read_bytes()), Budget(path)
    order = "<" if data[126:128] == b"IM" else ">"
    checked = io.BytesIO()
    checked.write(data[:_HEADER_BYTES])
    for kind, body in _elements(data[_HEADER_BYTES:], order, budget):
        if kind == _COMPRESSED:
            kind, body = _inflate(body, order, budget)
        _require(kind == _MATRIX)
        _check_matrix(body, order, budget, 0)
        checked.write(struct.pack(f"{order}II", kind, len(body)))
        checked.write(body)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which are left out
        return {name: value for name, value in loadmat(checked).items() if not name.startswith("__")}


def _require(condition: bool) -> None:
    if not condition:
        raise Damaged("a variable's contents do not match its header")


def _elements(data: memoryview, order: str, budget: Budget) -> list[Element]:
    elements, offset = [], 0
    while offset < len(data):
        _require(offset + 8 <= len(data))
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # up to four bytes are packed into the tag
            _require(kind >> 16 <= 4 and kind & 0xFFFF in _ITEM_BYTES)
            kind, size, start, offset = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        else:
            start, offset = offset + 8, offset + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        _require(start + size <= len(data) and (kind in _ITEM_BYTES or kind in (_MATRIX, _COMPRESSED)))
        elements.append((kind, data[start : start + size]))
        if len(elements) % 1024 == 0:
            budget.enter(0, 1024)
    return elements


def _inflate(packed: memoryview, order: str, budget: Budget) -> Element:
    inflater = zlib.decompressobj()
    _require(len(tag := inflater.decompress(packed, 8)) == 8)
    kind, size = struct.unpack(f"{order}II", tag)
    budget.spend([size], 1)
    body = inflater.decompress(inflater.unconsumed_tail, size + 8)
    _require(len(body) >= size and inflater.eof)
    return kind, memoryview(body)[:size]


def _check_matrix(body: memoryview, order: str, budget: Budget, depth: int) -> None:
    budget.enter(depth)
    if not body:
        return
    parts = _elements(body, order, budget)
    _require(len(parts) > 2 and len(parts[0][1]) == 8)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, number_parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    _require(kind == _OPAQUE or len(parts[1][1]) % 4 == 0)
    shape = [1] if kind == _OPAQUE else np.frombuffer(parts[1][1], f"{order}i4").tolist()
    _require(0 < len(shape) <= 32 and min(shape) >= 0)
    count = math.prod(shape)
    if kind in (_STRUCT, _OBJECT):
        plain = 5 if kind == _STRUCT else 6
        _require(len(parts) >= plain and len(parts[plain - 2][1]) == 4)
        (name_bytes,) = struct.unpack(f"{order}i", parts[plain - 2][1])
        nested = count * (len(parts[plain - 1][1]) // max(name_bytes, 1))
        budget.enter(depth, 0 if nested else count)
    elif kind in (_CELL, _FUNCTION, _OPAQUE):
        plain, nested = 4 if kind == _OPAQUE else 3, count if kind == _CELL else 1
    elif kind == _SPARSE:
        plain, nested = 5 + number_parts, 0
    else:
        plain, nested = 3 + (1 if kind == _CHAR else number_parts), 0
        _require(4 <= kind <= 15 and len(shape) > 1)
        budget.spend([max(length, 1) for length in shape], 1)
    _require(len(parts) == plain + nested and all(part in _ITEM_BYTES for part, _ in parts[:plain]))
    for part, child in parts[plain:]:
        _require(part == _MATRIX)
        _check_matrix(child, order, budget, depth + 1)
