"""The figures of a study's report. Build them within `figure_style`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from myofuse.reports.page import BLUE, FAINT, INK, MUTED, new_figure
from myofuse.reports.score_formats import shortened
from myofuse.study.scores import Breakdown, Score


def paired_plot(scores: pd.DataFrame, score: Score, letters: Mapping[str, str]) -> Figure:
    """A line for each person across the methods, under the mean and its population SD."""
    figure = new_figure(5.5, 3.6)
    axes, values, places = figure.subplots(), score.scale * scores, np.arange(scores.shape[1])
    axes.plot(places, values.T, color=FAINT, marker="o", markersize=3.5, linewidth=0.9)
    axes.errorbar(places, values.mean(), values.std(ddof=0), color=BLUE, fmt="D", capsize=3, zorder=3)
    for place, method in enumerate(scores):
        axes.text(place, 1.01, letters.get(method, ""), transform=axes.get_xaxis_transform(), ha="center", color=INK)
    _label_methods(axes, list(scores), score)
    return figure


def difference_plot(scores: pd.DataFrame, pairs: pd.DataFrame, score: Score) -> Figure:
    """Each person's difference from the first method, with the mean and its 95 % interval."""
    reference, *others = scores.columns
    figure = new_figure(5.5, 3.6)
    axes, places = figure.subplots(), np.arange(len(others))
    own = pairs[pairs["first"] == reference]
    spread = np.linspace(-0.12, 0.12, len(scores))[:, None]
    differences = scores[others].sub(scores[reference], axis="index")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.scatter(places + spread, score.scale * differences, s=12, color=FAINT)
    margins = score.scale * (own["high"] - own["difference"])
    axes.errorbar(places, -score.scale * own["difference"], margins, color=BLUE, fmt="D", capsize=3, zorder=3)
    _label_methods(axes, others, score)
    axes.set_ylabel(f"difference from {shortened(reference)}")
    return figure


def profile_plot(breakdown: Breakdown) -> Figure:
    """A line for each level along the methods, for methods that have an order, such as depth layers."""
    figure = new_figure(11.5, 3.6)
    axes = figure.subplots()
    lines = []
    for scores in breakdown.levels.values():
        values, places = breakdown.score.scale * scores, np.arange(scores.shape[1])
        mean, deviation = values.mean(), values.std(ddof=0)
        lines += axes.plot(places, mean, marker="o")
        axes.fill_between(places, mean - deviation, mean + deviation, color=lines[-1].get_color(), alpha=0.15, lw=0)
    axes.legend(lines, [shortened(level) for level in breakdown.levels])
    _label_methods(axes, list(scores), breakdown.score)
    return figure


def calibration_plot(curves: Mapping[str, pd.DataFrame], score: Score) -> Figure:
    """For each strategy, the mean over people against the seconds of calibration, with its population SD."""
    figure = new_figure(11.5, 3.6)
    axes = figure.subplots()
    for strategy, scores in curves.items():
        seconds, values = scores.columns.to_numpy(float), score.scale * scores
        mean, deviation = values.mean().to_numpy(), values.std(ddof=0).to_numpy()
        (line,) = axes.plot(seconds, mean, marker="o", label=strategy)
        axes.fill_between(seconds, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.15, lw=0)
    axes.set(xscale="log", xlabel="seconds of calibration, all movements together", ylabel=score.title)
    axes.set_xticks(seconds, [f"{each:.3g}" for each in seconds])
    axes.minorticks_off()
    axes.legend(title="strategy")
    axes.grid(axis="y")
    return figure


def level_map(breakdown: Breakdown) -> Figure:
    """The mean of each method and level; darker is worse."""
    score = breakdown.score
    means = pd.DataFrame({level: scores.mean() for level, scores in breakdown.levels.items()})
    figure = new_figure(min(11.5, 2.8 + 0.9 * means.shape[1]), 1.3 + 0.3 * len(means))
    axes = figure.subplots()
    mesh = axes.pcolormesh(means, cmap="Blues_r" if score.higher_is_better else "Blues", edgecolors="white")
    if means.shape[1] <= 20:
        for (row, column), value in np.ndenumerate(means.to_numpy()):
            is_dark = not np.isnan(value) and sum(mesh.to_rgba(value)[:3]) < 1.8
            colour = "white" if is_dark else INK
            axes.text(column + 0.5, row + 0.5, score.text(value), ha="center", va="center", color=colour, size=8)
    else:
        figure.colorbar(mesh, format=lambda value, _: score.text(value))
    axes.set_xticks(
        np.arange(means.shape[1]) + 0.5, map(shortened, means), rotation=30, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(np.arange(len(means)) + 0.5, map(shortened, means.index))
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    return figure


def _label_methods(axes: Axes, methods: Sequence[str], score: Score) -> None:
    labels = [shortened(each) for each in methods]
    axes.set_xticks(range(len(labels)), labels)
    if len(labels) * max(map(len, labels)) > 10 * axes.figure.bbox.width / axes.figure.dpi:
        axes.set_xticklabels(labels, rotation=35, ha="right", rotation_mode="anchor")
    axes.set(xlim=(-0.5, len(labels) - 0.5), ylabel=score.title)
    axes.grid(axis="y")
