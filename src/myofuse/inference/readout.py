"""From features to rows of predictions, a batch of consecutive frames at a time."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from pandas.api.internals import create_dataframe_from_blocks
from torch import Tensor

from myofuse.config.run import Postprocessing
from myofuse.core.errors import MyofuseError
from myofuse.core.recording import REJECTED
from myofuse.inference.pipeline import FeatureBatch, Pipeline
from myofuse.inference.strength import StrengthMeter
from myofuse.inference.track import runs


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
    """Keeps the network's context and the post-processing state between batches.

    Each unbroken stretch of usable frames starts afresh, with its first frame repeated as context.
    """

    def __init__(
        self, decoder: Pipeline, postprocessing: Postprocessing, meter: StrengthMeter | None = None, live: bool = False
    ) -> None:
        self._decoder, self._network, self._settings, self._meter = decoder, decoder.network, postprocessing, meter
        self._frontends, self._device = dict(decoder.frontends), decoder.target_range.device
        self._classifies = decoder.task == "classification"
        self._shortcut = _shortcut_of(decoder) if live and self._classifies else None
        if not self._classifies and (postprocessing.vote > 1 or postprocessing.reject_below is not None):
            raise MyofuseError("Voting and rejection are for gestures. For a regression decoder use smooth_s.")
        self._names = np.array([*decoder.outputs, REJECTED, None], dtype=object)
        self._keep = np.exp(-decoder.step_s / postprocessing.smooth_s) if postprocessing.smooth_s else 0.0
        if self._classifies:
            values = [f"probability_{name}" for name in decoder.outputs] + (["strength"] if meter else [])
            self._columns = pd.Index(["time", "predicted", *values, "valid"])
        else:
            values = [f"{name}_predicted" for name in decoder.outputs]
            self._columns = pd.Index(["time", *values, "valid"])
        last = len(self._columns) - 1
        self._places = [np.array([0]), np.arange(last - len(values), last), np.array([last]), np.array([1])]
        self.start_afresh()

    @property
    def has_shortcut(self) -> bool:
        return self._shortcut is not None

    def start_afresh(self) -> None:
        self._history: Tensor | None = None
        self._smoothed: np.ndarray | None = None
        self._votes: deque[int] = deque(maxlen=self._settings.vote)

    def table(self, batches: Iterable[FeatureBatch]) -> pd.DataFrame:
        return self.joined(self.rows(batches))

    def rows(self, batches: Iterable[FeatureBatch]) -> Iterator[Rows]:
        with torch.inference_mode():
            yield from map(self.rows_of, batches)

    def rows_of(self, batch: FeatureBatch) -> Rows:
        times, features, sound = batch
        values, valid, choices = self._read(features, sound)
        return Rows(times, values, valid, self._names[choices], self._meter.strengths(choices) if self._meter else None)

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
        if self._classifies:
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
            values = self._smooth(self._shortcut(only.numpy()[0])[None].astype(np.float64))
            return values, valid, self._choose(values)
        usable = valid
        for flags in others:
            valid, usable = valid & flags, usable | flags
        values = np.full((len(valid), len(self._names) - 2), np.nan)
        choices = np.full(len(valid), -1)
        for first, stop, is_usable in runs(usable if self._network.handles_missing else valid):
            if not is_usable:
                self.start_afresh()
                continue
            values[first:stop] = self._smooth(self._outputs(features, first, stop))
            if self._classifies:
                choices[first:stop] = self._choose(values[first:stop])
        return values, valid, choices

    @torch.inference_mode()
    def _outputs(self, features: Mapping[str, Tensor], first: int, stop: int) -> np.ndarray:
        frames = {name: features[name][None, first:stop].to(self._device) for name in self._frontends}
        scaled = {name: frontend.forward(frames[name]) for name, frontend in self._frontends.items()}
        codes = self._network.encode(scaled)
        if past := self._network.context - 1:
            history = codes[:, :1].expand(-1, past, -1) if self._history is None else self._history
            codes = torch.cat([history, codes], dim=1)
            self._history = codes[:, -past:]
        return self._decoder.interpret(self._network.decode(codes)).cpu().numpy()[0]

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        if not self._keep:
            return values
        smoothed = values.astype(np.float64)
        for row in smoothed:
            if self._smoothed is not None:
                row += self._keep * (self._smoothed - row)
            self._smoothed = row
        return smoothed

    def _choose(self, probabilities: np.ndarray) -> np.ndarray:
        choices = probabilities.argmax(1)
        if self._settings.reject_below is not None:
            choices[probabilities.max(1) < self._settings.reject_below] = probabilities.shape[1]
        if self._settings.vote > 1:
            for index, choice in enumerate(choices.tolist()):
                self._votes.appendleft(choice)  # newest first, so that it wins a tie
                choices[index] = Counter(self._votes).most_common(1)[0][0]
        return choices


def _shortcut_of(decoder: Pipeline) -> Callable[[np.ndarray], np.ndarray] | None:
    """The network's, from a frame that is not scaled yet."""
    (frontend, *others), shortcut = decoder.frontends.values(), decoder.network.shortcut()
    if others or shortcut is None or frontend.spec["scaling"] == "none":
        return None if others else shortcut
    mean, deviation = frontend.mean.numpy(), frontend.deviation.numpy()
    return lambda frame: shortcut((frame - mean) / deviation)
