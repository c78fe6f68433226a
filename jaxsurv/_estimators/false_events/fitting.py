"""The two methods for `FalseEvents`, with their notes and checks."""

from functools import partial

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Checker, Untestable
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.false_events.description import FalseEvents
from jaxsurv._errors.false_events.review import read_review
from jaxsurv._estimators.false_events import checks
from jaxsurv._estimators.false_events.background import fit_background
from jaxsurv._estimators.false_events.missed import log_risks_of, with_missed_events
from jaxsurv._estimators.false_events.weighted import fit_weighted
from jaxsurv.core import Status


def fit_weighted_events(study: Study, error: FalseEvents, settings: Settings) -> Estimation:
    assert error.truth is not None
    review, notes, warnings = read_review(error.truth, study)
    estimation = fit_weighted(review, study, settings)
    checker = partial(checks.check_dependence, error, review, study, settings, True)
    estimation = estimation.adding(notes=notes, warnings=warnings, checkers=[checker])
    return with_missed_events(estimation, error.sensitivity, study)


def fit_background_hazard(study: Study, error: FalseEvents, settings: Settings) -> Estimation:
    review, notes, warnings = read_review(error.truth, study) if error.truth else (None, [], [])
    stated = error.positive_predictive
    predictive = stated or review
    assert predictive is not None
    estimation, background = fit_background(predictive, study, settings)
    if estimation.status != Status.CONVERGED or (background == 0 and review is None):
        return with_missed_events(estimation, error.sensitivity, study)
    log_risks = log_risks_of(estimation, study)
    drift = checks.Drift.of(log_risks, background, review, study, settings)
    checkers: list[Checker] = [partial(checks.check_drift, error, drift)]
    if review is None:
        checkers.append(lambda _: [Untestable(checks.INDEPENDENT)])
    else:
        checkers.append(partial(checks.check_dependence, error, review, study, settings, False))
    if review is not None and stated is not None:
        chances = 1 / (1 + background * np.exp(-log_risks))
        checkers.append(partial(checks.check_stated_value, error, review, chances, study, settings))
    notes.append("Predicted risks take the hazard of false events to have the baseline's shape.")
    warnings += drift.warnings(error) if drift else []
    estimation = estimation.adding(notes=notes, warnings=warnings, checkers=checkers)
    return with_missed_events(estimation, error.sensitivity, study)
