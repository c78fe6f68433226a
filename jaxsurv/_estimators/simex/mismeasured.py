"""SIMEX for continuous covariates: add normal noise."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.conditional import Conditional
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.rows import prepare_rows
from jaxsurv._estimators.simex.fitting import simulate_and_extrapolate
from jaxsurv._estimators.simex.refits import Remeasured, Simulation
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._normal_risks import Normals, monomials
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import lower_root

# Slopes are secants this many sds of the error wide, so that they also see a term that jumps.
_SECANT = 0.1
_FEW_COUNTED_ROWS = 100
# Influences cost as much as the refits. For linear terms the draws of a pair cancel so well that
# these few give the standard errors of all.
_VARIANCE_DRAWS = 20


class _Errors(NamedTuple):
    """(n, k) values, and (n, k, k) square roots of their errors' covariances."""

    value: PyTree
    root: PyTree


class _Case(NamedTuple):
    """Noise (n, k) in units of the error; unless the design is a polynomial, also what it gives.

    Attributes:
        columns: (n, q) the uncertain columns at the noisy values.
        slopes: (n, k, q) by those values, if the error was estimated.
    """

    noise: PyTree
    columns: PyTree = None
    slopes: PyTree = None


def fit_simex(conditional: Conditional, study: Study, settings: Settings) -> Estimation:
    """Cook and Stefanski's method."""
    measurements = conditional.measurements
    design, sampling = measurements.design, measurements.sampling
    covariates = prepare_rows(design, settings)
    risk_sets = risk_sets_of(study, settings.ties)
    model = measurements.error_model(_with_roots)
    error = model.evaluate(sampling.weights)
    draw = partial(_draw_noise, measurements)
    cells = len(sampling.weights) * len(measurements.names)
    variance_draws = _VARIANCE_DRAWS if design.is_linear else None
    if design.polynomial is None:
        centre = covariates.centre[design.uncertain]
        draw = partial(_draw_columns, measurements, jax.device_get(error), centre)
        cells *= 1 + 2 * len(design.uncertain)
    objective = Remeasured(core.PartialLikelihood(core.CoxRisk(settings.relative_risk)), _rebuild)
    shared = jax.device_put((core.Cohort(covariates.rows, risk_sets), np.argsort(covariates.order)))  # type: ignore[arg-type]
    simulation = Simulation(objective, error, shared, draw, cells, variance_draws)
    estimation = simulate_and_extrapolate(
        simulation, model, covariates, risk_sets, design.uncertain, study, settings
    )
    counts = study.case_weights[study.survival.event]
    if sampling.counts and counts.sum() ** 2 < _FEW_COUNTED_ROWS * (counts**2).sum():
        warning = (
            "SIMEX adds the same noise to all subjects that a row counts, and few rows hold most "
            "of the events, so it may be biased. Give each subject a row."
        )
        return estimation.adding(warnings=[warning])
    return estimation


def _with_roots(normals: Normals, weights: Array) -> _Errors:
    return _Errors(normals.mean, jax.vmap(lower_root)(normals.covariance))


def _rebuild(error: _Errors, shared: PyTree, case: _Case) -> tuple[None, core.Cohort]:
    cohort, places = shared
    values = error.value + jnp.sum(error.root * case.noise[:, None, :], axis=2)
    if case.columns is None:
        polynomial = cohort.rows.candidates
        terms = jax.vmap(partial(monomials, size=polynomial.shape[1]))(values)
        columns = jnp.sum(terms[..., None] * polynomial, axis=1)
    elif case.slopes is None:
        columns = case.columns
    else:
        change = values - lax.stop_gradient(values)
        columns = case.columns + jnp.sum(change[..., None] * case.slopes, axis=1)
    design = jnp.hstack([cohort.rows.design, columns])[:, places]
    return None, cohort._replace(rows=core.Rows(design, cohort.rows.offset))


def _draw_noise(
    measurements: Measurements, generator: np.random.Generator, levels: np.ndarray
) -> _Case:
    """The same noise serves every level, so that the points lie on a smooth curve."""
    first_row = measurements.first_row
    is_first = first_row == np.arange(len(first_row))
    noise = generator.standard_normal((is_first.sum(), len(measurements.names)))
    if not is_first.all():
        noise = noise[np.cumsum(is_first)[first_row] - 1]
    noise = pad_with_first(noise, len(measurements.sampling.weights))
    return _Case(np.multiply.outer(np.outer([1, -1], np.sqrt(levels)), noise))


def _draw_columns(
    measurements: Measurements,
    error: _Errors,
    centre: np.ndarray,
    generator: np.random.Generator,
    levels: np.ndarray,
) -> _Case:
    design, rows = measurements.design, len(measurements.first_row)
    noise = _draw_noise(measurements, generator, levels).noise
    length, size = noise.shape[2:]
    values = error.value[:, None] + np.einsum("nkj,slnj->nslk", error.root, noise).reshape(
        length, -1, size
    )
    values = values[:rows]
    columns = design.at(values)
    refuse_rows(
        design.study.table.index,
        ~np.isfinite(columns).all(axis=(1, 2)),
        f"The formula is undefined after noise is added to {listing(measurements.names)}",
        "Normal error can cross zero. Use relative=True, or put the transformed values in a "
        "column and describe the error of that.",
    )

    def arranged(array: np.ndarray) -> np.ndarray:
        padded = pad_with_first(array, length).reshape(length, 2, len(levels), *array.shape[2:])
        return np.moveaxis(padded, 0, 2)

    if not measurements.model.is_estimated:
        return _Case(noise, arranged(columns - centre))
    widths = _SECANT * np.linalg.norm(error.root[:rows], axis=2)
    slopes = []
    for position, axis in enumerate(np.eye(size)):
        width = widths[:, position, None, None]
        rise = design.at(values + width * axis) - design.at(values - width * axis)
        with np.errstate(all="ignore"):
            slopes.append(np.nan_to_num(rise / (2 * width), posinf=0.0, neginf=0.0))
    return _Case(noise, arranged(columns - centre), arranged(np.stack(slopes, axis=2)))
