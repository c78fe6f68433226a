"""Fit `Visits(...)`, at face value or with an imperfect test."""

import numpy as np

from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._errors.imperfect_test.rates import Rate, Rates, read_rates, shows_illness_at_entry
from jaxsurv._estimators.visit_likelihood import entry, report
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._estimators.visit_likelihood.covariates import (
    covariates_change,
    of_subjects,
    subject_covariates,
)
from jaxsurv._estimators.visit_likelihood.evidence import Truth, read_truth, weigh_evidence
from jaxsurv._estimators.visit_likelihood.identification import refuse_unidentified
from jaxsurv._estimators.visit_likelihood.own_dates import fit_on_own_dates
from jaxsurv._estimators.visit_likelihood.shared_grid import fit_on_grid
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.outcome import ImperfectVisits, Visits
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import (
    MAX_TIMES,
    OwnSchedule,
    Schedule,
    make_own_schedule,
    make_schedule,
)
from jaxsurv._sampling.designs import sampling_of


def fit_visits(
    study: Study, test: ImperfectTest | None = None, *, settings: Settings, read: ReadCovariates
) -> Estimation:
    """Without a `test`, its results are taken at face value."""
    if test is None:
        return _fit_as_recorded(study, settings, read)
    return _fit_adjusted(test, study, settings, read)


def _fit_as_recorded(study: Study, settings: Settings, read: ReadCovariates) -> Estimation:
    """The standard model: a subject has failed by its first positive result."""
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
    schedule, rates = _schedule(study, settings, counts), Rates()
    if shows_illness_at_entry(schedule):
        ill = visits.subject[visits.positive & (schedule.position == 0)]
        well = np.bincount(ill, minlength=schedule.subjects) == 0
        rates = Rates(well_at_entry=Rate(well * 1.0))
        remarks.notes.append(
            f"Positive at entry, and so never at risk: {counted(int((~well).sum()), 'subject')}."
        )
    return _fit(study, settings, schedule, counts, None, rates, None, remarks, read)


def _fit_adjusted(
    test: ImperfectTest, study: Study, settings: Settings, read: ReadCovariates
) -> Estimation:
    """The adjusted model, which sums over the visit by which each subject truly failed."""
    visits, remarks = _visits_of(study), Remarks()
    column = None if test.truth is None else study.table[test.truth]
    informs = visits.tested if column is None else visits.tested | column.notna().to_numpy()
    schedule = _schedule(study, settings, informs)
    if isinstance(schedule, OwnSchedule) and test.sensitivity_by_lag is not None:
        raise DataError(
            "sensitivity_by_lag counts the visits of a shared grid, which a smooth baseline does "
            "not have. Give one sensitivity, or each test's in a column."
        )
    truth = status = None
    if column is not None:
        truth = read_truth(column, schedule)
        status = truth.status(schedule)
        remarks.notes.append(f"Validated by {test.truth!r}: {counted(column.count(), 'row')}.")
    rates = read_rates(test, study.table, schedule, status, remarks)
    report.check_entry(schedule, rates, remarks)
    return _fit(study, settings, schedule, visits.tested, test, rates, truth, remarks, read)


def _schedule(study: Study, settings: Settings, informs: np.ndarray) -> Schedule:
    """A shared grid if the baseline is "discrete", as it is by default wherever it can be."""
    visits, obstacle = _visits_of(study), None
    if named := list(study.formula.keywords):
        obstacle = f"it cannot take {named[0]}="
    elif len(visits.times) > MAX_TIMES:
        obstacle = (
            f"allows {MAX_TIMES}, but {study.formula.arguments[1].text!r} takes "
            f"{len(visits.times):,} distinct values"
        )
    if settings.baseline == "discrete" and obstacle:
        raise DataError(
            f"baseline='discrete' has a hazard for each time that subjects share, and {obstacle}. "
            "Leave out baseline, which gives a smooth one."
        )
    if settings.baseline in (None, "discrete") and not obstacle:
        return make_schedule(study, visits, informs)
    keeps_all_rows = not informs.all() and covariates_change(study, visits)
    return make_own_schedule(study, visits, informs, keeps_all_rows)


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
    report.describe_schedule(schedule, remarks)
    weights = np.ones(schedule.subjects)
    if study.weights is not None:
        weights = schedule.by_subject(study.weights, "The weight")
    cluster = None if study.cluster is None else schedule.by_subject(study.cluster, "The cluster")
    subjects = of_subjects(study, schedule, weights, cluster)
    covariates = subject_covariates(study, subjects, schedule, settings, read, remarks)

    sampling, width = sampling_of(subjects, settings), study.matrix.shape[1]
    evidence, of_entry = weigh_evidence(schedule, tested, rates, truth), None
    # Where tests at entry show who was ill then, they also show how that goes with the covariates.
    is_seen = width > 0 and rates.well_at_entry.source in rates.free
    if is_seen or (
        test and test.entry_covariates and entry.has_effect(schedule, rates, width, remarks)
    ):
        evidence = evidence._replace(ill=entry.known_chances(schedule, rates))  # type: ignore[arg-type]
        of_entry = entry.read_entry(schedule, rates, covariates, sampling)

    rows = study, subjects, schedule, tested
    cohort = Cohort(*rows, test, rates, truth, covariates, sampling, evidence, of_entry)
    fit = fit_on_own_dates if isinstance(schedule, OwnSchedule) else fit_on_grid
    estimation = fit(cohort, settings, remarks)
    solved = estimation.solved
    assert solved is not None
    if test and test.latent_class:
        refuse_unidentified(cohort, solved)
    is_adjusted = isinstance(schedule.visits, ImperfectVisits) and settings.method_name != "naive"
    if is_adjusted and settings.relative_risk == "exp":
        report.warn_if_weak(estimation, subjects.matrix, remarks)
    estimation = report.complete(estimation, solved, rates, remarks)
    estimation = estimation.adding(feasibility=rates.feasibility())
    if of_entry:
        estimation = entry.with_odds_ratios(estimation, solved, study.design.names, not is_seen)
    return covariates.latent.report(estimation) if covariates.latent else estimation


def _visits_of(study: Study) -> Visits:
    assert isinstance(study.outcome, Visits)
    return study.outcome
