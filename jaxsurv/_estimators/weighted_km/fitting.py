"""Fit by weighted transformed Kaplan-Meier curves (Zucker and Spiegelman, 2004)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.linalg import block_diag

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Slopes, Sources, assemble
from jaxsurv._engine.covariates import check_relative_risk
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._estimators.corrected_score import with_corrected_baseline
from jaxsurv._estimators.weighted_km.configurations import (
    USE_CORRECTED_SCORE,
    Configurations,
    configure,
    describe,
)
from jaxsurv._estimators.weighted_km.curves import (
    averages_and_slopes,
    describe_curves,
    make_curves,
    resampled_averages,
    without_steps,
)
from jaxsurv._estimators.weighted_km.method import WeightedKM
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_zeros
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core import _weighted_km as km
from jaxsurv.core._objective import PyTree

_MOST_CELLS = 2e8


def fit_weighted_km(classification: Classification, study: Study, settings: Settings) -> Estimation:
    """De-mix the configurations' curves, average their logarithms, and fit the averages."""
    method = settings.method
    if not isinstance(method, WeightedKM):
        method = WeightedKM(linear=method == "weighted-km-linear")
    if method.linear and settings.relative_risk != "exp":
        raise DataError("'weighted-km-linear' needs relative_risk='exp'. Use 'weighted-km'.")
    check_relative_risk(study, settings.relative_risk)
    layout = configure(classification, study)
    sampling = sampling_of(study, settings)
    # Entrants are needed only to convert the rates, and by time only if entry is delayed.
    entry_times = 1 if study.survival.start is None else layout.cells.shape[-1]
    model = classification.error_model(
        make_curves,
        layout.cells,
        classification.pattern[layout.example],
        None if classification.is_predictive else np.arange(entry_times),
        reads_cohort=not classification.is_predictive,
    )
    curves = model.evaluate(sampling.weights)
    (deaths, at_risk, _), survival, true_counts = jax.device_get(
        describe_curves(layout.cells, sampling.weights, curves)
    )
    usable, notes = _usable_times(survival, true_counts, layout)
    weight_left = _weight_left(method, at_risk, layout, study)
    averages, slopes = jax.device_get(averages_and_slopes(curves, weight_left, usable))
    if (averages <= 0).any():
        raise DataError(
            f"The de-mixed curve of {describe(layout.labels, int(averages.argmin()))} does not "
            "fall below one, so the weighted Kaplan-Meier estimate does not exist: the error "
            "rates are too high for so few events. Try method='corrected-score' or 'likelihood'."
        )

    variance = settings.variance or (
        "robust" if classification.is_estimated_in_cohort else sampling.usual_variance
    )
    refit = jax.tree_util.Partial(
        resampled_averages, model.parameters, model.inputs.values, weight_left, usable
    )
    through_error = slopes
    if variance == "model":  # Greenwood's formula covers the steps
        model, through_error = model.with_parameters(without_steps), slopes._replace(steps=None)
    sources = Sources(
        averages.size,
        model,
        lambda: Slopes(None, jax.tree.map(_by_configuration, through_error)),
        partial(_covariance_of_steps, slopes.steps, deaths, at_risk),
        refit,
    )
    covariance = assemble(sources, sampling, variance, settings.seed)

    solution, cov = _least_squares(
        averages.ravel(), covariance.matrix, method, classification, layout, study, settings
    )
    width = study.matrix.shape[1]
    coef = solution.params[:width]
    return Estimation(
        method.name,
        coef,
        cov[:width, :width],
        covariance.origin,
        core.Status(int(solution.status)),
        solution.diverging[:width],
        None,
        notes=(*layout.notes, *notes),
        warnings=layout.warnings + covariance.warnings,
        **with_corrected_baseline(classification, study, settings, coef),
        details={
            "survival_curves": partial(_curve_table, survival, usable, layout),
            "last_time_used": float(layout.times[usable.sum() - 1]),
        },
    )


def _covariance_of_steps(slopes: np.ndarray, deaths: Array, at_risk: Array) -> np.ndarray:
    noise = km.variance_of_steps(deaths, at_risk)
    return block_diag(*np.einsum("rckt,ckt,sckt->crs", slopes, noise, slopes))


def _usable_times(
    survival: np.ndarray, true_counts: np.ndarray | None, layout: Configurations
) -> tuple[np.ndarray, tuple[str, ...]]:
    if true_counts is not None and (true_counts <= 0).any():
        at = int(true_counts.argmin())
        share = (true_counts / true_counts.sum(axis=1, keepdims=True)).ravel()[at]
        raise DataError(
            f"The rates imply a true prevalence of {share:.3g}, outside (0, 1), for the "
            f"configuration {describe(layout.labels, at)}. {USE_CORRECTED_SCORE}"
        )
    above = survival.min(axis=(0, 1)) >= km.SURVIVAL_FLOOR
    usable = np.logical_and.accumulate(above & layout.occupied)
    end = int(usable.sum())
    if end == 0:
        raise DataError(
            "There is no time at which all configurations have a usable survival curve. "
            f"{USE_CORRECTED_SCORE}"
        )
    if end == len(layout.times):
        return usable, ()
    reason = "a configuration has no one at risk"
    if layout.occupied[end]:
        lowest = describe(layout.labels, int(survival[..., end].argmin()))
        reason = f"the de-mixed curve of {lowest} falls below {km.SURVIVAL_FLOOR}"
    return usable, (
        f"The weight function ends before time {layout.times[end]:g}, when {reason}; "
        f"{len(layout.times) - end:,} of {len(layout.times):,} event times are not used.",
    )


def _weight_left(
    method: WeightedKM, at_risk: np.ndarray, layout: Configurations, study: Study
) -> np.ndarray:
    """(T,) the weight function's mass at or after each event time, up to a constant."""
    at_risk = np.maximum(at_risk.reshape(-1, at_risk.shape[-1]), 0)
    if method.weight == "follow-up":
        left = at_risk.sum(axis=0)
    elif method.weight == "unequal-censoring":
        if len(at_risk) != 2:
            raise DataError(
                "The weight for unequal censoring is for one covariate with two levels, but there "
                f"are {len(at_risk)} configurations. Use the default weight, or a function."
            )
        left = at_risk.prod(axis=0) / np.maximum(at_risk.sum(axis=0), np.finfo(float).tiny)
    else:
        assert callable(method.weight)
        grid = np.union1d(
            layout.times, np.linspace(layout.times[0], study.survival.times[-1], 2048)
        )
        midpoints = (grid[1:] + grid[:-1]) / 2
        try:
            density = np.asarray(method.weight(midpoints), float)
        except (TypeError, ValueError):
            density = np.array(np.nan)
        valid = density.shape in ((), midpoints.shape) and np.isfinite(density).all()
        if not (valid and (density >= 0).all() and density.any()):
            raise DataError(
                "The weight function must map an array of times to finite weights that are not "
                "negative, and not all zero during follow-up."
            )
        mass = np.append(density * np.diff(grid), 0.0)
        left = np.cumsum(mass[::-1])[::-1][np.searchsorted(grid, layout.times)]
        left = pad_with_zeros(left, at_risk.shape[1])
    return left / left.max()


def _least_squares(
    averages: np.ndarray,
    covariance: np.ndarray,
    method: WeightedKM,
    classification: Classification,
    layout: Configurations,
    study: Study,
    settings: Settings,
) -> tuple[Any, np.ndarray]:
    """Equations (6) and (8), or (9)."""
    size = classification.levels.size
    example = np.repeat(layout.example, size)
    design = study.matrix[example]
    design[:, classification.uncertain] = classification.candidates[layout.example].reshape(
        len(example), -1
    )
    offset = np.zeros(len(example)) if study.offset is None else study.offset[example]
    stratum = (
        np.zeros(len(example), int)
        if study.strata is None
        else pd.factorize(study.strata[example])[0]
    )
    if settings.relative_risk == "exp":
        design -= design.mean(axis=0)
    relative = covariance / np.outer(averages, averages)
    if not np.isfinite(relative).all() or np.linalg.cond(relative) > 1e12:
        raise DataError(
            f"The configurations' averages have a singular covariance. {USE_CORRECTED_SCORE}"
        )
    precision = np.linalg.inv(relative)
    data = km.Averages(
        np.log(averages) if method.linear else averages,
        precision if method.linear else precision / np.outer(averages, averages),
        core.Rows(*jax.device_put((design, offset))),
        stratum,
    )
    # The linear form has a closed solution, which is a good start for the other.
    regressors = np.column_stack(
        [design * (settings.relative_risk == "exp"), np.eye(stratum.max() + 1)[stratum]]
    )
    start = np.linalg.lstsq(regressors, np.log(averages) - offset)[0]
    objective = km.LeastSquares(settings.relative_risk, method.linear)
    return jax.device_get(_solve(objective, start, data))


def _by_configuration(slopes: np.ndarray) -> np.ndarray:
    """From (K, C, ...) slopes within contexts to (C, ..., C * K) slopes of every average."""
    contexts = slopes.shape[1]
    if slopes.size * contexts > _MOST_CELLS:
        raise DataError(
            "There are too many configurations and distinct times for this variance of the "
            f"weighted Kaplan-Meier method. Round the times. {USE_CORRECTED_SCORE}"
        )
    blocks = np.einsum("rc...,cd->c...dr", slopes, np.eye(contexts))
    return blocks.reshape(*slopes.shape[1:], -1)


def _curve_table(survival: np.ndarray, usable: np.ndarray, layout: Configurations) -> pd.DataFrame:
    """A row for each time used, and a column for each configuration of true values."""
    end = int(usable.sum())
    labels = layout.labels
    columns = (
        pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
    )
    values = survival.reshape(len(labels), -1)[:, :end].T
    return pd.DataFrame(values, pd.Index(layout.times[:end], name="time"), columns)


@compiled(0)
def _solve(objective: km.LeastSquares, start: Array, data: km.Averages) -> PyTree:
    solution = core.maximize(objective, start, jnp.ones(1), None, data)
    expected = solution._replace(information=objective.information(solution.params, data))
    return solution, core.model_covariance(expected)
