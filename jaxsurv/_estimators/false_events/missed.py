"""True events that were never recorded: what they do to risks, and to hazard ratios.

With a sensitivity s, the recorded risk by any time is s times the true one. A subject whose event
was missed still seems to be at risk, so the recorded hazards are proportional only while events
are rare.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._engine.estimates import Estimate, Varied, value_and_se
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline, HazardVariance, HazardVariances, StepHazard
from jaxsurv._estimators.false_events.weighted import time_ranks
from jaxsurv.core import Status

_PERIODS = 10


def with_missed_events(
    estimation: Estimation, sensitivity: float | Estimate, study: Study
) -> Estimation:
    """With the baseline of all true events, and a check of the coefficients."""
    value, se = value_and_se(sensitivity, "sensitivity")
    se = 0.0 if isinstance(sensitivity, Varied) else se
    if value == 1 and se == 0:
        return estimation
    recorded = estimation.baseline
    log_risks = log_risks_of(estimation, study)
    weights = study.case_weights / study.case_weights.sum()
    log_mean = special.logsumexp(log_risks, b=weights)
    slopes = weights * np.exp(log_risks - log_mean) @ study.matrix - recorded.centre
    missed = _Missed(recorded, value, se, log_mean, slopes)
    baseline = dataclasses.replace(
        recorded, make=missed.hazard, make_variances=missed.make_variances
    )
    hazard, warnings = missed.hazard(), []
    if estimation.status == Status.CONVERGED and np.isposinf(hazard.log_values).any():
        warnings.append(
            f"By time {hazard.times[np.isposinf(hazard.log_values)].min():g} the recorded risk "
            f"exceeds the sensitivity of {value:g}, so every predicted risk from then on is 1. "
            "Unless few are followed so long, the sensitivity is too low."
        )
    return dataclasses.replace(estimation, baseline=baseline).adding(
        notes=[f"Predicted risks allow for a sensitivity of {value:g}; the coefficients do not."],
        warnings=warnings,
        checkers=[partial(_check, missed, study, log_risks)],
    )


def log_risks_of(estimation: Estimation, study: Study) -> np.ndarray:
    """(n,) each row's log relative risk of a true event, beside the baseline."""
    baseline, offset = estimation.baseline, 0.0 if study.offset is None else study.offset
    centre = baseline.centre @ estimation.coef + baseline.offset_centre
    return study.matrix @ estimation.coef + offset - centre


@dataclass(frozen=True)
class _Missed:
    """The risk is divided by the sensitivity at the cohort's mean relative risk.

    Attributes:
        mean_slopes: (p,) of `log_mean_risk` by the coefficients.
    """

    recorded: Baseline
    sensitivity: float
    se: float
    log_mean_risk: float
    mean_slopes: np.ndarray

    def hazard(self) -> StepHazard:
        steps = self._steps
        with np.errstate(divide="ignore"):
            log_values = np.log(self._true(steps.log_values)[0]) - self.log_mean_risk
        return dataclasses.replace(steps, log_values=log_values)

    def make_variances(self) -> HazardVariances:
        return self._variances

    @property
    def _steps(self) -> StepHazard:
        assert isinstance(self.recorded.hazard, StepHazard)
        return self.recorded.hazard

    def _variances(self, stratum: int) -> HazardVariance:
        slopes, variance = self.recorded.variances(stratum)
        _, by_hazard, by_rate = self._true(self._steps.log_values[self._steps.rows_of(stratum)])
        variance = by_hazard**2 * variance + (by_rate * self.se) ** 2
        slopes = by_hazard[:, None] * (slopes + self.mean_slopes) - self.mean_slopes
        return HazardVariance(slopes, variance)

    def _true(self, log_values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The true cumulative hazard, and its log's slopes by `log_values` and the sensitivity."""
        recorded = np.exp(log_values + self.log_mean_risk)
        risk = np.minimum(-np.expm1(-recorded) / self.sensitivity, 1.0)
        with np.errstate(all="ignore"):
            true = -np.log1p(-risk)
            by_risk = 1 / (true * (1 - risk) * self.sensitivity)
            slopes = np.array([recorded * np.exp(-recorded), -risk]) * by_risk
        return true, *np.where(np.isfinite(slopes), slopes, 0.0)


def _check(
    missed: _Missed, study: Study, log_risks: np.ndarray, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    """Regress the log share that is truly at risk on the covariates of events at like times.

    Any effect of the covariates brings this bias, so their effects are the evidence.
    """
    yield Untestable("events are missed whatever the covariates")
    event = study.survival.event
    times, hazard = study.survival.stop[event], missed.hazard()
    strata = np.zeros(len(times), int) if study.strata is None else study.strata[event]
    log_hazards = np.empty(len(times))
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        log_hazards[rows] = hazard.log_cumulative(stratum, times[rows])
    survival = np.exp(-np.exp(np.minimum(log_hazards + log_risks[event], 3.0)))
    log_share = np.log(survival / (1 - missed.sensitivity * (1 - survival)))
    weights = study.case_weights[event]
    cells = np.unique(strata * _PERIODS + time_ranks(study) * _PERIODS // 1, return_inverse=True)[1]
    centred = np.column_stack(
        [
            column - (np.bincount(cells, weights * column) / np.bincount(cells, weights))[cells]
            for column in (study.matrix[event] / coefficients.column_sd).T
        ]
    )
    root = np.sqrt(weights)
    bias = np.linalg.lstsq(root[:, None] * centred, root * log_share)[0] / coefficients.column_sd
    with np.errstate(all="ignore"):
        statistic = np.nan_to_num((coefficients.coef / coefficients.se) ** 2).max()
    yield Check(
        "missed events are rare",
        statistic,
        min(len(bias) * special.chdtrc(1, statistic), 1.0),
        bias,
        "those whose event was missed seem to stay at risk, most of all in groups of high risk",
        "End follow-up while the risk is still low, or review some subjects who have no recorded "
        "event and describe that with Validated.",
    )
