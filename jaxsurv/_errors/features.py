"""Columns for the side models of an error: prevalences, and the means of true covariates."""

import numpy as np

from jaxsurv._data.study import Study

MOST_STRATA = 50


def uncorrelated(columns: np.ndarray) -> np.ndarray:
    """Features of mean zero and unit variance that, with a constant, span the finite `columns`."""
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    columns = columns[:, np.ptp(columns, axis=0) > 1e-13 * np.abs(columns).max(axis=0)]
    standard = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(columns))
    kept = variances > 1e-11
    return standard @ (axes[:, kept] / np.sqrt(variances[kept]))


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
