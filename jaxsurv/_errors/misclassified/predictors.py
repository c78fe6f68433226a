"""What the rates of misclassification might depend on, in the cohort or in a validation table."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import TIME_COLUMN
from jaxsurv._data.labels import positions
from jaxsurv._data.outcomes import read_events
from jaxsurv._data.study import Study
from jaxsurv._data.tables import select
from jaxsurv._errors.features import MOST_STRATA, strata_features
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.readings import OutsideStudy
from jaxsurv._errors.misclassified.risk_sums import RiskSums
from jaxsurv._exceptions import DataError


class Predictors(NamedTuple):
    """Each is (columns, rows). Any `outcome` starts with the event, and then has the exposure."""

    covariates: np.ndarray
    outcome: np.ndarray


class Features(NamedTuple):
    """(f, rows) the `by` groups' indicators, then covariates and outcome at the given places."""

    values: np.ndarray
    covariates: slice
    outcome: slice

    @classmethod
    def of(cls, predictors: Predictors, group: np.ndarray, groups: int) -> "Features":
        covariates, outcome = (standardized(part, group) for part in predictors)
        end = groups + len(covariates)
        values = np.vstack([group == np.arange(groups)[:, None], covariates, outcome])
        return cls(values, slice(groups, end), slice(end, len(values)))


def cohort_predictors(
    study: Study,
    sums: RiskSums,
    uncertain: list[int],
    candidates: np.ndarray,
    first_row: np.ndarray,
) -> Predictors:
    """A subject's covariates are those of its first row, and its outcome is that of all its rows.

    Time enters as the Nelson-Aalen hazard to which the subject was exposed, in which the log odds
    of a level are nearly linear.
    """
    rows = len(first_row)
    steps = sums.hazard(np.ones(rows))
    event = np.bincount(first_row, study.survival.event, rows) > 0
    exposure = np.bincount(first_row, sums.during(steps), rows)
    covariates = [
        np.delete(study.matrix, uncertain, axis=1).T,
        candidates[:, -1].T,  # a covariate that appears only in an interaction shows here
        strata_features(study, "")[0].T,
        *([] if study.offset is None else [study.offset]),
        *([] if study.survival.start_rank is None else [sums.before(steps)]),
    ]
    parts = covariates, [event, exposure, event * exposure]
    return Predictors(*(np.vstack(part).take(first_row, axis=1) for part in parts))


def shared_predictors(
    outside: OutsideStudy, classification: Classification, study: Study, event: np.ndarray
) -> Predictors:
    """The formula's columns that the table has in every row: for the study's rows, then its own."""
    formula, rows = study.formula, len(study.table) + len(outside.weights)
    covariates = [np.empty((0, rows))]
    for name in dict.fromkeys(formula.right_columns):
        if name not in (TIME_COLUMN, *classification.levels.columns):
            with contextlib.suppress(DataError):
                theirs = select(outside.table, [name])[name][outside.kept]
                covariates += _as_numbers(study.table[name], theirs, name in formula.factor_columns)
    their_event = outside_event(outside, study)
    outcome = np.empty(0) if their_event is None else np.append(event, their_event)
    return Predictors(np.vstack(covariates), outcome.reshape(-1, rows))


def outside_event(outside: OutsideStudy, study: Study) -> np.ndarray | None:
    """Who had an event, if the table says so of every row in the formula's terms."""
    formula, status = study.formula, study.formula.arguments[-1]
    if formula.outcome == "Surv" and status.columns:
        with contextlib.suppress(DataError):
            column = status.evaluate(select(outside.table, status.columns), formula.context)
            return read_events(column, outside.kept)[0]
    return None


def _as_numbers(ours: pd.Series, theirs: pd.Series, is_factor: bool) -> list[np.ndarray]:
    if theirs.hasnans:
        return []
    if not is_factor and ours.dtype.kind in "biuf" and theirs.dtype.kind in "biuf":
        return [np.append(ours.to_numpy(float), theirs.to_numpy(float))]
    (codes, levels), (their_codes, their_levels) = pd.factorize(ours), pd.factorize(theirs)
    if len(levels) > MOST_STRATA:
        return []
    codes = np.append(codes, positions(their_levels.tolist(), levels.tolist())[their_codes])
    return [codes == np.arange(len(levels))[:, None]]


def standardized(columns: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(f, rows) uncorrelated features of unit variance that span (c, rows) within the groups."""
    columns = columns[np.isfinite(columns).all(axis=1)]
    columns = columns[np.ptp(columns, axis=1) > 1e-13 * np.abs(columns).max(axis=1)]
    columns = columns - columns.mean(axis=1, keepdims=True)
    columns /= np.sqrt(np.einsum("cn,cn->c", columns, columns) / len(group))[:, None]
    if group.any():
        sizes = np.maximum(np.bincount(group), 1)
        for column in columns:
            column -= (np.bincount(group, column) / sizes)[group]
    variances, axes = np.linalg.eigh(columns @ columns.T / len(group))
    kept = variances > 1e-9
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ columns
