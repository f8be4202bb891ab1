"""From features to rows of predictions, a batch of consecutive frames at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pandas.api.internals import create_dataframe_from_blocks
from torch import Tensor

from myofuse.config.recipe import Block
from myofuse.config.run import Postprocessing
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.inference.framing import runs
from myofuse.inference.pipeline import FeatureBatch, Pipeline
from myofuse.inference.rules import rules_of
from myofuse.inference.strength import StrengthMeter


class Rows(NamedTuple):
    """Consecutive predictions as plain arrays, from `LiveDecoder.push_arrays`. There may be none.

    Args:
        times: Of each window's last sample.
        values: (rows, outputs): probabilities or targets, in the order of the decoder's `outputs`.
        valid: False where a sensor had a gap or a masked sample.
        predicted: The names of the gestures; `None` where there is none, as in a regression.
        strengths: From 0 to 1, if the stream was made with `strength=True`.

    Example:
        >>> live = myofuse.Decoder.load("simulated_hand").stream()
        >>> live.push_arrays(emg=np.zeros((160, 4)), bmode=np.zeros((10, 112, 112), np.uint8)).values.shape
        (10, 4)
    """

    times: np.ndarray
    values: np.ndarray
    valid: np.ndarray
    predicted: np.ndarray
    strengths: np.ndarray | None


class Readout:
    """Keeps the state of the network and of the decision rules between batches, and drops it at each gap.

    The rules are the decoder's own, unless the `postprocessing` asks for any.
    """

    def __init__(
        self, decoder: Pipeline, postprocessing: Postprocessing, meter: StrengthMeter | None = None, live: bool = False
    ) -> None:
        if not decoder.outputs:
            decoder.require_head("decode")
        self._decoder, self._network, self._meter = decoder, decoder.network, meter
        self._frontends, self._device = dict(decoder.frontends), decoder.target_range.device
        self._chooses = decoder.task_type.has_classes
        self._shortcut = _shortcut_of(decoder) if live and self._chooses else None
        self._rule_specs: Sequence[Block] = rules_of(postprocessing)
        self._names = np.array([*decoder.outputs, REJECTED, None], dtype=object)
        self._choices = {REJECTED: len(decoder.outputs)} | {name: index for index, name in enumerate(decoder.outputs)}
        values = [*map(decoder.task_type.column.format, decoder.outputs), *(["strength"] if meter else [])]
        self._columns = pd.Index(["time", *(["predicted"] if self._chooses else []), *values, "valid"])
        last = len(self._columns) - 1
        self._places = [np.array([0]), np.arange(last - len(values), last), np.array([last]), np.array([1])]
        self.start_afresh()

    @property
    def has_shortcut(self) -> bool:
        return self._shortcut is not None

    def start_afresh(self) -> None:
        self._state: Any = None
        self._rules = self._decoder.new_rules(self._rule_specs)

    def decide_by(self, rules: Sequence[Block]) -> None:
        """From the next row on; with none, by the decoder's own. The network's state goes on."""
        self._rules, self._rule_specs = self._decoder.new_rules(rules), rules

    def table(self, batches: Iterable[FeatureBatch]) -> pd.DataFrame:
        return self.joined(self.rows(batches))

    def rows(self, batches: Iterable[FeatureBatch]) -> Iterator[Rows]:
        with torch.inference_mode():
            yield from map(self.rows_of, batches)

    def rows_of(self, batch: FeatureBatch) -> Rows:
        times, features, sound = batch
        values, valid, choices = self._read(features, sound)
        return Rows(times, values, valid, self._names[choices], self._meter.strengths(choices) if self._meter else None)

    def decided(self, values: np.ndarray) -> np.ndarray:
        """The gestures that its rules make of a stream's probabilities, which are NaN in the rows of a gap."""
        choices = np.full(len(values), -1)
        for first, stop, is_valid in runs(~np.isnan(values[:, 0])):
            self.start_afresh()
            choices[first:stop] = self._decide(values[first:stop].copy()) if is_valid else -1
        return self._names[choices]

    def stacked(self, rows: Iterable[Rows]) -> Rows:
        if len(parts := list(rows)) == 1:
            return parts[0]
        none = Rows(np.zeros(0), np.zeros((0, len(self._names) - 2)), np.zeros(0, bool), self._names[:0], np.zeros(0))
        times, values, valid, predicted, strengths = zip(none, *parts, strict=True)
        stack = np.concatenate
        return Rows(
            stack(times), stack(values), stack(valid), stack(predicted), stack(strengths) if self._meter else None
        )

    def joined(self, rows: Iterable[Rows]) -> pd.DataFrame:
        times, values, valid, predicted, strengths = self.stacked(rows)
        if strengths is not None:
            values = np.column_stack([values, strengths])
        blocks = [times[None], values.T, valid[None]]
        if self._chooses:
            blocks.append(predicted[None])
        # The usual constructor would take longer than decoding the window did.
        placed = list(zip(blocks, self._places, strict=False))
        return create_dataframe_from_blocks(placed, pd.RangeIndex.from_range(range(len(times))), self._columns.view())

    def _read(
        self, features: Mapping[str, Tensor], sound: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        valid, *others = sound.values()
        if self._shortcut and len(valid) == 1 and valid[0]:
            (only,) = features.values()
            values = self._shortcut(only.numpy()[0])[None].astype(np.float64)
            return values, valid, self._decide(values)
        usable = valid
        for flags in others:
            valid, usable = valid & flags, usable | flags
        values = np.full((len(valid), len(self._names) - 2), np.nan)
        choices = np.full(len(valid), -1)
        for first, stop, is_usable in runs(usable if self._network.handles_missing else valid):
            if not is_usable:
                self.start_afresh()
                continue
            values[first:stop] = self._outputs(features, first, stop)
            choices[first:stop] = self._decide(values[first:stop])
        return values, valid, choices

    @torch.inference_mode()
    def _outputs(self, features: Mapping[str, Tensor], first: int, stop: int) -> np.ndarray:
        frames = {name: features[name][None, first:stop].to(self._device) for name in self._frontends}
        scaled = {name: frontend.forward(frames[name]) for name, frontend in self._frontends.items()}
        outputs, self._state = self._network.advance(self._network.encode(scaled), self._state)
        return self._decoder.interpret(outputs).cpu().numpy()[0]

    def _decide(self, values: np.ndarray) -> np.ndarray:
        """Each row's place in the names of the gestures. The rules change `values` in place."""
        choices = values.argmax(1) if self._chooses else np.full(len(values), -1)
        for index in range(len(values)) if self._rules else ():
            row, gesture = values[index].copy(), self._names[choices[index]]
            for rule in self._rules:
                row, gesture = self._checked(rule, rule(row, gesture))
            values[index], choices[index] = row, self._choices.get(gesture, -1)
        return choices

    def _checked(self, rule: object, answer: Any) -> tuple[np.ndarray, Any]:
        match answer:
            case (row, str() | None as gesture) if np.shape(row) == (len(self._decoder.outputs),):
                if gesture in self._choices if self._chooses else gesture is None:
                    return np.asarray(row), gesture
        allowed = f"one of {', '.join(self._choices)}" if self._chooses else "None"
        raise MyofuseError(
            f"The decision rule {type(rule).__name__} gave {answer!r}. It must give (values, gesture): a value for "
            f"each output, and {allowed}."
        )


def _shortcut_of(decoder: Pipeline) -> Callable[[np.ndarray], np.ndarray] | None:
    """The network's, from a frame that is not scaled yet."""
    frontend, *others = decoder.frontends.values()
    shortcut = None if others or decoder.network.is_recurrent else decoder.network.shortcut()
    if shortcut is None or frontend.spec["scaling"] == "none":
        return shortcut
    mean, deviation = frontend.mean.numpy(), frontend.deviation.numpy()
    return lambda frame: shortcut((frame - mean) / deviation)
