"""The corrected score for misclassified covariates."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.column_padding import PaddedObjective
from jaxsurv._engine.covariates import Covariates, centre_of
from jaxsurv._engine.episodes import Episodes
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import PartialFit, influences_of_root
from jaxsurv._engine.partial_likelihood.event_weights import as_plain
from jaxsurv._engine.partial_likelihood.fitting import fit_partial, partial_problem
from jaxsurv._engine.partial_likelihood.steps import step_hazard, step_variances
from jaxsurv._engine.problem import Maximum, Problem, Solved
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified import prevalence
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.differential import differential_model, rates_by_event
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._corrected_score import (
    DOUBTFUL,
    MANY_LEFT_OUT,
    Noise,
    doubtful_risk_sets,
    is_below,
    small_sample_bias,
    weight_of_person,
)
from jaxsurv.core._precision import standard_settings

_TOLERATED_BIAS = 0.3  # in standard errors; it costs a 95% interval one point of coverage


def fit_corrected_score(
    classification: Classification,
    study: Study,
    settings: Settings,
    fit: Callable[..., Estimation] = fit_partial,
) -> Estimation:
    """Zucker and Spiegelman (2008). Another `fit` may give the events weights."""
    problem, covariates, warnings = _corrected_problem(classification, study, settings)
    sampling = sampling_of(study, settings)
    estimation = fit("corrected-score", problem, covariates, study, sampling, settings)
    assert estimation.solved is not None
    solved = as_plain(estimation.solved)
    sets = solved.data.risk_sets
    kept = np.asarray(sets.is_event if solved.data.kept is None else solved.data.kept)
    left_out = np.asarray(sets.event_row)[np.asarray(sets.is_event) & ~kept]
    if len(left_out):
        many = len(left_out) > MANY_LEFT_OUT * int(study.survival.event.sum())
        remedy = "prefer method='likelihood'" if fit is fit_partial else "end follow-up earlier"
        warnings += (
            f"Left out {counted(len(left_out), 'event')} whose corrected risk-set sum was "
            f"negative or too near zero, from time {study.survival.stop[left_out].min():g}."
            + many
            * f" With so many the estimate is unreliable; {remedy}.",
        )
    # Only strata and late entry can keep every risk set small.
    if solved.status == core.Status.CONVERGED and (
        study.strata is not None or study.survival.start_rank is not None
    ):
        warnings += _check_small_risk_sets(solved, study)
    if classification.is_differential:
        note = "Differential error: the rates are modelled by multinomial logistic regression."
        tables = rates_by_event(classification, study, np.asarray(solved.error))
        estimation = estimation.adding(notes=[note], tables=tables)
    return estimation.adding(warnings=warnings, details={"events_left_out": len(left_out)})


def _has_no_doubtful_sum(maximum: Maximum, parts: Any) -> bool:
    if parts is None:
        return not _doubtful_sums(
            maximum.problem.objective, maximum.params, *maximum.arguments
        ).any()
    # The variances' common scale is the square of the sums', so neither matters.
    person = weight_of_person(np.asarray(maximum.sampling.weights))
    return (
        parts.count_terms(jax.tree_util.Partial(is_below, DOUBTFUL, person), Noise(parts.risk)) == 0
    )


def _doubtful_sums(
    objective: Any, params: np.ndarray, weights: Array, mixing: Array, cohort: core.Cohort
) -> np.ndarray:
    point = PaddedObjective.of(objective, cohort, len(params)).point(params, weights, mixing)
    return np.asarray(_doubtful(*point)[0])


def _check_small_risk_sets(solved: Solved, study: Study) -> tuple[str, ...]:
    bias = np.asarray(_bias(solved.problem.objective, solved.solution, *solved.arguments))
    in_errors = np.abs(bias) / np.sqrt(np.diag(solved.covariance.matrix))
    worst = int(in_errors.argmax())
    if not in_errors[worst] > _TOLERATED_BIAS:
        return ()
    return (
        f"The risk sets are too small for the corrected score: {study.design.names[worst]!r} is "
        f"biased by roughly {bias[worst]:+.2g}, or {in_errors[worst]:.1f} standard errors. Use "
        "larger strata, or method='induced'.",
    )


def with_corrected_baseline(
    classification: Classification, study: Study, settings: Settings, coef: np.ndarray
) -> dict[str, Any]:
    """The `baseline` and `partial_fit` of the corrected score, at another method's estimate."""
    centre = centre_of(study, settings.relative_risk)
    offset_centre = 0.0 if study.offset is None else float(study.offset.mean())
    partial_fit = cache(partial(_fitted_at, classification, study, settings, coef))
    baseline = Baseline(
        lambda: step_hazard(partial_fit(), settings),
        centre,
        offset_centre,
        lambda: step_variances(partial_fit(), partial(influences_of_root, partial_fit()), settings),
    )
    return {"baseline": baseline, "partial_fit": partial_fit}


def _fitted_at(
    classification: Classification, study: Study, settings: Settings, coef: np.ndarray
) -> PartialFit:
    with standard_settings():
        problem, _, _ = _corrected_problem(classification, study, settings)
        sampling = sampling_of(study, settings)
        model = problem.error_model
        assert model is not None
        mixing = model.evaluate(sampling.weights)
        lacking = _doubtful_sums(problem.objective, coef, sampling.weights, mixing, problem.data)
    data = Episodes(problem.data._replace(kept=~lacking))
    return PartialFit(problem.objective.risk, coef, data, mixing, model, sampling, study)  # type: ignore[attr-defined]


def _corrected_problem(
    classification: Classification, study: Study, settings: Settings
) -> tuple[Problem, Covariates, tuple[str, ...]]:
    warnings: tuple[str, ...] = ()
    fitted = None
    if classification.is_differential:
        sampling = sampling_of(study, settings)
        model, warnings = differential_model(classification, study, sampling)
        fitted = model.evaluate(sampling.weights)
        if not np.isfinite(fitted).all():
            raise DataError(
                f"The models of the differential error in {classification.levels.name} have no "
                "single maximum. Read more rows again, use fewer terms, or leave out differential."
            )
    elif classification.is_predictive:
        context, warnings = prevalence.read_context(classification, study)
        model = prevalence.indicator_model(classification, context)
        prevalence.refuse_unfitted(
            model.evaluate(sampling_of(study, settings).weights), classification
        )
    else:
        model = classification.error_model(Mixing.indicators)
    by_row = classification.is_predictive or classification.is_differential
    covariates = classification.covariates(study, settings, by_row=by_row)
    risk = core.CorrectedRisk(settings.relative_risk, covariates.order)
    problem = dataclasses.replace(
        partial_problem(risk, covariates, study, settings),
        error_model=model,
        fitted_error=fitted,
        is_likelihood=False,
        solver=core.solve_corrected_score,
        accepts=_has_no_doubtful_sum,
    )
    return problem, covariates, warnings


_bias = compiled(0)(small_sample_bias)
_doubtful = compiled(0)(doubtful_risk_sets)
