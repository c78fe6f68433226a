"""Read one description against the cohort, and against its validation table if it has one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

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
from jaxsurv._errors.mismeasured.least_squares import Weights
from jaxsurv._errors.mismeasured.selection import Choice, read_choice
from jaxsurv._errors.mismeasured.sources import Linear, Pooled, Sample, Stated, Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, padded_length

# They condition on a row's readings, so which it has must not tell its outcome. None is the test.
_CONDITIONAL = (None, "calibration", "risk-set-calibration", "induced")


@dataclass(frozen=True)
class Rows:
    """What a description needs to know of the cohort's n rows.

    Attributes:
        subjects: how many a row stands for; zero if it continues another or lacks a reading.
        event: whether they fail, in that row or in one that continues it.
        strata: those of the first rows.
        freedom: gives the share of a sum of squares that the means of some groups leave.
    """

    study: Study
    subjects: np.ndarray
    event: np.ndarray
    strata: np.ndarray
    freedom: Callable[[np.ndarray], float]
    method: str | None

    @property
    def weights(self) -> np.ndarray:
        return self.study.case_weights * (self.subjects > 0)

    def choice_of(self, error: Mismeasured, evidence: Evidence, is_zero: np.ndarray) -> Choice:
        """How the rows of the `evidence` were chosen, among those that are not `is_zero`."""
        if error.validation is not None:
            return Choice()
        subjects = self.subjects * ~is_zero.any(axis=1)
        return read_choice(evidence, subjects, self.event, self.study.case_weights, error)


class Substudy(NamedTuple):
    """The rows that have a reference: their features, then recorded values; mean references."""

    columns: np.ndarray
    reference: np.ndarray
    weights: Weights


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
    substudy: Substudy | None = None


def read_description(error: Mismeasured, rows: Rows, others: np.ndarray) -> Reading:
    """Of `sd`, `cov`, `replicates` or `truth`. The error may depend on (n, r) `others`."""
    recorded, is_zero = without_zeros(
        error, read_numbers(error, rows.study.table, error._names, "")
    )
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
    choice = rows.choice_of(error, evidence, is_zero)
    is_modelled = rows.method == "likelihood"
    is_weighted = bool(error.berkson or error._is_flexible) and not is_modelled
    is_set_aside = bool(choice.by_outcome) and rows.method in _CONDITIONAL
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
            sample = choice.weighted(sample)
        scale, pooled = padded(scale * ~is_exact[:, None]), Pooled(sample, is_outside)
        source = Unbiased(padded(values), scale, pooled, is_logged(error))
    notes, doubts = ((), ()) if is_modelled else choice.remarks(is_weighted, is_set_aside)
    remedy = " The methods 'calibration' and 'induced' allow for that." if error.truth else ""
    by_value = f"{choice.by_value}, which biases the estimate of the error.{remedy}"
    is_typical = is_exact.any() and (choice.by_value or not choice.by_outcome)
    return Reading(
        source,
        inputs_of(error, sample),
        not is_outside,
        recorded,
        is_zero,
        origin_of(error, sample),
        validated=is_exact if is_typical else None,
        notes=notes,
        warnings=warnings + doubts,
        chosen_by_value=(by_value,) * bool(choice.by_value),
        choice=choice,
        evidence=evidence,
    )


def inputs_of(error: Mismeasured, sample: Sample) -> Inputs:
    """Each outside row is an input: a weight of one, whose variance of one gives the sandwich."""
    return Inputs() if error.validation is None else Inputs(sample.used, sample.used)


def origin_of(error: Mismeasured, sample: Sample) -> str:
    where = "of" if error.validation is None else "outside"
    return f"{counted(sample.size, 'row')} {where} the cohort with {error._further}"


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
