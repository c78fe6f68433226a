"""An incomplete covariate is one that is read without error, or else not at all."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.design import like
from jaxsurv._data.gaps import KNOWN, UNREAD, Gaps, marker
from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription, as_names
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._exceptions import DataError

_MOST_VALUES = 6  # of a number that is summed over as a category
_MORE_SKEWED = 0.5  # than its logarithm, for a positive covariate to be taken as log-normal


class MissingLevels(Misclassified):
    _is_an_error = False


class MissingValues(Mismeasured):
    _is_an_error = False


def with_gaps(
    errors: Sequence[ErrorDescription], study: Study
) -> tuple[Study, list[ErrorDescription]]:
    """The study with each row's best reading first, and a description for every column with gaps.

    `errors` are those that the likelihood sums over anyway.
    """
    table, has_gap = study.table.copy(deep=False), ~Gaps.of(study).is_complete
    for error in errors:
        if _is_biased_by_covariates(error):
            table = table.assign(**{marker(name): UNREAD * has_gap for name in error._names})
        _use_further_readings(error, table)
    study = dataclasses.replace(study, table=table, matrix=study.design.evaluate(table))
    described = {name for error in errors for name in error._names}
    gaps = Gaps.of(study)
    missing = [_describe(name, study, gaps) for name in gaps.markers if name not in described]
    for error in errors:
        for name in (name for part in error._columns() for name in part):
            if name in gaps.markers and name not in error._names:
                raise DataError(
                    f"Column {name!r} has missing values, so {type(error).__name__} cannot use it."
                )
    has_levels = any(isinstance(each, Misclassified) for each in missing)
    for error in (error for error in errors if isinstance(error, Misclassified)):
        if error.predictive is not None and (has_levels or gaps.of_columns(error._names).any()):
            raise DataError(
                "A missing category needs the prevalences, which predictive leaves out. Give the "
                "rates as matrix, or as sensitivity and specificity."
            )
    return study, [*errors, *missing]


def _is_biased_by_covariates(error: ErrorDescription) -> bool:
    """Such a reading cannot be interpreted in a row that lacks one of them."""
    if not isinstance(error, Mismeasured) or error.berkson:
        return False
    return error.reference is not None or bool(error.truth and error.validation is None)


def _use_further_readings(error: Any, table: pd.DataFrame) -> None:
    """Where the first reading is missing, a replicate or the true value takes its place."""
    names = error._names
    marks = table[[marker(name) for name in names]].to_numpy()
    refuse_rows(
        table.index,
        (marks != marks[:, :1]).any(axis=1),
        f"Only some of {listing(names)} are missing",
        "If their errors are independent, describe each column by itself.",
    )
    is_missing = marks[:, 0] > 0
    if getattr(error, "berkson", False):
        remedy = "Berkson error says nothing of the true value there. Leave those rows out."
        refuse_rows(table.index, is_missing, f"The assigned {listing(names)} is missing", remedy)
    if error.validation is not None:
        return
    occasions = [as_names(error.truth)] if error.truth else []
    if isinstance(error, Mismeasured):
        occasions += error._occasions
    else:
        occasions += [(name,) for name in as_names(error.replicates)]
    for occasion in occasions:
        moves = is_missing & table[list(occasion)].notna().all(axis=1).to_numpy()
        for name, further in zip(names, occasion, strict=True):
            if moves.any() and getattr(error, "reference", None) is None:
                values = like(table[further][moves], table[name])
                column = table[name].astype(values.dtype).array.copy()
                column[moves] = values.array
                table[name] = column
                table[marker(name)] = table[marker(name)].mask(moves, KNOWN * bool(error.truth))
            table[further] = table[further].mask(moves)
        is_missing = table[marker(names[0])].to_numpy() == UNREAD


def _describe(name: str, study: Study, gaps: Gaps) -> ErrorDescription:
    column = study.table[name]
    distinct = column.nunique()
    is_number = column.dtype.kind in "iuf" and name not in study.formula.factor_columns
    if not is_number or distinct <= _MOST_VALUES:
        return MissingLevels(name, matrix=np.eye(distinct))
    values = column.to_numpy(float)[gaps.markers[name] == 0]
    is_logged = False
    if values.min() > 0:
        skews = [abs(pd.Series(part).skew()) for part in (values, np.log(values))]
        is_logged = skews[0] > skews[1] + _MORE_SKEWED
        with contextlib.suppress(DataError):  # a spline that cannot extrapolate is refused later
            below_zero = study.design.evaluate_with(study.table[:1], {name: -1.0}, check=False)
            is_logged = is_logged or not np.isfinite(below_zero).all()
    return MissingValues(name, sd=0, relative=bool(is_logged))


def table_of_gaps(errors: Sequence[ErrorDescription], gaps: Gaps) -> pd.DataFrame:
    """For each column, how many subjects lack it and how it is modelled."""
    lines = []
    for error in errors:
        model = "multinomial logistic"
        if isinstance(error, Mismeasured):
            model = "log-normal" if error.relative else "normal"
            model = "a mixture" if error._is_flexible else model
        counts = {name: int((gaps.of_columns([name]) == UNREAD).sum()) for name in error._names}
        lines += [(name, count, model) for name, count in counts.items() if count]
    return pd.DataFrame(lines, columns=["column", "missing", "model"])
