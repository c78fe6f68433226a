"""The left side of a formula: times and events."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.expressions.operators import comparable_dates
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, plain, refuse_rows, rows_named
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.tables import as_numbers
from jaxsurv._exceptions import DataError
from jaxsurv.core._full_likelihood import ExactTimes, exact_times
from jaxsurv.core._outcome_models import OutcomeModel

_CODES_SHOWN = 12
_WORD_CODINGS = (("no", "yes"), ("false", "true"), ("0", "1"))


class OutcomeLikelihood(NamedTuple):
    """An outcome's part in the full likelihood, and what places the baseline's knots.

    Attributes:
        model: the core's `OutcomeModel`, which reads a row of `observed`.
        latest: (n,) the latest time of each event, or the time of censoring.
        earliest: (n,) the earliest, if it is not the same.
        entry: (n,) the times of delayed entry.
    """

    model: OutcomeModel
    observed: Any
    event: np.ndarray
    latest: np.ndarray
    earliest: np.ndarray | None = None
    entry: np.ndarray | None = None


class Outcome(abc.ABC):
    """A checked outcome. Each function that may stand on the left has a subclass."""

    forms: ClassVar[dict[int, str]]  # how it is written, by its number of arguments
    keywords: ClassVar[tuple[str, ...]] = ()  # the arguments that it takes by name
    notes: tuple[str, ...]  # lines for the summary
    warnings: tuple[str, ...]

    @classmethod
    def must_be_filled(cls, arguments: Sequence[Expression]) -> Sequence[Expression]:
        """The arguments in which a missing value makes a row unusable."""
        return arguments

    @classmethod  # noqa: B027
    def check_left_out(
        cls, formula: Formula, table: pd.DataFrame, kept: np.ndarray, chosen: np.ndarray
    ) -> None:
        """Refuse rows that were `chosen` but not `kept`, if the others cannot do without them."""

    @classmethod
    def without_codes(cls, formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
        """With any codes that the user has explained made blank, so that no warning doubts them."""
        return table

    @classmethod
    @abc.abstractmethod
    def read(cls, formula: Formula, table: pd.DataFrame, kept: np.ndarray, timefix: bool) -> Self:
        """Check and convert the `kept` rows. `table` has all rows, to show how events are coded."""

    @abc.abstractmethod
    def counts(self) -> tuple[int, int]:
        """A fit's `n` and `n_events`."""

    def likelihood(self) -> OutcomeLikelihood:
        """For an outcome in continuous time. Any other has an estimator of its own."""
        raise NotImplementedError


@dataclass(frozen=True)
class Survival(Outcome):
    """Rows at risk on `(start, stop]`, or from the beginning if `start` is None.

    Times that differ only by rounding have been made equal. `times` holds the distinct ones in
    order, and the ranks index it. `is_empty` marks any rows that stop where they start; a study
    leaves those out.
    """

    forms: ClassVar = {2: "Surv(time, event)", 3: "Surv(start, stop, event)"}

    times: np.ndarray
    start_rank: np.ndarray | None
    stop_rank: np.ndarray
    event: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    is_empty: np.ndarray | None = None

    @property
    def start(self) -> np.ndarray | None:
        return None if self.start_rank is None else self.times[self.start_rank]

    @property
    def stop(self) -> np.ndarray:
        return self.times[self.stop_rank]

    @classmethod
    def read(
        cls,
        formula: Formula,
        table: pd.DataFrame,
        kept: np.ndarray,
        timefix: bool,
        *,
        negative: bool = False,
    ) -> Self:
        *clocks, status = (part.evaluate(table, formula.context) for part in formula.arguments)
        event, coding = cls.events_of(status, kept)
        if not event.any():
            raise DataError(
                f"There are no events: {status.name!r} marks every row as censored. Check its "
                "coding; an expression such as status == 2 can say which value is the event."
            )
        notes = [f"Event: {coding}."]
        are_dates = [clock.dtype.kind for clock in clocks] == ["M", "M"]
        if are_dates:
            notes.append(f"Follow-up runs from {clocks[0].name} to {clocks[1].name}.")
            clocks = [cls._follow_up(clocks, kept, event)]
        values = [
            read_times(clock if kept.all() else clock[kept], negative=negative) for clock in clocks
        ]
        ranked = merge_near_ties(values[0] if len(values) == 1 else np.concatenate(values), timefix)
        start_rank, stop_rank = None, ranked.ranks
        is_empty = values[0] == 0 if are_dates else np.zeros(0, bool)
        if len(clocks) == 2:
            start_rank, stop_rank = np.split(ranked.ranks, 2)
            refuse_rows(
                table.index[kept],
                stop_rank < start_rank,
                f"The stop time {clocks[1].name!r} is before the start time {clocks[0].name!r}",
                "Correct those rows or leave them out.",
            )
            is_empty = stop_rank == start_rank
        if clocks[-1].dtype.kind == "m":
            notes.append("Time is in days.")
        remarks = (*notes, *ranked.notes), ranked.warnings, is_empty if is_empty.any() else None
        return cls(ranked.times, start_rank, stop_rank, event, *remarks)

    @classmethod
    def events_of(cls, status: pd.Series, kept: np.ndarray) -> tuple[np.ndarray, str]:
        """As `read_events`, unless a subclass has other rules."""
        return read_events(status, kept)

    @classmethod
    def timeless(cls, event: np.ndarray, entry: np.ndarray | None = None) -> Self:
        """A stand-in for another kind of outcome: only who had an event, and any late entry."""
        if entry is None or not entry.any():
            return cls(np.zeros(1), None, np.zeros(len(event), int), event, ())
        times, ranks = np.unique(entry, return_inverse=True)
        stops = np.full(len(event), len(times))
        return cls(np.append(times, 2 * times[-1]), ranks, stops, event, ())

    @classmethod
    def _follow_up(cls, dates: list[pd.Series], kept: np.ndarray, event: np.ndarray) -> pd.Series:
        """The time between two dates, unless the rows are episodes of longer follow-up."""
        first, last = comparable_dates(dates)
        ranks, days = pd.factorize(pd.concat([first[kept], last[kept]]), sort=True)
        start_rank, stop_rank = np.split(ranks, 2)
        if cls(days.to_numpy(), start_rank, stop_rank, event, ()).has_split_rows(None):
            raise DataError(
                "Some rows start on the date on which others stop, so they may be pieces of one "
                f"follow-up. If so, write Surv({first.name} - origin, {last.name} - origin, ...) "
                f"with each subject's first date; if not, Surv({last.name} - {first.name}, ...)."
            )
        return (last - first).rename(f"{last.name} - {first.name}")

    def counts(self) -> tuple[int, int]:
        return len(self.event), int(self.event.sum())

    def likelihood(self) -> OutcomeLikelihood:
        start, stop = self.start, self.stop
        observed = ExactTimes(start, stop, self.event)  # type: ignore[arg-type]
        return OutcomeLikelihood(exact_times, observed, self.event, stop, entry=start)

    def subset(self, rows: np.ndarray) -> Self:
        """Some rows, by mask or by position."""
        start_rank = None if self.start_rank is None else self.start_rank[rows]
        return dataclasses.replace(
            self, start_rank=start_rank, stop_rank=self.stop_rank[rows], event=self.event[rows]
        )

    def has_split_rows(self, cluster: np.ndarray | None) -> bool:
        """Whether rows seem to be episodes of one subject's follow-up, each taking up the last."""
        if self.start_rank is None or len(self.event) < 2:
            return False
        # A row that ends without an event can be continued by one that starts at that time.
        open_end = np.where(self.event, -1, self.stop_rank)
        if cluster is not None:
            order = np.lexsort((self.start_rank, cluster))
            same = cluster[order][:-1] == cluster[order][1:]
            continued = same & (open_end[order][:-1] == self.start_rank[order][1:])
            is_split = bool(continued.sum() > 0.5 * same.sum())
            # Clusters of many subjects, such as sites, say nothing either way.
            if is_split or not same.any():
                return is_split
        continued = open_end[:-1] == self.start_rank[1:]
        shuffled = open_end[:-1] == np.roll(self.start_rank[1:], len(open_end) // 2)
        if continued.mean() > 0.05 + 2 * shuffled.mean() and continued.sum() > 2:
            return True
        # In shuffled rows, late starts and open ends still pair off at each time.
        starts, ends = (
            np.bincount(ranks, minlength=len(self.times))[1:]
            for ranks in (self.start_rank, self.stop_rank[~self.event])
        )
        paired = (starts <= ends).all() and starts.sum() > 0.8 * ends[starts > 0].sum()
        return bool(paired and starts.sum() > 0.05 * len(open_end))


def read_outcome(
    kind: type[Outcome], formula: Formula, table: pd.DataFrame, kept: np.ndarray, timefix: bool
) -> tuple[Outcome, np.ndarray]:
    """The outcome and the rows that it keeps: as in R, not those that have no time at risk."""
    outcome = first = kind.read(formula, table, kept, timefix)
    empty, events = np.zeros_like(kept), 0
    while isinstance(outcome, Survival) and outcome.is_empty is not None:
        start, stop = (part.text for part in formula.arguments[:2])
        equal = f"the stop time {stop!r} equals the start time {start!r}"
        if not (outcome.event & ~outcome.is_empty).any():
            raise DataError(f"No event has any time at risk: in every row with one, {equal}.")
        empty[kept & ~empty] = outcome.is_empty
        events += int(outcome.event[outcome.is_empty].sum())
        outcome = kind.read(formula, table, kept & ~empty, timefix)
        remedy = " To keep them, make their stop a little later." * (events > 0)
        warning = (
            f"Left out {counted(int(empty.sum()), 'row')} ({counted(events, 'event')}) with no "
            f"time at risk, since {equal}: {rows_named(table.index, empty)}.{remedy}"
        )
        outcome = dataclasses.replace(outcome, warnings=(*first.warnings, warning))  # type: ignore[type-var]
    return outcome, kept & ~empty


def read_times(column: pd.Series, *, negative: bool = False) -> np.ndarray:
    """Finite times as floats. Durations are counted in days."""
    what = f"The time {column.name!r}"
    if column.dtype.kind == "M":
        raise DataError(
            f"{what} holds dates. Subtract the date of origin: Surv(end - origin, ...)."
        )
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    times = as_numbers(column, what)
    remedy = "Correct those rows or leave them out."
    refuse_rows(column.index, np.isnan(times), f"{what} is not a number", remedy)
    refuse_rows(
        column.index,
        np.isinf(times),
        f"{what} is infinite",
        "Give the last time at which the subject was seen, as censored.",
    )
    if not negative:
        refuse_rows(column.index, times < 0, f"{what} is negative", remedy)
    return times


def read_events(
    column: pd.Series, kept: np.ndarray, *, may_be_blank: bool = False
) -> tuple[np.ndarray, str]:
    """Booleans for the `kept` rows, and a phrase that says which value was the event.

    The coding is read from all rows: with only the ones left of a 1/2 column, it would flip.
    """
    name = str(column.name)
    if column.dtype == np.bool_ and column.any():
        return column.to_numpy()[kept], f"{name} is true"
    codes, distinct = pd.factorize(column, sort=True)
    values = [plain(value) for value in distinct]
    refuse_rows(
        column.index,
        kept & (codes < 0) & (not may_be_blank),
        f"The event {name!r} is missing",
        "Fill in those rows or leave them out.",
    )
    words = [str(value).strip().lower() for value in values]
    for coding in (*_WORD_CODINGS, ("1", "2")):
        if set(words) <= set(coding):
            is_event = np.array([word == coding[1] for word in words])
            shown = values[words.index(coding[1])] if is_event.any() else coding[1]
            phrase = f"{name} is true" if shown is True else f"{name} = {shown}"
            return np.append(is_event, False)[codes[kept]], phrase
    known = max((*_WORD_CODINGS, ("1", "2")), key=lambda coding: len(set(coding) & set(words)))
    odd = np.array([word not in known for word in words])
    written = name if name.isidentifier() else f"`{name}`"
    sizes = np.bincount(codes[codes >= 0])
    tally = [
        f"{value!r} ({counted(size, 'row')})" for value, size in zip(values, sizes, strict=True)
    ]
    more = f" and {len(tally) - _CODES_SHOWN:,} more" * (len(tally) > _CODES_SHOWN)
    # A few strays beside a known coding are likely to be slips, which the user will want to find.
    strays = odd[codes] & (codes >= 0)
    where = f" For the others, see {rows_named(column.index, strays)}." * bool(strays.mean() < 0.1)
    raise DataError(
        f"The event {name!r} takes the values {', '.join(tally[:_CODES_SHOWN])}{more}, but events "
        f"are coded 0/1, true/false, yes/no or 1/2.{where} Look up what each code means, and write "
        f"{written} == CODE in the formula, or {written} %in% c(CODE, CODE) for several; every "
        "other code then counts as no event. For competing causes, use fit_causes or "
        "cumulative_incidence."
    )
