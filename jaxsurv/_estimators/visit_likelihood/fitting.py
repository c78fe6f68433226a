"""Fit `Visits(...)`, at face value or with an imperfect test."""

from copy import copy
from functools import partial

import jax
import numpy as np

from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates
from jaxsurv._engine.error_model import join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.parts import SumOverSubjects, derivatives_of
from jaxsurv._engine.full_likelihood.quadrature import solve_adaptively
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._errors.imperfect_test.rates import Rates, read_rates
from jaxsurv._estimators.visit_likelihood import entry, report
from jaxsurv._estimators.visit_likelihood.checks import check_test
from jaxsurv._estimators.visit_likelihood.covariates import of_subjects, subject_covariates
from jaxsurv._estimators.visit_likelihood.evidence import Truth, read_truth, weigh_evidence
from jaxsurv._estimators.visit_likelihood.restarts import highest_maximum
from jaxsurv._estimators.visit_likelihood.scores import Fitted
from jaxsurv._outcomes.visits.hazards import Posterior, fitted_hazard
from jaxsurv._outcomes.visits.outcome import ImperfectVisits, Visits
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import Schedule, make_schedule
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv._sampling.designs import sampling_of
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


def fit_visits(
    study: Study, test: ImperfectTest | None = None, *, settings: Settings, read: ReadCovariates
) -> Estimation:
    """Without a `test`, its results are taken at face value."""
    if test is None:
        return _fit_as_recorded(study, settings, read)
    return _fit_adjusted(test, study, settings, read)


def _fit_as_recorded(study: Study, settings: Settings, read: ReadCovariates) -> Estimation:
    """The standard discrete model: a subject has failed by its first positive result."""
    visits, remarks = _visits_of(study), Remarks()
    first = visits.first_positive()
    counts = visits.tested & ((visits.rank < first) | ((visits.rank == first) & visits.positive))
    if later := int((visits.tested & ~counts).sum()):
        remarks.notes.append(
            f"Follow-up ends at the first positive result, which leaves {counted(later, 'test')} "
            "unused."
        )
        if not isinstance(visits, ImperfectVisits):
            report.warn_of_reversals(study, visits.tested & ~counts & ~visits.positive, remarks)
    schedule = make_schedule(study, visits, counts)
    return _fit(study, settings, schedule, counts, None, Rates(), None, remarks, read)


def _fit_adjusted(
    test: ImperfectTest, study: Study, settings: Settings, read: ReadCovariates
) -> Estimation:
    """The adjusted model, which sums over the visit by which each subject truly failed."""
    visits, remarks = _visits_of(study), Remarks()
    column = None if test.truth is None else study.table[test.truth]
    informs = visits.tested if column is None else visits.tested | column.notna().to_numpy()
    schedule = make_schedule(study, visits, informs)
    truth = status = None
    if column is not None:
        truth = read_truth(column, schedule)
        status = truth.status(schedule)
        remarks.notes.append(f"Validated by {test.truth!r}: {counted(column.count(), 'row')}.")
    rates = read_rates(test, study.table, schedule, status, remarks)
    report.check_entry(schedule, rates, remarks)
    return _fit(study, settings, schedule, visits.tested, test, rates, truth, remarks, read)


def _fit(
    study: Study,
    settings: Settings,
    schedule: Schedule,
    tested: np.ndarray,
    test: ImperfectTest | None,
    rates: Rates,
    truth: Truth | None,
    remarks: Remarks,
    read: ReadCovariates,
) -> Estimation:
    method = str(settings.method_name)
    report.describe_schedule(schedule, remarks)
    weights = np.ones(schedule.subjects)
    if study.weights is not None:
        weights = schedule.by_subject(study.weights, "The weight")
    cluster = None if study.cluster is None else schedule.by_subject(study.cluster, "The cluster")
    subjects_study = of_subjects(study, schedule, weights, cluster)
    covariates = subject_covariates(study, subjects_study, schedule, settings, read, remarks)
    latent = covariates.latent

    sampling, width = sampling_of(subjects_study, settings), study.matrix.shape[1]
    evidence, of_entry = weigh_evidence(schedule, tested, rates, truth), None
    if test and test.entry_covariates and entry.has_effect(schedule, rates, width, remarks):
        evidence = evidence._replace(ill=entry.known_chances(schedule, rates))  # type: ignore[arg-type]
        of_entry = entry.read_entry(schedule, rates, covariates, sampling)

    pad = partial(pad_with_first, length=padded_length(schedule.subjects))
    subjects = Subjects(
        covariates.rows,
        jax.tree.map(pad, evidence),
        None if study.strata is None else pad(schedule.stratum),  # type: ignore[arg-type]
        latent and latent.features,
    )
    objective = VisitLikelihood(
        Discrete(schedule.size),
        tests_after_entry if of_entry else repeated_tests,
        latent.model if latent else None,
        len(schedule.ranks),
        settings.relative_risk,
        covariates.order,
        len(rates.free),
        width if of_entry else 0,
    )
    angles = np.arccos(np.sqrt([rates.quantities[index].value for index in rates.free]))
    roots = _starting_roots(schedule, tested, rates)
    slopes = np.zeros(objective.entry_slopes)
    start = np.concatenate([np.zeros(width), roots, latent.start if latent else [], slopes, angles])
    held = Held(np.zeros(len(start), bool), start)  # type: ignore[arg-type]
    sample = Sample(subjects, held, None, latent and latent.shared, entry=of_entry)
    errors = join_models(ErrorParameters(latent and latent.error_model, rates.error_model()))
    by_rows = SumOverSubjects.of(subjects_study, settings)
    on_host = partial(maximize_hazards_on_host, _newton, _best_release)
    problem = Problem(
        objective, start, sample, errors, solver=maximize_hazards, by_rows=by_rows, on_host=on_host
    )
    solve = partial(solve_adaptively, sampling=sampling, settings=settings)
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
    is_adjusted = isinstance(schedule.visits, ImperfectVisits) and method != "naive"
    if is_adjusted and settings.relative_risk == "exp":
        report.warn_if_weak(estimation, study.matrix[schedule.sample_row], remarks)
    estimation = report.complete(estimation, study, solved, hazard, rates, remarks)
    estimation = estimation.adding(feasibility=rates.feasibility())
    if of_entry:
        estimation = entry.with_odds_ratios(estimation, solved, study.design.names)
    if test is not None:
        fitted = Fitted(study, schedule, rates, truth, solved, hazard.roots)
        estimation = estimation.adding(checkers=[partial(check_test, test, fitted)])
    return latent.report(estimation) if latent else estimation


def _visits_of(study: Study) -> Visits:
    assert isinstance(study.outcome, Visits)
    return study.outcome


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
