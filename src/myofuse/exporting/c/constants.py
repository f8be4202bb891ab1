"""Numbers, text and matrices as C writes them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

PANEL = 8  # rows of a layer that are worked on together, each in a register
_C_TYPES = {"float32": "float", "float64": "double", "int8": "int8_t", "uint8": "uint8_t", "int32": "int32_t"}
_MOST_INLINE, _LINE = 32, 100


def literal(number: float | np.generic) -> str:
    """A float32 as a float, and any other as it is, in the fewest digits that give it back exactly."""
    if isinstance(number, float | np.floating) and not math.isfinite(number):
        return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
    return f"{number!s}f" if isinstance(number, np.float32) else str(number)


def quoted(text: str) -> str:
    """A string of UTF-8 in which nothing ends the string, begins a trigraph, or looks like a comment."""
    plain = set(range(0x20, 0x7F)) - set(b'"\\?*')
    return (
        '"' + "".join(chr(each) if each in plain else f"\\{each:03o}" for each in text.encode(errors="replace")) + '"'
    )


def weighted_sum(weights: np.ndarray, array: str) -> str:
    """Such as `x[1] - x[0]`."""
    terms = [
        f"{'-' if each < 0 else '+'} {'' if abs(each) == 1 else literal(abs(each)) + ' * '}{array}[{index}]"
        for index, each in enumerate(weights)
        if each
    ]
    return " ".join(sorted(terms, key=lambda term: term[0] == "-")).removeprefix("+ ") or "0"


@dataclass(frozen=True)
class Layer:
    """A matrix in panels of rows. Each keeps the span of columns that are not all zero, a column after another."""

    rows: int
    spans: np.ndarray
    weights: np.ndarray
    scales: np.ndarray | None  # of each row, if the weights have 8 bits
    biases: np.ndarray

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor | None, int8: bool) -> "Layer":
        """`weight` is (..., columns). With `int8` it must have been `rounded`."""
        matrix, scales = weight.detach().flatten(0, -2), None
        if int8:
            scales = _scales(matrix)
            matrix = (matrix / scales).round().to(torch.int8)
        padded = np.pad((matrix if int8 else matrix.float()).numpy(), ((0, -len(matrix) % PANEL), (0, 0)))
        spans, weights = [], []
        for panel in padded.reshape(-1, PANEL, padded.shape[1]):
            used = np.flatnonzero(panel.any(0))
            spans.append(span := (used[0], used[-1] + 1) if len(used) else (0, 1))
            weights.append(panel[:, slice(*span)].T.ravel())
        return cls(
            len(matrix),
            np.array(spans, np.int32).ravel(),
            np.concatenate(weights),
            None if scales is None else scales.float().numpy().ravel(),
            np.zeros(len(matrix), np.float32) if bias is None else bias.detach().float().numpy().ravel(),
        )


def rounded(weight: Tensor, carrying: bool = False) -> Tensor:
    """To the 255 values that 8 bits and a scale for each row can hold.

    `carrying` hands each weight's error on to the next, so that errors cancel where neighbouring inputs are alike.
    """
    steps = (weight / (scales := _scales(weight))).double()
    steps = steps.cumsum(-1).round().diff(prepend=torch.zeros_like(steps[..., :1])) if carrying else steps.round()
    return steps.clamp(-127, 127).to(weight) * scales


def _scales(weight: Tensor) -> Tensor:
    largest = weight.abs().amax(-1, keepdim=True)
    return torch.where(largest > 0, largest / 127, 1)


class Constants:
    """Declares arrays where a template uses them, and keeps the values of long ones for the end of the file."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self.bytes = 0

    def array(self, name: str, values: np.ndarray | Tensor | list[float], dtype: str = "float32") -> str:
        flat = np.asarray(values.detach() if isinstance(values, Tensor) else values).astype(dtype).ravel()
        definition = self._definition(name, flat)
        if len(flat) <= _MOST_INLINE:
            return definition
        self.definitions.append(definition)
        return definition.partition(" =")[0] + ";"

    def layer(self, name: str, layer: Layer) -> str:
        parts = {"spans": layer.spans, "weights": layer.weights, "scales": layer.scales, "biases": layer.biases}
        arrays = {f"{name}_{part}": each for part, each in parts.items() if each is not None}
        self.definitions += [self._definition(key, each) for key, each in arrays.items()]
        self.definitions.append(f"static const layer {name} = {{\n    {layer.rows}, {', '.join(arrays)}\n}};")
        return f"static const layer {name};"

    def _definition(self, name: str, flat: np.ndarray) -> str:
        self.bytes += flat.nbytes
        start, numbers = f"static const {_C_TYPES[flat.dtype.name]} {name}[{len(flat)}] = {{", [*map(literal, flat)]
        if len(one_line := start + ", ".join(numbers) + "};") <= _LINE:
            return one_line
        count = (_LINE - 3) // (max(map(len, numbers)) + 2)
        lines = [f"    {', '.join(numbers[first : first + count])}," for first in range(0, len(flat), count)]
        return "\n".join([start, *lines, "};"])
