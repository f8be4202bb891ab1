"""A study's confusion matrices, averaged so that every person counts the same."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

Confusion = Mapping[str, Any]  # as `score_gestures` gives it: labels, predicted and counts
_COLUMNS = ["method", "label", "predicted", "share", "people"]


def mean_confusion(scored: Iterable[tuple[str, str, Confusion]]) -> pd.DataFrame:
    """A row for each method, label and answer, from the (method, subject, confusion) of each row of the results."""
    by_method = defaultdict(list)
    for method, subject, confusion in scored:
        by_method[method].append((subject, _shares(confusion)))
    rows = [(method, *row) for method, own in by_method.items() for row in _mean_over_people(own)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def as_matrix(rows: pd.DataFrame) -> pd.DataFrame:
    """One method's rows as (labels, answers), in their own order."""
    matrix = rows.pivot(index="label", columns="predicted", values="share")
    return matrix.reindex(index=rows["label"].unique(), columns=rows["predicted"].unique())


def _shares(confusion: Confusion) -> pd.DataFrame:
    counts = pd.DataFrame(confusion["counts"], confusion["labels"], confusion["predicted"])
    # A gesture that was not performed gets a row of NaN, and takes no part in the means.
    return counts.div(counts.sum(axis="columns"), axis="index")


def _mean_over_people(folds: Sequence[tuple[str, pd.DataFrame]]) -> list[tuple[str, str, float, int]]:
    subjects, matrices = zip(*folds, strict=True)
    answers = list(dict.fromkeys(name for each in matrices for name in each.columns))
    # An answer that a fold's decoder could not give, or never gave, is a share of 0.
    whole = [each.dropna().reindex(columns=answers, fill_value=0.0) for each in matrices]
    per_person = pd.concat(whole, keys=subjects).groupby(level=[0, 1]).mean()
    means, people = per_person.groupby(level=1).mean(), per_person.groupby(level=1).size()
    labels = [name for name in answers if name in means.index]
    answers = list(dict.fromkeys([*labels, *answers]))  # so that the hits lie on the diagonal
    return [(label, answer, means.at[label, answer], people[label]) for label in labels for answer in answers]
