"""Test rates from outside the cohort by the prevalence that they imply in parts of it."""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors.misclassified.checks.sample import Readings, normalized


class Shortfall(NamedTuple):
    """The subjects in whom a `level` is recorded least, against what errors alone would give."""

    level: int
    statistic: float
    subjects: np.ndarray
    prevalence: float
    share_of_errors: float


def lowest_prevalence(readings: Readings) -> tuple[Shortfall, float]:
    """The gravest shortfall, and a p-value that allows for the search."""
    from scipy.special import ndtr  # slow to import

    features, indicators = readings.features.values, readings.indicators[0]
    people = readings.weights.people
    leverage = np.einsum("fm,fm->m", features, readings.projection) / people
    # A subject's own reading must not help to choose it.
    fitted = indicators @ readings.projection.T @ features - leverage * indicators
    fitted /= np.maximum(1 - leverage, 1e-9)
    shares = np.maximum(readings.group_totals(indicators), 1e-9)
    found = min(
        (_scan(readings, level, np.argsort(row), shares) for level, row in enumerate(fitted)),
        key=lambda shortfall: shortfall.statistic,
    )
    # The lowest of a standardised random walk passes z about this many times as often as its end.
    cuts = 1 + found.statistic**2 * np.log(people.sum()) / 2
    return found, float(min(len(fitted) * cuts * ndtr(found.statistic), 1))


def least_bias(readings: Readings, shortfall: Shortfall, influences: np.ndarray) -> np.ndarray:
    """(p,) against the highest rates of false readings that those subjects allow."""
    rates, level = readings.report.matrices.copy(), shortfall.level
    spared = rates[..., level] * (1 - shortfall.share_of_errors)
    rates[..., level] -= spared
    rates += spared[..., None] * np.eye(rates.shape[-1])
    changes = readings.at(readings.inverse - np.linalg.pinv(rates), readings.rows.readings[:, 0])
    return np.einsum("km,kpm->p", changes, influences)


def _scan(readings: Readings, level: int, order: np.ndarray, shares: np.ndarray) -> Shortfall:
    others = normalized(shares * (np.arange(len(shares)) != level)[:, None]).T
    noise = readings.noise[..., level, level]
    variance = (others * noise).sum(axis=1)
    stated = np.sqrt(np.abs(others**2 * noise * readings.uncertainty).sum(axis=1))
    group, weights = readings.rows.group[order], readings.weights.take(order)
    values = readings.indicators[0, level, order]
    totals = np.cumsum(weights.values * values)
    variances = np.cumsum(weights.squares * variance[group]) + 1e-9 * weights.squares[0]
    variances += np.cumsum(weights.values * stated[group]) ** 2
    count = int((totals / np.sqrt(variances)).argmin()) + 1

    chosen, total = weights.take(np.arange(count)), totals[count - 1]
    prevalence = total / chosen.values.sum()
    observed = chosen.variance(values[None, :count] - prevalence)[0]
    errors = (others * readings.report.matrices[..., level]).sum(axis=1)
    expected = chosen.values @ errors[group[:count]]
    recorded = chosen.values @ (readings.rows.readings[order[:count], 0] == level)
    return Shortfall(
        level,
        total / np.sqrt(max(variances[count - 1], observed)),
        order[:count],
        prevalence,
        recorded / expected if total < 0 < expected else 1.0,
    )
