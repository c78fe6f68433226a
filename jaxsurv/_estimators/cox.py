"""Ordinary Cox regression on the recorded values."""

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.fitting import fit_partial, partial_problem
from jaxsurv._engine.settings import Settings
from jaxsurv._sampling.designs import sampling_of


def fit_cox(study: Study, settings: Settings) -> Estimation:
    covariates = prepare_covariates(study, settings.relative_risk, may_share=True)
    problem = partial_problem(core.CoxRisk(settings.relative_risk), covariates, study, settings)
    return fit_partial("naive", problem, covariates, study, sampling_of(study, settings), settings)
