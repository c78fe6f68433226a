"""Are the true values normal, with one variance, given the other covariates?

By Tweedie's formula a true value's mean is the recorded one plus the error's variance times the
slope of the log density of the recorded values. That slope is estimated by score matching.
"""

from collections.abc import Iterator

import numpy as np

from jaxsurv._engine.checks import Alternative, Check
from jaxsurv._errors.mismeasured.checks.effects import Effects, sample_of
from jaxsurv._errors.mismeasured.least_squares import Weights, find_trend, normality
from jaxsurv._errors.mismeasured.measurements import Measurements

_ROWS, _FEWEST_ROWS = 8192, 20
_BENDS = np.array([-1.5, -0.5, 0.5, 1.5, 3.0])  # of the slope, in standard deviations
_LEAST_VARIANCE = 0.25  # of the mean one, in a linear trend that could go below zero


class RecordedValues:
    """One column's first readings, as standardised residuals on the other covariates.

    Attributes:
        sampled, of_events: those of a sample of subjects, and of the `Effects`' events.
        sd: (m,) turns the latter into the units of the true values.
    """

    def __init__(
        self, measurements: Measurements, effects: Effects, column: int, truth: float
    ) -> None:
        """`truth` is the variance of the true values, given the other covariates."""
        study, scale = measurements.design.study, measurements.design.scale
        is_used = (measurements.subjects > 0) & ~scale.is_zero[:, column]
        sample = sample_of(np.flatnonzero(is_used), _ROWS)
        rows, count = np.append(sample, effects.rows), len(sample)
        error, reading, place = measurements.source_of(column)
        values = np.column_stack([reading.recorded[rows, place], measurements.features_of(rows)])
        weights, shrinkage = study.case_weights[sample], np.ones(count)
        if study.strata is not None:
            strata = study.strata[measurements.first_row[rows]]
            values, shrinkage = _within_strata(values, strata, weights)
        kept = np.flatnonzero(shrinkage > 0)
        self.is_enough = len(kept) >= _FEWEST_ROWS + values.shape[1]
        self.sd = np.sqrt(truth + effects.noise[:, column])
        if not self.is_enough:
            self.of_events = np.zeros(len(effects.rows))
            return
        self.weights = Weights.of(weights[kept], measurements.sampling.counts)
        self.features, self.features_of_events = (
            values[:, 1:].take(kept, axis=0),
            values[count:, 1:],
        )
        residuals = values[:, 0] - values[:, 1:] @ self.weights.slopes(
            values[kept, 0], self.features
        )
        residuals -= self.weights.mean(residuals[kept])
        residuals[kept] /= shrinkage[kept]
        mean, covariance = (part.take(rows, axis=0) for part in measurements.normals)
        if reading.evidence is None:  # a stated error may differ by row
            residuals /= np.sqrt(truth + covariance[:, column, column])
        residuals /= np.sqrt(self.weights.mean(residuals[kept] ** 2))
        if (error.truth or error.reference) and np.cov(
            mean[:, column], reading.recorded[rows, place]
        )[0, 1] < 0:
            residuals = -residuals
        self.sampled, self.of_events = residuals[kept], residuals[count:]


def _within_strata(
    values: np.ndarray, strata: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Less the means of the leading rows, which have `weights`; and how that shrinks their sd."""
    count, size = len(weights), strata.max() + 1
    totals, members = (np.bincount(strata[:count], part, size) for part in (weights, None))
    sums = np.transpose(
        [np.bincount(strata[:count], weights * part, size) for part in values[:count].T]
    )
    overall = sums.sum(axis=0) / totals.sum()
    means = np.where(totals[:, None] > 0, sums / np.where(totals > 0, totals, 1)[:, None], overall)
    return values - means[strata], np.sqrt(1 - 1 / members[strata[:count]])


def check_shape(
    name: str,
    column: int,
    recorded: RecordedValues,
    effects: Effects,
    remedy: str,
    alternatives: tuple[Alternative, ...],
) -> Iterator[Check]:
    """`name` is that of the true value in a sentence."""
    weights, sampled, of_events = recorded.weights, recorded.sampled, recorded.of_events
    step = effects.noise[:, column] / recorded.sd
    statistic, p_value, skewness, kurtosis = normality(sampled, weights)
    basis, derivatives = _basis(sampled)
    shares = weights.values / weights.values.sum()
    squares = (basis * shares) @ basis.T
    # The departure from the normal slope, which is minus the residual.
    moments = basis @ (shares * sampled) - derivatives @ shares
    departure = np.linalg.solve(squares + np.eye(len(squares)) / weights.size, moments)
    slope, curvature = (departure @ part for part in _basis(of_events))
    yield Check(
        f"{name} is normal, given the other covariates",
        statistic,
        p_value,
        effects.of_truth(column, step * slope, step**2 * curvature),
        f"its readings have a skewness of {skewness:.2g} and an excess kurtosis of {kurtosis:.2g}",
        remedy,
        alternatives,
    )

    sizes = np.abs(sampled)
    if trend := find_trend(sizes, recorded.features, recorded.features[:, :0], weights):
        ratios = variance_ratios(
            sizes, recorded.features, recorded.features_of_events, trend.slopes, weights
        )
        excess = 1 - 1 / np.maximum(ratios, _LEAST_VARIANCE)
        yield Check(
            f"{name} varies as much at all values of the other covariates",
            trend.statistic,
            trend.p_value,
            effects.of_truth(column, step * of_events * excess, step**2 * excess),
            "the spread of its readings changes with them",
            remedy,
            alternatives,
        )


def variance_ratios(
    sizes: np.ndarray, predictors: np.ndarray, new: np.ndarray, slopes: np.ndarray, weights: Weights
) -> np.ndarray:
    """The variance at `new` predictors over the mean one, from a linear trend in `sizes`."""
    centre, mean = weights.mean(predictors), weights.mean(sizes)
    fitted, predicted = (mean + (part - centre) @ slopes for part in (predictors, new))
    return predicted**2 / weights.mean(fitted**2)


def _basis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(7, m) a line and some smooth steps, and their derivatives."""
    steps, ones = np.tanh(values - _BENDS[:, None]), np.ones_like(values)
    return np.vstack([ones, values, steps]), np.vstack([0 * ones, ones, 1 - steps**2])
