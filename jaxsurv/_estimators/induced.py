"""Prentice's induced relative risk for misclassified covariates (1982, section 4)."""

import dataclasses
from functools import partial

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.fitting import fit_partial, partial_problem
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified import prevalence
from jaxsurv._errors.misclassified.checks.depletion import check_depletion
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._sampling.designs import sampling_of


def fit_induced(classification: Classification, study: Study, settings: Settings) -> Estimation:
    sampling, warnings = sampling_of(study, settings), tuple[str, ...]()
    if classification.is_predictive:
        model = prevalence.predictive_model(classification)
    else:
        context, warnings = prevalence.read_context(classification, study)
        model = prevalence.posterior_model(classification, context, study)
        prevalence.refuse_unfitted(model.evaluate(sampling.weights), classification)
    covariates = classification.covariates(study, settings, by_row=not classification.is_predictive)
    risk = core.InducedRisk(settings.relative_risk, covariates.order)
    problem = partial_problem(risk, covariates, study, settings)
    problem = dataclasses.replace(problem, error_model=model)
    estimation = fit_partial("induced", problem, covariates, study, sampling, settings)
    assert estimation.solved is not None
    checker = partial(check_depletion, classification, study, settings, estimation.solved.error)
    return estimation.adding(warnings=warnings, checkers=[checker])
