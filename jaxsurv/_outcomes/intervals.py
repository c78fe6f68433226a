"""`Interval(left, right)`: events known only to lie between two times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, refuse_rows, rows_named
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.outcomes import Outcome, OutcomeLikelihood, read_times
from jaxsurv._exceptions import DataError
from jaxsurv.core._uncertain_times import Intervals, interval_censored


@dataclass(frozen=True)
class IntervalCensored(Outcome):
    """An event in `(left, right]`, or at `left` if they are equal; `right` may be infinite.

    Attributes:
        entry: the times of delayed entry, if any is. No `left` is earlier.
    """

    forms: ClassVar = {2: "Interval(left, right)"}
    keywords: ClassVar = ("entry",)

    left: np.ndarray
    right: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    entry: np.ndarray | None = None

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
        entry = _read_entry(formula, table, kept)
        ranked = merge_near_ties(np.concatenate([left, entry, right[closed]]), timefix)
        cuts = len(left), len(left) + len(entry)
        left, entry, right[closed] = np.split(ranked.times[ranked.ranks], cuts)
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
        outcome = cls(left, right, (*notes, *ranked.notes), ranked.warnings)
        if not len(entry):
            return outcome
        return outcome._entering_at(entry, formula.keywords["entry"].text, first.index)

    def _entering_at(self, entry: np.ndarray, name: str, labels: pd.Index) -> Self:
        """Whoever entered was then free of the event, so no interval starts earlier."""
        is_cut = self.left < entry
        refuse_rows(
            labels,
            is_cut & (self.right <= entry),
            f"The interval ends no later than the entry {name!r}",
            "Only those free of the event can enter. Correct those rows or leave them out.",
        )
        unseen = is_cut & np.isinf(self.right)
        note = f"The entry {name!r} is taken as exact."
        if cut := int((is_cut & ~unseen).sum()):
            note += f" The interval starts there, and not earlier, in {counted(cut, 'row')}."
        warnings = self.warnings
        if unseen.any():
            warnings += (
                f"Censored before the entry {name!r}, and so never at risk: "
                f"{rows_named(labels, unseen)}.",
            )
        left = np.maximum(self.left, entry)
        return replace(self, left=left, entry=entry, notes=(*self.notes, note), warnings=warnings)

    def counts(self) -> tuple[int, int]:
        return len(self.left), int(np.isfinite(self.right).sum())

    def likelihood(self) -> OutcomeLikelihood:
        event, observed = np.isfinite(self.right), Intervals(self.left, self.right, self.entry)  # type: ignore[arg-type]
        latest = np.where(event, self.right, self.left)
        return OutcomeLikelihood(interval_censored, observed, event, latest, self.left, self.entry)


def _read_entry(formula: Formula, table: pd.DataFrame, kept: np.ndarray) -> np.ndarray:
    """Each row's entry; or none, if nobody enters late."""
    if "entry" not in formula.keywords:
        return np.empty(0)
    column = formula.keywords["entry"].evaluate(table, formula.context)[kept]
    remedy = "Fill it in, with zero for those followed from the start, or leave those rows out."
    refuse_rows(
        column.index, column.isna().to_numpy(), f"The entry {column.name!r} is missing", remedy
    )
    entry = read_times(column)
    return entry if entry.any() else np.empty(0)


def _read_end(column: pd.Series, if_open: float, infinity: float) -> np.ndarray:
    """One end of the intervals, with `if_open` where it is missing or `infinity`."""
    is_open = column.isna().to_numpy()
    if column.dtype.kind == "f":
        is_open = is_open | (column.to_numpy() == infinity)
    values = np.full(len(column), if_open)
    values[~is_open] = read_times(column[~is_open])
    return values
