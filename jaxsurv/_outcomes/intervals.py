"""`Interval(left, right)`: events known only to lie between two times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.outcomes import Outcome, OutcomeLikelihood, read_times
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

    def likelihood(self) -> OutcomeLikelihood:
        event, observed = np.isfinite(self.right), Intervals(self.left, self.right)  # type: ignore[arg-type]
        latest = np.where(event, self.right, self.left)
        return OutcomeLikelihood(interval_censored, observed, event, latest, earliest=self.left)


def _read_end(column: pd.Series, if_open: float, infinity: float) -> np.ndarray:
    """One end of the intervals, with `if_open` where it is missing or `infinity`."""
    is_open = column.isna().to_numpy()
    if column.dtype.kind == "f":
        is_open = is_open | (column.to_numpy() == infinity)
    values = np.full(len(column), if_open)
    values[~is_open] = read_times(column[~is_open])
    return values
