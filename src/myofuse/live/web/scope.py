"""The latest signals, reduced to what a screen can show, and each channel's quality."""

import base64
import io
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

from myofuse.core.recording import Stream, placeholders
from myofuse.evaluation.quality import Flag, check_stream
from myofuse.live.chunks import end_of, in_sequence

SPAN_S = 4.0
_JUDGED_S = 1.0  # also all that is kept of echoes and images
_COLUMNS = 500
_MOST_CHANNELS = 64
_LARGEST_PX = 480
_NO_SAMPLE = -128


class Scope:
    def __init__(self) -> None:
        self._pieces: dict[str, deque[Stream]] = {}
        self._flags: dict[str, tuple[float, list[Flag]]] = {}

    def add(self, chunks: Mapping[str, Stream]) -> None:
        for name, chunk in chunks.items():
            (pieces := self._pieces.setdefault(name, deque())).append(chunk)
            kept_s = SPAN_S if len(chunk.samples.shape) == 2 else _JUDGED_S
            while len(pieces) > 1 and not 0 < chunk.start_s - pieces[1].start_s + 1e-9 < kept_s:
                pieces.popleft()

    def views(self, now_s: float) -> list[dict[str, Any]]:
        return [{"modality": name, **self._view(name, pieces, now_s)} for name, pieces in self._pieces.items()]

    def _view(self, name: str, pieces: deque[Stream], now_s: float) -> dict[str, Any]:
        latest, shape = pieces[-1], pieces[-1].samples.shape[1:]
        if now_s - self._flags.get(name, (-math.inf,))[0] > _JUDGED_S:
            recent = in_sequence(list(pieces)).between(end_of(latest) - _JUDGED_S, math.inf)
            self._flags[name] = now_s, check_stream(name, recent)
        view: dict[str, Any] = {"rate_hz": latest.rate, "shape": shape, "unit": latest.unit}
        view["faults"] = [vars(each) for each in self._flags[name][1]]
        if name == "bmode":
            return view | {"image": _picture(latest.samples[-1:][0])}
        if len(shape) == 2:
            echoes = latest.samples[-1:][0].T[:, :_MOST_CHANNELS]
            lows, highs = _extremes(
                echoes, np.arange(len(echoes)), np.linspace(0, len(echoes), min(_COLUMNS, len(echoes)) + 1)
            )
        else:
            stream, column_s = in_sequence(list(pieces)), max(SPAN_S / _COLUMNS, 1.5 / latest.rate)
            # Columns are fixed in time, or the traces would shimmer as they scroll.
            last = math.floor(max(end_of(latest), now_s - 0.15) / column_s)
            edges_s = np.arange(last - round(SPAN_S / column_s), last + 1) * column_s
            lows, highs = _extremes(stream.samples[:][:, :_MOST_CHANNELS], stream.times, edges_s)
        names = list(latest.channels) or placeholders(shape[0])
        return view | {"channels": names[:_MOST_CHANNELS], **_as_bytes(lows, highs)}


def _extremes(samples: np.ndarray, places: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value in each column, (columns, channels); NaN where there is none."""
    bounds = places.searchsorted(edges)
    lows, highs = np.full((2, len(edges) - 1, samples.shape[1]), np.nan)
    if (filled := np.diff(bounds) > 0).any():
        shown, firsts = np.where(np.isfinite(samples), samples, np.nan)[: bounds[-1]], bounds[:-1][filled]
        lows[filled], highs[filled] = np.minimum.reduceat(shown, firsts), np.maximum.reduceat(shown, firsts)
    return lows, highs


def _as_bytes(lows: np.ndarray, highs: np.ndarray) -> dict[str, Any]:
    """About each channel's mean, on one scale, which a single wild channel cannot take over."""
    known = ~np.isnan(lows)
    middles = np.nansum(lows + highs, axis=0) / (2 * known.sum(0).clip(1))
    extremes = np.stack([lows - middles, highs - middles], axis=-1)
    peaks = np.abs(np.nan_to_num(extremes)).max((0, 2))
    wanted = min(peaks.max(), 8 * np.median(peaks)) or peaks.max() or 1.0
    decade = 10.0 ** math.floor(math.log10(wanted))
    scale = next((step * decade for step in (1, 2, 5) if step * decade >= wanted), 10 * decade)
    levels = np.nan_to_num((127 * extremes / scale).clip(-127, 127), nan=_NO_SAMPLE).round().astype(np.int8)
    return {
        "scale": scale,
        "columns": len(lows),
        "extremes": base64.b64encode(levels.swapaxes(0, 1).tobytes()).decode(),
    }


def _picture(frame: np.ndarray) -> str:
    image, content = Image.fromarray(frame), io.BytesIO()
    image.thumbnail((_LARGEST_PX, _LARGEST_PX))
    image.save(content, "jpeg", quality=80)
    return "data:image/jpeg;base64," + base64.b64encode(content.getvalue()).decode()
