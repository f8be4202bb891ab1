import numpy as np
import pandas as pd

from myofuse.study.report import write_study_report
from myofuse.study.scores import Outcome
from myofuse.study.tables import as_latex, as_markdown, score_tables, subject_table

HOSTILE = r"<script>a|b & 5% $x_$ \input{y}"


def outcome_of(accuracies, seeds=1, simulated=False):
    rows = [
        {"method": method, "subject": str(person), "seed": seed, "accuracy": value, "seconds": 1.0}
        | {"error/rest": 1 - value, f"error/{HOSTILE}": (1 - value) ** 2}
        | {"data": "mine", "simulated": simulated, "scored_on": "test", "split": "protocol", "complete": True}
        for method, values in accuracies.items()
        for person, value in enumerate(values, start=1)
        for seed in range(seeds)
    ]
    return Outcome(HOSTILE, "", pd.DataFrame(rows), list(accuracies), [], {})


def test_mean_and_population_sd_are_the_papers():
    table = subject_table(outcome_of({"cnn": [0.925, 0.975, 0.975, 1, 1]}), "accuracy")
    assert table.rows == [["cnn", "92.50", "97.50", "97.50", "100.00", "100.00", "97.50", "2.74"]]


def test_seeds_do_not_count_as_people(tmp_path):
    outcome = outcome_of({"a": [0.9, 0.91], "b": [0.5, 0.52]}, seeds=20)
    write_study_report(tmp_path / "report.html", outcome)
    page = (tmp_path / "report.html").read_text()
    assert "Too few people to test: 2" in page
    assert "ANOVA" not in page
    assert all("Too few people" in table.caption for table in score_tables(outcome))


def test_the_best_method_gets_a_and_incomplete_people_are_left_out():
    outcome = outcome_of({"poor": [0.5, 0.52, 0.49, 0.5, 0.1], "good": [0.9, 0.91, 0.92, 0.9, 0.1]})
    outcome.results.loc[4, "complete"] = False
    table = subject_table(outcome, "accuracy")
    assert [(row[5], row[-1]) for row in table.rows] == [("-", "b"), ("10.00", "a")]
    assert "on 4 people" in table.caption


def test_text_stays_text_and_simulation_is_declared(tmp_path):
    values = np.random.default_rng(0).uniform(size=(2, 4))
    outcome = outcome_of({HOSTILE: values[0], "b": values[1]}, simulated=True)
    tables = score_tables(outcome)
    markdown, latex = as_markdown(outcome.title, tables), as_latex(tables)
    assert r"| \<script\>a\|b \& 5% \$x\_\$ \\input{y} |" in markdown
    assert r"\textless{}script\textgreater{}a\textbar{}b \& 5\% \$x\_\$ \textbackslash{}input\{y\} &" in latex
    assert markdown.count("Simulated data") == latex.count("Simulated data") == len(tables) == 3

    write_study_report(tmp_path / "report.html", outcome)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    for part in ("Simulated data", "One-way", "Two-way", "Shapiro-Wilk", "too few for a corrected Wilcoxon"):
        assert part in page
