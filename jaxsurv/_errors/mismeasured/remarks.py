"""Warnings about the rows from which an error is estimated."""

import numpy as np

from jaxsurv._data.messages import listing
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import Evidence, occasions_of
from jaxsurv._exceptions import DataError

_CHANCE = 3.5  # standard errors by which a difference may be chance
_MATERIAL_DRIFT = 0.1  # share of the error variance


def check_related(
    truth: np.ndarray, recorded: np.ndarray, evidence: Evidence, error: Mismeasured
) -> tuple[str, ...]:
    """(m, k) true or reference values must go with the recorded ones."""
    further = [name for occasion in occasions_of(error)[1:] for name in occasion]
    both = f"{listing(further)} and {listing(error._names)}"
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
            f"cannot be estimated. Check {'truth' if error.truth else 'reference'}."
        )
    if correlation**2 * evidence.subjects.sum() > _CHANCE**2 * (1 - correlation**2):
        return ()
    return (
        f"In the validated rows the correlation of {both} is only {correlation:.2f}, which is hard "
        "to tell from zero, so the correction is unstable.",
    )


def check_covered(evidence: Evidence, others: np.ndarray) -> tuple[str, ...]:
    """`others` are uncorrelated and of unit variance in the whole cohort."""
    if others.shape[1] == 0:
        return ()
    if np.linalg.eigvalsh(np.atleast_2d(np.cov(others[evidence.used].T))).min() > 1e-9:
        return ()
    return (
        "Some of the other covariates are constant or collinear in the validated rows, as when a "
        "level has none, so the correction is a guess for the rest. Validate every kind of row.",
    )


def check_drift(differences: np.ndarray, occasions: list[tuple[str, ...]]) -> tuple[str, ...]:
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
