"""Nakamura's (1992) corrected score, of the first and of the second order."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.fitted import PiecedCohort, View, lay_out
from jaxsurv._engine.partial_likelihood.fitting import estimation_of
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.rows import prepare_rows, solve_checked
from jaxsurv._exceptions import DataError
from jaxsurv.core._normal_risks import NakamuraRisk, Normals
from jaxsurv.core._objective import Objective, PyTree
from jaxsurv.core._second_order import SecondOrderData, SecondOrderScore

_SHARES_OF_ERROR = (0.0, 0.5, 1.0)
_STEPS = 40


def fit_corrected_score(
    method: str, measurements: Measurements, study: Study, settings: Settings
) -> Estimation:
    """The root that the naive estimate turns into as the error grows from nothing."""
    if settings.relative_risk != "exp" or not measurements.design.is_linear:
        raise DataError(
            f"The method {method!r} needs relative_risk='exp' and terms that are linear in "
            f"{listing(measurements.names)} (with relative=True, in the logarithm). The methods "
            "that work are 'calibration', 'risk-set-calibration', 'induced' and 'simex'."
        )
    covariates = prepare_rows(measurements.design, settings)
    cohort = core.Cohort(covariates.rows, lay_out(study, settings.ties))
    first_order = core.PartialLikelihood(NakamuraRisk(covariates.order))
    units, width = measurements.units, study.matrix.shape[1]
    objective: Objective = first_order
    data: PyTree = cohort
    if method == "corrected-score-2":
        weights = np.asarray(units.weights)
        subject_weight = np.ones_like(weights) if units.counts else weights
        objective = SecondOrderScore(NakamuraRisk(covariates.order))
        data = SecondOrderData(cohort, subject_weight, np.zeros((width, width)))  # type: ignore[arg-type]
    problem = engine.Problem(
        objective, np.zeros(width), data, measurements.model, False, follow_root
    )
    solved = solve_checked(problem, units, study, settings)
    view = View.of(first_order.risk, solved, PiecedCohort(cohort), study)
    estimation = estimation_of(method, solved, view, covariates, settings)
    if solved.status == core.Status.CONVERGED and method == "corrected-score-2":
        # Its correction fades as one row comes to dominate each risk set, so it nearly always has
        # a root, if only far out.
        first = dataclasses.replace(problem, objective=first_order, data=cohort)
        if engine.solve(first, units, Settings()).status != core.Status.CONVERGED:
            warning = (
                "The first-order corrected score has no root, so this estimate rests on the "
                "second-order term and may be far too large. Compare with "
                "method='risk-set-calibration'."
            )
            return estimation.adding(warnings=[warning])
    uncertain, runaway = (
        np.isin(np.arange(width), measurements.design.uncertain),
        estimation.diverging,
    )
    is_separated = solved.status == core.Status.DIVERGING and runaway.any()
    if solved.status == core.Status.CONVERGED or (is_separated and not runaway[uncertain].any()):
        return estimation
    return dataclasses.replace(
        estimation,
        coef=np.full(width, np.nan),
        status=core.Status.DIVERGING,
        diverging=uncertain | runaway,
        warnings=(
            "The corrected score has no root that grows out of the naive estimate, so there is no "
            "estimate. That happens when the error and the effect are large for the number of "
            "events. Try the method 'risk-set-calibration' or 'simex'.",
        ),
    )


def follow_root(
    objective: Objective, start: Array, weights: Array, error: Normals, data: PyTree
) -> tuple[core.Solution, None]:
    """Solve with more and more of the error, each time from the last root.

    The corrected likelihood rises without bound far from zero, so the root is a local maximum
    that a search from afar can step over.
    """

    def stage(last: tuple[Array, Array], share: Array) -> tuple[PyTree, core.Solution]:
        scaled = error._replace(covariance=share * error.covariance)
        own = data._replace(metric=last[1]) if isinstance(data, SecondOrderData) else data
        solution = core.maximize(objective, last[0], weights, scaled, own, max_steps=_STEPS)
        found = solution.status == core.Status.CONVERGED
        return (jnp.where(found, solution.params, last[0]), last[1]), solution

    metric = jnp.zeros(())
    if isinstance(objective, SecondOrderScore):
        # The ordinary fit is concave, so it is the surer start, and it gives the metric.
        exact = error._replace(covariance=0 * error.covariance)
        first = core.PartialLikelihood(objective.risk)
        naive = core.maximize(first, start, weights, exact, data.cohort, max_steps=_STEPS)
        start, metric = naive.params, core.model_covariance(naive)
    solutions = lax.scan(stage, (jnp.asarray(start), metric), jnp.array(_SHARES_OF_ERROR))[1]
    return jax.tree.map(lambda leaf: leaf[-1], solutions), None
