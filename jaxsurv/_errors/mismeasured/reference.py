"""Calibrate against reference readings, which are unbiased but have noise of their own."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsurv._data.design import as_fitted
from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import counted, listing
from jaxsurv._data.study import Study, read_strata
from jaxsurv._data.tables import Columns, as_table
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.features import (
    MOST_STRATA,
    column_features,
    dummies,
    strata_features,
    uncorrelated,
    whitening,
)
from jaxsurv._errors.mismeasured import remarks
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import (
    Evidence,
    further_readings,
    read_evidence,
    read_numbers,
)
from jaxsurv._errors.mismeasured.least_squares import Weights
from jaxsurv._errors.mismeasured.published import deviations
from jaxsurv._errors.mismeasured.reading import Reading, Rows, Substudy, inputs_of, origin_of
from jaxsurv._errors.mismeasured.reference_regression import ReferenceRegression
from jaxsurv._errors.mismeasured.sources import Linear, Sample
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_zeros

_MATERIAL = 0.02  # a share of the recorded variance


def read_referenced(error: Mismeasured, rows: Rows, others: np.ndarray) -> Reading:
    """The recorded value's bias may depend on the strata and on the (n, r) `others`."""
    study, is_outside = rows.study, error.validation is not None
    recorded = read_numbers(error, study.table, error._names, "")
    strata, warnings = strata_features(study, f"the error of {listing(error._names)}")
    here = there = every = uncorrelated(np.hstack([others, strata]))
    shared = _shared_covariates(error, study) if is_outside else []
    evidence, doubts = read_evidence(
        error, study, rows.subjects, len(shared) if is_outside else every.shape[1], shared
    )
    lacking, unexplained = [], np.ones(len(error._names))
    if is_outside:
        here, there = _shared_features(error, study, evidence.table, shared)
        names = [*study.formula.right_columns, *as_names(error.predictors)]
        lacking = [name for name in dict.fromkeys(names) if name not in (*shared, *error._names)]
        given_all, given_shared = (
            rows.weights @ deviations(recorded, part, 0 * rows.strata, rows.weights) ** 2
            for part in (every, here)
        )
        unexplained = given_all / given_shared
    is_zero = np.zeros(recorded.shape, bool)
    choice = rows.choice_of(error, evidence, is_zero)
    sample = choice.weighted(_sample_of(evidence, there, error))
    substudy = _substudy(sample, evidence, 1.0 if is_outside else study.case_weights)
    reference, first = (
        substudy.weights.residuals(part, there[evidence.used])
        for part in (substudy.reference, evidence.readings[evidence.used, 0])
    )
    warnings += doubts + remarks.check_related(reference, first, evidence, error)
    warnings += remarks.check_covered(evidence, there)

    source = Linear.of(np.hstack([here, recorded]), None)
    # Two references show the error itself, which carries over to a cohort of other true values.
    cohort, freedom = None, 1 - 1 / sample.size
    if error._has_one_reference or not is_outside:
        shares = pad_with_zeros(1.0 * (rows.subjects > 0), len(source.columns))
        cohort, freedom = (shares, source.columns[:, 1:]), rows.freedom(rows.strata)
    is_one_for_one = error._has_one_reference and bool(lacking)
    fit = ReferenceRegression(sample, cohort, freedom, is_outside, is_one_for_one)
    notes, doubts = _remarks_on_slope(error, substudy, unexplained, lacking)
    on_choice = choice.remarks(is_weighted=True)
    return Reading(
        dataclasses.replace(source, fit=fit),
        inputs_of(error, sample),
        cohort is not None,
        recorded,
        is_zero,
        origin_of(error, sample),
        notes=notes + on_choice[0],
        warnings=warnings + doubts + on_choice[1],
        choice=choice,
        substudy=substudy,
    )


def _substudy(sample: Sample, evidence: Evidence, case_weights: np.ndarray | float) -> Substudy:
    used = np.flatnonzero(sample.used)
    weights = (sample.used[: len(evidence.used)] * case_weights)[used]
    squares = weights**2 / evidence.subjects[used]
    return Substudy(sample.values[0][used], sample.values[1][used], Weights(weights, squares))


def _sample_of(evidence: Evidence, features: np.ndarray, error: Mismeasured) -> Sample:
    readings, columns = evidence.readings[:, 1:], np.hstack([features, evidence.readings[:, 0]])
    if (rows := int(evidence.used.sum())) <= columns.shape[1] + len(error._names) + 1:
        raise DataError(
            f"Only {counted(rows, 'row')}{evidence.where} have {further_readings(error)}: too few "
            f"for a regression on {columns.shape[1]} terms. Add such rows."
        )
    counts = (~np.isnan(readings[..., 0])).sum(axis=1)
    if not (error._has_one_reference or (evidence.used & (counts > 1)).any()):
        raise DataError(
            f"No row{evidence.where} has two reference readings of {listing(error._names)}, so "
            "their noise is unknown. Put them in one column."
        )
    means = np.nansum(readings, axis=1) / np.maximum(counts, 1)[:, None]
    deviations = np.nan_to_num(readings - means[:, None])
    squares = np.einsum("nok,nol->nkl", deviations, deviations)
    sizes = 1 / np.maximum(counts, 1), squares, np.maximum(counts - 1.0, 0)
    return evidence.sample(columns, means, *sizes)


def _shared_covariates(error: Mismeasured, study: Study) -> list[str]:
    """The cohort's other covariates, strata and predictors that the validation table has too."""
    formula, present = study.formula, Columns(as_table(error.validation))
    names = [*formula.covariate_columns, *columns_of(formula.strata), *as_names(error.predictors)]
    return [name for name in dict.fromkeys(names) if name in present and name not in error._names]


def _shared_features(
    error: Mismeasured, study: Study, outside: pd.DataFrame, shared: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The same uncorrelated features, made of the `shared` columns, for the cohort and outside."""
    formula, design = study.formula, study.design
    table = study.table.iloc[np.zeros(len(outside), int)].set_axis(outside.index)
    lacking = [name for name in study.table if name not in shared]
    kept = np.setdiff1d(np.arange(len(design.names)), design.columns_reading(lacking))
    predictors = [name for name in as_names(error.predictors) if name in shared]
    try:
        for name in shared:
            table[name] = as_fitted(outside[name], study.table[name].dtype)
        parts = [np.vstack([study.matrix, design.evaluate(table)])[:, kept]]
        parts.append(column_features(pd.concat([study.table[predictors], table[predictors]])))
        codes, labels = read_strata(formula, table)
    except DataError as problem:
        raise DataError(f"In the validation data: {problem}") from None
    has_strata = set(columns_of(formula.strata)) <= set(shared)
    if codes is not None and has_strata and len(study.strata_labels) <= MOST_STRATA:
        codes = positions(labels, study.strata_labels)[codes]
        codes = np.where(codes < 0, len(study.strata_labels), codes)
        parts.append(dummies(np.append(study.strata, codes)))  # type: ignore[arg-type]
    columns = np.hstack(parts)
    means, basis = whitening(columns)
    features = (columns - means) @ basis
    return features[: len(study.table)], features[len(study.table) :]


def _remarks_on_slope(
    error: Mismeasured, substudy: Substudy, unexplained: np.ndarray, lacking: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings. The features that it lacks leave the (k,) share `unexplained`."""
    size, names = len(error._names), listing(error._names)
    slopes = np.diag(substudy.weights.slopes(substudy.reference, substudy.columns)[-size:])
    shown = ", ".join(f"{slope:.3g}" for slope in slopes)
    given = "the other covariates" + f" but not {listing(lacking)}" * bool(lacking)
    notes = [f"Calibration slope of {names}, given {given}: {shown}."]
    if error._has_one_reference:
        notes.append(
            "With one reference reading its noise is not known. The coefficients do not need it, "
            "but predicted hazards do, and are approximate."
        )
    if not (explained := 1 - unexplained.min()) > _MATERIAL:
        return tuple(notes), ()
    also = ", and the record to rise one for one with the truth" * error._has_one_reference
    return tuple(notes), (
        f"The validation data lack {listing(lacking) or 'terms of the model'}, which explains "
        f"{explained:.0%} of the variance of {names}. That is taken to be true variation and no "
        f"bias of the record{also}. If it is not, all coefficients are biased. Add those columns.",
    )
