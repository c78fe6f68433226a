"""Columns for the side models of an error: prevalences, and the means of true covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._data.tables import as_numbers, refuse_numbers_as_text
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.cores import in_blocks
from jaxsurv._runtime.padding import rows_in_cache

MOST_STRATA = 50


def uncorrelated(columns: np.ndarray) -> np.ndarray:
    """Features of mean zero and unit variance that, with a constant, span the finite `columns`."""
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    means, basis = whitening(columns)
    return (columns - means) @ basis


def whitening(columns: np.ndarray, left_out: Sequence[int] = ()) -> tuple[np.ndarray, np.ndarray]:
    """The means of finite `columns`, and the matrix that makes their deviations `uncorrelated`."""
    rows, step = len(columns), rows_in_cache(columns.shape[1])

    # Blocks stay in cache, and NumPy is slow along a short last axis.
    def extremes_and_sum(block: slice) -> list[np.ndarray]:
        values = np.ascontiguousarray(columns[block].T, float)
        return [values.min(axis=1), values.max(axis=1), values.sum(axis=1)]

    lows, highs, sums = np.swapaxes(in_blocks(extremes_and_sum, rows, step), 0, 1)
    low, high = lows.min(axis=0), highs.max(axis=0)
    used = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    used[list(left_out)] = False
    means = sums.sum(axis=0) / rows

    def squares_of(block: slice) -> np.ndarray:
        centred = columns[block].T[used] - means[used, None]
        return centred @ centred.T

    squares = np.sum(in_blocks(squares_of, rows, step), axis=0) / rows
    deviations = np.sqrt(np.diag(squares))
    variances, axes = np.linalg.eigh(squares / np.outer(deviations, deviations))
    kept = variances > 1e-11
    basis = np.zeros((len(used), kept.sum()))
    basis[used] = axes[:, kept] / np.outer(deviations, np.sqrt(variances[kept]))
    return means, basis


def dummies(codes: np.ndarray) -> np.ndarray:
    """(n, levels - 1) the indicators of every level but the first."""
    return codes[:, None] == np.arange(1, codes.max() + 1)


def strata_features(study: Study, what: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """The strata as features in a model of `what`; or none, and a warning, if they are many."""
    if len(study.strata_labels) <= MOST_STRATA:
        return dummies(
            np.zeros(len(study.table), int) if study.strata is None else study.strata
        ), ()
    return np.empty((len(study.table), 0)), (
        f"With more than {MOST_STRATA} strata, {what} is taken not to differ between them.",
    )


def entry_features(study: Study) -> np.ndarray:
    """(n, 0 or 1) for a model of those who entered, who differ with their time of entry."""
    start = study.survival.start
    return np.empty((len(study.table), 0)) if start is None else start[:, None]


def column_features(table: pd.DataFrame) -> np.ndarray:
    """(n, c) numbers as they are, and indicators for the levels of anything else."""
    parts = [np.empty((len(table), 0))]
    for name, column in table.items():
        what = f"The predictor {name!r}"
        if not isinstance(column.dtype, pd.CategoricalDtype):
            values = as_numbers(column, what)
            refuse_rows(table.index, np.isinf(values), f"{what} is infinite", "Correct those rows.")
            parts.append(values[:, None])
            continue
        refuse_numbers_as_text(column)
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > MOST_STRATA:
            raise DataError(f"{what} has {len(levels):,} levels; the limit is {MOST_STRATA}.")
        parts.append(dummies(codes))
    return np.hstack(parts)
