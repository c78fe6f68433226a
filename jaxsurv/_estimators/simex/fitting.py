"""SIMEX from any way of adding error: the points, the curves, the variance and the baseline.

The estimate is a smooth function of the mean refits, so a row's influence on it is the same
function's derivative applied to the row's mean influence on them.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Slopes, Sources, assemble, describe, influences_from
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_likelihood.fitting import refuse_constant_in_risk_sets
from jaxsurv._engine.partial_likelihood.ties import ties_note
from jaxsurv._engine.settings import Settings
from jaxsurv._estimators.simex.baseline import SimexBaseline
from jaxsurv._estimators.simex.extrapolation import Curve, fit_curve, fit_rational
from jaxsurv._estimators.simex.method import Simex
from jaxsurv._estimators.simex.refits import Refits, Simulation, refit
from jaxsurv._sampling.designs import sampling_of

_MOST_FAILURES = 0.1  # share of the refits at one level
_MATERIAL_GAP = 0.05  # share of a coefficient


def read_method(settings: Settings) -> Simex:
    return settings.method if isinstance(settings.method, Simex) else Simex()


def simulate_and_extrapolate(
    simulation: Simulation,
    model: ErrorModel,
    covariates: Covariates,
    risk_sets: core.RiskSets,
    uncertain: Sequence[int],
    study: Study,
    settings: Settings,
) -> Estimation:
    """`model` gives `simulation.error`; `uncertain` are the error-prone columns of the design."""
    method = read_method(settings)
    sampling = sampling_of(study, settings)
    names, levels = study.design.names, np.array([0.0, *method.levels])
    run = partial(refit, simulation, weights=sampling.weights, by_error=model.is_estimated)
    at_zero = run(np.zeros(len(names)), batches=[simulation.as_recorded(method)])
    # Each level starts where the last ended, so the last has converged the furthest.
    naive = jax.tree.map(lambda leaf: leaf[0, -1], at_zero.solutions)
    refuse_constant_in_risk_sets(naive, study, sampling, settings)

    coef, cov = np.full(len(names), np.nan), np.full((len(names),) * 2, np.nan)
    status, diverging = core.Status(int(naive.status)), np.asarray(naive.diverging)
    warnings, details = list(sampling.warnings("robust", len(names))), {}
    notes = [
        ties_note(settings),
        f"SIMEX: {method.draws:,} draws at the levels {listing(method.levels, 10)}, "
        f"{method.extrapolation} extrapolation, seed {settings.seed}.",
    ]
    influences = None
    if status == core.Status.CONVERGED:
        refits = run(naive.params, batches=simulation.batches(method, settings.seed))
        status, failures = _count_failures(np.asarray(refits.solutions.status))
        warnings += failures
    if status == core.Status.CONVERGED:
        found = np.asarray(refits.solutions.status == core.Status.CONVERGED)[..., None]
        points = np.vstack([naive.params, np.mean(refits.solutions.params, axis=0, where=found)])
        grid = np.linspace(-1, levels[-1], 61)
        curves = [fit_curve(method.extrapolation, levels, column, grid) for column in points.T]
        coef = np.array([curve.values[0] for curve in curves])
        slopes = _slopes(curves, at_zero, refits)
        influences = influences_from(slopes, model, sampling.weights)
        cov = assemble(Sources(len(coef), model, lambda: slopes), sampling, "robust").matrix
        for position, curve in enumerate(curves):
            se = float(np.sqrt(cov[position, position]))
            remarks = _check_curve(curve, method, levels, points[:, position], se, names[position])
            if position in uncertain:
                warnings += remarks
            elif curve.kind != method.extrapolation:
                notes += remarks
        values = np.column_stack([curve.values for curve in curves])
        details = {
            "simex_points": pd.DataFrame(points, pd.Index(levels, name="level"), names),
            "simex_curve": pd.DataFrame(values, pd.Index(grid, name="level"), names),
        }
    steps = SimexBaseline(simulation, method, settings.seed, coef, sampling, risk_sets, study)
    variances = partial(steps.variances, model, influences)
    return Estimation(
        "simex",
        coef,
        cov,
        describe("robust", sampling, is_estimated=model.is_estimated),
        status,
        diverging,
        None,
        Baseline(steps.hazard, covariates.centre, covariates.offset_centre, variances),
        tuple(notes),
        tuple(warnings),
        details=details,
        ties=settings.ties,
        influences=influences,
    )


def _count_failures(statuses: np.ndarray) -> tuple[core.Status, list[str]]:
    """From (draws, levels) statuses: the fit's, and a warning if any refit failed."""
    failed = statuses != core.Status.CONVERGED
    if not failed.any():
        return core.Status.CONVERGED, []
    found = f"{failed.sum():,} of the {failed.size:,} SIMEX refits did not converge"
    if failed.mean(axis=0).max() <= _MOST_FAILURES:
        return core.Status.CONVERGED, [f"{found} and were left out, which may bias the estimate."]
    commonest = core.Status(int(np.bincount(statuses[failed]).argmax()))
    return commonest, [f"{found}: too many to leave out. Use lower levels, or another method."]


def _slopes(curves: list[Curve], at_zero: Refits, refits: Refits) -> Slopes:
    slopes = np.column_stack([curve.slopes for curve in curves])

    def combined(first: np.ndarray, sums: np.ndarray) -> np.ndarray:
        later = np.einsum("lp,l...p->...p", slopes[1:] / refits.count[:, None], sums)
        return slopes[0] * first[-1] + later

    influence = jax.tree.map(combined, at_zero.influence, refits.influence)
    return Slopes(influence.weights.T, influence.error)


def _check_curve(
    curve: Curve, method: Simex, levels: np.ndarray, points: np.ndarray, se: float, name: str
) -> list[str]:
    if curve.kind != method.extrapolation:
        return [
            f"No rational curve without a pole fits the points of {name!r}; it has the quadratic."
        ]
    if curve.kind == "rational" or len(levels) < 3:
        return []
    other, value = fit_rational(levels, points, -np.ones(1)), curve.values[0]
    if other is None or abs(other.values[0] - value) <= max(se, _MATERIAL_GAP * abs(value)):
        return []
    return [
        f"The estimate of {name!r} depends on the curve: {value:.4g} with the {curve.kind} and "
        f"{other.values[0]:.4g} with the rational one. The {curve.kind} curve corrects too little "
        "when the error is large; compare with another method."
    ]
