"""Hazard ratios between quantile groups of a covariate's true values."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.messages import listing, nearest
from jaxsurv._data.study import Study
from jaxsurv._exceptions import DataError
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.model import FittedModel

_VALUES = 400_000  # drawn in all, which makes the simulation's error about 0.002 sd


def quantile_groups(fit: FittedModel, column: Any, groups: Any, level: float) -> pd.DataFrame:
    """A group's hazard is the mean of the fitted relative risk over its true values."""
    z, (estimation, source) = normal_quantile(level), fit._with_data("quantile groups")
    study = source.study
    _refuse_unsupported(fit, study, column, groups)
    values, weights = study.table[column].to_numpy(float), study.case_weights
    is_uncertain = any(column in error._names and not error._is_exact for error in source.errors)
    if is_uncertain and fit.naive is not fit and estimation.rows is None:
        values, weights = _true_values(fit, column, weights)
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    cuts = values[order][np.searchsorted(shares, np.arange(1, groups) / groups - 1e-12)]
    group = np.searchsorted(cuts, values)
    if len(np.unique(group)) < groups:
        raise DataError(f"{column!r} has too many equal values for {groups} groups. Ask for fewer.")

    places = study.design.columns_reading([column])
    rows = study.table[study.formula.covariate_columns].iloc[np.zeros(len(values), int)]
    design = study.design.evaluate_with(rows, {column: values}, check=False)
    is_defined = np.isfinite(design).all(axis=1)
    log_risks, slopes, means = [], [], []
    for members in ((group == place) & is_defined for place in range(groups)):
        terms = design[members] @ estimation.coef[places] + np.log(weights[members])
        log_risks.append(logsumexp(terms) - np.log(weights[members].sum()))
        slopes.append(softmax(terms) @ design[members])
        means.append(np.average(values[members], weights=weights[members]))
    estimate, contrasts = np.subtract(log_risks, log_risks[0]), np.subtract(slopes, slopes[0])
    se = np.sqrt(np.sum(contrasts @ estimation.cov[np.ix_(places, places)] * contrasts, axis=1))
    table = {
        "above": np.append(-np.inf, cuts),
        "up_to": np.append(cuts, np.inf),
        "mean": means,
        "estimate": estimate,
        "se": se,
        "hazard_ratio": np.exp(estimate),
        "hazard_ratio_lower": np.exp(estimate - z * se),
        "hazard_ratio_upper": np.exp(estimate + z * se),
    }
    return pd.DataFrame(table, pd.RangeIndex(1, groups + 1, name="group"))


def _refuse_unsupported(fit: FittedModel, study: Study, column: Any, groups: Any) -> None:
    formula = study.formula
    names = formula.covariate_columns
    if not isinstance(column, str) or column not in names:
        raise DataError(
            f"The model has no covariate {column!r}.{nearest(column, names)} It has "
            f"{listing(names, 12)}."
        )
    if (
        isinstance(groups, bool)
        or not isinstance(groups, numbers.Integral)
        or not 2 <= int(groups) <= 100
    ):
        raise DataError(f"groups must be a whole number from 2 to 100, not {groups!r}.")
    if study.table[column].dtype.kind not in "iuf" or column in formula.factor_columns:
        raise DataError(f"{column!r} is categorical, so it has no quantiles.")
    if column in columns_of(formula.offsets + formula.strata):
        raise DataError(f"{column!r} is in offset(...) or strata(...), so it has no such ratios.")
    if fit._predictor.relative_risk != "exp" or any(
        column in columns and len(set(columns)) > 1 for columns in formula.term_columns
    ):
        raise DataError(
            f"The hazard ratios of {column!r} differ with the other covariates or with time, so "
            "its groups have no single ones. Use predict, or fit each subgroup by itself."
        )


def _true_values(fit: FittedModel, column: str, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    draw, random = fit._with_arrays._estimation.draw_truth, np.random.default_rng(0)
    if draw is None or column not in draw(random):
        raise DataError(
            f"This fit does not say how widely the true values of {column!r} vary. That takes "
            "Validated; or Mismeasured without Incomplete, and with two reference readings if any."
        )
    count = -(-_VALUES // len(weights))
    values = np.concatenate([draw(random)[column] for _ in range(count)])
    return values, np.resize(weights, len(values))
