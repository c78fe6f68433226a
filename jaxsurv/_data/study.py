"""Everything that an estimator needs to know about the cohort, checked."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.column_remarks import column_remarks
from jaxsurv._data.design import Design, build_design, check_rank
from jaxsurv._data.event_times import last_event_times
from jaxsurv._data.expressions.expression import TIME_COLUMN, columns_of
from jaxsurv._data.files.cells import REMARKS
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, refuse_rows, rows_named
from jaxsurv._data.outcome_terms import outcome_in_terms
from jaxsurv._data.outcomes import Outcome, Survival, read_outcome
from jaxsurv._data.selection import Selection
from jaxsurv._data.subset import Subset
from jaxsurv._data.tables import as_numbers, group_codes, reading_warnings, restore_types, select
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import LARGE, padded_length

_MANY_LEFT_OUT = 0.05
_SERIAL_DATES = (25_000, 60_000)  # 1968 to 2064


@dataclass(frozen=True)
class Study:
    """The usable rows of a table.

    Attributes:
        table: the columns in use, with the user's row labels.
        matrix: (n, p) the design at the recorded values.
        strata: (n,) indices into `strata_labels`; `cluster` is (n,) integers from zero.
        notes: lines for the summary. `warnings` are also raised as `FitWarning`.
        kept: which rows of the table as it was given are used.
        whole: if the rows are episodes that were cut for tt(...), the study before the cut.
        owner: (n,) the row of `whole` that each episode belongs to.
        selection: if the rows are a weighted sample of a larger cohort, how they were drawn.
        complete: if gaps in covariates are filled with stand-ins, the rows that have none.
        read_data: gives the table again, for columns that the fit did not use.
        timefix: whether times that differ only by rounding were made equal.
        padded_matrix: the array that `matrix` is the start of, if it has the usual padding. A
            changed copy of the study does not inherit it.
    """

    table: pd.DataFrame
    outcome: Outcome
    design: Design
    matrix: np.ndarray
    offset: np.ndarray | None
    strata: np.ndarray | None
    strata_labels: list[Any]
    weights: np.ndarray | None
    cluster: np.ndarray | None
    n_missing: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    kept: np.ndarray
    whole: "Study | None" = None
    owner: np.ndarray | None = None
    selection: Selection | None = None
    complete: "Study | None" = None
    read_data: Callable[[], pd.DataFrame] | None = None
    timefix: bool = True
    padded_matrix: np.ndarray | None = dataclasses.field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle would hold the matrix twice, and columns that the fit did not use."""
        return vars(self) | {"padded_matrix": None, "read_data": None}

    @property
    def formula(self) -> Formula:
        return self.design.formula

    @property
    def survival(self) -> Survival:
        """The outcome, for estimators that need `Surv`."""
        if not isinstance(self.outcome, Survival):
            raise DataError(
                f"This method needs Surv(...) on the left of the formula, not "
                f"{self.formula.outcome}(...)."
            )
        return self.outcome

    def subset(self, rows: np.ndarray) -> "Study":
        """Some rows of a `Surv` study, by mask or by position, in a copy with the same design."""

        def part(values: np.ndarray | None) -> Any:
            return None if values is None else values[rows]

        selection = self.selection
        return dataclasses.replace(
            self,
            selection=selection and dataclasses.replace(selection, subject=selection.subject[rows]),
            table=self.table.iloc[rows],
            outcome=self.survival.subset(rows),
            **{
                name: part(getattr(self, name))
                for name in ("matrix", "offset", "strata", "weights", "cluster", "owner")
            },
        )

    @property
    def case_weights(self) -> np.ndarray:
        """(n,) the weights, or ones."""
        return np.ones(len(self.table)) if self.weights is None else self.weights

    @property
    def has_whole_weights(self) -> bool:
        """Whether they may be counts, which those of a sampling design never are."""
        weights = self.weights
        return weights is None or (self.selection is None and (weights == np.rint(weights)).all())


def build_study(
    formula: Formula,
    data: pd.DataFrame,
    outcome_type: type[Outcome],
    *,
    weights: str | None = None,
    cluster: str | None = None,
    filled: Sequence[str] = (),
    with_gaps: Sequence[str] = (),
    subset: Subset | None = None,
    timefix: bool = True,
    suggests_incomplete: bool = False,
    read_data: Callable[[], pd.DataFrame] | None = None,
) -> Study:
    """Check `data` and leave out the rows that cannot be used.

    Args:
        filled: further columns in which a missing value makes a row unusable.
        with_gaps: further columns to keep, in which values may be missing.
    """
    if formula.cluster is not None and cluster is not None:
        raise DataError(
            f"Clusters are given twice: as cluster({formula.cluster}) in the formula, and as "
            f"cluster={cluster!r}. Give one."
        )
    cluster = cluster if formula.cluster is None else formula.cluster
    subset = subset or Subset(np.ones(len(data), bool))
    required = [
        *columns_of(tuple(outcome_type.must_be_filled(formula.arguments))),
        *(name for name in formula.right_columns if name != TIME_COLUMN),
        *(name for name in (weights, cluster) if name is not None),
        *filled,
    ]
    # A large column that the design holds as it is needs no second copy.
    borrowed = set(formula.bare_columns if len(data) > LARGE else ())
    whole = select(data, [*required, *formula.outcome_columns, *with_gaps], borrowed=borrowed)
    if len(whole) == 0:
        raise DataError("The data have no rows.")
    excused = {}
    if issubclass(outcome_type, Survival):
        # As in R, `dead & cause == 1` needs no cause for those who are alive.
        status = formula.arguments[-1]
        only_there = [name for name in status.columns if required.count(name) == 1]
        excused = dict.fromkeys(only_there, status.settled(whole, formula.context))
    kept, warnings = complete_rows(whole, required, chosen=subset.chosen, excused=excused)
    n_missing = int(subset.chosen.sum() - kept.sum())
    if suggests_incomplete and n_missing > _MANY_LEFT_OUT * subset.chosen.sum():
        warnings = (warnings[0] + _how_to_keep(formula, whole[subset.chosen & ~kept]),)
    notes = []
    case_weights = None
    if weights is not None:
        case_weights = _read_weights(whole[weights], kept)
        if idle := int((kept & (case_weights == 0)).sum()):
            notes.append(f"Left out {counted(idle, 'row')} of weight zero.")
        kept &= case_weights > 0

    outcome_type.check_left_out(formula, whole, kept, subset.chosen)
    outcome, kept = read_outcome(outcome_type, formula, whole, kept, timefix)
    table = whole.copy(deep=False) if kept.all() else whole[kept].copy()
    restore_types(table, data)
    event = outcome.event if isinstance(outcome, Survival) else None
    unexplained = outcome_type.without_codes(formula, table)
    about_columns, doubts = column_remarks(formula, unexplained, data, event)
    warnings += doubts
    if event is not None:
        warnings += outcome_in_terms(formula)
    strata, strata_labels = read_strata(formula, table)
    if formula.has_time_terms:
        table[TIME_COLUMN] = last_event_times(formula, outcome, strata)
    design, padded = build_design(formula, table)
    matrix = padded[: len(table)]
    if not formula.has_time_terms:  # those are checked at all event times
        check_rank(matrix, design.names)
    if borrowed:
        table = _owning(table, borrowed, dict(zip(design.names, matrix.T, strict=True)))
    if strata is not None:
        notes.append(f"Strata: {len(strata_labels):,}.")
    study = Study(
        table,
        outcome,
        design,
        matrix,
        read_offset(formula, table),
        strata,
        strata_labels,
        None if case_weights is None else case_weights[kept],
        None if cluster is None else _read_clusters(table[cluster]),
        n_missing,
        (*subset.notes, *outcome.notes, *about_columns, *notes),
        (
            *reading_warnings(data, [*whole.columns, *subset.columns]),
            *subset.warnings,
            *warnings,
            *outcome.warnings,
            *_serial_dates(formula, outcome, data),
        ),
        kept,
        read_data=read_data,
        timefix=timefix,
    )
    if len(padded) == padded_length(len(table)) and padded.flags.c_contiguous:
        object.__setattr__(study, "padded_matrix", padded)
    return study


def _how_to_keep(formula: Formula, lost: pd.DataFrame) -> str:
    names = [name for name in formula.covariate_columns if name in lost and lost[name].hasnans]
    shown = names[0] if len(names) == 1 else names
    return f" To keep rows that lack a covariate, add Incomplete({shown!r}) to error." * bool(names)


def _owning(table: pd.DataFrame, borrowed: set[str], held: dict[str, np.ndarray]) -> pd.DataFrame:
    """Without the user's arrays, so that later changes to them cannot reach a fit."""
    columns = {name: column.array for name, column in table.items()}
    for name in borrowed:
        if table[name].dtype == np.float64:
            columns[name] = held[name] if name in held else table[name].to_numpy(copy=True)
    return pd.DataFrame(columns, index=table.index, copy=False)


def _serial_dates(formula: Formula, outcome: Outcome, data: pd.DataFrame) -> tuple[str, ...]:
    """A spreadsheet can save dates as counts of days, which would pass for delayed entry."""
    if REMARKS not in data.attrs or not isinstance(outcome, Survival) or outcome.start is None:
        return ()
    if not (_SERIAL_DATES[0] < outcome.times[0] and outcome.times[-1] < _SERIAL_DATES[1]):
        return ()
    start, stop = (part.text for part in formula.arguments[:2])
    return (
        f"{start!r} and {stop!r} look like a spreadsheet's numbers for dates, but are taken as "
        f"times of entry and exit. If they are dates, write Surv({stop} - {start}, ...).",
    )


def complete_rows(
    table: pd.DataFrame,
    required: Sequence[str],
    what: str = "",
    chosen: np.ndarray | None = None,
    excused: Mapping[str, np.ndarray] | None = None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which `chosen` rows have all of the `required` values, and a warning if some do not.

    `excused` holds, for some columns, the rows that do not need them.
    """
    chosen = np.ones(len(table), bool) if chosen is None else chosen
    gaps = {
        name: column.isna().to_numpy() & chosen & ~(excused or {}).get(name, np.False_)
        for name, column in table.items()
        if name in required and _has_gaps(column)
    }
    gaps = {name: gaps[name] for name in required if name in gaps and gaps[name].any()}
    if not gaps:
        return chosen.copy(), ()
    missing = np.logical_or.reduce(list(gaps.values()))
    by_column = ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items())
    if missing[chosen].all():
        raise DataError(
            f"Every row{what} has a missing value ({by_column}). Fill in those columns or do "
            "without them."
        )
    return chosen & ~missing, (
        f"Left out {counted(int(missing.sum()), 'row')}{what} with missing values ({by_column}): "
        f"{rows_named(table.index, missing)}.",
    )


def _has_gaps(column: pd.Series) -> bool:
    if column.dtype == np.float64:
        return bool(np.isnan(column.to_numpy().min(initial=0)))  # quicker than testing each
    return column.dtype not in (np.int64, np.bool_) and column.hasnans


def read_strata(formula: Formula, table: pd.DataFrame) -> tuple[np.ndarray | None, list[Any]]:
    """Each row's stratum and the strata's labels; `(None, [None])` without strata."""
    if not formula.strata:
        return None, [None]
    parts = [part.evaluate(table, formula.context).array for part in formula.strata]
    for part, values in zip(formula.strata, parts, strict=True):
        remedy = "Give every row a stratum."
        refuse_rows(table.index, pd.isna(values), f"The stratum {part.text!r} is undefined", remedy)
    return group_codes(pd.DataFrame(dict(enumerate(parts))))


def read_offset(formula: Formula, table: pd.DataFrame) -> np.ndarray | None:
    """The sum of the formula's offsets, if it has any."""
    total = None
    for part in formula.offsets:
        what = f"The offset {part.text!r}"
        values = as_numbers(part.evaluate(table, formula.context), what)
        remedy = "Correct those rows or leave them out."
        refuse_rows(table.index, ~np.isfinite(values), f"{what} is infinite or undefined", remedy)
        total = values if total is None else total + values
    return total


def _read_weights(column: pd.Series, kept: np.ndarray) -> np.ndarray:
    what = f"The weight {column.name!r}"
    weights = as_numbers(column, what)
    remedy = "Weights must be finite and not negative; zero leaves a row out."
    refuse_rows(column.index, kept & (weights < 0), f"{what} is negative", remedy)
    refuse_rows(column.index, kept & np.isinf(weights), f"{what} is infinite", remedy)
    if not (weights[kept] > 0).any():
        raise DataError(f"{what} is zero in every row. {remedy}")
    return weights


def _read_clusters(column: pd.Series) -> np.ndarray:
    codes, labels = pd.factorize(column)
    if len(labels) < 2:
        raise DataError(
            f"The cluster column {column.name!r} has one value, so no variance can be estimated. "
            "Name the column that identifies independent subjects or groups."
        )
    return codes
