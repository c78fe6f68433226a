"""Read one description against the cohort, and against its validation table if it has one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._data.tables import as_numbers
from jaxsurv._data.validation import IN_VALIDATION, read_validation
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import Inputs, in_natural_units
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.sources import Pooled, Sample, Stated, Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length

_FEW_FREEDOM = 20  # below this, normal intervals for an estimated error are too short
_CHANCE = 3.5  # standard errors by which a difference may be chance
_MATERIAL_DRIFT = 0.1  # share of the error variance


@dataclass(frozen=True)
class Reading:
    """A description's source, and its inputs.

    Attributes:
        recorded: (n, k) the error-prone columns; their logarithms if `is_logged`.
        validated: (n,) which rows have their true values, if any do.
        origin: where the error comes from, for the summary.
        chosen_by_value: a warning that applies unless the truth is regressed on what was recorded.
        chosen_by_outcome: a warning that applies to every method but the likelihood.
    """

    source: Unbiased | Validated
    inputs: Inputs
    reads_cohort: bool
    recorded: np.ndarray
    origin: str
    validated: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    chosen_by_value: tuple[str, ...] = ()
    chosen_by_outcome: tuple[str, ...] = ()


def is_logged(error: Mismeasured) -> bool:
    """Classical error that is proportional to the value is additive on the log scale."""
    return bool(error.relative and not error.berkson)


@dataclass(frozen=True)
class _Evidence:
    """The m rows, of the cohort or from outside, that may have further measurements.

    Attributes:
        readings: (m, occasions, k) the first measurement, then the replicates or the truth.
        informs: (m,) which rows have more than the first.
        subjects: (m,) how many subjects each of those stands for; zero for the others.
    """

    index: pd.Index
    where: str
    readings: np.ndarray
    informs: np.ndarray
    subjects: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return self.subjects > 0

    def sample(self, *values: np.ndarray) -> Sample:
        length = padded_length(len(self.index))
        padded = tuple(pad_with_first(np.nan_to_num(part), length) for part in values)
        return Sample(pad_with_zeros(self.used * 1.0, length), float(self.subjects.sum()), padded)


def read_description(
    error: Mismeasured, study: Study, others: np.ndarray, subjects: np.ndarray, event: np.ndarray
) -> Reading:
    """`subjects` (n,) counts those that a row stands for; it is zero if it continues another.

    `event` (n,) says whether they fail, in that row or in one that continues it.
    """
    recorded = _numbers(error, study.table, error._names, "")
    padded = partial(pad_with_first, length=padded_length(len(recorded)))
    scale = recorded if error.berkson and error.relative else np.ones_like(recorded)
    stated = error._stated()
    if stated is not None:
        entries = stated.by_row(study.table)
        if is_logged(error) and (entries <= -1).any():
            raise DataError("Relative errors are positive factors, so no cov can be -1 or less.")
        slopes, inputs = in_natural_units(stated.slopes, stated.names)
        size = Stated(padded(entries), slopes, stated.is_sd)
        fixed = Unbiased(padded(recorded), padded(scale), size, is_logged(error))
        return Reading(fixed, inputs, False, fixed.values[: len(recorded)], "stated")

    is_outside = error.validation is not None
    others = others[:, :0] if is_outside else others
    evidence, warnings = _read_evidence(error, study, subjects, others.shape[1])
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
        warnings += _check_validated(evidence, error) + _check_covered(evidence, others)
        sample = evidence.sample(readings[:, 1], readings[:, 0])
        source = Validated(padded(values), padded(is_exact), padded(others), sample, is_outside)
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
    by_value = (
        () if is_outside or error.berkson else _check_chosen_by_value(evidence, subjects, error)
    )
    by_outcome = () if is_outside else _check_selection(evidence.informs, subjects, event, error)
    remarks = warnings, by_value, by_outcome
    return Reading(source, inputs, not is_outside, recorded, origin, validated, *remarks)


def _occasions(error: Mismeasured) -> list[tuple[str, ...]]:
    return [error._names, *(error._occasions or [as_names(error.truth)])]


def _read_evidence(
    error: Mismeasured, study: Study, subjects: np.ndarray, others: int
) -> tuple[_Evidence, tuple[str, ...]]:
    table, where, warnings = study.table, "", tuple[str, ...]()
    if error.validation is not None:
        where = IN_VALIDATION
        names = [name for occasion in _occasions(error) for name in occasion]
        required = names if error.truth else error._names
        table, kept, warnings = read_validation(error.validation, names, required)
        table, subjects = table[kept], np.ones(int(kept.sum()))
    readings = np.stack(
        [_numbers(error, table, occasion, where) for occasion in _occasions(error)], axis=1
    )
    informs = ~np.isnan(readings[:, 1:, 0]).all(axis=1)
    evidence = _Evidence(table.index, where, readings, informs, subjects * informs)

    size, count = len(error._names), evidence.subjects.sum()
    fitted = 1 + size + others if error.truth and not error.berkson else 0
    how_many = f"{counted(count, 'row')}{where} {'has' if count == 1 else 'have'} {_further(error)}"
    if evidence.used.sum() <= fitted + size:
        raise DataError(
            f"Only {how_many}: too few to estimate the error. Add such rows, or state sd or cov."
        )
    if count < fitted + _FEW_FREEDOM:
        warnings += (f"Only {how_many}, so the intervals may be too short.",)
    return evidence, warnings


def _further(error: Mismeasured) -> str:
    return f"{'the true value' if error.truth else 'replicates'} of {listing(error._names)}"


def _pool(evidence: _Evidence, error: Mismeasured) -> tuple[Sample, tuple[str, ...]]:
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
    return sample, _check_drift(differences[evidence.used], _occasions(error))


def _numbers(
    error: Mismeasured, table: pd.DataFrame, names: Sequence[str], where: str
) -> np.ndarray:
    """(n, k) one measurement of each error-prone column; a row has all of them or none."""
    columns = []
    for name in names:
        what = f"The measurement {name!r}{where}"
        values = as_numbers(table[name], what)
        remedy = "Correct those rows or leave them out."
        refuse_rows(table.index, np.isinf(values), f"{what} is infinite", remedy)
        if is_logged(error):
            remedy = (
                "Classical error with relative=True is a positive factor. If the true value "
                "scatters around an assigned dose, add berkson=True."
            )
            refuse_rows(table.index, values <= 0, f"{what} is not positive", remedy)
        columns.append(np.log(values) if is_logged(error) else values)
    gaps = np.isnan(np.array(columns))
    refuse_rows(
        table.index,
        (gaps != gaps[0]).sum(axis=0) > 0,
        f"Only some of {listing(names)} are filled{where}",
        "Fill in all or none. If their errors are independent, describe each column by itself, "
        "in a list of Mismeasured(...).",
    )
    return np.column_stack(columns)


def _check_validated(evidence: _Evidence, error: Mismeasured) -> tuple[str, ...]:
    recorded, truth = evidence.readings[evidence.used].swapaxes(0, 1)
    both = f"{listing(as_names(error.truth))} and {listing(error._names)}"
    bases = []
    for values in (truth, recorded):
        centred = (values - values.mean(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)
        basis, sizes, _ = np.linalg.svd(centred * (np.ptp(values, axis=0) > 0), full_matrices=False)
        bases.append(basis * (sizes > 1e-8))
    # The smallest canonical correlation; for one column, the plain one.
    correlation = np.linalg.svd(bases[0].T @ bases[1], compute_uv=False).min()
    if correlation < 1e-8:
        raise DataError(
            f"In the validated rows, {both} are constant, collinear or unrelated, so the error "
            "cannot be estimated. Check truth."
        )
    if correlation**2 * evidence.subjects.sum() > _CHANCE**2 * (1 - correlation**2):
        return ()
    return (
        f"In the validated rows the correlation of {both} is only {correlation:.2f}, which is hard "
        "to tell from zero, so the correction is unstable.",
    )


def _check_covered(evidence: _Evidence, others: np.ndarray) -> tuple[str, ...]:
    """`others` are uncorrelated and of unit variance in the whole cohort."""
    if others.shape[1] == 0:
        return ()
    if np.linalg.eigvalsh(np.atleast_2d(np.cov(others[evidence.used].T))).min() > 1e-9:
        return ()
    return (
        "Some of the other covariates are constant or collinear in the validated rows, as when a "
        "level has none, so the correction is a guess for the rest. Validate every kind of row.",
    )


def _check_chosen_by_value(
    evidence: _Evidence, subjects: np.ndarray, error: Mismeasured
) -> tuple[str, ...]:
    """A warning if the rows measured again have high, low or extreme first readings."""
    first, chosen = evidence.readings[:, 0], evidence.subjects
    sizes = np.array([chosen.sum(), subjects.sum() - chosen.sum()])
    if not sizes.all():
        return ()
    deviations = first - np.average(first, axis=0, weights=subjects)
    # Ranks, so that a few wild values in a small sample raise no alarm.
    ranks = pd.DataFrame(np.hstack([first, np.abs(deviations)])).rank().to_numpy()
    ranks = ranks - np.average(ranks, axis=0, weights=subjects)
    variance = np.average(ranks**2, axis=0, weights=subjects) * sizes.prod() / sizes.sum()
    if not (np.abs(chosen @ ranks) > _CHANCE * np.sqrt(variance)).any():
        return ()
    remedy = " The methods 'calibration' and 'induced' allow for that." if error.truth else ""
    return (
        "The rows that were measured again seem to have been chosen by their "
        f"{listing(error._names)}, which biases the estimate of the error.{remedy}",
    )


def _check_selection(
    informs: np.ndarray, subjects: np.ndarray, event: np.ndarray, error: Mismeasured
) -> tuple[str, ...]:
    """A warning if the rows with further measurements were chosen by their outcome."""
    sizes = np.array([subjects @ event, subjects.sum() - subjects @ event])
    if not sizes.all():
        return ()
    shares = np.array([subjects @ (informs & event), subjects @ (informs & ~event)]) / sizes
    overall = shares @ sizes / sizes.sum()
    if abs(shares[0] - shares[1]) <= _CHANCE * np.sqrt(overall * (1 - overall) * (1 / sizes).sum()):
        return ()
    return (
        f"{shares[0]:.0%} of the rows with an event have {_further(error)}, but {shares[1]:.0%} of "
        "the others. The correction assumes that those rows were chosen without regard to the "
        "outcome, and may be biased. The method 'likelihood' allows for that.",
    )


def _check_drift(differences: np.ndarray, occasions: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Warnings for columns that differ from the first on average; that is not random error."""
    warnings = []
    for occasion, position in np.ndindex(differences.shape[1:]):
        observed = differences[:, occasion, position]
        observed = observed[~np.isnan(observed)]
        if len(observed) < 3:
            continue
        share = max(_MATERIAL_DRIFT, _CHANCE**2 / (len(observed) + _CHANCE**2))
        if observed.mean() ** 2 > share * np.mean(observed**2):
            warnings.append(
                f"{occasions[occasion + 1][position]!r} differs from {occasions[0][position]!r} "
                f"by {observed.mean():.3g} on average, which is counted as random error and "
                "makes the error too large. Remove the shift first."
            )
    return tuple(warnings)
