"""Is the error of one size, and unrelated to the outcome? Further readings show."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from jaxsurv._engine.checks import SUSPICION, Check, Untestable
from jaxsurv._errors.mismeasured.checks.effects import Effects, sample_of
from jaxsurv._errors.mismeasured.checks.remedies import Remedies
from jaxsurv._errors.mismeasured.checks.shape import RecordedValues, variance_ratios
from jaxsurv._errors.mismeasured.least_squares import Trend, Weights, find_trend
from jaxsurv._errors.mismeasured.measurements import Measurements, outcome_features

_ROWS, _FEWEST_ROWS = 4096, 15
_LEAST_VARIANCE = 0.1  # of the mean one, where a linear trend in the size nears zero


class ObservedErrors:
    """What the rows that were measured again show of one column's error.

    Attributes:
        second: the true value, or the first replicate that a row has.
        level: the true value, the mean of the replicates, or an assigned dose.
        residuals: each row's error, in units of the true value; or a difference of two.
        sizes: estimates of its sd, up to a constant factor.
        outcome: (n, 2) or fewer `outcome_features` of the cohort.
    """

    def __init__(self, measurements: Measurements, column: int) -> None:
        self.measurements, self.column = measurements, column
        self.error, self.reading, place = measurements.source_of(column)
        error, evidence, study = self.error, self.reading.evidence, measurements.design.study
        assert evidence is not None
        self.rows = rows = sample_of(np.flatnonzero(evidence.used), _ROWS)
        self.name, self.is_inside = repr(measurements.names[column]), error.validation is None
        weights = study.case_weights[rows] if self.is_inside else np.ones(len(rows))
        self.features = self.outcome = np.empty((len(rows), 0))
        if self.is_inside:
            self.features = measurements.features_of(rows)
            self.outcome = outcome_features(study, measurements.first_row)
        self.weights = Weights.of(weights, measurements.sampling.counts)
        # NumPy is slow along a short last axis, unless the columns are contiguous.
        self.readings = readings = evidence.readings[..., place].T.take(rows, axis=1).T
        self.second = readings[np.arange(len(rows)), 1 + np.isnan(readings[:, 1:]).argmin(axis=1)]
        if error.berkson:
            self.level, self.residuals = readings[:, 0], readings[:, 1] - readings[:, 0]
        elif error.truth:
            truths = evidence.readings[:, 1].take(rows, axis=0)
            shifts = [self.outcome[rows]] if error.differential else []
            self.predictors = np.hstack([truths, self.features, *shifts])
            slopes = self.weights.slopes(readings[:, 0], self.predictors)
            residuals = (readings[:, 0] - self.predictors @ slopes) / slopes[place]
            self.residuals = residuals - self.weights.mean(residuals)
            self.level = readings[:, 1]
        else:
            self.level = np.nanmean(readings, axis=1)
            self.residuals = readings[:, 0] - self.second
        self.sizes = np.abs(self.residuals) if error.truth else _sizes(readings)

    @property
    def is_enough(self) -> bool:
        """Rows that were chosen by their readings have errors that are not typical."""
        is_typical = not self.reading.chosen_by_value
        return is_typical and len(self.rows) >= _FEWEST_ROWS and bool(self.sizes.any())

    @cached_property
    def growth(self) -> Trend | None:
        return find_trend(self.sizes, self.level[:, None], self.features[:, :0], self.weights)

    def variances_by(self, predictors: np.ndarray) -> np.ndarray:
        """Each row's error variance over the mean one, by a linear trend in its size."""
        slopes = self.weights.slopes(self.sizes, predictors)
        ratios = variance_ratios(self.sizes, predictors, predictors, slopes, self.weights)
        return np.maximum(ratios, _LEAST_VARIANCE)

    def is_proportional(self) -> bool:
        """Whether the error's size changes much less with the value on the scale of logarithms."""
        recorded = self.reading.recorded
        positive = np.nanmin(self.readings, axis=1) > 0
        if self.error.relative or recorded.shape[1] > 1 or recorded.min() < 0:
            return False
        if positive.sum() < _FEWEST_ROWS or np.nan_to_num(self.readings[~positive]).any():
            return False
        logs, weights = (
            np.log(self.readings[positive]),
            Weights(*(w[positive] for w in self.weights)),
        )
        level, sizes = np.nanmean(logs, axis=1, keepdims=True), _sizes(logs)
        if self.error.truth:
            level = logs[:, :1] if self.error.berkson else logs[:, 1:]
            sizes = np.abs(weights.residuals(logs[:, 0] - logs[:, 1], level))
        on_logs, as_given = find_trend(sizes, level, level[:, :0], weights), self.growth
        return bool(on_logs and as_given and on_logs.statistic < as_given.statistic / 5)


def _sizes(readings: np.ndarray) -> np.ndarray:
    """Unbiased estimates of the sd, from any number of normal replicates."""
    freedom = (~np.isnan(readings)).sum(axis=1) - 1
    squares = np.nansum((readings - np.nanmean(readings, axis=1, keepdims=True)) ** 2, axis=1)
    halves = np.arange(readings.shape[1]) / 2
    return np.sqrt(squares / 2) * np.exp(gammaln(halves) - gammaln(halves + 0.5))[freedom]


def check_berkson(errors: ObservedErrors, effects: Effects, remedies: Remedies) -> Iterator[Check]:
    if errors.error.relative or not (trend := errors.growth):
        return
    column = errors.column
    level = effects.mean[:, [column]] + errors.measurements.design.scale.origin[column]
    ratios = variance_ratios(
        errors.sizes, errors.level[:, None], level, trend.slopes, errors.weights
    )
    yield Check(
        f"the error of {errors.name} has one size at all of its values",
        trend.statistic,
        trend.p_value,
        effects.of_truth(column, 0 * ratios, effects.variance[:, column] * (ratios - 1)),
        f"it {'grows' if trend.slopes[0] > 0 else 'shrinks'} with the value",
        *remedies.for_berkson(errors.error, errors.is_proportional()),
    )


def check_size(
    errors: ObservedErrors, recorded: RecordedValues, effects: Effects, remedies: Remedies
) -> Iterator[Check]:
    """Error that is larger where the events are than on average is under-corrected."""
    column, weights, level = errors.column, errors.weights, errors.level[:, None]
    noise, slope_of_density = effects.noise[:, column], -recorded.of_events / recorded.sd
    if trend := errors.growth:
        of_events = (effects.mean if errors.error.truth else effects.value)[:, [column]]
        of_events = of_events + errors.measurements.design.scale.origin[column]
        ratios = variance_ratios(errors.sizes, level, of_events, trend.slopes, weights)
        scale = "relative " * bool(errors.error.relative)
        yield Check(
            f"the {scale}error of {errors.name} has one size at all true values",
            trend.statistic,
            trend.p_value,
            effects.of_truth(column, effects.mean_of(noise * (ratios - 1)) * slope_of_density),
            f"it {'grows' if trend.slopes[0] > 0 else 'shrinks'} with the value",
            *remedies.for_size(errors.error, errors.is_proportional()),
        )
    if trend := find_trend(errors.sizes, errors.features, level, weights):
        of_events = errors.measurements.features_of(effects.rows)
        ratios = variance_ratios(errors.sizes, errors.features, of_events, trend.slopes, weights)
        yield Check(
            f"the error of {errors.name} has one size at all values of the other covariates",
            trend.statistic,
            trend.p_value,
            effects.of_truth(column, noise * (ratios - 1) * slope_of_density),
            "its size changes with them",
            *remedies.for_size(errors.error, False),
        )


def check_outcome(
    errors: ObservedErrors, recorded: RecordedValues, effects: Effects, remedies: Remedies
) -> Iterator[Check | Untestable]:
    error, column, weights = errors.error, errors.column, errors.weights
    tested, assumption = errors.outcome.take(errors.rows, axis=0), f"the error of {errors.name}"
    at_risk = _means_at_risk(errors.measurements, errors.outcome, effects.rows)
    of_events = errors.outcome.take(effects.rows, axis=0)
    if not error.truth:
        yield Untestable(f"the replicates of {errors.name} share no error, whatever the outcome")
    elif not error.differential:
        assumption_of_mean = f"{assumption} has one mean, whatever the outcome"
        # Only a shift between the events and their risk sets does harm, so that alone is tested.
        harmful = (effects.weights @ (of_events - at_risk))[:, None]
        if trend := find_trend(errors.residuals, tested @ harmful, errors.predictors, weights):
            shifts = (of_events - at_risk) @ harmful @ trend.slopes
            yield Check(
                assumption_of_mean,
                trend.statistic,
                trend.p_value,
                effects.of_readings(column, shifts),
                f"at an event it is {abs(effects.mean_of(shifts)):.2g} "
                f"{'higher' if effects.mean_of(shifts) > 0 else 'lower'} than in the risk set",
                *remedies.for_shift_by_outcome(error),
                level=SUSPICION,
            )
        else:
            yield Untestable(assumption_of_mean)
    if error.differential and remedies.has_size_by_outcome:
        return
    given = np.column_stack([errors.level, errors.features])
    assumption_of_size = f"{assumption} has one size, whatever the outcome"
    # Events have higher values, so an error that grows with the value must not pass for this.
    sizes = errors.sizes / np.sqrt(errors.variances_by(given))
    if not (trend := find_trend(sizes, tested, given, weights)):
        yield Untestable(assumption_of_size)
        return
    at_event, at_risk = (
        effects.noise[:, column] * variance_ratios(sizes, tested, new, trend.slopes, weights)
        for new in (of_events, at_risk)
    )
    excess = (at_risk - effects.noise[:, column]) * -recorded.of_events / recorded.sd
    yield Check(
        assumption_of_size,
        trend.statistic,
        trend.p_value,
        effects.of_truth(column, excess) + effects.of_readings(column, 0.0, at_event - at_risk),
        f"it is {'larger' if effects.mean_of(at_event - at_risk) > 0 else 'smaller'} at an event",
        *remedies.for_size_by_outcome(error),
    )


def _means_at_risk(
    measurements: Measurements, values: np.ndarray, events: np.ndarray
) -> np.ndarray:
    """(m, c) over a sample of the rows that last as long as each event."""
    study = measurements.design.study
    ranks = study.survival.stop_rank
    rows = sample_of(np.arange(len(ranks)), _ROWS)
    rows = rows[np.argsort(-ranks[rows])]
    weights = study.case_weights[rows]
    last = np.maximum(np.searchsorted(-ranks[rows], -ranks[events], "right") - 1, 0)
    totals = np.cumsum(weights * values.take(rows, axis=0).T, axis=1)
    return (totals.take(last, axis=1) / np.cumsum(weights)[last]).T


def check_linearity(errors: ObservedErrors, effects: Effects) -> Iterator[Check]:
    column, weights = errors.column, errors.weights
    centre = weights.mean(errors.level)
    squares = (errors.level[:, None] - centre) ** 2
    # Dividing by the fitted size keeps an error that grows from passing for a bend.
    ratios = errors.variances_by(errors.level[:, None])
    precise = Weights(weights.values / ratios, weights.squares / ratios)
    if not (trend := find_trend(errors.residuals, squares, errors.predictors, precise)):
        return
    truth = effects.mean[:, column] + errors.measurements.design.scale.origin[column] - centre
    linear = weights.slopes(squares[:, 0], errors.level[:, None])[0]
    excess = trend.slopes[0] * (truth**2 - linear * truth)
    yield Check(
        f"the recorded {errors.name} is linear in the true one",
        trend.statistic,
        trend.p_value,
        effects.of_truth(column, -effects.reliability(column) * excess),
        f"it bends {'up' if trend.slopes[0] > 0 else 'down'}",
        "Transform the recorded values so that it is.",
    )


def compare_spread(
    measurements: Measurements, column: int, outside: np.ndarray
) -> tuple[Trend, np.ndarray, np.ndarray] | None:
    """A test that the readings vary as much as those `outside`, both variances, and its rows."""
    _, reading, place = measurements.source_of(column)
    rows = sample_of(np.flatnonzero((measurements.subjects > 0) & ~measurements.has_zero), _ROWS)
    here = reading.recorded[rows, place]
    weights = Weights.of(measurements.design.study.case_weights[rows], measurements.sampling.counts)
    deviations = [here - weights.mean(here), outside - outside.mean()]
    both = Weights(*(np.append(part, np.ones(len(outside))) for part in weights))
    is_here = 1.0 * (np.arange(len(both.values)) < len(here))[:, None]
    trend = find_trend(np.abs(np.concatenate(deviations)), is_here, is_here[:, :0], both)
    variances = np.array([weights.mean(deviations[0] ** 2), np.mean(deviations[1] ** 2)])
    return None if trend is None else (trend, variances, rows)


def check_outside(
    errors: ObservedErrors, recorded: RecordedValues, effects: Effects
) -> Iterator[Check]:
    """The readings' variances differ if the errors do; they also differ if the true values do."""
    measurements, column = errors.measurements, errors.column
    if not (found := compare_spread(measurements, column, errors.readings[:, 0])):
        return
    trend, variances, rows = found
    here = errors.reading.recorded[rows, measurements.source_of(column)[2]]
    in_true_units = np.var(measurements.normals.mean[rows, column]) / np.var(here)
    noise = effects.noise[:, column]
    excess = np.maximum((variances[0] - variances[1]) * in_true_units, -noise)
    yield Check(
        f"the error of {errors.name} is as large in the cohort as in the validation study",
        trend.statistic,
        trend.p_value,
        effects.of_truth(column, excess * -recorded.of_events / recorded.sd),
        "its readings have an sd of {:.3g} here and {:.3g} there".format(*np.sqrt(variances)),
        "That does no harm if it is the true values that differ. Otherwise measure some of the "
        "cohort again, or try other sizes of error in a bias analysis.",
    )
