"""Test the rates against further readings: are they as stated, and are they the same for all?

A reading's row of the inverse matrix, less the true level's indicator, has a mean of zero at each
true level. These residuals are regressed on the outcome and the covariates. The fitted residuals,
times the subjects' influences, are the bias of the corrected score; and each test is of that bias,
so that no power is spent on departures that do no harm.
"""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors.misclassified.checks.sample import Readings, Weights, normalized
from jaxsurv._errors.misclassified.selection import LIKELY

_FEWEST = 5  # subjects read again, with an event and without one


class Bias(NamedTuple):
    """(p,) the estimates' bias from one departure, and its variance if there is none."""

    value: np.ndarray
    variance: np.ndarray


class Departures(NamedTuple):
    """Of the mean rates, and of rates that change. None where the readings cannot tell."""

    mean: Bias | None = None
    covariates: Bias | None = None
    outcome: Bias | None = None


class _Residuals(NamedTuple):
    """For m subjects: `values` (K, K, m) estimate 1[true = k] (reading's indicators - level k's).

    Attributes:
        indicators: (K, m) estimate 1[true = k]; `chances` do too, and are not negative.
        scale: (m,) one over the chance of being read again, or zero for one who was not.
        subjects: their places among all subjects.
    """

    values: np.ndarray
    indicators: np.ndarray
    chances: np.ndarray
    scale: np.ndarray
    subjects: np.ndarray


def fixes_rates(readings: Readings) -> bool:
    """Whether the true level, or enough sets of three readings, could estimate every rate."""
    triples = np.count_nonzero(readings.taken > 2)
    return bool((readings.rows.truth >= 0).any() or 10 * triples > (readings.taken > 1).sum())


def departures(
    readings: Readings, features: np.ndarray, chances: np.ndarray, influences: np.ndarray
) -> Departures:
    """From `readings`, for a cohort of these (f, n) `features`, (K, n) `chances` and influences."""
    if (residuals := _residuals(readings)) is None:
        return Departures()
    layout, groups = readings.features, len(readings.inverse)
    own = layout.values.take(residuals.subjects, axis=1)
    weights = readings.weights.take(residuals.subjects)
    size, width, _ = influences.shape
    # The residuals at all recorded levels sum to zero, so the first is left out.
    values = residuals.values[:, 1:]
    contrasts = (influences[1:] - influences[0]).reshape(-1, len(features.T))
    gram = np.array([own * (weights.values * row) @ own.T for row in residuals.chances])
    target = np.array([features * row @ contrasts.T for row in chances])
    totals = np.diagonal(gram, axis1=1, axis2=2)[:, :groups]
    per_subject = 1 / np.where(totals > 0, totals, np.inf)

    means = values @ (own[:groups] * weights.values).T * per_subject[:, None]
    values = values - residuals.indicators[:, None] * (means @ own[:groups])
    of_means = target[:, :groups].reshape(size, groups, size - 1, width)
    mean = Bias(
        np.einsum("klg,kglp->p", means, of_means),
        _variance_of_means(readings, residuals, weights, own, values, of_means, per_subject),
    )

    target = target - gram[..., :groups] @ (per_subject[..., None] * target[:, :groups])
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    moments = _pooled_moments(values, own, weights, residuals.scale)

    def of_slopes(block: slice) -> Bias:
        direction = (inverse[..., block] @ target[:, block]).reshape(size, -1, size - 1, width)
        direction = direction.swapaxes(1, 2)
        terms = _terms(direction, own, values)
        # Neither variance will do alone. The subjects' own is too small if those with an event
        # happen to show no errors, and the pooled one is if their errors vary more.
        pooled = sum(
            (direction * np.tensordot(second, first @ direction, 2)).sum(axis=(0, 1, 2))
            for first, second in moments
        )
        return Bias(terms @ weights.values, np.maximum(weights.variance(terms), pooled))

    people = np.where(residuals.scale > 0, weights.people, 0)
    event = readings.event
    has_both = event is not None and all(
        people[event[residuals.subjects] == each].sum() >= _FEWEST for each in np.unique(event)
    )
    has_covariates, has_outcome = (len(own[block]) > 0 for block in layout[1:])
    return Departures(
        mean,
        of_slopes(layout.covariates) if has_covariates else None,
        of_slopes(layout.outcome) if has_outcome and has_both else None,
    )


def _terms(direction: np.ndarray, features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(p, m) each subject's part in the bias, for a (K, K - 1, f, p) direction."""
    slopes = direction.reshape(-1, *direction.shape[2:]).swapaxes(1, 2) @ features
    return np.einsum("cpm,cm->pm", slopes, values.reshape(len(slopes), -1))


def _pooled_moments(
    values: np.ndarray, features: np.ndarray, weights: Weights, scale: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The features' sums of squares and the residuals' mean squares: if read again, and if not."""
    flat, moments = values.reshape(-1, len(scale)), []
    for is_in, factor in ((scale > 0, scale**2), (scale == 0, 1.0)):
        if is_in.any():
            squares = weights.squares * is_in
            second = flat * squares @ flat.T / (squares * factor).sum()
            first = features * (squares * factor) @ features.T
            moments.append((first, second.reshape(values.shape[:2] * 2)))
    return moments


def _variance_of_means(
    readings: Readings,
    residuals: _Residuals,
    weights: Weights,
    features: np.ndarray,
    values: np.ndarray,
    target: np.ndarray,
    per_subject: np.ndarray,
) -> np.ndarray:
    """At least what the rates imply, since few subjects may show no error; and the rates' own."""
    member = features[: per_subject.shape[1]]
    direction = (target * per_subject[..., None, None]).swapaxes(1, 2)
    own = weights.variance(_terms(direction, member, values))
    noise = np.einsum("kgip,gkij,kgjp->kgp", target, readings.noise[..., 1:, 1:], target)
    squares = weights.squares * residuals.scale**2 / readings.taken[residuals.subjects]
    implied = np.tensordot(residuals.chances * squares @ member.T * per_subject**2, noise, 2)
    # One estimate may serve every group, so their errors are added as if they were one.
    stated = np.sqrt(np.abs(noise) * readings.uncertainty.T[..., None]).sum(axis=1) ** 2
    return np.maximum(own, implied) + stated.sum(axis=0)


def _residuals(readings: Readings) -> _Residuals | None:
    component, has_truth = readings.report.component, readings.rows.truth >= 0
    is_read = has_truth if has_truth.any() else readings.taken > 1 + fixes_rates(readings)
    if readings.weights.people[is_read].sum() < 2 * _FEWEST:
        return None
    if component.outside is not None and component.by_observed:
        return None
    subjects, scale = np.flatnonzero(is_read), is_read * 1.0
    if component.outside is None:
        chance = _chance_of(is_read, readings)
        if has_truth.any() and (component.by_observed or _is_random(is_read, chance, readings)):
            return _augmented(readings, is_read / np.where(is_read, chance, 1))
        if component.by_observed:
            if not chance.all():
                return None
            scale = is_read / chance
    indicators, chances = (
        part.take(subjects, axis=-1) for part in (readings.indicators, readings.posterior)
    )
    if has_truth.any():
        values, shares = _at_each_level(indicators[0]) * chances[:, None], chances
    elif fixes_rates(readings):
        values, shares = _of_triples(indicators, readings.taken[subjects])
    else:
        values, shares = _of_pairs(readings, subjects)
        chances = shares
    scale = scale[subjects]
    return _Residuals(values * scale, shares * scale, chances * scale, scale, subjects)


def _at_each_level(indicators: np.ndarray) -> np.ndarray:
    """(K, K, m) a reading's residuals, if the true level were each in turn."""
    return indicators - np.eye(len(indicators))[..., None]


def _augmented(readings: Readings, scale: np.ndarray) -> _Residuals:
    """With the other subjects' recorded levels, which can halve the variance."""
    expected = readings.given_readings
    shares = expected + scale * (readings.posterior - expected)
    values = _at_each_level(readings.indicators[0]) * shares[:, None]
    return _Residuals(values, shares, readings.posterior, scale, np.arange(len(scale)))


def _of_triples(indicators: np.ndarray, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of two readings' indicators stands for the true level of each other reading.

    If the rates are wrong, it picks out another level only to second order.
    """
    total, squares = indicators.sum(axis=0), np.einsum("rkm,rkm->km", indicators, indicators)
    orders = taken * (taken - 1) * (taken - 2)
    products = (total**2 - squares + 2 * indicators * (indicators - total)) / orders
    products *= indicators.any(axis=1, keepdims=True)
    shares, values = products.sum(axis=0), np.einsum("rkm,rlm->klm", products, indicators)
    values[np.diag_indices(len(shares))] -= shares
    return values, shares


def _of_pairs(readings: Readings, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs show only how often they disagree, so all errors are taken to change in proportion."""
    indicators, taken = readings.indicators[..., subjects], readings.taken[subjects]
    products = indicators.sum(axis=0) ** 2 - (indicators**2).sum(axis=0)
    disagreement = 1 - products.sum(axis=0) / (taken * (taken - 1))
    shares = normalized(readings.group_totals(readings.posterior))
    changes = shares[:, None] * (np.eye(len(shares)) - readings.inverse).transpose(1, 2, 0)
    slopes, group = -2 * np.trace(changes), readings.rows.group[subjects]
    changes /= np.where(slopes > 0, slopes, np.inf)
    return changes[..., group] * disagreement, shares[:, group]


def _chance_of(is_read: np.ndarray, readings: Readings) -> np.ndarray:
    """(m,) the share read again, by group, event and, if that mattered, recorded level."""
    rows, weights = readings.rows, readings.weights.values
    cell = 2 * rows.group + readings.event
    if readings.report.component.by_observed:
        cell = cell * len(readings.prior) + rows.readings[:, 0]
    return np.bincount(cell, weights * is_read)[cell] / np.bincount(cell, weights)[cell]


def _is_random(is_read: np.ndarray, chance: np.ndarray, readings: Readings) -> bool:
    """Whether the choice seems to have ignored the features and the recorded level."""
    from scipy.special import chdtrc  # slow to import

    tested = np.vstack([readings.features.values, readings.indicators[0, 1:]])
    terms = tested * (is_read - chance)
    score, variance = terms @ readings.weights.values, terms * readings.weights.squares @ terms.T
    statistic = score @ np.linalg.pinv(variance, 1e-10, hermitian=True) @ score
    return bool(chdtrc(len(tested) - len(readings.inverse), statistic) > LIKELY)
