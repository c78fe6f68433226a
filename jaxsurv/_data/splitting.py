"""Split follow-up at given times."""

import copy
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.files.cells import REMARKS
from jaxsurv._data.formula import Formula, parse_formula
from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.missing_codes import blank_missing
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.outcome_terms import known_at_exit
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import build_study
from jaxsurv._data.tables import Columns, as_table
from jaxsurv._exceptions import DataError, FitWarning

MAX_CELLS = 500_000_000


def split_follow_up(
    formula: str,
    data: Any,
    cut: Any,
    *,
    id: str = "id",
    period: str = "period",
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    missing: Any = None,
    timefix: bool = True,
) -> pd.DataFrame:
    """A row for each period of follow-up in which a row is at risk, as R's survSplit gives.

    Fit the result with `Surv(start, stop, event)` by its new names, and `cluster=id`.

    Args:
        formula: the outcome, such as `"Surv(time, status)"`. All other columns are kept, unless
            a right side names some.
        data: a table or a path, as for `fit`.
        cut: the times at which a period ends.
        id: the column that identifies subjects. If there is none, it is made by numbering the rows.
        period: the name of the column that numbers the periods from 1.
        start: the name of the column of start times. It, `stop` and `event` (0 or 1) replace the
            formula's own columns by default, or else are "tstart", "tstop" and "event".
        missing: as for `fit`; so is `timefix`.

    Returns:
        The table of episodes.

    Example:
        >>> data = pd.DataFrame({"time": [5, 30], "died": [0, 1]})
        >>> split_follow_up("Surv(time, died)", data, [10])
           id  tstart  time  died  period
        0   1     0.0   5.0     0       1
        1   2     0.0  10.0     0       1
        2   2    10.0  30.0     1       2
    """
    caller = sys._getframe(1)
    scope = {**caller.f_globals, **caller.f_locals}
    cuts, table = _read_cuts(cut), blank_missing(as_table(data), missing)
    known = Columns(table)
    left, _, right = str(formula).partition("~")
    parsed = parse_formula(f"{left} ~ 1", known, scope)
    if parsed.outcome != "Surv" or len(parsed.arguments) not in Survival.forms:
        raise DataError(f"Only {' or '.join(Survival.forms.values())} can be split.")
    study = build_study(parsed, table, Survival, timefix=timefix)
    outcome = study.survival
    refuse_rows(
        study.table.index,
        outcome.event & (outcome.stop == 0),
        "The event is at time zero, where no period (start, stop] holds it,",
        "Move those events a little later, or leave them out.",
    )
    owner, columns = _cut(outcome, cuts, timefix, table.shape[1])

    dated = any(study.table[name].dtype.kind == "M" for name in parsed.outcome_columns)
    names = [*_names(parsed, (start, stop, event), dated), period]
    # Left in every episode, a column of the old outcome would repeat each event.
    replaced = {*known_at_exit(parsed), *set(names[:3]) & set(parsed.outcome_columns)}
    dropped = {known.heading_of(name) for name in replaced}
    if right.strip() not in ("", "."):
        wanted = parse_formula(formula, known, scope)
        kept = (*wanted.right_columns, wanted.cluster or id, id)
        dropped |= set(table.columns) - {known.heading_of(name) for name in kept}
    rows = np.flatnonzero(study.kept)[owner]
    result = table.iloc[rows, ~table.columns.isin(dropped)].reset_index(drop=True)
    if id not in known:
        result.insert(0, id, rows + 1)
    for argument, name, values in zip(
        ("start", "stop", "event", "period"), names, columns, strict=True
    ):
        if name in Columns(result):
            raise DataError(
                f"The data have a column {name!r} already. Give the new one another name, with "
                f"{argument}= (--{argument})."
            )
        result[name] = values
    if REMARKS in table.attrs:
        result.attrs = copy.deepcopy(table.attrs)
        for heading in dropped:
            result.attrs[REMARKS].get("labels", {}).pop(heading, None)
    for message in study.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _read_cuts(cut: Any) -> np.ndarray:
    try:
        given = np.atleast_1d(np.asarray(cut))
        cuts = given / np.timedelta64(1, "D") if given.dtype.kind == "m" else given.astype(float)
        are_times = given.dtype.kind not in "bM" and cuts.ndim == 1 and len(cuts) > 0
        if are_times and (np.isfinite(cuts) & (cuts >= 0)).all():
            return np.unique(cuts)
    except (TypeError, ValueError):
        pass
    raise DataError(f"cut must be one or more finite times, none of them negative, not {cut!r}.")


def _cut(
    outcome: Survival, cuts: np.ndarray, timefix: bool, width: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each episode's row; and its start, stop, event and period."""
    # A cut that misses a time only by rounding would leave a sliver, which a fit would drop.
    times, cuts = outcome.times, cuts[cuts < outcome.times[-1]]
    ranked = merge_near_ties(np.append(times, cuts), timefix)
    at_rank = ranked.times.copy()
    at_rank[ranked.ranks[: len(times)]] = times
    cuts = at_rank[ranked.ranks[len(times) :]]

    stop = outcome.stop
    start = np.zeros(len(stop)) if outcome.start is None else outcome.start
    first = np.searchsorted(cuts, start, side="right")
    last = np.maximum(np.searchsorted(cuts, stop, side="left"), first)
    count = last - first + 1
    if (size := int(count.sum())) * (width + 3) > MAX_CELLS:
        raise DataError(
            f"Splitting at these times makes {size:,} rows of about {width + 3:,} columns; the "
            f"limit is {MAX_CELLS:,} cells. Use fewer times, or fewer columns."
        )
    owner = np.repeat(np.arange(len(count)), count)
    period = np.arange(size) + (last + 1 - np.cumsum(count))[owner]
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    return owner, [
        np.maximum(start[owner], edges[period]),
        np.minimum(stop[owner], edges[period + 1]),
        (outcome.event[owner] & (period == last[owner])).astype(np.int64),
        period + 1,
    ]


def _names(formula: Formula, given: tuple[str | None, ...], dated: bool) -> list[str]:
    parts: list[Expression | None] = [None, *formula.arguments][-3:]
    if dated:
        parts[:2] = None, None
    return [
        name or (part.columns[0] if part and part.code in part.variables else default)
        for name, part, default in zip(given, parts, ("tstart", "tstop", "event"), strict=True)
    ]
