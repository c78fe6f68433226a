"""`Interval(left, right)`: events known only to lie between two times."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv._data.formula import Expression, Formula
from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.outcomes import Outcome, Survival, read_times
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates, as_recorded
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.fitting import baseline_for, full_estimation, full_problem
from jaxsurv._engine.full_likelihood.quadrature import Rehearsal
from jaxsurv._engine.full_likelihood.rough_times import rough_times_in_windows
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv.core._uncertain_times import Intervals, interval_censored


@dataclass(frozen=True)
class IntervalCensored(Outcome):
    """An event in `(left, right]`, or at `left` if they are equal; `right` may be infinite."""

    forms: ClassVar = {2: "Interval(left, right)"}

    left: np.ndarray
    right: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def must_be_filled(cls, arguments: Sequence[Expression]) -> Sequence[Expression]:
        return ()

    @classmethod
    def read(cls, formula: Formula, table: pd.DataFrame, kept: np.ndarray, timefix: bool) -> Self:
        first, second = (part.evaluate(table, formula.context)[kept] for part in formula.arguments)
        names = f"{first.name!r} and {second.name!r}"
        refuse_rows(
            first.index,
            first.isna().to_numpy() & second.isna().to_numpy(),
            f"Both {names} are missing",
            "Fill in one of them, or leave those rows out.",
        )
        left, right = _read_end(first, 0.0, -np.inf), _read_end(second, np.inf, np.inf)
        closed = np.isfinite(right)
        if not closed.any():
            raise DataError(
                f"There are no events: {second.name!r} is missing or infinite in every row."
            )
        ranked = merge_near_ties(np.concatenate([left, right[closed]]), timefix)
        left, right[closed] = np.split(ranked.times[ranked.ranks], [len(left)])
        refuse_rows(
            first.index,
            right < left,
            f"The interval's right end {second.name!r} is before its left end {first.name!r}",
            "Correct those rows. For a right-censored row, leave the right end missing.",
        )
        exact, from_zero = left == right, (left == 0) & closed & (right > 0)
        notes = [
            f"Times: {exact.sum():,} exact, {(closed & ~exact & ~from_zero).sum():,} in an "
            f"interval, {from_zero.sum():,} left-censored, {(~closed).sum():,} right-censored."
        ]
        if second.dtype.kind == "m":
            notes.append("Time is in days.")
        return cls(left, right, (*notes, *ranked.notes), ranked.warnings)

    def counts(self) -> tuple[int, int]:
        return len(self.left), int(np.isfinite(self.right).sum())


OUTCOME = IntervalCensored


def _read_end(column: pd.Series, if_open: float, infinity: float) -> np.ndarray:
    """One end of the intervals, with `if_open` where it is missing or `infinity`."""
    is_open = column.isna().to_numpy()
    if column.dtype.kind == "f":
        is_open = is_open | (column.to_numpy() == infinity)
    values = np.full(len(column), if_open)
    values[~is_open] = read_times(column[~is_open])
    return values


def estimate_as_recorded(
    study: Study, settings: Settings, read: ReadCovariates = as_recorded
) -> Estimation:
    """The full likelihood of the intervals."""
    settings.choose_method(("likelihood",), "with Interval(left, right)")
    if settings.ties != "efron":
        raise DataError("Interval(left, right) has no rule for ties to choose. Leave out ties.")
    outcome = study.outcome
    assert isinstance(outcome, IntervalCensored)
    left, right = outcome.left, outcome.right
    event = np.isfinite(right)
    last_seen = np.where(event, right, left)
    rough = rough_times_in_windows(left, last_seen, event, study.case_weights)
    baseline = baseline_for(study, settings, rough, event, right == 0)
    covariates = read(dataclasses.replace(study, outcome=Survival.timeless(event)), settings)
    observed = Intervals(left, right)  # type: ignore[arg-type]
    problem = full_problem(study, settings, covariates, baseline, interval_censored, observed)
    solved = Rehearsal.of(study, settings, event).solve_in_full(problem)
    return full_estimation(study, covariates, baseline, solved, np.unique(right[event]))
