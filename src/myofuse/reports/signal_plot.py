"""A first look at a recording: a panel for each stream, with flagged channels in red."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from myofuse.core.errors import MyofuseError
from myofuse.core.files import atomic_path
from myofuse.core.recording import Event, Recording, Stream, placeholders
from myofuse.evaluation.quality import Flag

logger = logging.getLogger(__name__)

_MAX_STREAMS, _MAX_CHANNELS, _MAX_TRANSDUCERS, _MAX_EVENTS, _FRAMES = 12, 64, 8, 200, 5
_COLUMNS = 1500
_SOUND, _FLAGGED, _EVENT = "#27486b", "#c62828", "#e69f00"


def check_plot_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise MyofuseError(f"{path}: is not the name of a picture. End it in .png, .svg or .pdf.")


def plot_recording(recording: Recording, flags: Mapping[str, Sequence[Flag]], path: Path) -> None:
    streams = dict(list(recording.streams.items())[:_MAX_STREAMS])
    if len(streams) < len(recording.streams):
        logger.warning("%s: shows the first %d of %d streams.", path, len(streams), len(recording.streams))
    heights = [_height_inches(name, stream) for name, stream in streams.items()]
    span_s = min(s.start_s for s in streams.values()), max(s.start_s + s.duration_s for s in streams.values())
    # Names come from the file, and a dollar sign in one is not mathematics.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 8}):
        figure = Figure(figsize=(12, sum(heights) + 0.4), layout="constrained")
        figure.suptitle(recording.name, fontsize=11)
        panels = figure.subplots(len(streams), squeeze=False, height_ratios=heights)[:, 0]
        for axes, (name, stream) in zip(panels, streams.items(), strict=True):
            unit = f", {stream.unit}" if stream.unit else ""
            axes.set_title(f"{name}: {stream.rate:g} Hz{unit}", loc="left", fontsize=10)
            if stream.samples.dtype == np.uint8:
                _draw_frames(axes, stream)
                continue
            (_draw_echoes if name == "amode" else _draw_traces)(axes, stream)
            _mark_flagged(axes, stream, flags[name])
            _draw_events(axes, recording.events, labelled=axes is panels[0])
            axes.set(xlim=span_s, xlabel="time (s)")
        with atomic_path(path) as partial:
            figure.savefig(partial, dpi=110)


def _height_inches(name: str, stream: Stream) -> float:
    if stream.samples.dtype == np.uint8:
        return 0.6 + min(4.0, 11 / _FRAMES * stream.samples.shape[1] / stream.samples.shape[2])
    count = stream.samples.shape[1]
    return 0.9 + (max(3.0, min(count, _MAX_TRANSDUCERS)) if name == "amode" else 0.5 + 0.2 * min(count, _MAX_CHANNELS))


def _columns(stream: Stream, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time, least and greatest value of each column of the picture, so that no spike is lost. Gaps are NaN."""
    slots = np.rint((stream.times - stream.start_s) * stream.rate)
    per_column = np.ceil((slots[-1] + 1) / _COLUMNS)
    columns, firsts = np.unique((slots // per_column).astype(int), return_index=True)
    low, high = np.full((2, columns[-1] + 1, *samples.shape[1:]), np.nan)
    low[columns], high[columns] = np.fmin.reduceat(samples, firsts), np.fmax.reduceat(samples, firsts)
    return stream.start_s + np.arange(len(low)) * per_column / stream.rate, low, high


def _label_rows(axes: Axes, stream: Stream, count: int, note: str) -> None:
    total = stream.samples.shape[1]
    names = stream.channels or placeholders(total)
    axes.set_yticks(np.arange(count), [name[:40] for name in names[:count]])
    axes.set_ylim(count - 0.5, -0.5)
    axes.set_title(note + (f"; first {count} of {total}" if count < total else ""), loc="right", color="grey", size=8)


def _draw_traces(axes: Axes, stream: Stream) -> None:
    samples = stream.samples[:][:, :_MAX_CHANNELS]
    times, low, high = _columns(stream, samples.reshape(*samples.shape[:2], -1)[..., :3])
    traces = np.stack([low, high], axis=1).reshape(-1, *low.shape[1:])  # (2 columns, channels, coordinates)
    least, greatest = np.fmin.reduce(traces), np.fmax.reduce(traces)
    spans = (greatest - least).max(axis=1)
    for row, span in enumerate(spans):
        scaled = (traces[:, row] - (least[row] + greatest[row]) / 2) / (span or 1)
        for line, alpha in zip(scaled.T, (1.0, 0.65, 0.35), strict=False):
            axes.plot(times.repeat(2), row - 0.9 * line, color=_SOUND, alpha=alpha, linewidth=0.6, gid=str(row))
        text = "" if np.isnan(span) else f" {span:.3g}"
        axes.text(1, row, text, transform=axes.get_yaxis_transform(), va="center", color="grey", size=7)
    _label_rows(axes, stream, len(spans), "each row fills its height; its range is on the right")


def _draw_echoes(axes: Axes, stream: Stream) -> None:
    samples = stream.samples[:][:, :_MAX_TRANSDUCERS]
    times, _, high = _columns(stream, samples)
    # The step from one depth to the next shows echoes that the receiver's slow swing would drown.
    strength = np.abs(np.diff(high, axis=-1, prepend=high[..., :1]))
    colours = matplotlib.colormaps["gray"].with_extremes(bad=_FLAGGED)
    for row in range(samples.shape[1]):
        image = np.sqrt(strength[:, row].T)
        extent = (times[0], stream.start_s + stream.duration_s, row + 0.48, row - 0.48)
        white = np.quantile(np.nan_to_num(image), 0.995) or 1
        axes.imshow(image, colours, vmin=0, vmax=white, extent=extent, aspect="auto", interpolation_stage="rgba")
    _label_rows(
        axes, stream, samples.shape[1], "echo strength, with depth downwards in each row; missing echoes in red"
    )


def _draw_frames(axes: Axes, stream: Stream) -> None:
    rows = np.unique(np.linspace(0, len(stream) - 1, _FRAMES).astype(int))
    step = max(1, stream.samples.shape[2] // 400)
    frames = [stream.samples[row : row + 1][0, ::step, ::step] for row in rows]
    axes.imshow(np.hstack([np.pad(each, 2, constant_values=255) for each in frames]), "gray", vmin=0, vmax=255)
    axes.set_xticks((np.arange(len(rows)) + 0.5) * (frames[0].shape[1] + 4), [f"{t:.2f} s" for t in stream.times[rows]])
    axes.set_yticks([])


def _mark_flagged(axes: Axes, stream: Stream, flags: Sequence[Flag]) -> None:
    flagged = {flag.channel for flag in flags}
    rows = {str(row) for row, name in enumerate(stream.channels) if name in flagged}
    labels: list[Any] = [label for row, label in enumerate(axes.get_yticklabels()) if str(row) in rows]
    for artist in [*labels, *(line for line in axes.lines if line.get_gid() in rows)]:
        artist.set_color(_FLAGGED)


def _draw_events(axes: Axes, events: Sequence[Event], labelled: bool) -> None:
    """A label that occurs very often is a clock, such as a frame trigger, and would cover the signals."""
    labels, counts = np.unique([event.label for event in events], return_counts=True)
    frequent, previous = set(labels[counts > _MAX_EVENTS]), None
    shown = [event for event in events if event.label not in frequent][:_MAX_EVENTS]
    if labelled and shown:
        axes.set_ylim(top=-1.2)  # room for the labels
    for event in shown:
        end_s = event.start_s + event.duration_s
        alpha, width = (0.15, 0) if event.duration_s else (0.8, 0.8)
        axes.axvspan(event.start_s, end_s, color=_EVENT, alpha=alpha, linewidth=width, zorder=0)
        if labelled and event.label != previous:
            place = axes.get_xaxis_transform()
            axes.text(event.start_s, 0.98, event.label[:24], transform=place, va="top", size=7, clip_on=True)
        previous = event.label
