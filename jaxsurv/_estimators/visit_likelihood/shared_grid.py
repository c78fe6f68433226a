"""The likelihood of `Visits(...)` with a free hazard at each of the times that subjects share."""

from copy import copy
from functools import partial

import jax
import numpy as np

from jaxsurv._engine.error_model import join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.parts import SumOverSubjects, derivatives_of
from jaxsurv._engine.full_likelihood.quadrature import solve_adaptively
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.imperfect_test.rates import Rates
from jaxsurv._estimators.visit_likelihood import report
from jaxsurv._estimators.visit_likelihood.checks import check_test
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._estimators.visit_likelihood.restarts import highest_maximum
from jaxsurv._estimators.visit_likelihood.scores import Fitted
from jaxsurv._outcomes.visits.hazards import Posterior, fitted_hazard
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._full_likelihood import ErrorParameters, Sample, Subjects
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings
from jaxsurv.core._solver import Solution, maximize_on_host
from jaxsurv.core._visits import Discrete, Held, VisitLikelihood, repeated_tests, tests_after_entry
from jaxsurv.core._visits_bounds import best_release
from jaxsurv.core._visits_search import (
    maximize_hazards,
    maximize_hazards_on_host,
    state_probabilities,
)


def fit_on_grid(cohort: Cohort, settings: Settings, remarks: Remarks) -> Estimation:
    """The discrete model, whose search holds hazards at their limits."""
    study, schedule, rates = cohort.study, cohort.schedule, cohort.rates
    covariates, method = cohort.covariates, str(settings.method_name)
    latent, width = covariates.latent, study.matrix.shape[1]
    pad = partial(pad_with_first, length=padded_length(schedule.subjects))
    subjects = Subjects(
        covariates.rows,
        jax.tree.map(pad, cohort.evidence),
        None if study.strata is None else pad(schedule.stratum),  # type: ignore[arg-type]
        latent and latent.features,
    )
    objective = VisitLikelihood(
        Discrete(schedule.size),
        tests_after_entry if cohort.entry else repeated_tests,
        latent.model if latent else None,
        len(schedule.ranks),
        settings.relative_risk,
        covariates.order,
        len(rates.free),
        cohort.entry_slopes,
    )
    roots = _starting_roots(schedule, cohort.tested, rates)
    start = np.concatenate([np.zeros(width), roots, latent.start if latent else [], cohort.start])
    held = Held(np.zeros(len(start), bool), start)  # type: ignore[arg-type]
    sample = Sample(subjects, held, None, latent and latent.shared, entry=cohort.entry)
    errors = join_models(ErrorParameters(latent and latent.error_model, rates.error_model()))
    by_rows = SumOverSubjects.of(cohort.subjects, settings)
    on_host = partial(maximize_hazards_on_host, _newton, _best_release)
    problem = Problem(
        objective, start, sample, errors, solver=maximize_hazards, by_rows=by_rows, on_host=on_host
    )
    solve = partial(solve_adaptively, sampling=cohort.sampling, settings=settings)
    solved = solve(problem)
    if method != "naive":
        solved = highest_maximum(solved, width, solve)
    if settings.relative_risk == "exp":
        solved = report.name_runaways(solved, study)

    # NumPy, because JAX's arrays would come back from a pickle in 32 bits.
    point = jax.device_get((solved.params, solved.error, solved.data))
    states = partial(_states, solved.problem.objective, *point)
    hazard = fitted_hazard(
        objective, solved, solved.sampling, schedule, Posterior.of(schedule, states)
    )
    baseline = Baseline(
        partial(copy, hazard), covariates.centre, covariates.offset_centre, hazard.variances
    )
    estimation = Estimation.of(
        method,
        solved,
        width,
        loglik=float(solved.solution.value),
        baseline=baseline,
        subjects=schedule.visits.ids,
    )
    report.describe_limits(study, solved, hazard, remarks)
    if cohort.test is None:
        return estimation
    fitted = Fitted(study, schedule, rates, cohort.truth, solved, hazard.roots)
    return estimation.adding(checkers=[partial(check_test, cohort.test, fitted)])


def _starting_roots(schedule: Schedule, tested: np.ndarray, rates: Rates) -> np.ndarray:
    """A life table of first positives, less the false ones, kept away from zero and one."""
    visits, shape = schedule.visits, schedule.ranks.shape
    at_risk = tested & (visits.rank <= visits.first_positive())
    cell = schedule.position - 1
    if shape[0] > 1:
        cell = cell + schedule.stratum[visits.subject] * shape[1]
    tests, found = (
        np.bincount(cell.compress(rows), minlength=schedule.ranks.size)
        for rows in (at_risk, at_risk & visits.positive)
    )
    overall = found.sum() / (tests.sum() + 1)
    apparent = (found + 10 * overall) / (tests + 10)
    hazards = np.maximum(apparent - (1 - np.mean(rates.specificity.values)), apparent / 4)
    return np.sqrt(-np.log1p(-np.minimum(hazards, 0.9)))


def _newton(objective: VisitLikelihood, start: np.ndarray, *arguments: PyTree) -> Solution:
    return maximize_on_host(
        lambda params: derivatives_of(objective, params, *arguments),
        start,
        np.asarray(arguments[0]),
    )


def _best_release(*arguments: PyTree) -> PyTree:
    """A function by name, since a pickled fit cannot hold a compiled one."""
    return _compiled_release(*arguments)


def _states(*arguments: object) -> np.ndarray:
    with standard_settings():
        return np.asarray(_state_probabilities(*arguments))


_compiled_release = compiled(0)(best_release)
_state_probabilities = compiled(0)(state_probabilities)
