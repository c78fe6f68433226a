"""The readings of an error-prone column, in the cohort or in a validation table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._data.tables import as_numbers
from jaxsurv._data.validation import IN_VALIDATION, read_validation
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.sources import Sample
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length

_FEW_FREEDOM = 20  # below this, normal intervals for an estimated error are too short


def is_logged(error: Mismeasured) -> bool:
    """Classical error that is proportional to the value is additive on the log scale."""
    return bool(error.relative and not error.berkson)


@dataclass(frozen=True)
class Evidence:
    """The m rows, of the cohort or from outside, that may have further measurements.

    Attributes:
        readings: (m, occasions, k) the first measurement, then the replicates or the truth.
        informs: (m,) which rows have more than the first.
        subjects: (m,) how many subjects each of those stands for; zero for the others.
    """

    table: pd.DataFrame
    where: str
    readings: np.ndarray
    informs: np.ndarray
    subjects: np.ndarray

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def used(self) -> np.ndarray:
        return self.subjects > 0

    def sample(self, *values: np.ndarray) -> Sample:
        length = padded_length(len(self.index))
        padded = tuple(pad_with_first(np.nan_to_num(part), length) for part in values)
        return Sample(pad_with_zeros(self.used * 1.0, length), float(self.subjects.sum()), padded)


def occasions_of(error: Mismeasured) -> list[tuple[str, ...]]:
    return [error._names, *(error._occasions or [as_names(error.truth)])]


def read_evidence(
    error: Mismeasured, study: Study, subjects: np.ndarray, others: int, shared: Sequence[str] = ()
) -> tuple[Evidence, tuple[str, ...]]:
    """A regression on it has so many `others`; a validation table gives its `shared` columns."""
    table, where, warnings = study.table, "", tuple[str, ...]()
    if error.validation is not None:
        where = IN_VALIDATION
        names = [name for occasion in occasions_of(error) for name in occasion]
        required = names if error.truth else error._names
        table, kept, warnings = read_validation(
            error.validation, [*names, *shared], [*required, *shared]
        )
        table, subjects = table[kept], np.ones(int(kept.sum()))
    readings = np.stack(
        [read_numbers(error, table, occasion, where) for occasion in occasions_of(error)], axis=1
    )
    readings, is_zero = without_zeros(error, readings)
    refuse_rows(
        table.index,
        ((is_zero != is_zero[:, :1]) & ~np.isnan(readings)).any(axis=(1, 2)),
        f"Only some readings of {listing(error._names)} are zero{where}",
        "A relative error cannot turn zero into another value. Correct those rows, or give "
        "heteroscedastic=True in place of relative=True.",
    )
    informs = ~np.isnan(readings[:, 1:, 0]).all(axis=1)
    subjects = subjects * ~is_zero.any(axis=(1, 2))
    evidence = Evidence(table, where, readings, informs, subjects * informs)

    size, count = len(error._names), evidence.subjects.sum()
    fitted = 1 + size + others if error.replicates is None and not error.berkson else 0
    verb = "has" if count == 1 else "have"
    how_many = f"{counted(count, 'row')}{where} {verb} {further_readings(error)}"
    if evidence.used.sum() <= fitted + size:
        raise DataError(
            f"Only {how_many}: too few to estimate the error. Add such rows, or state sd or cov."
        )
    if count < fitted + _FEW_FREEDOM:
        warnings += (f"Only {how_many}, so the intervals may be too short.",)
    return evidence, warnings


def further_readings(error: Mismeasured) -> str:
    return f"{error._further} of {listing(error._names)}"


def without_zeros(error: Mismeasured, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., k) values with their column's mean for each logarithm of zero, and where those are."""
    is_zero = np.isneginf(values)
    if not is_zero.any():
        return values, is_zero
    if error.truth and values.shape[-1] > 1:
        raise DataError(
            f"With zeros, relative=True and truth, describe each of {listing(error._names)} by "
            "itself, in a list of Mismeasured(...)."
        )
    columns = values.reshape(-1, values.shape[-1])
    if not np.isfinite(columns).any(axis=0).all():
        raise DataError(f"Every reading of {listing(error._names)} is zero. Leave out its error.")
    return np.where(is_zero, columns.mean(axis=0, where=np.isfinite(columns)), values), is_zero


def read_numbers(
    error: Mismeasured, table: pd.DataFrame, names: Sequence[str], where: str
) -> np.ndarray:
    """(n, k) one measurement of each error-prone column; a row has all of them or none."""
    columns = []
    for name in names:
        what = f"The measurement {name!r}{where}"
        values = as_numbers(table[name], what)
        remedy = "Correct those rows or leave them out."
        refuse_rows(table.index, np.isinf(values), f"{what} is infinite", remedy)
        if is_logged(error):
            remedy = (
                "Classical error with relative=True is a positive factor. If the true value "
                "scatters around an assigned dose, add berkson=True."
            )
            refuse_rows(table.index, values < 0, f"{what} is negative", remedy)
        with np.errstate(divide="ignore"):
            columns.append(np.log(values) if is_logged(error) else values)
    gaps = np.isnan(np.array(columns))
    refuse_rows(
        table.index,
        (gaps != gaps[0]).sum(axis=0) > 0,
        f"Only some of {listing(names)} are filled{where}",
        "Fill in all or none. If their errors are independent, describe each column by itself, "
        "in a list of Mismeasured(...).",
    )
    return np.column_stack(columns)
