"""Fit the full likelihood to times that are known exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._fitting import engine
from jaxsurv._fitting.covariates import Covariates, prepare_covariates
from jaxsurv._fitting.padding import bucket, pad_with_first
from jaxsurv._fitting.settings import Settings, require_choice
from jaxsurv._input.messages import refuse_rows
from jaxsurv._input.study import Study
from jaxsurv._results.estimation import Estimation
from jaxsurv._results.prediction import Baseline
from jaxsurv.core._baselines import BaselineForm, Weibull
from jaxsurv.core._full_likelihood import (
    CovariateModel,
    ExactTimes,
    FullLikelihood,
    Sample,
    Subjects,
)
from jaxsurv.core._objective import PyTree


@dataclass(frozen=True)
class LatentCovariate:
    """A covariate to be summed over: its model, that model's start and its padded features."""

    model: CovariateModel
    start: np.ndarray
    features: PyTree
    error_model: engine.ErrorModel


@dataclass(frozen=True)
class SmoothHazard:
    """A fitted baseline form, for prediction."""

    form: BaselineForm
    params: np.ndarray
    knots: PyTree
    times: np.ndarray

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), np.errstate(divide="ignore"):
            curve = self.form.curve(jax.numpy.asarray(self.params[stratum]), self.knots)
            return np.log(np.asarray(jax.vmap(curve.cumulative)(times)))

    def natural_times(self, stratum: int) -> np.ndarray:
        return self.times


def fit_parametric(study: Study, settings: Settings) -> Estimation:
    """The full likelihood of data without error."""
    return fit_full(study, settings, prepare_covariates(study, settings.relative_risk))


def fit_full(
    study: Study, settings: Settings, covariates: Covariates, latent: LatentCovariate | None = None
) -> Estimation:
    """The full likelihood of a `Surv` outcome, summed over `latent` if there is one."""
    outcome = study.survival
    name = "weibull" if settings.baseline is None else settings.baseline
    require_choice("baseline", name, ("weibull", "exponential"))
    form = Weibull(exponential=name == "exponential")
    if not form.exponential:
        refuse_rows(
            study.table.index,
            outcome.event & (outcome.stop == 0),
            "A Weibull baseline cannot have an event at time zero, as there is",
            "Give those rows a small positive time, or use baseline='exponential'.",
        )
    weights = study.case_weights
    strata = np.zeros(len(weights), int) if study.strata is None else study.strata
    events = np.bincount(strata, weights * outcome.event)
    refuse_rows(
        study.table.index,
        events[strata] == 0,
        "A parametric baseline needs events in every stratum, but there are none",
        "Merge that stratum with another.",
    )
    unit = outcome.stop.mean()
    exposure = outcome.stop - (0 if outcome.start is None else outcome.start)
    baseline_start = np.zeros((len(events), form.size))
    baseline_start[:, 0] = np.log(unit * events / np.bincount(strata, weights * exposure))

    pad: Callable[[Any], Any] = partial(pad_with_first, length=bucket(len(weights)))
    observed = jax.tree.map(pad, ExactTimes(outcome.start, outcome.stop, outcome.event))  # type: ignore[arg-type]
    subjects = Subjects(
        covariates.rows,
        observed,
        None if study.strata is None else pad(strata),
        latent.features if latent else None,
    )
    objective = FullLikelihood(
        form,
        covariate=latent.model if latent else None,
        strata=len(events),
        relative_risk=settings.relative_risk,
        order=covariates.order,
    )
    width = study.matrix.shape[1]
    start = np.concatenate(
        [np.zeros(width), baseline_start.ravel(), latent.start if latent else []]
    )
    problem = engine.Problem(
        objective, start, Sample(subjects, unit), latent.error_model if latent else None
    )
    solved = engine.solve(problem, engine.Units.of(weights, study.cluster, settings), settings)
    fitted = np.asarray(objective.split(solved.params)[1])  # type: ignore[arg-type]
    hazard = partial(SmoothHazard, form, fitted, unit, np.unique(outcome.stop[outcome.event]))
    shapes = np.exp(fitted[:, -1]) if form.size == 2 else np.ones(len(fitted))
    return Estimation.of(
        "likelihood",
        solved,
        width,
        loglik=float(solved.solution.value),
        baseline=Baseline(hazard, covariates.centre, covariates.offset_centre),
        notes=(f"Baseline: {name}.",),
        details={"shape": pd.Series(shapes, study.strata_labels)},
    )
