"""An error that the user states: standard deviations, a covariance or a published figure."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.tables import as_numbers
from jaxsurv._engine.estimates import Estimate, is_covariance, names_of, read_vector, root_of
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class StatedError:
    """A (k, k) matrix: the covariance, or the standard deviations on its diagonal.

    Attributes:
        values: its entries; zero where `columns` names a column that gives one for each row.
        slopes: (k, k, s) how they move with s independent inputs of unit variance.
        names: (s,) of the inputs that are varied; None for the others.
    """

    is_sd: bool
    values: np.ndarray
    slopes: np.ndarray
    names: np.ndarray
    columns: Mapping[tuple[int, int], str]

    def by_row(self, table: pd.DataFrame) -> np.ndarray:
        """(n, k, k) the entries for each row, checked."""
        entries = np.tile(self.values, (len(table), 1, 1))
        remedy = "Correct those rows or leave them out."
        for (row, column), name in self.columns.items():
            what = f"The error's {'sd' if self.is_sd else 'cov'} {name!r}"
            values = entries[:, row, column] = as_numbers(table[name], what)
            refuse_rows(table.index, np.isinf(values), f"{what} is infinite", remedy)
            refuse_rows(table.index, (values < 0) & (row == column), f"{what} is negative", remedy)
        if self.columns and not self.is_sd:
            eigenvalues = np.linalg.eigvalsh(entries)
            refuse_rows(
                table.index,
                eigenvalues[:, 0] < -1e-12 * eigenvalues[:, -1],
                "The error's cov is not positive semi-definite",
                remedy,
            )
        return entries


class Figures(NamedTuple):
    """(k,) published `values`, with `slopes` (k, s) and `names` as in a `StatedError`."""

    values: np.ndarray
    slopes: np.ndarray
    names: list[str | None]


def read_figures(names: Sequence[str], argument: str, given: Any) -> Figures:
    """Check a `reliability` or a `calibration_slope`: one for all of the columns, or one each."""
    if isinstance(given, Mapping | pd.Series):
        given = [given[name] for name in names] if set(given.keys()) == set(names) else []
    values, slopes, varied = read_vector(given, argument)
    if len(values) not in (1, len(names)):
        raise DataError(f"{argument} needs one entry for each of {listing(names)}.")
    if (values <= 0).any() or (argument == "reliability" and (values > 1).any()):
        value = values.min() if values.min() <= 0 else values.max()
        hint = f" If it is a percentage, write {value / 100:g}." * bool(1 < value <= 100)
        limit = " and at most 1" * (argument == "reliability")
        raise DataError(f"{argument} is {value:g}, but it must be above 0{limit}.{hint}")
    places = np.arange(len(names)) % len(values)
    return Figures(values[places], slopes[places], varied)


def read_stated(names: Sequence[str], sd: Any, cov: Any) -> StatedError:
    """Check `sd`, or `cov` if there is no `sd`, for the error-prone columns `names`."""
    return _read_covariance(names, cov) if sd is None else _read_deviations(names, sd)


def _read_deviations(names: Sequence[str], given: Any) -> StatedError:
    size = len(names)
    slopes, varied = np.zeros((size, size)), np.full(size, None)
    if isinstance(given, Estimate):
        # One estimate for several columns is one quantity, so their sds move together.
        slopes, varied, given = root_of(given), names_of(given).ravel(), given.value
    if isinstance(given, Mapping | pd.Series) and set(given.keys()) == set(names):
        order = [list(given.keys()).index(name) for name in names]
        slopes, given = slopes[order], [given[name] for name in names]
    several = np.iterable(given) and not isinstance(given, str)
    entries = list(given) if several else [given] * size
    if len(entries) != size or isinstance(given, Mapping):
        raise DataError(
            f"sd needs one entry for each of {listing(names)}. For a different sd in each row, "
            "put the values in a column and give its name."
        )
    slopes = np.broadcast_to(slopes, (size, slopes.shape[1])).copy()
    values, columns = np.zeros(size), {}
    for position, entry in enumerate(entries):
        if isinstance(entry, Estimate) and np.ndim(entry.value) == 0:
            varied[position] = names_of(entry).item()
            slopes[position, position], entry = root_of(entry).item(), entry.value
        if isinstance(entry, str):
            columns[position, position] = entry
        else:
            values[position] = _number(entry, "sd must be a number, an Estimate or a column's name")
    if (values < 0).any():
        raise DataError(f"sd is {values.min():g}, but a standard deviation cannot be negative.")
    used = slopes.any(axis=0)
    slopes = np.eye(size)[..., None] * slopes[:, used]
    return StatedError(True, np.diag(values), slopes, varied[used], columns)


def _read_covariance(names: Sequence[str], given: Any) -> StatedError:
    size = len(names)
    estimate = given if isinstance(given, Estimate) else None
    given = given if estimate is None else estimate.value
    entries = np.asarray(given, object)
    entries = entries.reshape(1, 1) if entries.size == 1 else entries
    if entries.shape != (size, size):
        raise DataError(f"cov must be a {size} by {size} matrix, for {listing(names)}.")
    slopes = np.zeros((size, size, 0)) if estimate is None else root_of(estimate)
    slopes = slopes.reshape(size, size, slopes.shape[-1])
    if isinstance(given, pd.DataFrame):
        if not set(given.index) == set(given.columns) == set(names):
            raise DataError(f"The rows and columns of cov must be labelled {listing(names)}.")
        order = np.ix_(given.index.get_indexer(names), given.columns.get_indexer(names))
        entries, slopes = entries[order], slopes[order]

    values, columns = np.zeros((size, size)), {}
    for (row, column), entry in np.ndenumerate(entries):
        if isinstance(entry, str):
            columns[row, column] = entry
        else:
            values[row, column] = _number(entry, "An entry of cov must be a number or a name")
    symmetric = np.allclose(values, values.T, atol=0) and all(
        columns.get((column, row)) == name for (row, column), name in columns.items()
    )
    if not symmetric or not (columns or is_covariance(values, size)):
        raise DataError(
            f"cov must be symmetric and positive semi-definite, not {entries.tolist()}."
        )
    # An entry and its mirror image are one quantity.
    upper = np.triu(np.ones((size, size), bool))[..., None]
    slopes = np.where(upper, slopes, slopes.transpose(1, 0, 2))
    used = slopes.any(axis=(0, 1))
    varied = np.full(0, None) if estimate is None else names_of(estimate).ravel()
    return StatedError(False, values, slopes[..., used], varied[used], columns)


def _number(entry: Any, complaint: str) -> float:
    entry = entry.item() if getattr(entry, "ndim", None) == 0 else entry
    if isinstance(entry, bool) or not isinstance(entry, numbers.Real) or not math.isfinite(entry):
        raise DataError(f"{complaint}, not {entry!r}.")
    return float(entry)
