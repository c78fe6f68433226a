"""Nakamura's (1992) corrected score, of the first and of the second order."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.episodes import Episodes
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.partial_likelihood.fitting import (
    fit_partial,
    partial_estimation,
    partial_problem,
    refuse_constant_in_risk_sets,
)
from jaxsurv._engine.search import maximum_of
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import solve
from jaxsurv._errors.mismeasured.conditional import Conditional
from jaxsurv._errors.mismeasured.rows import prepare_rows
from jaxsurv._exceptions import DataError
from jaxsurv.core._normal_risks import NakamuraRisk, Normals
from jaxsurv.core._objective import Objective, PyTree
from jaxsurv.core._second_order import SecondOrderData, SecondOrderScore

_SHARES_OF_ERROR = (0.0, 0.5, 1.0)
_STEPS = 40
_LINEAR = (
    "The method {method} needs relative_risk='exp' and terms that are linear in {columns} "
    "(with relative=True, in the logarithm)."
)
NEEDS_LINEAR = (
    f"{_LINEAR} The methods that work are 'calibration', 'risk-set-calibration', 'induced' and "
    "'simex'."
)


def fit_nakamura(
    conditional: Conditional,
    study: Study,
    settings: Settings,
    fit: Callable[..., Estimation] = fit_partial,
) -> Estimation:
    """The root that the naive estimate turns into as the error grows from nothing.

    For the first order, another `fit` may give the events weights.
    """
    method, measurements = str(settings.method_name), conditional.measurements
    has_alternatives = fit is fit_partial
    if not measurements.design.is_linear:
        refusal = NEEDS_LINEAR if has_alternatives else _LINEAR
        raise DataError(refusal.format(method=repr(method), columns=listing(measurements.names)))
    covariates = prepare_rows(measurements.design, settings)
    sampling, width, risk = (
        measurements.sampling,
        study.matrix.shape[1],
        NakamuraRisk(covariates.order),
    )
    problem = first_order = dataclasses.replace(
        partial_problem(risk, covariates, study, settings),
        error_model=measurements.model,
        is_likelihood=False,
        solver=follow_root,
    )
    if method == "corrected-score-2":
        weights = np.asarray(sampling.weights)
        subject_weight = np.ones_like(weights) if sampling.counts else weights
        data = SecondOrderData(problem.data, subject_weight, np.zeros((width, width)))  # type: ignore[arg-type]
        problem = dataclasses.replace(
            problem, objective=SecondOrderScore(risk), data=data, by_rows=None
        )
        second = solve(problem, sampling, settings)
        refuse_constant_in_risk_sets(second.solution, study, sampling, settings)
        fitted = PartialFit.of(risk, second, Episodes(first_order.data), study)
        estimation = partial_estimation(method, second, fitted, covariates, settings)
    else:
        estimation = fit(method, problem, covariates, study, sampling, settings)
    solved = estimation.solved
    assert solved is not None
    # The second-order term fades as one row comes to dominate each risk set, so that score nearly
    # always has a root, if only far out.
    is_in_doubt = solved.converged and problem is not first_order
    if is_in_doubt and not maximum_of(first_order, sampling, solved.error, problem.start).converged:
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
            "events." + " Try the method 'risk-set-calibration' or 'simex'." * has_alternatives,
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
        with_metric = data._replace(metric=last[1]) if isinstance(data, SecondOrderData) else data
        solution = core.maximize(objective, last[0], weights, scaled, with_metric, max_steps=_STEPS)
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
