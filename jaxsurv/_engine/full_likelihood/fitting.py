"""Pose and report a full likelihood with a smooth baseline."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.error_model import ErrorModel, join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import (
    OVERSHOOT,
    ChosenBaseline,
    RoughTimes,
    baseline_name,
    choose_baseline,
)
from jaxsurv._engine.full_likelihood.parts import SumOverSubjects
from jaxsurv._engine.full_likelihood.penalty import penalty_warnings
from jaxsurv._engine.hazards import Baseline, SmoothHazard
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._baselines import BaselineForm
from jaxsurv.core._full_likelihood import (
    ErrorParameters,
    FullLikelihood,
    Sample,
    Subjects,
)
from jaxsurv.core._objective import PyTree


def baseline_for(
    study: Study,
    sampling: SamplingDesign,
    settings: Settings,
    rough: RoughTimes,
    event: np.ndarray,
    at_zero: np.ndarray,
    overshoot: float = OVERSHOOT,
) -> ChosenBaseline:
    """The baseline for a study in which the rows `at_zero` fail exactly at `rough.origin`."""
    name = baseline_name(settings.baseline, bool(at_zero.any()))
    when, time = ("the first entry", "later") if rough.origin else ("time zero", "small positive")
    refuse_rows(
        study.table.index,
        at_zero & (name == "spline" or (name == "weibull" and not rough.origin)),
        f"A {'Weibull' if name == 'weibull' else name} baseline cannot have an event at {when}, "
        "as there is",
        f"Give those rows a {time} time, or use baseline='piecewise' or 'exponential'.",
    )
    strata = np.zeros(len(event), int) if study.strata is None else study.strata
    events = np.bincount(strata, study.case_weights * event) / sampling.weight_of_subject
    refuse_rows(
        study.table.index,
        events[strata] == 0,
        "A parametric baseline needs events in every stratum, but there are none",
        "Merge that stratum with another.",
    )
    return choose_baseline(name, rough, events, overshoot)


def full_problem(
    study: Study,
    sampling: SamplingDesign,
    settings: Settings,
    covariates: Covariates,
    baseline: ChosenBaseline,
    outcome: PyTree,
    observed: PyTree,
    outcome_error: ErrorModel | None = None,
) -> Problem:
    """The likelihood of `observed`, a pytree with a row for each of the study's."""
    latent = covariates.latent
    pad: Callable[[Any], Any] = partial(pad_with_first, length=padded_length(len(study.table)))
    subjects = Subjects(
        covariates.rows,
        jax.tree.map(pad, observed),
        None if study.strata is None else pad(study.strata),
        latent.features if latent else None,
    )
    objective = FullLikelihood(
        baseline.form,
        outcome,
        latent.model if latent else None,
        len(study.strata_labels),
        settings.relative_risk,
        covariates.order,
    )
    start = np.concatenate(
        [
            np.zeros(study.matrix.shape[1]),
            np.tile(baseline.start, objective.strata),
            latent.start if latent else [],
        ]
    )
    smoothing = baseline.smoothing(sampling.weight_of_subject)
    sample = Sample(subjects, baseline.knots, smoothing, latent and latent.shared)
    errors = join_models(ErrorParameters(latent and latent.error_model, outcome_error))
    by_rows = SumOverSubjects.of(study, settings, bool(latent and latent.is_costly))
    return Problem(objective, start, sample, errors, by_rows=by_rows)


def full_estimation(
    study: Study,
    covariates: Covariates,
    baseline: ChosenBaseline,
    solved: Solved,
    times: np.ndarray,
) -> Estimation:
    """Report a solved `full_problem`. The event's `baseline` leads each stratum's parameters."""
    problem = solved.problem
    objective: Any = problem.objective
    smoothing = jax.device_get(problem.data.smoothing)
    fitted = objective.split(solved.params)[1]
    loglik = float(solved.solution.value + smoothing.cost(fitted))
    fitted = fitted[:, : baseline.form.size]
    if len(baseline.times):
        details = {"knots": baseline.times}
    else:
        shapes = np.exp(fitted[:, 1]) if baseline.name == "weibull" else np.ones(len(fitted))
        details = {"shape": pd.Series(shapes, study.strata_labels)}
    hazard = smooth_hazard(solved, baseline.form, baseline.knots, times)
    estimation = Estimation.of(
        "likelihood",
        solved,
        study.matrix.shape[1],
        loglik=loglik if problem.is_likelihood else None,
        baseline=Baseline(hazard, covariates.centre, covariates.offset_centre),
        notes=(f"Baseline: {baseline.description}.",),
        details=details,
    ).adding(warnings=penalty_warnings(study.design.names, smoothing, solved))
    return covariates.latent.report(estimation) if covariates.latent else estimation


def smooth_hazard(solved: Solved, form: BaselineForm, knots: PyTree, times: np.ndarray) -> Any:
    """What makes the fitted hazard of `form`, whose parameters lead each stratum's."""
    objective: Any = solved.problem.objective
    coefficients, baselines, _ = objective.split(np.arange(len(solved.params)))
    baselines = baselines[:, : form.size]
    places = np.hstack([np.tile(coefficients, (len(baselines), 1)), baselines])
    covariance = solved.covariance.matrix[places[:, :, None], places[:, None, :]]
    knots = jax.device_get(knots)
    return partial(SmoothHazard, form, solved.params[baselines], knots, times, covariance)
