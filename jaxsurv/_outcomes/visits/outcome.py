"""The left side `Visits(id, time, result)`: one row for each test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression, columns_of
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, refuse_rows
from jaxsurv._data.near_ties import Ranked, merge_near_ties
from jaxsurv._data.outcomes import Outcome, read_events, read_times
from jaxsurv._exceptions import DataError

MAX_TIMES = 250
DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Visits(Outcome):
    """Rows of tests, in the table's order.

    Attributes:
        subject: each row's index into `ids`, which are sorted.
        rank: each row's index into `times`, which are distinct and sorted.
        tested: whether the row has a result that counts.
        has_entry: whether the first of `times` is the entry to the study, and not a visit.
        dates: the date of each of `times`, if dates were given. `times` then count days, from
            the day before the first.
    """

    forms: ClassVar = {3: "Visits(id, time, result)", 4: "Visits(id, time, result, test)"}

    ids: pd.Index
    subject: np.ndarray
    times: np.ndarray
    rank: np.ndarray
    tested: np.ndarray
    positive: np.ndarray
    has_entry: bool
    dates: pd.DatetimeIndex | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def must_be_filled(cls, arguments: Sequence[Expression]) -> Sequence[Expression]:
        """A row without a result is a missed visit, and still gives the covariates."""
        return arguments[:2]

    @classmethod
    def check_left_out(
        cls, formula: Formula, table: pd.DataFrame, kept: np.ndarray, chosen: np.ndarray
    ) -> None:
        if (chosen & ~kept).any():
            who = formula.arguments[0].evaluate(table, formula.context)
            _refuse_split_subjects(formula, table[chosen], who[chosen], kept[chosen])

    @classmethod
    def read(cls, formula: Formula, table: pd.DataFrame, kept: np.ndarray, timefix: bool) -> Self:
        who, clock, result, *label = (
            part.evaluate(table, formula.context) for part in formula.arguments
        )
        # A comparison such as result == "positive" would turn a missing result into a negative.
        blank = result.isna().to_numpy() | _any_missing(table, formula.arguments[2].columns)
        positive = np.zeros(len(table), bool)
        positive[kept & ~blank], coding = read_events(result, kept & ~blank)
        if not positive.any():
            raise DataError(
                f"There are no positive results: {result.name!r} is negative or missing in every "
                "row. Check its coding; an expression such as result == 2 can say which value is "
                "positive."
            )
        if not kept.all():
            table, who, clock, positive, blank = (
                part[kept] for part in (table, who, clock, positive, blank)
            )
            label = [part[kept] for part in label]

        subject, ids = _number_subjects(who)
        refuse_rows(table.index, subject < 0, f"The id {who.name!r} is missing", "Fill it in.")
        (times, rank, merged, warnings), dates = _read_clock(clock, timefix)
        if len(times) > MAX_TIMES:
            raise _too_many_times(formula, clock, times, dates is not None)
        _refuse_duplicates(formula, table, subject * len(times) + rank, label)

        has_entry = bool(times[0] == 0 and not positive[rank == 0].any())
        at_entry = (rank == 0) & has_entry
        tested = ~blank & ~at_entry
        notes = [
            f"n counts subjects, and events those with a positive result ({coding}), in "
            f"{counted(int(tested.sum()), 'test')}."
        ]
        if has_entry:
            notes.append(
                f"Time 0 is the entry: its {counted(int(at_entry.sum()), 'row')}, none positive, "
                "do not count as tests."
            )
        elif times[0] == 0:
            notes.append("Time 0 has positive results, so it counts as a visit and not as entry.")
        if missed := int((blank & ~at_entry).sum()):
            notes.append(f"Taken as missed visits: {counted(missed, 'row')} with no result.")
        if clock.dtype.kind == "m":
            notes.append("Time is in days.")
        ids = pd.Index(np.asarray(ids), name=who.name)
        remarks = (*notes, *merged), warnings
        return cls(ids, subject, times, rank, tested, positive, has_entry, dates, *remarks)

    def counts(self) -> tuple[int, int]:
        return len(self.ids), int(np.count_nonzero(np.bincount(self.subject[self.positive])))

    def first_positive(self) -> np.ndarray:
        """For each row, the rank of its subject's first positive result; past the last if none."""
        first = np.full(len(self.ids), len(self.times))
        rows = np.flatnonzero(self.positive)
        np.minimum.at(first, self.subject[rows], self.rank[rows])
        return first[self.subject]

    def follows_positive(self) -> np.ndarray:
        """Whether each row is a test after its subject's first positive, or beside it."""
        first = self.first_positive()
        beside = self.tested & (self.rank == first)
        shared = np.bincount(self.subject[beside], minlength=len(self.ids)) > 1
        return (self.tested & (self.rank > first)) | (beside & shared[self.subject])


class ImperfectVisits(Visits):
    """Tests that were described as imperfect, so that a negative after a positive is expected."""


def as_dates(column: pd.Series) -> pd.Series | None:
    """The column as dates, if it holds dates or text such as 2024-03-01."""
    if column.dtype.kind == "M":
        return column
    if column.dtype.kind != "O":
        return None
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    text = pd.Series(np.asarray(levels, object)).astype(str)
    if not text.str.match(r"\d{4}-\d\d").all():
        return None
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601"))
    except (TypeError, ValueError) as problem:
        reason = str(problem).partition("\n")[0]
        raise DataError(f"Cannot read the dates in {column.name!r}: {reason}") from None
    return pd.Series(dates[codes], column.index, name=column.name)


def _number_subjects(who: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's index into the sorted ids. Whole numbers that are in order need no hashing."""
    if who.dtype != np.int64 or ((ids := who.to_numpy())[1:] < ids[:-1]).any():
        return pd.factorize(who, sort=True)
    firsts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    return np.arange(len(firsts)).repeat(np.diff(firsts, append=len(ids))), ids[firsts]


def _read_clock(clock: pd.Series, timefix: bool) -> tuple[Ranked, pd.DatetimeIndex | None]:
    dated = as_dates(clock)
    if dated is None:
        return merge_near_ties(read_times(clock), timefix), None
    rank, dates = pd.factorize(dated, sort=True)
    refuse_rows(clock.index, rank < 0, f"The time {clock.name!r} is missing", "Fill it in.")
    return Ranked(np.asarray((dates - dates[0]) / DAY) + 1, rank), dates


def _any_missing(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    return table[list(dict.fromkeys(names))].isna().to_numpy(bool).any(axis=1)


def _refuse_split_subjects(
    formula: Formula, table: pd.DataFrame, who: pd.Series, kept: np.ndarray
) -> None:
    """A weight of zero in only some of a subject's rows would drop those tests unnoticed."""
    required = [*columns_of(formula.arguments[:2]), *formula.right_columns]
    refuse_rows(
        table.index,
        ~kept & ~_any_missing(table, required) & who.isin(who[kept]).to_numpy(),
        "Unlike in the subject's other rows, the weight is zero, or it or the cluster is missing "
        "(or the sd or group of an error),",
        "These belong to subjects: give all of a subject's rows the same.",
    )


def _refuse_duplicates(
    formula: Formula, table: pd.DataFrame, cell: np.ndarray, label: list[pd.Series]
) -> None:
    """Two rows at one visit are two tests only if their label or their rates tell them apart."""
    tally = np.bincount(cell)
    if tally.max() == 1:
        return
    shared = tally[cell] > 1
    in_formula = {*formula.outcome_columns, *formula.right_columns}
    others = [table[name] for name in table.columns if name not in in_formula]
    keys = [cell[shared], *(column.array[shared] for column in (*label, *others))]
    repeated = np.zeros(len(cell), bool)
    repeated[shared] = pd.DataFrame(dict(enumerate(keys))).duplicated(keep=False)
    who, clock, result = map(_written, formula.arguments[:3])
    refuse_rows(
        table.index,
        repeated,
        f"Duplicated rows: the same subject has the same time{' and test' if label else ''}",
        "Remove the copies. If they are separate tests at one visit, such as a confirmation, add "
        f"a column that tells them apart: Visits({who}, {clock}, {result}, test).",
    )


def _too_many_times(
    formula: Formula, clock: pd.Series, times: np.ndarray, dated: bool
) -> DataError:
    who, when, result = map(_written, formula.arguments[:3])
    rough = (times[-1] - times[0]) / 12
    width = f"{float(f'{rough:.1g}'):g}"
    if dated:
        number = f"({when} - entry_date).dt.days"
    else:
        number = when if when.isidentifier() else f"({when})"
        number = f"{number}.dt.days" if clock.dtype.kind == "m" else number
    return DataError(
        f"The time {clock.name!r} takes {len(times):,} distinct values, but the model has a hazard "
        f"for each, and allows {MAX_TIMES}. Round the time since entry to a grid, ideally the "
        f"planned visits. For steps of {width}, write Visits({who}, {width} * np.round({number} / "
        f"{width}), {result}, {when}); the last argument tells apart tests that then share a visit."
    )


def _written(expression: Expression) -> str:
    """As it must be typed in a formula."""
    bare = expression.code in expression.variables
    return (
        f"`{expression.text}`" if bare and not expression.text.isidentifier() else expression.text
    )


def time_as_text(time: Any) -> str:
    """A number without a needless decimal, or a date without midnight."""
    if isinstance(time, pd.Timestamp):
        return str(time.date() if time == time.normalize() else time)
    return f"{time:.10g}"
