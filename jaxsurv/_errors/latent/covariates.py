"""From descriptions of error in the covariates to their part of the full likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxsurv._data.gaps import Gaps
from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Checker
from jaxsurv._engine.covariates import Covariates, check_error_prone
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.incomplete.description import Incomplete
from jaxsurv._errors.incomplete.reading import with_gaps
from jaxsurv._errors.latent.gaps import report_gaps, without_stand_ins
from jaxsurv._errors.latent.misclassified import latent_levels
from jaxsurv._errors.latent.mismeasured import latent_values
from jaxsurv._errors.misclassified.checks.checker import rate_checker
from jaxsurv._errors.misclassified.classification import classify, refuse_varying_by_outcome
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import read_measurements
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.outcome import Visits
from jaxsurv._sampling.designs import sampling_of


def prepare_latent(
    errors: Sequence[ErrorDescription], study: Study
) -> tuple[Study, list[ErrorDescription]]:
    """The study with each subject's readings in all of its rows, and the errors to sum over.

    A column without error needs no model, and is better off without one.
    """
    given, errors = errors, [error for error in errors if not isinstance(error, Incomplete)]
    _refuse_overlap(errors)
    latent = [error for error in errors if error._names and not error._is_exact]
    for name in (name for error in errors if error._is_exact for name in error._names):
        check_error_prone(study, name)
    if len(errors) < len(given):
        study, latent = with_gaps(latent, study)
    if isinstance(study.outcome, Visits):
        study = _filled_within_subjects(latent, study, study.outcome)
    return study, latent


def read_latent(errors: Sequence[ErrorDescription], study: Study, settings: Settings) -> Covariates:
    """With `errors` bound, the `ReadCovariates` of a study that has a row for each subject."""
    levels = [error for error in errors if isinstance(error, Misclassified)]
    values = [error for error in errors if isinstance(error, Mismeasured)]
    if len(levels) + len(values) < len(errors):
        raise TypeError(f"The full likelihood has no model for one of {errors!r}.")
    classification, gaps = None, Gaps.of(study)
    if levels:
        classification = classify(levels, study, settings)
        refuse_varying_by_outcome("likelihood", classification, study)
        if gaps.markers and not classification.is_predictive:
            classification = without_stand_ins(classification, gaps)
    if values:
        covariates = latent_values(
            read_measurements(values, study, settings), classification, settings
        )
        latent = covariates.latent
    else:
        assert classification is not None
        covariates = classification.covariates(study, settings)
        latent = latent_levels(classification, study)
    assert latent is not None
    assert latent.error_model is not None
    # A row of an outside study is one subject, whatever the scale of the cohort's weights.
    model = latent.error_model.with_data_weighted(sampling_of(study, settings).weight_of_subject)
    latent = dataclasses.replace(latent, error_model=model)
    if gaps.markers:
        report = partial(report_gaps, latent.report, errors, study, settings)
        latent = dataclasses.replace(latent, report=report)
    elif classification is not None:
        checker = rate_checker(classification, study, settings, is_alone=False)
        latent = dataclasses.replace(latent, report=partial(_checked, latent.report, checker))
    return dataclasses.replace(covariates, latent=latent)


def _checked(
    report: Callable[[Estimation], Estimation], checker: Checker, estimation: Estimation
) -> Estimation:
    return report(estimation).adding(checkers=[checker])


def _refuse_overlap(errors: Sequence[ErrorDescription]) -> None:
    """One error's size cannot depend on a column whose true value is unknown."""
    owners = {name: error for error in errors for name in error._names}
    for error in errors:
        for name in (name for part in error._columns() for name in part):
            if name in owners and type(owners[name]) is not type(error):
                raise DataError(
                    f"Column {name!r} is described by {type(owners[name]).__name__}, so "
                    f"{type(error).__name__} cannot use it too. The errors must be independent."
                )


def _filled_within_subjects(
    errors: Sequence[ErrorDescription], study: Study, visits: Visits
) -> Study:
    """Readings belong to subjects, so one that stands in any of a subject's rows serves for all."""
    table = study.table.copy(deep=False)
    for name, marks in Gaps.of(study).markers.items():
        shares = np.bincount(visits.subject, marks > 0) / np.bincount(visits.subject)
        refuse_rows(
            table.index,
            (marks > 0) & (shares[visits.subject] < 1),
            f"Column {name!r} is missing in only some of a subject's rows",
            "Incomplete is for covariates that are fixed. Fill in the subject's value there.",
        )
    for name in dict.fromkeys(
        name for error in errors for part in error._columns() for name in part
    ):
        column = table[name]
        given = np.flatnonzero(column.notna())
        source = np.empty(len(visits.ids), int)
        source[visits.subject] = np.arange(len(table))
        source[visits.subject[given]] = given
        table[name] = column.array[source[visits.subject]]
        refuse_rows(
            table.index,
            column.notna().to_numpy() & (column.array != table[name].array),
            f"Column {name!r} changes within a subject",
            "An error can only be corrected in a covariate that is fixed. Give later readings of "
            "it as replicates, in columns of their own.",
        )
    return dataclasses.replace(study, table=table)
