"""The manual has the table of methods. `python -m tests.estimators.test_table` writes it."""

import re
from pathlib import Path

from jaxsurv._engine.estimator import NO_ERROR
from jaxsurv._estimators.table import ESTIMATORS

PAGE = Path(__file__).parents[2] / "docs" / "choosing.md"
TABLE = re.compile(r"\| Method \| Outcome \|.*?\n(?=\n|\Z)", re.DOTALL)
KINDS = {
    NO_ERROR: "none",
    "a misclassified covariate": "misclassified",
    "classical error in a continuous covariate": "classical",
    "classical error with a flexible distribution of the true values": "flexible",
    "a flexible model of classical error that depends on the outcome": "flexible by outcome",
    "Berkson error in a continuous covariate": "Berkson",
    "a continuous covariate with one reference reading": "one reference",
    "columns that were validated in a second phase": "validated",
    "a covariate with missing values": "incomplete",
    "false events with a stated predictive value": "stated false events",
    "false events that were found by review": "reviewed events",
    "an error in the time": "time",
    "an imperfect test": "test",
    "a misclassified cause": "cause",
}


def as_markdown():
    lines = [
        "| Method | Outcome | Errors | Ties | Baselines | Variances | Also |",
        "|---|---|---|---|---|---|---|",
    ]
    served = set()
    for estimator in ESTIMATORS:
        support = estimator.support
        (outcome,) = support.outcomes
        errors = [
            KINDS[kind] if (outcome, kind) in served else f"**{KINDS[kind]}**"
            for kind in support.errors
        ]
        served |= {(outcome, kind) for kind in support.errors}
        also = {
            "any relative risk": support.any_relative_risk,
            "split rows": support.split_rows,
            "`tt`": support.time_terms,
            "case-cohort": support.case_cohort,
            "differential error": support.differential_error,
        }
        lists = errors, support.ties, support.baselines, support.variances, filter(also.get, also)
        cells = [f"`{estimator.name}`", f"`{outcome}`", *map(", ".join, lists)]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def test_the_manual_has_the_table():
    assert TABLE.search(PAGE.read_text("utf-8"))[0] == as_markdown()


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: as_markdown(), PAGE.read_text("utf-8")), "utf-8")
