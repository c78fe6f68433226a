"""Correct errors in the covariates by the full likelihood, with any error in the outcome."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates, as_recorded, check_error_prone
from jaxsurv._engine.descriptions import ErrorDescription, OutcomeDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.quadrature import weight_of_one
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.latent.misclassified import latent_levels
from jaxsurv._errors.latent.mismeasured import latent_values
from jaxsurv._errors.misclassified.classification import classify
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import read_measurements
from jaxsurv._estimators.misclassified import refuse_varying_by_outcome, split_rows_error
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes import table as families
from jaxsurv._outcomes.visits.outcome import Visits


def estimate(errors: Sequence[ErrorDescription], study: Study, settings: Settings) -> Estimation:
    """The outcome's own likelihood, summed over the true covariates."""
    kinds = " and ".join(dict.fromkeys(type(error).__name__ for error in errors))
    method = settings.choose_method(
        ("likelihood",), f"for {kinds} with {study.formula.outcome}(...)"
    )
    settings = dataclasses.replace(settings, method=method)
    of_outcome = [error for error in errors if isinstance(error, OutcomeDescription)]
    levels = [error for error in errors if isinstance(error, Misclassified)]
    values = [error for error in errors if isinstance(error, Mismeasured)]
    _refuse_overlap(errors, levels, values)

    exact = [name for error in values if _is_exact(error) for name in error._names]
    for name in exact:
        check_error_prone(study, name)
    values = [error for error in values if not _is_exact(error)]
    read = partial(_read, levels, values) if levels or values else as_recorded
    if isinstance(study.outcome, Visits):
        study = _filled_within_subjects([*levels, *values], study, study.outcome)
    if of_outcome:
        estimation = type(of_outcome[0])._estimate(of_outcome, study, settings, read)
    else:
        estimation = families.estimate_as_recorded(study, settings, read)
    return estimation.adding(
        notes=[f"With no error, taken as exact: {listing(exact)}."] * bool(exact)
    )


def _read(
    levels: list[Misclassified], values: list[Mismeasured], study: Study, settings: Settings
) -> Covariates:
    if study.survival.has_split_rows(study.cluster):
        others = "'corrected-score' or 'induced', for one kind of error"
        raise split_rows_error("likelihood", others)
    classification = None
    if levels:
        classification = classify(levels, study, settings)
        refuse_varying_by_outcome("likelihood", classification, study)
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
    model = latent.error_model.with_data_weighted(weight_of_one(study, settings))
    return dataclasses.replace(covariates, latent=dataclasses.replace(latent, error_model=model))


def _is_exact(error: Mismeasured) -> bool:
    """Such a column needs no model, and is better off without one."""
    stated = error._stated()
    return stated is not None and not (stated.values.any() or stated.slopes.any() or stated.columns)


def _refuse_overlap(
    errors: Sequence[ErrorDescription], levels: list[Misclassified], values: list[Mismeasured]
) -> None:
    """One error's size cannot depend on a column whose true value is unknown."""
    described: list[Misclassified | Mismeasured] = [*levels, *values]
    owners = {name: own for own in described for name in own._names}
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
    for name in dict.fromkeys(name for own in errors for part in own._columns() for name in part):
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
