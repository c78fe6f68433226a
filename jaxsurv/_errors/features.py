"""Columns for the side models of an error: prevalences, and the means of true covariates."""

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._runtime.cores import in_blocks
from jaxsurv._runtime.padding import aligned_empty, rows_in_cache

MOST_STRATA = 50


def uncorrelated(columns: np.ndarray, length: int | None = None) -> np.ndarray:
    """Features of mean zero and unit variance that, with a constant, span the finite `columns`.

    Any further rows, up to `length`, repeat the first.
    """
    rows, step = len(columns), rows_in_cache(columns.shape[1])

    # Blocks stay in cache, and NumPy is slow along a short last axis.
    def extremes_and_sum(block: slice) -> list[np.ndarray]:
        values = np.ascontiguousarray(columns[block].T, float)
        with np.errstate(invalid="ignore"):
            return [values.min(axis=1), values.max(axis=1), values.sum(axis=1)]

    lows, highs, sums = np.swapaxes(in_blocks(extremes_and_sum, rows, step), 0, 1)
    low, high = lows.min(axis=0), highs.max(axis=0)
    with np.errstate(invalid="ignore"):  # false of a column that is not finite
        used = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    means = sums[:, used].sum(axis=0)[:, None] / rows

    def centred(block: slice) -> np.ndarray:
        return columns[block].T[used] - means

    squares = sum(in_blocks(lambda block: np.inner(*[centred(block)] * 2), rows, step)) / rows
    deviations = np.sqrt(np.diag(squares))
    variances, axes = np.linalg.eigh(squares / np.outer(deviations, deviations))
    kept = variances > 1e-11
    basis = axes[:, kept] / np.outer(deviations, np.sqrt(variances[kept]))
    features = aligned_empty((length or rows, basis.shape[1]))
    in_blocks(lambda block: np.matmul(centred(block).T, basis, features[block]), rows, step)
    features[rows:] = features[0]
    return features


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
