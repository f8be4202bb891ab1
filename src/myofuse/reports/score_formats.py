"""How reports name and print each score."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from myofuse.reports.page import Table

Scores = Mapping[str, Any]


@dataclass(frozen=True)
class Measure:
    key: str
    title: str
    meaning: str
    is_share: bool = False

    @property
    def axis_label(self) -> str:
        return f"{self.title} (%)" if self.is_share else self.title

    @property
    def scale(self) -> int:
        return 100 if self.is_share else 1

    def value(self, scores: Scores) -> float:
        """In the unit of `axis_label`; NaN where the score is undefined."""
        score = scores.get(self.key)
        return float("nan") if score is None else score * self.scale

    def text(self, scores: Scores) -> str:
        return (percent if self.is_share else decimal)(scores.get(self.key))


# The first of each list is the score by which runs are ranked; higher is better.
GESTURE_MEASURES = (
    Measure("accuracy", "Accuracy", "of all scored windows", is_share=True),
    Measure("balanced_accuracy", "Balanced accuracy", "each gesture counts alike", is_share=True),
    Measure("false_activations", "False activations", "of rest read as a gesture", is_share=True),
    Measure("calibration_error", "Calibration error", "between confidence and accuracy", is_share=True),
    Measure("rejected", "Rejected", "of windows got no answer", is_share=True),
    Measure("accepted_accuracy", "Accuracy when answered", "of the windows not rejected", is_share=True),
)
MOTION_MEASURES = (
    Measure("r", "Pearson r", "as decoded, mean over targets"),
    Measure("nrmse", "NRMSE", "RMSE over the training range"),
    Measure("moving_smoothed_r", "r, moving and smoothed", "offline, while each target moves"),
    Measure("moving_smoothed_nrmse", "NRMSE, moving and smoothed", "offline, while each target moves"),
)
MEASURES = {each.key: each for each in (*GESTURE_MEASURES, *MOTION_MEASURES)}


def measures_of(scores: Sequence[Scores]) -> list[Measure]:
    """The measures that any of these scores, all of one task, have."""
    return [measure for measure in MEASURES.values() if any(measure.key in each for each in scores)]


def score_table(heading: str, rows: Iterable[tuple[str, Scores]]) -> Table:
    rows = list(rows)
    measures = measures_of([scores for _, scores in rows])
    return Table(
        [heading, *(each.title for each in measures), "Windows"],
        [[name, *(each.text(scores) for each in measures), f"{scores['windows']:,}"] for name, scores in rows],
    )


def percent(share: float | None) -> str:
    return "\N{EN DASH}" if share is None else f"{100 * share:.2f} %"


def decimal(value: float | None, spec: str = ".3f") -> str:
    return "\N{EN DASH}" if value is None else format(value, spec)


def shortened(name: str, most: int = 26) -> str:
    """For an axis, where a long name would squeeze out the plot. Names tend to differ at one end or the other."""
    return name if len(name) <= most else f"{name[: most // 2]}\N{HORIZONTAL ELLIPSIS}{name[1 - most // 2 :]}"
