"""The times of `Visits(...)`: of each row, and of each subject's entry and exit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.operators import comparable_dates
from jaxsurv._data.messages import listing, refuse_rows, rows_named
from jaxsurv._data.near_ties import Ranked, merge_near_ties
from jaxsurv._data.outcomes import read_times
from jaxsurv._exceptions import DataError

DAY = pd.Timedelta(days=1)


class Owners(NamedTuple):
    """Each row's `subject` as an index into the `ids`, and the rows' labels."""

    ids: pd.Index
    subject: np.ndarray
    labels: pd.Index

    def refuse(self, offending: np.ndarray, problem: str, remedy: str) -> None:
        """Raise an error that names the subjects of the `offending` rows, if there are any."""
        if offending.any():
            ids = self.ids[np.unique(self.subject[offending])]
            raise DataError(
                f"{problem}: subject{'s' if len(ids) > 1 else ''} {listing(ids)} "
                f"({rows_named(self.labels, offending)}). {remedy}"
            )

    def one_each(self, column: pd.Series, argument: str, remedy: str) -> pd.Series:
        """Each subject's value, which may stand in any of its rows."""
        what, given = f"{argument}={column.name}", np.flatnonzero(column.notna())
        source = np.full(len(self.ids), -1)
        source[self.subject[given]] = given
        self.refuse(source[self.subject] < 0, f"{what} is missing", remedy)
        differs = np.zeros(len(column), bool)
        differs[given] = column.array[given] != column.array[source[self.subject[given]]]
        self.refuse(
            differs,
            f"{what} changes within a subject",
            "Give all of a subject's rows the same, or leave it empty in all but one.",
        )
        return column.iloc[source]


class Clock(NamedTuple):
    """The rows' `ranked` times, and (n,) each subject's entry and exit as ranks among them.

    Attributes:
        dates: the date of each time, if dates were given without an entry.
    """

    ranked: Ranked
    dates: pd.DatetimeIndex | None = None
    entry: np.ndarray | None = None
    exit: np.ndarray | None = None


def read_clock(
    clock: pd.Series, ends: Mapping[str, pd.Series], owners: Owners, timefix: bool
) -> Clock:
    """`ends` has the columns of "entry" and "exit", if those were given."""
    dated = as_dates(clock)
    if dated is not None:
        refuse_rows(clock.index, dated.isna(), f"The time {clock.name!r} is missing", "Fill it in.")
    if dated is not None and not ends:
        rank, dates = pd.factorize(dated, sort=True)
        return Clock(Ranked(np.asarray((dates - dates[0]) / DAY) + 1, rank), dates)
    if not ends:
        return Clock(merge_near_ties(read_times(clock), timefix))

    remedies = {
        "entry": "Fill it in, or leave those subjects out.",
        "exit": "For a subject who has not died, give the last time at which it was known to live.",
    }
    own = {name: owners.one_each(column, name, remedies[name]) for name, column in ends.items()}
    as_dated = {name: as_dates(column) for name, column in own.items()}
    if any((column is None) != (dated is None) for column in as_dated.values()):
        raise DataError(
            f"Give {' and '.join(own)} on the scale of the time {clock.name!r}: either all are "
            "dates, or none is."
        )
    if dated is None:
        times = {"rows": read_times(clock)} | {name: read_times(own[name]) for name in own}
        notes: tuple[str, ...] = ()
    elif "entry" not in own:
        raise no_origin(str(clock.name))
    else:
        columns = comparable_dates([dated, *as_dated.values()])
        dates = dict(zip(("rows", *own), (column.array for column in columns), strict=True))
        origins = dict.fromkeys(own, dates["entry"]) | {"rows": dates["entry"][owners.subject]}
        times = {name: np.asarray((dates[name] - origins[name]) / DAY) for name in dates}
        notes = (f"Time is in days since {own['entry'].name}.",)
    merged = merge_near_ties(np.concatenate(list(times.values())), timefix)
    sizes = np.cumsum([len(part) for part in times.values()])
    ranks = dict(zip(times, np.split(merged.ranks, sizes[:-1]), strict=True))
    ranked = merged._replace(ranks=ranks.pop("rows"), notes=(*notes, *merged.notes))
    return Clock(ranked, None, **ranks)


def no_origin(clock: str) -> DataError:
    """The error for dates that are not rounds which all subjects share."""
    return DataError(
        f"The time {clock!r} holds dates, but a smooth baseline needs to know when each subject's "
        "time began. Name the date of enrolment as entry=, or subtract a date of origin from the "
        "times, such as that of birth."
    )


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
