"""Read one description against the cohort, and against its validation table if it has one."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._engine.error_model import Inputs, in_natural_units
from jaxsurv._errors.mismeasured import remarks
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import (
    Evidence,
    is_logged,
    occasions_of,
    read_evidence,
    read_numbers,
    without_zeros,
)
from jaxsurv._errors.mismeasured.sources import Pooled, Sample, Stated, Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, padded_length


@dataclass(frozen=True)
class Reading:
    """A description's source, and its inputs.

    Attributes:
        recorded: (n, k) the error-prone columns; their logarithms if `is_logged`.
        is_zero: (n, k) where the logarithm is that of zero. Those values are exact, and a typical
            one stands in for them.
        validated: (n,) which rows have their true values, if any do.
        origin: where the error comes from, for the summary.
        chosen_by_value: a warning that applies unless the truth is regressed on what was recorded.
        chosen_by_outcome: a warning that applies to every method but the likelihood.
    """

    source: Unbiased | Validated
    inputs: Inputs
    reads_cohort: bool
    recorded: np.ndarray
    is_zero: np.ndarray
    origin: str
    validated: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    chosen_by_value: tuple[str, ...] = ()
    chosen_by_outcome: tuple[str, ...] = ()
    evidence: Evidence | None = None


def read_description(
    error: Mismeasured, study: Study, others: np.ndarray, subjects: np.ndarray, event: np.ndarray
) -> Reading:
    """`subjects` (n,) counts those that a row stands for; it is zero if it continues another.

    `event` (n,) says whether they fail, in that row or in one that continues it.
    """
    recorded, is_zero = without_zeros(error, read_numbers(error, study.table, error._names, ""))
    padded = partial(pad_with_first, length=padded_length(len(recorded)))
    scale = recorded if error.berkson and error.relative else 1.0 * ~is_zero
    stated = error._stated()
    if stated is not None:
        entries = stated.by_row(study.table)
        if is_logged(error) and (entries <= -1).any():
            raise DataError("Relative errors are positive factors, so no cov can be -1 or less.")
        slopes, inputs = in_natural_units(stated.slopes, stated.names)
        size = Stated(padded(entries), slopes, stated.is_sd)
        fixed = Unbiased(padded(recorded), padded(scale), size, is_logged(error))
        return Reading(fixed, inputs, False, fixed.values[: len(recorded)], is_zero, "stated")

    is_outside = error.validation is not None
    others = others[:, :0] if is_outside else others
    evidence, warnings = read_evidence(error, study, subjects, others.shape[1])
    readings, values = evidence.readings, recorded
    is_exact = np.zeros(len(recorded), bool)
    if error.truth and not is_outside:
        is_exact = evidence.informs
        values = np.where(is_exact[:, None], readings[:, 1], recorded)
    elif not is_outside:
        values = np.nanmean(readings, axis=1)
        scale = scale / np.sqrt((~np.isnan(readings)).sum(axis=1))

    source: Unbiased | Validated
    if error.truth and not error.berkson:
        warnings += remarks.check_validated(evidence, error) + remarks.check_covered(
            evidence, others
        )
        sample = evidence.sample(readings[:, 1], readings[:, 0])
        is_known = padded(is_exact | is_zero.all(axis=1))
        source = Validated(padded(values), is_known, padded(others), sample, is_outside)
    else:
        sample, drift = _pool(evidence, error)
        warnings += drift
        scale, pooled = padded(scale * ~is_exact[:, None]), Pooled(sample, is_outside)
        source = Unbiased(padded(values), scale, pooled, is_logged(error))
    # Each outside row is an input: a weight of one, whose variance of one gives the sandwich.
    inputs = Inputs(sample.used, sample.used) if is_outside else Inputs()
    origin = (
        f"{counted(sample.size, 'row')} {'outside' if is_outside else 'of'} the cohort with "
        f"{'the true value' if error.truth else 'replicates'}"
    )
    validated = is_exact if is_exact.any() else None
    subjects = subjects * ~is_zero.any(axis=1)
    by_value = (
        ()
        if is_outside or error.berkson
        else remarks.check_chosen_by_value(evidence, subjects, error)
    )
    by_outcome = (
        () if is_outside else remarks.check_selection(evidence.informs, subjects, event, error)
    )
    said = warnings, by_value, by_outcome
    return Reading(
        source, inputs, not is_outside, recorded, is_zero, origin, validated, *said, evidence
    )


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
