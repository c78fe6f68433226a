"""The left side `Visits(id, time, result)`: one row for each test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression, columns_of
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, refuse_rows
from jaxsurv._data.outcomes import Outcome, read_events
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.follow_up import Owners, read_clock


@dataclass(frozen=True)
class Visits(Outcome):
    """Rows of tests, in the table's order.

    Attributes:
        subject: each row's index into `ids`, which are sorted.
        rank: each row's index into `times`, which are distinct and sorted.
        tested: whether the row has a result that counts.
        has_entry: whether there are rows at the entry to the study that are not tests.
        dates: the date of each of `times`, if dates were given. `times` then count days, from
            the day before the first.
        entry, exit: (n,) each subject's, as an index into `times`, if they were given.
        died: (n,) whether the exit was a death.
    """

    forms: ClassVar = {3: "Visits(id, time, result)", 4: "Visits(id, time, result, test)"}
    keywords: ClassVar = ("entry", "exit", "died")

    ids: pd.Index
    subject: np.ndarray
    times: np.ndarray
    rank: np.ndarray
    tested: np.ndarray
    positive: np.ndarray
    has_entry: bool
    dates: pd.DatetimeIndex | None
    entry: np.ndarray | None
    exit: np.ndarray | None
    died: np.ndarray | None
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
        named, death_coding = _read_keywords(formula, table)
        if not kept.all():
            named = {key: column[kept] for key, column in named.items()}
            table, who, clock, positive, blank = (
                part[kept] for part in (table, who, clock, positive, blank)
            )
            label = [part[kept] for part in label]

        subject, ids = _number_subjects(who)
        refuse_rows(table.index, subject < 0, f"The id {who.name!r} is missing", "Fill it in.")
        ids = pd.Index(np.asarray(ids), name=who.name)
        owners, died = Owners(ids, subject, table.index), None
        if "died" in named:
            died = owners.one_each(named.pop("died"), "died", "Fill it in.").to_numpy(bool)
        (times, rank, merged, warnings), dates, *ends = read_clock(clock, named, owners, timefix)
        _refuse_duplicates(formula, table, subject * len(times) + rank, label)

        entry, when = ends[0], "Time 0" if ends[0] is None else f"The time {named['entry'].name!r}"
        at_start = (rank == 0) & (times[0] == 0) if entry is None else rank == entry[subject]
        has_entry = bool(at_start.any() and not positive[at_start].any())
        at_entry = at_start & has_entry
        tested = ~blank & ~at_entry
        notes = [
            f"n counts subjects, and events those with a positive result ({coding}), in "
            f"{counted(int(tested.sum()), 'test')}."
        ]
        if has_entry:
            notes.append(
                f"{when} is the entry: its {counted(int(at_entry.sum()), 'row')}, none positive, "
                "do not count as tests."
            )
        elif at_start.any():
            notes.append(f"{when} has positive results, so it counts as a visit.")
        if died is not None:
            notes.append(f"Deaths: {died.sum():,} ({death_coding}).")
        if missed := int((blank & ~at_entry).sum()):
            notes.append(f"Taken as missed visits: {counted(missed, 'row')} with no result.")
        if clock.dtype.kind == "m":
            notes.append("Time is in days.")
        tests, remarks = (tested, positive, has_entry), ((*notes, *merged), warnings)
        return cls(ids, subject, times, rank, *tests, dates, ends[0], ends[1], died, *remarks)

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


def _number_subjects(who: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's index into the sorted ids. Whole numbers that are in order need no hashing."""
    if who.dtype != np.int64 or ((ids := who.to_numpy())[1:] < ids[:-1]).any():
        return pd.factorize(who, sort=True)
    firsts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    return np.arange(len(firsts)).repeat(np.diff(firsts, append=len(ids))), ids[firsts]


def _read_keywords(formula: Formula, table: pd.DataFrame) -> tuple[dict[str, pd.Series], str]:
    """Their columns, in which "died" is one, zero or missing; and which value meant death."""
    named = {key: part.evaluate(table, formula.context) for key, part in formula.keywords.items()}
    if ("exit" in named) != ("died" in named):
        raise DataError(
            "To model death, Visits(...) needs both exit=, the time of death or the last at which "
            "the subject was known to live, and died=, which says which of them it is."
        )
    if (died := named.get("died")) is None:
        return named, ""
    known = died.notna().to_numpy() & ~_any_missing(table, formula.keywords["died"].columns)
    values = np.full(len(table), np.nan)
    values[known], coding = read_events(died, known)
    return named | {"died": pd.Series(values, died.index, name=died.name)}, coding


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
    ordered = np.sort(cell) if (cell[1:] < cell[:-1]).any() else cell
    repeats = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeats):
        return
    shared = np.isin(cell, repeats)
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
