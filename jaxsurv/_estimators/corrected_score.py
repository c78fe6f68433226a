"""The corrected score and Prentice's induced relative risk, for misclassified covariates."""

from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.covariates import Covariates, centre_of
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_likelihood.fitted import PiecedCohort, View, lay_out, moves_of_root
from jaxsurv._engine.partial_likelihood.fitting import fit_partial
from jaxsurv._engine.partial_likelihood.parts import PartialInParts
from jaxsurv._engine.partial_likelihood.steps import step_hazard, step_spreads
from jaxsurv._engine.partial_likelihood.ties import partial_likelihood
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified import prevalence
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._runtime.compilation import compiled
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

_COMMON_EVENTS = 0.2
_TOLERATED_BIAS = 0.3  # in standard errors; it costs a 95% interval one point of coverage


def fit_corrected_score(
    classification: Classification, study: Study, settings: Settings
) -> Estimation:
    """Zucker and Spiegelman (2008)."""
    problem, covariates, warnings = _corrected_problem(classification, study, settings)
    estimation, solved = fit_partial(
        "corrected-score", problem, covariates, study, settings, _has_no_doubtful_sum
    )
    sets = solved.data.risk_sets
    kept = np.asarray(sets.is_event if solved.data.kept is None else solved.data.kept)
    left_out = np.asarray(sets.event_row)[np.asarray(sets.is_event) & ~kept]
    if len(left_out):
        many = len(left_out) > MANY_LEFT_OUT * int(study.survival.event.sum())
        warnings += (
            f"Left out {counted(len(left_out), 'event')} whose corrected risk-set sum was "
            f"negative or too near zero, from time {study.survival.stop[left_out].min():g}."
            + many
            * " With so many the estimate is unreliable; prefer method='likelihood'.",
        )
    # Only strata and late entry can keep every risk set small.
    if solved.status == core.Status.CONVERGED and (
        study.strata is not None or study.survival.start_rank is not None
    ):
        warnings += _check_small_risk_sets(problem, solved, study, settings)
    return estimation.adding(warnings=warnings, details={"events_left_out": len(left_out)})


def _has_no_doubtful_sum(cohort: PartialInParts, units: engine.Units) -> bool:
    # The variances' common scale is the square of the sums', so neither matters.
    test = jax.tree_util.Partial(is_below, DOUBTFUL, weight_of_person(np.asarray(units.weights)))
    return cohort.count_terms(test, Noise(cohort.risk)) == 0


def _check_small_risk_sets(
    problem: engine.Problem, solved: engine.Solved, study: Study, settings: Settings
) -> tuple[str, ...]:
    weights = engine.Units.of(study.case_weights, None, settings).weights
    bias = np.asarray(_bias(problem.objective, solved.solution, weights, solved.error, solved.data))
    in_errors = np.abs(bias) / np.sqrt(np.diag(solved.covariance))
    worst = int(in_errors.argmax())
    if not in_errors[worst] > _TOLERATED_BIAS:
        return ()
    return (
        f"The risk sets are too small for the corrected score: {study.design.names[worst]!r} is "
        f"biased by roughly {bias[worst]:+.2g}, or {in_errors[worst]:.1f} standard errors. Use "
        "larger strata, or method='induced'.",
    )


def fit_induced(classification: Classification, study: Study, settings: Settings) -> Estimation:
    """Prentice (1982), section 4."""
    warnings: tuple[str, ...] = ()
    if classification.is_predictive:
        model = prevalence.predictive_model(classification)
    else:
        context, warnings = prevalence.read_context(classification, study)
        model = _checked(
            prevalence.posterior_model(classification, context), classification, study, settings
        )
    covariates = classification.covariates(study, settings, by_row=not classification.is_predictive)
    problem = engine.Problem(
        partial_likelihood(core.InducedRisk(settings.relative_risk, covariates.order), settings),
        np.zeros(study.matrix.shape[1]),
        core.Cohort(covariates.rows, lay_out(study, settings.ties)),
        model,
    )
    share = study.survival.typical_risk(study.case_weights)
    if share > _COMMON_EVENTS:
        warnings += (
            f"The induced relative risk assumes that events are rare, but the risk is about "
            f"{share:.0%}, so it may be biased. The method 'corrected-score' does not assume this.",
        )
    return fit_partial("induced", problem, covariates, study, settings)[0].adding(warnings=warnings)


def with_corrected_baseline(
    classification: Classification, study: Study, settings: Settings, coef: np.ndarray
) -> dict[str, Any]:
    """The `baseline` and `view` of the corrected score, at coefficients from another method."""
    centre = centre_of(study, settings.relative_risk)
    offset_centre = 0.0 if study.offset is None else float(study.offset.mean())
    view = cache(partial(_view_at, classification, study, settings, coef))
    baseline = Baseline(
        lambda: step_hazard(view(), settings),
        centre,
        offset_centre,
        lambda: step_spreads(view(), partial(moves_of_root, view()), settings),
    )
    return {"baseline": baseline, "view": view}


def _view_at(
    classification: Classification, study: Study, settings: Settings, coef: np.ndarray
) -> View:
    with standard_settings():
        problem, _, _ = _corrected_problem(classification, study, settings)
        units = engine.Units.of(study.case_weights, study.cluster, settings)
        model = problem.error_model
        assert model is not None
        mixing = model.evaluate(units.weights)
        lacking, _ = _doubtful(problem.objective, coef, units.weights, mixing, problem.data)
    data = PiecedCohort(problem.data._replace(kept=~np.asarray(lacking)))
    return View(problem.objective.risk, coef, data, mixing, model, units, study)  # type: ignore[attr-defined]


def _corrected_problem(
    classification: Classification, study: Study, settings: Settings
) -> tuple[engine.Problem, Covariates, tuple[str, ...]]:
    warnings: tuple[str, ...] = ()
    if classification.is_predictive:
        context, warnings = prevalence.read_context(classification, study)
        model = _checked(
            prevalence.indicator_model(classification, context), classification, study, settings
        )
    else:
        model = classification.error_model(Mixing.indicators)
    covariates = classification.covariates(study, settings, by_row=classification.is_predictive)
    problem = engine.Problem(
        core.PartialLikelihood(core.CorrectedRisk(settings.relative_risk, covariates.order)),
        np.zeros(study.matrix.shape[1]),
        core.Cohort(covariates.rows, lay_out(study, settings.ties)),
        model,
        is_likelihood=False,
        solve=core.solve_corrected_score,
    )
    return problem, covariates, warnings


def _checked(
    model: engine.ErrorModel, classification: Classification, study: Study, settings: Settings
) -> engine.ErrorModel:
    weights = engine.Units.of(study.case_weights, None, settings).weights
    prevalence.refuse_unfitted(model.evaluate(weights), classification)
    return model


_bias = compiled(0)(small_sample_bias)
_doubtful = compiled(0)(doubtful_risk_sets)
