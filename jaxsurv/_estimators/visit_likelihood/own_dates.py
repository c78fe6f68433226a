"""The likelihood of `Visits(...)` with a smooth baseline, for visits on each subject's dates."""

import dataclasses
from copy import copy
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import ChosenBaseline
from jaxsurv._engine.full_likelihood.fitting import baseline_for, full_estimation, full_problem
from jaxsurv._engine.full_likelihood.quadrature import solve_adaptively
from jaxsurv._engine.full_likelihood.rough_times import rough_times_in_windows
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._estimators.visit_likelihood import death
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._estimators.visit_likelihood.own_checks import check_own_dates
from jaxsurv._estimators.visit_likelihood.own_scores import failed_by
from jaxsurv._outcomes.visits.hazards import OwnPosterior, SmoothVisitHazard
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import MAX_TIMES, OwnSchedule
from jaxsurv.core._visits_smooth import (
    History,
    IllnessDeath,
    SmoothVisitLikelihood,
    tests_on_own_dates,
)

_SHOWN_TIMES = 100


def fit_on_own_dates(cohort: Cohort, settings: Settings, remarks: Remarks) -> Estimation:
    """With death as a second outcome, if the formula has it."""
    schedule = cohort.schedule
    assert isinstance(schedule, OwnSchedule)
    baseline, of_death = _baseline(cohort, schedule, settings), None
    if schedule.visits.died is not None:
        of_death = death.baseline_of_death(cohort, schedule, settings, remarks)
    problem = _problem(cohort, schedule, settings, death.joined(baseline, of_death))
    solved = solve_adaptively(problem, cohort.sampling, settings)

    # The caller adds the report on covariates in error, as it does for a shared grid.
    covariates = dataclasses.replace(cohort.covariates, latent=None)
    estimation = full_estimation(cohort.study, covariates, baseline, solved, _shown_times(schedule))
    # NumPy, because JAX's arrays would come back from a pickle in 32 bits.
    point: Any = (
        solved.problem.objective,
        *jax.device_get((solved.params, solved.error, solved.data)),
    )
    last = schedule.times[np.arange(schedule.subjects), schedule.last_position()]
    posterior = partial(failed_by, last, *point)
    hazard = SmoothVisitHazard(
        **vars(estimation.baseline.hazard),
        death=death.fitted_death(solved, baseline, of_death) if of_death else None,
        posterior=OwnPosterior(schedule.visits.ids, posterior),
    )
    estimation = dataclasses.replace(
        estimation,
        method=str(settings.method_name),
        baseline=dataclasses.replace(estimation.baseline, make=partial(copy, hazard)),
        subjects=schedule.visits.ids,
    )
    if of_death:
        estimation = death.with_report(estimation, solved, cohort.study.design.names, of_death)
    return estimation.adding(checkers=[partial(check_own_dates, cohort, solved)])


def _baseline(cohort: Cohort, schedule: OwnSchedule, settings: Settings) -> ChosenBaseline:
    """Placed by the first positives, so that it is the same whatever the rates are said to be."""
    visits, subjects = schedule.visits, np.arange(schedule.subjects)
    first = np.full(schedule.subjects, schedule.size + 1)
    np.minimum.at(first, visits.subject[visits.positive], schedule.position[visits.positive])
    event = (first > 0) & (first <= schedule.size)
    last = np.minimum(first, schedule.last_position())
    earliest, latest = schedule.times[subjects, last - event], schedule.times[subjects, last]
    weights, entry = cohort.subjects.case_weights, schedule.times[:, 0]
    rough = rough_times_in_windows(earliest, latest, event, weights)
    rough = rough.entering_at(entry if entry.any() else None, weights)
    never = np.zeros_like(event)
    return baseline_for(cohort.subjects, cohort.sampling, settings, rough, event, never)


def _problem(
    cohort: Cohort, schedule: OwnSchedule, settings: Settings, baseline: ChosenBaseline
) -> Problem:
    died: Any = schedule.visits.died
    problem = full_problem(
        cohort.subjects,
        cohort.sampling,
        settings,
        cohort.covariates,
        baseline,
        tests_on_own_dates if died is None else IllnessDeath(schedule.size),
        History(cohort.evidence, schedule.times, died),  # type: ignore[arg-type]
        cohort.rates.error_model(),
    )
    objective = SmoothVisitLikelihood(
        **vars(problem.objective),
        free_rates=len(cohort.rates.free),
        entry_slopes=cohort.entry_slopes,
        death_parameters=0 if died is None else cohort.study.matrix.shape[1] + 1,
    )
    start = np.concatenate([problem.start, np.zeros(objective.death_parameters), cohort.start])
    data = problem.data._replace(entry=cohort.entry)
    return dataclasses.replace(problem, objective=objective, start=start, data=data)


def _shown_times(schedule: OwnSchedule) -> np.ndarray:
    """Those of the tests if they are few, and otherwise round ones that are evenly spaced."""
    visits = schedule.visits
    is_used = np.bincount(visits.rank[visits.tested & (schedule.position > 0)]) > 0
    times = visits.times[: len(is_used)][is_used]
    if len(times) <= MAX_TIMES:
        return times
    first, last = schedule.times[:, 0].min(), times[-1]
    least = (last - first) / _SHOWN_TIMES
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    step = steps[steps >= least][0]
    return step * np.arange(first // step + 1, last // step + 1)
