"""False events as a background hazard, which is the same whatever the covariates."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.episodes import Episodes
from jaxsurv._engine.error_model import ErrorModel, Inputs
from jaxsurv._engine.estimates import Estimate, names_of, value_and_se
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import PartialFit, risk_sets_of
from jaxsurv._engine.partial_likelihood.fitting import (
    partial_estimation,
    refuse_constant_in_risk_sets,
)
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import solution_at, solve
from jaxsurv._errors.false_events.review import Review
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._false_events import (
    Background,
    BackgroundLikelihood,
    background_risk,
    expand_background,
)
from jaxsurv.core._objective import PyTree

BACKGROUND_HAZARD = "background-hazard"


def fit_background(
    predictive: float | Estimate | Review, study: Study, settings: Settings
) -> tuple[Estimation, float]:
    """The fit, and the relative risk of a false event beside a true one at the baseline's centre.

    A review's share of true events is matched among the reviewed, who may have been chosen by
    their covariates.
    """
    sampling, objective = sampling_of(study, settings), BackgroundLikelihood()
    matched = predictive.is_reviewed if isinstance(predictive, Review) else study.survival.event
    covariates = prepare_covariates(study, "exp", pattern=matched)
    cohort = core.Cohort(covariates.rows, risk_sets_of(study, settings.ties))
    model, start = _false_share(predictive), np.zeros(len(covariates.centre))
    solved = solve(
        Problem(objective, start, cohort, model, is_likelihood=False), sampling, settings
    )
    # A term that is constant in each risk set still moves the background, so any fit is suspect.
    if study.strata is not None or study.survival.start_rank is not None or not solved.converged:
        refuse_constant_in_risk_sets(solution_at(start, np.diag(start)), study, sampling, settings)
    # With the background as its error, an ordinary partial likelihood has the same derivatives.
    background = jax.device_get(_expand_background(solved.params, *solved.arguments))
    fitted = dataclasses.replace(
        PartialFit.of(objective.risk, solved, Episodes(solved.data), study),
        error=background,
        error_model=dataclasses.replace(
            model.with_parameters(_at_estimate, background, solved.data), reads_cohort=True
        ),
    )
    estimation = partial_estimation(BACKGROUND_HAZARD, solved, fitted, covariates, settings)
    return estimation, float(background.value)


def _false_share(predictive: float | Estimate | Review) -> ErrorModel:
    if isinstance(predictive, Review):
        length = padded_length(len(predictive.is_true))
        found = (pad_with_zeros(rows * 1.0, length) for rows in predictive)
        return ErrorModel(jax.tree_util.Partial(_among_reviewed, *found), reads_cohort=True)
    value, se = value_and_se(predictive, "positive_predictive")
    inputs = Inputs.stated([se**2], [names_of(predictive).item()], [value])
    return ErrorModel(jax.tree_util.Partial(_as_stated), inputs)


def _as_stated(weights: Array, inputs: Array) -> Array:
    return 1 - inputs[0]


def _among_reviewed(is_true: Array, is_false: Array, weights: Array, inputs: Array) -> Array:
    return weights @ is_false / (weights @ (is_true + is_false))


def _at_estimate(
    false_share: PyTree, background: Background, cohort: core.Cohort, weights: Array, inputs: Array
) -> Background:
    value = background_risk(background.centre, weights, false_share(weights, inputs), cohort)
    return background._replace(value=value)


_expand_background = compiled()(expand_background)
