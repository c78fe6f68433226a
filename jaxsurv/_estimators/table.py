"""Every built-in method and what it supports. Defaults, refusals and the manual's table follow."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from jaxsurv._data.messages import listing, nearest
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import kind_of
from jaxsurv._engine.descriptions import ErrorDescription, OutcomeDescription
from jaxsurv._engine.estimator import NO_ERROR, Estimator, Support
from jaxsurv._engine.full_likelihood.baselines import BASELINES
from jaxsurv._engine.settings import APPROXIMATE_TIES, STEP_BASELINES, TIES, Settings
from jaxsurv._engine.solving import NO_LIKELIHOOD
from jaxsurv._errors.false_events.description import REVIEWED_EVENTS, STATED_FALSE_EVENTS
from jaxsurv._errors.imperfect_test.description import IMPERFECT_TEST
from jaxsurv._errors.incomplete.description import INCOMPLETE
from jaxsurv._errors.misclassified.description import MISCLASSIFIED
from jaxsurv._errors.mismeasured.description import (
    BERKSON,
    CLASSICAL,
    FLEXIBLE,
    FLEXIBLE_BY_OUTCOME,
    ONE_REFERENCE,
)
from jaxsurv._errors.times.description import TIME_ERROR
from jaxsurv._errors.validated.description import VALIDATED
from jaxsurv._estimators.built_in import BuiltIn, ByLikelihood, ForMisclassified, ForMismeasured
from jaxsurv._estimators.calibration.fitting import fit_by_risk_set, fit_conditional
from jaxsurv._estimators.case_cohort import fit_naive
from jaxsurv._estimators.corrected_score import fit_corrected_score
from jaxsurv._estimators.false_events.fitting import fit_background_hazard, fit_weighted_events
from jaxsurv._estimators.hybrid import fit_hybrid
from jaxsurv._estimators.induced import fit_induced
from jaxsurv._estimators.likelihood import fit_likelihood
from jaxsurv._estimators.misread_cause import FOR_MISREAD_CAUSES
from jaxsurv._estimators.nakamura import NEEDS_LINEAR, fit_nakamura
from jaxsurv._estimators.simex.misclassified import fit_mc_simex
from jaxsurv._estimators.simex.mismeasured import fit_simex
from jaxsurv._estimators.time_likelihood.fitting import fit_time_likelihood
from jaxsurv._estimators.two_phase.fitting import fit_two_phase
from jaxsurv._estimators.visit_likelihood.fitting import fit_visits
from jaxsurv._estimators.weighted_km.fitting import fit_weighted_km
from jaxsurv._estimators.weighted_risk_sets.fitting import fit_weighted_risk_sets
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.case_cohort import CaseCohortSelection

_COVARIATES = (MISCLASSIFIED, CLASSICAL, FLEXIBLE, FLEXIBLE_BY_OUTCOME, BERKSON, INCOMPLETE)
_SANDWICH = ("robust", "bootstrap")
_WITH_MARGINAL = (*APPROXIMATE_TIES, "marginal")

_whole_subjects = partial(Support, split_rows=False, time_terms=False)
_whole_cohort = partial(_whole_subjects, case_cohort=False)
_WEIGHTED_KM = _whole_cohort((MISCLASSIFIED,), smooth_in_error=False)
_NAKAMURA = Support(
    (CLASSICAL,),
    variances=_SANDWICH,
    any_relative_risk=False,
    reasons={"relative_risk": NEEDS_LINEAR.replace("{columns}", "the error-prone columns")},
)
_simex = partial(
    Support,
    baselines=(),
    variances=("robust",),
    smooth_in_error=False,
    reasons={
        "variance": "SIMEX has no likelihood, and a bootstrap would repeat every refit hundreds of "
        "times. Use variance='robust' (the default), which allows for the simulation and the curve."
    },
)
_TWO_PHASE = Support(
    (VALIDATED,),
    ties=("efron", "breslow"),
    variances=_SANDWICH,
    time_terms=False,
    case_cohort=False,
)
_false_events = partial(Support, variances=_SANDWICH, any_relative_risk=False)
_visits = partial(
    _whole_cohort,
    outcomes=("Visits",),
    ties=("efron",),
    baselines=("discrete", *BASELINES),
    reasons={
        "ties": "The likelihood of Visits(...) is exact for tied failures, so it needs no "
        "approximation for them. Leave out ties.",
    },
)

#: The first that serves a study's errors and outcome is its default.
ESTIMATORS: tuple[BuiltIn, ...] = (
    BuiltIn("naive", fit_naive, Support((NO_ERROR,), ties=TIES, baselines=STEP_BASELINES)),
    ForMisclassified(
        "corrected-score",
        fit_corrected_score,
        Support((MISCLASSIFIED,), variances=_SANDWICH, differential_error=True),
    ),
    ForMisclassified("weighted-km", fit_weighted_km, _WEIGHTED_KM),
    ForMisclassified(
        "weighted-km-linear",
        fit_weighted_km,
        dataclasses.replace(
            _WEIGHTED_KM,
            any_relative_risk=False,
            reasons={"relative_risk": "{method} needs relative_risk='exp'. Use 'weighted-km'."},
        ),
    ),
    ForMisclassified("hybrid", fit_hybrid, dataclasses.replace(_WEIGHTED_KM, variances=_SANDWICH)),
    ForMisclassified("induced", fit_induced, Support((MISCLASSIFIED,), ties=_WITH_MARGINAL)),
    ForMisclassified("simex", fit_mc_simex, _simex((MISCLASSIFIED,))),
    ForMismeasured("induced", fit_conditional, Support((BERKSON,), ties=_WITH_MARGINAL), True),
    ForMismeasured(
        "calibration",
        fit_conditional,
        Support((CLASSICAL, FLEXIBLE, ONE_REFERENCE, BERKSON), ties=_WITH_MARGINAL),
        True,
    ),
    ForMismeasured(
        "risk-set-calibration",
        fit_by_risk_set,
        Support((CLASSICAL,), ties=_WITH_MARGINAL, variances=_SANDWICH, smooth_in_error=False),
    ),
    ForMismeasured(
        "induced", fit_conditional, Support((CLASSICAL, FLEXIBLE), ties=_WITH_MARGINAL), True
    ),
    ForMismeasured("corrected-score", fit_nakamura, _NAKAMURA),
    ForMismeasured(
        "corrected-score-2", fit_nakamura, dataclasses.replace(_NAKAMURA, refits_under_null=False)
    ),
    ForMismeasured("simex", fit_simex, _simex((CLASSICAL,))),
    *FOR_MISREAD_CAUSES,
    BuiltIn("raking", fit_two_phase, _TWO_PHASE),
    BuiltIn(
        "imputed-raking", fit_two_phase, dataclasses.replace(_TWO_PHASE, any_relative_risk=False)
    ),
    BuiltIn("weighted", fit_two_phase, _TWO_PHASE),
    BuiltIn("weighted-events", fit_weighted_events, _false_events((REVIEWED_EVENTS,))),
    BuiltIn(
        "background-hazard",
        fit_background_hazard,
        _false_events((STATED_FALSE_EVENTS, REVIEWED_EVENTS)),
    ),
    ByLikelihood(
        "likelihood", fit_likelihood, _whole_subjects((NO_ERROR, *_COVARIATES), baselines=BASELINES)
    ),
    ByLikelihood(
        "likelihood",
        fit_time_likelihood,
        _whole_cohort((TIME_ERROR, *_COVARIATES), baselines=BASELINES),
    ),
    BuiltIn(
        "weighted-risk-sets",
        fit_weighted_risk_sets,
        _whole_cohort(
            (TIME_ERROR,),
            baselines=(),
            variances=("model", "bootstrap"),
            smooth_in_error=False,
            reasons={
                "variance": "A sandwich would take the weights of the risk sets as known. Use "
                "variance='bootstrap' (the default), which also serves clusters and sampling "
                "weights."
            },
        ),
    ),
    ByLikelihood(
        "likelihood",
        fit_likelihood,
        _whole_cohort(
            (NO_ERROR, *_COVARIATES),
            outcomes=("Interval",),
            ties=("efron",),
            baselines=BASELINES,
            reasons={
                "ties": "Interval(left, right) has no rule for ties to choose. Leave out ties."
            },
        ),
    ),
    ByLikelihood("naive", fit_visits, _visits((NO_ERROR,))),
    ByLikelihood("likelihood", fit_visits, _visits((NO_ERROR, IMPERFECT_TEST, *_COVARIATES))),
)


def choose_estimator(
    study: Study, errors: Sequence[ErrorDescription], settings: Settings
) -> Estimator:
    """The estimator that `settings` name, or else the default; it supports all that is asked."""
    outcome, method = study.formula.outcome, settings.method
    candidates: dict[str, Estimator] = {}
    for estimator in (method,) if isinstance(method, Estimator) else ESTIMATORS:
        if estimator._support.serves(errors, outcome):
            candidates.setdefault(estimator.name, estimator)
    name = settings.method_name or next(iter(candidates), None)
    situation = _situation(errors, outcome)
    if not candidates and any(error._kind == ONE_REFERENCE for error in errors):
        raise DataError(
            "One reference reading serves only method='calibration', with Surv(...) and no other "
            "error. Beside anything else, take a second reference reading in some rows."
        )
    if name is None:
        raise DataError(f"No built-in method can be used {situation}. Give your own as method.")
    if name not in candidates:
        others = f" The methods that work are {listing(candidates, 10)}." * bool(candidates)
        raise DataError(
            f"The method {name!r} cannot be used {situation}.{nearest(name, candidates)}{others}"
        )
    _check_options(candidates[name], settings)
    _check_rows(candidates, name, study, errors)
    _check_design(candidates, name, study)
    return candidates[name]


def _situation(errors: Sequence[ErrorDescription], outcome: str) -> str:
    kinds = {error._kind for error in errors}
    if not errors:
        return "when no error is described" if outcome == "Surv" else f"with {outcome}(...)"
    if len(kinds) == 1 and (outcome == "Surv" or isinstance(errors[0], OutcomeDescription)):
        return f"for {kinds.pop()}"
    classes = dict.fromkeys(type(error).__name__ for error in errors)
    return f"for {' and '.join(classes)} with {outcome}(...)"


def _check_options(estimator: Estimator, settings: Settings) -> None:
    support, method = estimator._support, repr(estimator.name)

    def refuse(argument: str, given: object, usual: str) -> None:
        reason = support.reasons.get(argument)
        raise DataError(reason.format(given=repr(given), method=method) if reason else usual)

    if (ties := settings.ties) not in support.ties:
        able = listing(dict.fromkeys(each.name for each in ESTIMATORS if ties in each.support.ties))
        remedy = f"only {able} can have it. Use 'efron' or 'breslow'"
        refuse("ties", ties, f"The method {method} has no ties={ties!r}; {remedy}.")
    baseline, choices = settings.baseline, support.baselines
    if baseline is not None and not (isinstance(baseline, str) and baseline in choices):
        usual = f"baseline must be one of {listing(choices)}, not {baseline!r}."
        usual += nearest(baseline, choices)
        if set(choices) <= set(STEP_BASELINES):
            usual = (
                f"The method {method} does not model the baseline hazard as {baseline!r}. Leave "
                f"out baseline{f', give one of {listing(choices)},' * bool(choices)} or use "
                "method='likelihood'."
            )
        refuse("baseline", baseline, usual)
    if settings.variance is not None and kind_of(settings.variance) not in support.variances:
        refuse("variance", settings.variance, NO_LIKELIHOOD)
    if settings.relative_risk != "exp" and not support.any_relative_risk:
        usual = f"The method {method} needs relative_risk='exp'."
        refuse("relative_risk", settings.relative_risk, usual)


def _check_design(candidates: dict[str, Estimator], name: str, study: Study) -> None:
    if not isinstance(study.selection, CaseCohortSelection):
        return
    if not candidates[name]._support.case_cohort:
        able = [other for other, estimator in candidates.items() if estimator._support.case_cohort]
        others = f" Use {' or '.join(map(repr, able))}." * bool(able)
        raise DataError(f"The method {name!r} does not take a case-cohort design here.{others}")
    if (chosen := study.selection.estimator) != "lin-ying" and name != "naive":
        raise DataError(
            f"estimator={chosen!r} is for plain Cox regression. The method {name!r} needs a weight "
            "for each subject, which estimator='lin-ying' gives."
        )


def _check_rows(
    candidates: dict[str, Estimator], name: str, study: Study, errors: Sequence[ErrorDescription]
) -> None:
    support = candidates[name]._support
    of_outcome = [type(error).__name__ for error in errors if isinstance(error, OutcomeDescription)]
    if len(of_outcome) > 1:
        raise DataError(
            f"Give one {of_outcome[0]}. For an error that differs between rows, name a column."
        )
    able = [other for other, estimator in candidates.items() if estimator._support.time_terms]
    remedy = (
        f"use {' or '.join(map(repr, able))}" if able else "correct one covariate's error alone"
    )
    if study.formula.has_time_terms and not support.time_terms:
        raise DataError(
            f"The method {name!r} needs one row for each subject, but tt(...) cuts each row into "
            f"episodes. Leave out tt(...), or {remedy}."
        )
    if support.split_rows or all(error._is_exact for error in errors):
        return
    if isinstance(study.outcome, Survival) and study.outcome.has_split_rows(study.cluster):
        raise DataError(
            f"The method {name!r} needs one row for each subject, but some rows take up where "
            f"others stop. For time-dependent covariates {remedy}. If each row is a subject, say "
            "so by naming the subjects' column in cluster."
        )
