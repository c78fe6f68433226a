"""Fit the full likelihood. Times that are known exactly are the plainest case."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.covariates import Covariates, ReadCovariates, as_recorded
from jaxsurv._engine.error_model import side_by_side
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import (
    OVERSHOOT,
    ChosenBaseline,
    RoughTimes,
    baseline_name,
    choose_baseline,
    rough_exact_times,
)
from jaxsurv._engine.full_likelihood.penalty import leaning_on_penalty
from jaxsurv._engine.full_likelihood.quadrature import Rehearsal, weight_of_one
from jaxsurv._engine.hazards import Baseline, SmoothHazard
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import bucket, pad_with_first
from jaxsurv.core._full_likelihood import (
    ErrorParameters,
    ExactTimes,
    FullLikelihood,
    Sample,
    Subjects,
    exact_times,
)
from jaxsurv.core._objective import PyTree


def fit_full(study: Study, settings: Settings, read: ReadCovariates = as_recorded) -> Estimation:
    """The full likelihood of a `Surv` outcome whose times are exact."""
    covariates, outcome = read(study, settings), study.survival
    start, stop, event = outcome.start, outcome.stop, outcome.event
    rough = rough_exact_times(start, stop, event, study.case_weights)
    baseline = baseline_for(study, settings, rough, event, event & (stop == 0))
    observed = ExactTimes(start, stop, event)  # type: ignore[arg-type]
    problem = full_problem(study, settings, covariates, baseline, exact_times, observed)
    solved = Rehearsal.of(study, settings, event).solve_in_full(problem)
    return full_estimation(study, covariates, baseline, solved, np.unique(stop[event]))


def baseline_for(
    study: Study,
    settings: Settings,
    rough: RoughTimes,
    event: np.ndarray,
    at_zero: np.ndarray,
    overshoot: float = OVERSHOOT,
) -> ChosenBaseline:
    """The baseline for a study in which the rows `at_zero` have an event at exactly time zero."""
    name = baseline_name(settings.baseline, bool(at_zero.any()))
    refuse_rows(
        study.table.index,
        at_zero & (name in ("spline", "weibull")),
        f"A {'Weibull' if name == 'weibull' else name} baseline cannot have an event at time "
        "zero, as there is",
        "Give those rows a small positive time, or use baseline='piecewise' or 'exponential'.",
    )
    strata = np.zeros(len(event), int) if study.strata is None else study.strata
    events = np.bincount(strata, study.case_weights * event) / weight_of_one(study, settings)
    refuse_rows(
        study.table.index,
        events[strata] == 0,
        "A parametric baseline needs events in every stratum, but there are none",
        "Merge that stratum with another.",
    )
    return choose_baseline(name, rough, events, overshoot)


def full_problem(
    study: Study,
    settings: Settings,
    covariates: Covariates,
    baseline: ChosenBaseline,
    outcome: PyTree,
    observed: PyTree,
    outcome_error: engine.ErrorModel | None = None,
) -> engine.Problem:
    """The likelihood of `observed`, a pytree with a row for each of the study's."""
    latent = covariates.latent
    pad: Callable[[Any], Any] = partial(pad_with_first, length=bucket(len(study.table)))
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
    smoothing = baseline.smoothing(weight_of_one(study, settings))
    sample = Sample(subjects, baseline.knots, smoothing, latent and latent.shared)
    errors = side_by_side(ErrorParameters(latent and latent.error_model, outcome_error))
    return engine.Problem(objective, start, sample, errors)


def full_estimation(
    study: Study,
    covariates: Covariates,
    baseline: ChosenBaseline,
    solved: engine.Solved,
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
    places = objective.split(np.arange(len(solved.params)))
    own = np.hstack([np.tile(places[0], (len(fitted), 1)), places[1][:, : baseline.form.size]])
    covariance = solved.covariance[own[:, :, None], own[:, None, :]]
    hazard = partial(SmoothHazard, baseline.form, fitted, baseline.knots, times, covariance)
    estimation = Estimation.of(
        "likelihood",
        solved,
        study.matrix.shape[1],
        loglik=loglik if problem.is_likelihood else None,
        baseline=Baseline(hazard, covariates.centre, covariates.offset_centre),
        notes=(f"Baseline: {baseline.description}.",),
        details=details,
    ).adding(warnings=leaning_on_penalty(study.design.names, smoothing, solved))
    return covariates.latent.report(estimation) if covariates.latent else estimation
