"""Warnings about the rows from which an error is estimated."""

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import Evidence, further_readings
from jaxsurv._exceptions import DataError

_CHANCE = 3.5  # standard errors by which a difference may be chance
_MATERIAL_DRIFT = 0.1  # share of the error variance


def check_validated(evidence: Evidence, error: Mismeasured) -> tuple[str, ...]:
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


def check_chosen_by_value(
    evidence: Evidence, subjects: np.ndarray, error: Mismeasured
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


def check_selection(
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
        f"{shares[0]:.0%} of the rows with an event have {further_readings(error)}, but "
        f"{shares[1]:.0%} of the others. The correction assumes that those rows were chosen "
        "without regard to the outcome, and may be biased. The method 'likelihood' allows for "
        "that.",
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
