"""Read one description against the cohort, and against its validation table if it has one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import Inputs, in_natural_units
from jaxsurv._errors.features import strata_features, uncorrelated
from jaxsurv._errors.mismeasured import reference, remarks
from jaxsurv._errors.mismeasured.checks.regression import Weights
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import (
    Evidence,
    further_readings,
    is_logged,
    occasions_of,
    read_evidence,
    read_numbers,
    without_zeros,
)
from jaxsurv._errors.mismeasured.published import PublishedShare, deviations
from jaxsurv._errors.mismeasured.selection import Choice, read_choice
from jaxsurv._errors.mismeasured.sources import Linear, Pooled, Sample, Stated, Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length

# Their risk of the expected truth ignores its variance, which must then not go with the outcome.
_AT_EXPECTED_VALUES = (None, "calibration", "risk-set-calibration")


@dataclass(frozen=True)
class Rows:
    """What a description needs to know of the cohort's n rows.

    Attributes:
        subjects: how many a row stands for; zero if it continues another or lacks a reading.
        event: whether they fail, in that row or in one that continues it.
        strata: those of the first rows.
        freedom: gives the share of a sum of squares that the means of some groups leave.
        in_error: every mismeasured column.
    """

    study: Study
    subjects: np.ndarray
    event: np.ndarray
    strata: np.ndarray
    freedom: Callable[[np.ndarray], float]
    in_error: tuple[str, ...]
    method: str | None

    @property
    def weights(self) -> np.ndarray:
        return self.study.case_weights * (self.subjects > 0)


@dataclass(frozen=True)
class Reading:
    """A description's source, and its inputs.

    Attributes:
        recorded: (n, k) the error-prone columns; their logarithms if `is_logged`.
        is_zero: (n, k) where the logarithm is that of zero. Those values are exact, and a typical
            one stands in for them.
        validated: (n,) which rows have their true values, if a calibration may rest on those.
        origin: where the error comes from, for the summary.
        chosen_by_value: a warning that applies unless the truth is regressed on what was recorded.
    """

    source: Unbiased | Validated | Linear
    inputs: Inputs
    reads_cohort: bool
    recorded: np.ndarray
    is_zero: np.ndarray
    origin: str
    validated: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    chosen_by_value: tuple[str, ...] = ()
    choice: Choice = dataclasses.field(default_factory=Choice)
    evidence: Evidence | None = None
    substudy: reference.Substudy | None = None


def read_description(error: Mismeasured, rows: Rows, others: np.ndarray) -> Reading:
    """`others` are the (n, r) features on which this error may depend."""
    recorded, is_zero = without_zeros(
        error, read_numbers(error, rows.study.table, error._names, "")
    )
    if error._published is not None:
        return _published(error, rows, others, recorded)
    if error.reference is not None:
        return _referenced(error, rows, others, recorded)
    padded = partial(pad_with_first, length=padded_length(len(recorded)))
    scale = recorded if error.berkson and error.relative else 1.0 * ~is_zero
    stated = error._stated()
    if stated is not None:
        entries = stated.by_row(rows.study.table)
        if is_logged(error) and (entries <= -1).any():
            raise DataError("Relative errors are positive factors, so no cov can be -1 or less.")
        slopes, inputs = in_natural_units(stated.slopes, stated.names)
        size = Stated(padded(entries), slopes, stated.is_sd)
        fixed = Unbiased(padded(recorded), padded(scale), size, is_logged(error))
        return Reading(fixed, inputs, False, fixed.values[: len(recorded)], is_zero, "stated")

    is_outside = error.validation is not None
    others = others[:, :0] if is_outside else others
    evidence, warnings = read_evidence(error, rows.study, rows.subjects, others.shape[1])
    choice = _choice(error, rows, evidence, rows.subjects * ~is_zero.any(axis=1))
    is_modelled = rows.method == "likelihood"
    is_weighted = bool(error.berkson or error._is_flexible) and not is_modelled
    is_set_aside = bool(choice.by_outcome) and rows.method in _AT_EXPECTED_VALUES
    is_set_aside = is_set_aside and not (error._is_flexible or choice.by_value)
    readings, values = evidence.readings, recorded
    is_exact = np.zeros(len(recorded), bool)
    if error.truth and not (is_outside or is_set_aside):
        is_exact = evidence.informs
        values = np.where(is_exact[:, None], readings[:, 1], recorded)
    elif not (is_outside or is_set_aside):
        values = np.nanmean(readings, axis=1)
        scale = scale / np.sqrt((~np.isnan(readings)).sum(axis=1))

    source: Unbiased | Validated
    if error.truth and not error.berkson:
        truth, first = readings[evidence.used, 1], readings[evidence.used, 0]
        warnings += remarks.check_related(truth, first, evidence, error)
        warnings += remarks.check_covered(evidence, others)
        sample = evidence.sample(readings[:, 1], readings[:, 0])
        is_known = padded(is_exact | is_zero.all(axis=1))
        source = Validated(padded(values), is_known, padded(others), sample, is_outside)
    else:
        sample, drift = _pool(evidence, error)
        warnings += drift
        if error.berkson and is_weighted:
            sample = _weighted(sample, choice)
        scale, pooled = padded(scale * ~is_exact[:, None]), Pooled(sample, is_outside)
        source = Unbiased(padded(values), scale, pooled, is_logged(error))
    notes, doubts = ((), ()) if is_modelled else _on_choice(choice, is_weighted, is_set_aside)
    remedy = " The methods 'calibration' and 'induced' allow for that." if error.truth else ""
    by_value = f"{choice.by_value}, which biases the estimate of the error.{remedy}"
    is_typical = is_exact.any() and (choice.by_value or not choice.by_outcome)
    return Reading(
        source,
        *_inputs_and_origin(error, sample, recorded, is_zero),
        validated=is_exact if is_typical else None,
        notes=notes,
        warnings=warnings + doubts,
        chosen_by_value=(by_value,) * bool(choice.by_value),
        choice=choice,
        evidence=evidence,
    )


def _published(error: Mismeasured, rows: Rows, others: np.ndarray, recorded: np.ndarray) -> Reading:
    assert error._published is not None
    name, (figures, slopes, varied) = error._published
    strata, others = (rows.strata, others) if error.adjusted else (0 * rows.strata, others[:, :0])
    squares = deviations(recorded, others, strata, rows.weights) ** 2 / rows.freedom(strata)
    slopes, inputs = in_natural_units(slopes, varied)
    length, centre = padded_length(len(recorded)), np.average(recorded, 0, rows.weights)
    shares = pad_with_zeros(1.0 * (rows.subjects > 0), length)
    share = PublishedShare(figures, slopes, shares, pad_with_first(squares, length), centre)
    kind = "given the other covariates" if error.adjusted else "marginal"
    origin = f"stated {name} of {', '.join(f'{figure:g}' for figure in figures)}, {kind}"
    note = (
        f"The stated {name} of {listing(error._names)} is taken as marginal, and converted to the "
        "table's reliability. If it is already given the other covariates, give adjusted=True."
    )
    notes = (note,) * (not error.adjusted and rows.study.matrix.shape[1] > len(rows.in_error))
    source = Linear.of(recorded, share)
    return Reading(source, inputs, True, recorded, np.isnan(recorded), origin, notes=notes)


def _referenced(
    error: Mismeasured, rows: Rows, others: np.ndarray, recorded: np.ndarray
) -> Reading:
    study, is_outside, size = rows.study, error.validation is not None, recorded.shape[1]
    strata, warnings = strata_features(study, f"the error of {listing(error._names)}")
    here = there = every = uncorrelated(np.hstack([others, strata]))
    shared = reference.shared_covariates(error, study, rows.in_error) if is_outside else []
    width = len(shared) if is_outside else every.shape[1]
    evidence, doubts = read_evidence(error, study, rows.subjects, width, shared)
    lacking, unexplained = [], np.ones(size)
    if is_outside:
        here, there = reference.shared_features(error, study, evidence.table, shared)
        names = [*study.formula.right_columns, *as_names(error.predictors)]
        lacking = [name for name in dict.fromkeys(names) if name not in (*shared, *rows.in_error)]
        given_all, given_shared = (
            rows.weights @ deviations(recorded, part, 0 * rows.strata, rows.weights) ** 2
            for part in (every, here)
        )
        unexplained = given_all / given_shared
    if evidence.used.sum() <= there.shape[1] + 2 * size + 1:
        raise DataError(
            f"Only {counted(int(evidence.used.sum()), 'row')}{evidence.where} have "
            f"{further_readings(error)}: too few for a regression on {there.shape[1] + size} terms."
        )
    choice = _choice(error, rows, evidence, rows.subjects)
    sample = reference.sample_of(evidence, np.hstack([there, evidence.readings[:, 0]]), error)
    sample = _weighted(sample, choice)
    used = np.flatnonzero(sample.used)
    weights = sample.used[used] * (1.0 if is_outside else study.case_weights[used])
    squares = weights**2 / evidence.subjects[used]
    substudy = reference.Substudy(
        *(part[used] for part in sample.values[:2]), Weights(weights, squares)
    )
    pair = substudy.reference, substudy.columns[:, -size:]
    residuals = (substudy.weights.residuals(part, there[used]) for part in pair)
    warnings += doubts + remarks.check_related(*residuals, evidence, error)
    warnings += remarks.check_covered(evidence, there)

    source = Linear.of(np.hstack([here, recorded]), None)
    # Replicates show the error itself, which carries over to a cohort of other true values.
    cohort, freedom = None, 1 - 1 / sample.size
    if error._has_one_reference or not is_outside:
        shares = pad_with_zeros(1.0 * (rows.subjects > 0), len(source.columns))
        cohort, freedom = (shares, source.columns[:, 1:]), rows.freedom(rows.strata)
    is_one_for_one = error._has_one_reference and bool(lacking)
    fit = reference.ReferenceRegression(sample, cohort, freedom, is_outside, is_one_for_one)
    notes, doubts = reference.remarks_on_slope(error, substudy, unexplained, lacking)
    more_notes, more_doubts = _on_choice(choice, True, False)
    inputs, _, *rest = _inputs_and_origin(error, sample, recorded, np.isnan(recorded))
    return Reading(
        dataclasses.replace(source, fit=fit),
        inputs,
        cohort is not None,
        *rest,
        notes=notes + more_notes,
        warnings=warnings + doubts + more_doubts,
        choice=choice,
        substudy=substudy,
    )


def _inputs_and_origin(
    error: Mismeasured, sample: Sample, recorded: np.ndarray, is_zero: np.ndarray
) -> tuple[Inputs, bool, np.ndarray, np.ndarray, str]:
    """The fields of a `Reading` that follow its source."""
    is_outside = error.validation is not None
    # Each outside row is an input: a weight of one, whose variance of one gives the sandwich.
    inputs = Inputs(sample.used, sample.used) if is_outside else Inputs()
    where = "outside" if is_outside else "of"
    origin = f"{counted(sample.size, 'row')} {where} the cohort with {error._further}"
    return inputs, not is_outside, recorded, is_zero, origin


def _choice(error: Mismeasured, rows: Rows, evidence: Evidence, subjects: np.ndarray) -> Choice:
    if error.validation is not None:
        return Choice()
    return read_choice(evidence, subjects, rows.event, rows.study.case_weights, error)


def _weighted(sample: Sample, choice: Choice) -> Sample:
    if choice.inverse is None:
        return sample
    return sample._replace(used=sample.used * pad_with_zeros(choice.inverse, len(sample.used)))


def _on_choice(
    choice: Choice, is_weighted: bool, is_set_aside: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note on how a choice by the outcome is allowed for, or a warning that it cannot be."""
    if not choice.by_outcome:
        return (), ()
    if choice.by_value or (is_weighted and choice.inverse is None):
        how = "and by the recorded value" if choice.by_value else "with none of one kind"
        return (), (
            f"{choice.by_outcome}. This method cannot allow for a choice by the outcome {how}, and "
            "may be biased. With truth or replicates the method 'likelihood' can.",
        )
    actions = ["they are weighted to stand for the cohort"] * is_weighted
    actions += ["they serve only to estimate the error"] * is_set_aside
    return (f"{choice.by_outcome}; {', and '.join(actions) or 'this method allows for that'}.",), ()


def _pool(evidence: Evidence, error: Mismeasured) -> tuple[Sample, tuple[str, ...]]:
    """Each row's sum of squares and degrees of freedom, from replicates or from Berkson errors."""
    readings = evidence.readings
    differences = readings[:, 1:] - readings[:, :1]
    if error.berkson:
        if error.relative:
            is_zero = readings[:, :1] == 0
            refuse_rows(
                evidence.index,
                (is_zero & (np.abs(differences) > 0)).sum(axis=(1, 2)) > 0,
                f"A value recorded as zero{evidence.where} has a true value that is not zero",
                "A relative error cannot do that. Correct those rows, or leave out relative=True.",
            )
            differences = differences / np.where(is_zero, np.nan, readings[:, :1])
        freedom = np.isfinite(differences).all(axis=(1, 2))
        deviations = np.where(np.reshape(freedom, (-1, 1, 1)), differences, 0.0)
    else:
        freedom = (~np.isnan(readings[..., 0])).sum(axis=1) - 1
        deviations = np.nan_to_num(readings - np.nanmean(readings, axis=1, keepdims=True))
    if not (freedom * evidence.used).any():
        raise DataError(
            f"Every validated row has {listing(error._names)} recorded as zero, which says nothing "
            "of a relative error. Validate other rows too."
        )
    sample = evidence.sample(np.einsum("nok,nol->nkl", deviations, deviations), freedom * 1.0)
    return sample, remarks.check_drift(differences[evidence.used], occasions_of(error))
