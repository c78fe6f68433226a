"""Read one description against the cohort, and against its validation table if it has one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv._descriptions import as_names
from jaxsurv._exceptions import DataError
from jaxsurv._fitting.padding import bucket, pad_with_first, pad_with_zeros
from jaxsurv._input.messages import counted, listing, refuse_rows
from jaxsurv._input.study import Study, complete_rows
from jaxsurv._input.tables import as_numbers, as_table, select
from jaxsurv._mismeasured.description import Mismeasured
from jaxsurv._mismeasured.sources import Pooled, Sample, Stated, Unbiased, Validated

_FEW_FREEDOM = 20  # below this, normal intervals for an estimated error are too short
_CHANCE = 3.5  # standard errors by which a difference may be chance
_MATERIAL_DRIFT = 0.1  # share of the error variance


@dataclass(frozen=True)
class Reading:
    """A description's source, and its inputs with their variances.

    Attributes:
        recorded: (n, k) the error-prone columns; their logarithms if `is_logged`.
        validated: (n,) which rows have their true values, if any do.
        origin: where the error comes from, for the summary.
    """

    source: Unbiased | Validated
    inputs: np.ndarray
    variances: np.ndarray
    reads_cohort: bool
    recorded: np.ndarray
    origin: str
    validated: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def is_logged(error: Mismeasured) -> bool:
    """Classical error that is proportional to the value is additive on the log scale."""
    return bool(error.relative and not error.berkson)


def read_description(
    error: Mismeasured, study: Study, others: np.ndarray, subjects: np.ndarray
) -> Reading:
    """`subjects` (n,) counts those that a row stands for; it is zero if it continues another."""
    recorded = _numbers(error, study.table, error._names, "")
    length = bucket(len(recorded))
    scale = recorded if error.berkson and error.relative else np.ones_like(recorded)
    stated = error._stated()
    if stated is not None:
        entries = stated.by_row(study.table)
        if is_logged(error) and not stated.is_sd and (entries <= -1).any():
            raise DataError("Relative errors are positive factors, so no cov can be -1 or less.")
        size = Stated(pad_with_first(entries, length), stated.slopes, stated.is_sd)
        source = Unbiased(
            pad_with_first(recorded, length), pad_with_first(scale, length), size, is_logged(error)
        )
        inputs = np.zeros(stated.slopes.shape[-1])
        return Reading(source, inputs, inputs + 1, False, recorded, "stated")

    occasions = [error._names, *(error._occasions or [as_names(error.truth)])]
    is_outside = error.validation is not None
    table, where, warnings = study.table, "", tuple[str, ...]()
    if is_outside:
        where = " of the validation data"
        names = [name for own in occasions for name in own]
        table = select(as_table(error.validation), names, "the validation data")
        if len(table) == 0:
            raise DataError("The validation data have no rows.")
        kept, warnings = complete_rows(table, names if error.truth else error._names, where)
        table, subjects, others = table[kept], np.ones(int(kept.sum())), others[:, :0]
    readings = np.stack([_numbers(error, table, own, where) for own in occasions], axis=1)
    informs = ~np.isnan(readings[:, 1:, 0]).all(axis=1)
    used = informs & (subjects > 0)
    count = subjects @ used

    what = f"{'the true value' if error.truth else 'replicates'} of {listing(error._names)}"
    fitted = 1 + recorded.shape[1] + others.shape[1] if error.truth and not error.berkson else 0
    found = f"{counted(count, 'row')}{where} {'has' if count == 1 else 'have'} {what}"
    if used.sum() < fitted + recorded.shape[1] + 1:
        raise DataError(
            f"Only {found}: too few to estimate the error. Add such rows, or state sd or cov."
        )
    if count < fitted + _FEW_FREEDOM:
        warnings += (f"Only {found}, so the intervals may be too short.",)
    if not is_outside:
        warnings += _check_selection(informs, subjects, study.survival.event, what)

    def sample(*values: np.ndarray) -> Sample:
        padded = [pad_with_first(np.nan_to_num(own), bucket(len(used))) for own in values]
        return Sample(pad_with_zeros(used * 1.0, bucket(len(used))), float(count), tuple(padded))

    is_exact = informs & bool(error.truth) if not is_outside else np.zeros(len(recorded), bool)
    values = recorded
    if is_exact.any():
        values = np.where(is_exact[:, None], readings[:, 1], recorded)
    result: Unbiased | Validated
    if error.truth and not error.berkson:
        _check_validated(readings[used, 1], readings[used, 0], error)
        columns = (pad_with_first(own, length) for own in (values, is_exact, others))
        result = Validated(*columns, sample(readings[:, 1], readings[:, 0]), is_outside)  # type: ignore[call-arg]
    else:
        if error.truth:
            differences = _berkson_errors(readings, error, table, where)
            freedom = (readings[:, 0] != 0).all(axis=1) | (not error.relative)
            deviations = (differences * freedom[:, None])[:, None]
            scale = scale * ~is_exact[:, None]
            differences = differences[used & freedom][:, None]
        else:
            taken = (~np.isnan(readings[..., 0])).sum(axis=1)
            means = np.nanmean(readings, axis=1)
            deviations, freedom = readings - means[:, None], taken - 1
            differences = (readings[:, 1:] - readings[:, :1])[used]
            if not is_outside:
                values, scale = means, scale / np.sqrt(taken)[:, None]
        if not freedom[used].any():
            raise DataError(f"Every row with {what} is recorded as zero. Validate other rows too.")
        warnings += _check_drift(differences, occasions)
        deviations = np.nan_to_num(deviations)
        squares = np.einsum("nok,nol->nkl", deviations, deviations)
        result = Unbiased(
            pad_with_first(values, length),
            pad_with_first(scale, length),
            Pooled(sample(squares, freedom * 1.0), is_outside),
            is_logged(error),
        )
    # Each outside row is an input: a weight of one, whose variance of one gives the sandwich.
    inputs = sample().used if is_outside else np.zeros(0)
    place = "outside" if is_outside else "of"
    origin = (
        f"estimated from {counted(count, 'row')} {place} the cohort with "
        f"{'the true value' if error.truth else 'replicates'}"
    )
    validated = is_exact if is_exact.any() else None
    return Reading(result, inputs, inputs, not is_outside, recorded, origin, validated, warnings)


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
    gaps = np.isnan(columns)
    refuse_rows(
        table.index,
        gaps.any(axis=0) & ~gaps.all(axis=0),
        f"Only some of {listing(names)} are filled{where}",
        "Fill in all or none. If their errors are independent, describe each column by itself, "
        "in a list of Mismeasured(...).",
    )
    return np.column_stack(columns)


def _berkson_errors(
    readings: np.ndarray, error: Mismeasured, table: pd.DataFrame, where: str
) -> np.ndarray:
    recorded, differences = readings[:, 0], readings[:, 1] - readings[:, 0]
    if not error.relative:
        return differences
    refuse_rows(
        table.index,
        ((recorded == 0) & (np.abs(differences) > 0)).any(axis=1),
        f"A value recorded as zero{where} has a true value that is not zero",
        "A relative error cannot do that. Correct those rows, or leave out relative=True.",
    )
    return differences / np.where(recorded == 0, 1.0, recorded)


def _check_validated(truth: np.ndarray, recorded: np.ndarray, error: Mismeasured) -> None:
    size = truth.shape[1]
    with np.errstate(all="ignore"):
        correlations = np.corrcoef(truth, recorded, rowvar=False)[:size, size:]
    varies = np.ptp(truth, axis=0).all() and np.ptp(recorded, axis=0).all()
    if not varies or np.linalg.svd(correlations, compute_uv=False).min() < 1e-8:
        raise DataError(
            f"In the validated rows, {listing(as_names(error.truth))} and {listing(error._names)} "
            "are constant, collinear or unrelated, so the error cannot be estimated. Check truth."
        )


def _check_selection(
    informs: np.ndarray, subjects: np.ndarray, event: np.ndarray, what: str
) -> tuple[str, ...]:
    """A warning if the rows with further measurements were chosen by their outcome."""
    # A subject's event is on its last row, which continues the first.
    subjects = np.maximum(subjects, event)
    sizes = np.array([subjects @ event, subjects.sum() - subjects @ event])
    if not sizes.all():
        return ()
    shares = np.array([subjects @ (informs & event), subjects @ (informs & ~event)]) / sizes
    overall = shares @ sizes / sizes.sum()
    if abs(shares[0] - shares[1]) <= _CHANCE * np.sqrt(overall * (1 - overall) * (1 / sizes).sum()):
        return ()
    return (
        f"{shares[0]:.0%} of the rows with an event have {what}, but {shares[1]:.0%} of the "
        "others. The correction assumes that those rows were chosen without regard to the "
        "outcome, and may be biased.",
    )


def _check_drift(differences: np.ndarray, occasions: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Warnings for columns that differ from the first on average; that is not random error."""
    warnings = []
    for occasion, position in np.ndindex(differences.shape[1:]):
        own = differences[:, occasion, position]
        own = own[~np.isnan(own)]
        if len(own) < 3:
            continue
        share = max(_MATERIAL_DRIFT, _CHANCE**2 / (len(own) + _CHANCE**2))
        if own.mean() ** 2 > share * np.mean(own**2):
            warnings.append(
                f"{occasions[occasion + 1][position]!r} differs from {occasions[0][position]!r} "
                f"by {own.mean():.3g} on average, which is counted as random error and makes the "
                "error too large. Remove the shift first."
            )
    return tuple(warnings)
