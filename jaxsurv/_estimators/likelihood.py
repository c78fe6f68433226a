"""The full likelihood of an outcome that is taken as recorded, with a smooth baseline."""

import dataclasses

import numpy as np

from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import rough_exact_times
from jaxsurv._engine.full_likelihood.fitting import baseline_for, full_estimation, full_problem
from jaxsurv._engine.full_likelihood.quadrature import solve_adaptively
from jaxsurv._engine.full_likelihood.rough_times import rough_times_in_windows
from jaxsurv._engine.settings import Settings
from jaxsurv._sampling.designs import sampling_of


def fit_likelihood(study: Study, settings: Settings, read: ReadCovariates) -> Estimation:
    """It serves any outcome that says what its likelihood is."""
    outcome, sampling = study.outcome.likelihood(), sampling_of(study, settings)
    event, latest, weights = outcome.event, outcome.latest, study.case_weights
    if outcome.earliest is None:
        rough = rough_exact_times(outcome.entry, latest, event, weights)
    else:
        rough = rough_times_in_windows(outcome.earliest, latest, event, weights)
        rough = rough.entering_at(outcome.entry, weights)
    at_origin = event & (latest == rough.origin)
    baseline = baseline_for(study, sampling, settings, rough, event, at_origin)
    subjects = study
    if not isinstance(study.outcome, Survival):
        subjects = dataclasses.replace(study, outcome=Survival.timeless(event, outcome.entry))
    covariates = read(subjects, settings)
    problem = full_problem(
        subjects, sampling, settings, covariates, baseline, outcome.model, outcome.observed
    )
    solved = solve_adaptively(problem, sampling, settings)
    return full_estimation(study, covariates, baseline, solved, np.unique(latest[event]))
