"""What follows from the spread of the true relative risk among rows that look alike.

It raises their mean risk, which the baseline must allow for. And those of high true risk fail
first, which the rare-event approximation ignores.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._fitting import engine
from jaxsurv._fitting.compilation import compiled
from jaxsurv._fitting.partial import baseline_steps
from jaxsurv._input.study import Study
from jaxsurv._mismeasured.measurements import Measurements
from jaxsurv._mismeasured.periods import PiecedCohort, Pieces
from jaxsurv._results.prediction import Baseline, StepHazard
from jaxsurv.core._normal_risks import AveragedRisk, Normals, expand_log_risk
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk

_TOLERATED_BIAS = 0.02


class TrueRisks(NamedTuple):
    """For each piece, the log of the mean true relative risk and the variance of its log."""

    log_mean: PyTree
    variance: PyTree


def true_risks(
    risk: PyTree,
    solved: engine.Solved,
    rows: core.Rows,
    normals: Normals | None,
    relative_risk: RelativeRisk,
) -> TrueRisks:
    """`normals` go with rows that hold a polynomial; None, with rows that hold nodes."""
    arguments = solved.params, solved.error, rows, normals
    return jax.device_get(_true_risks(risk, relative_risk, *arguments))


def baseline_at(
    log_risks: np.ndarray,
    data: PiecedCohort,
    pieces: Pieces,
    measurements: Measurements,
    study: Study,
) -> StepHazard:
    """Breslow's estimator, or Efron's, for pieces with these relative risks."""
    weights = np.asarray(measurements.units.weights)[data.owner] * np.asarray(data.is_real)
    rows = core.Rows(np.zeros((len(log_risks), 1)), log_risks)  # type: ignore[arg-type]
    cohort = core.Cohort(rows, data.cohort.risk_sets)
    return baseline_steps(
        core.PartialLikelihood(), np.zeros(1), weights, None, cohort, pieces.in_strata_of(study)
    )


def check_rare_events(
    method: str, risks: TrueRisks, baseline: Baseline, measurements: Measurements, study: Study
) -> list[str]:
    """A warning if the loss of those at high true risk is likely to matter.

    After a cumulative hazard H, the survivors' hazard is lower by a factor of about 1 - H v, where
    v is the variance of the log relative risk. The mean of H v over the events estimates the share
    by which the coefficients are too near zero.
    """
    outcome = study.survival
    events = np.flatnonzero(outcome.event)
    strata = np.zeros(len(events), int) if study.strata is None else study.strata[events]
    # A calibration is fitted to those who enter; Berkson error may have been at work since birth.
    entry = None if measurements.is_berkson else outcome.start
    stop, hazards = outcome.stop, np.zeros(len(events))
    order = np.argsort(strata, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        rows = events[own]
        cumulative = partial(baseline.hazard.log_cumulative, strata[own[0]])
        hazards[own] = np.exp(cumulative(stop[rows]) + risks.log_mean[rows])
        if entry is not None:
            since = entry[measurements.first_row[rows]]
            hazards[own] -= np.exp(cumulative(since) + risks.log_mean[rows])
    loss = np.average(hazards * risks.variance[events], weights=study.case_weights[events])
    bias = loss / (1 + loss)
    if not bias > _TOLERATED_BIAS:
        return []
    remedy = "Use method='risk-set-calibration' or 'corrected-score', which do not assume this."
    if measurements.is_berkson:
        remedy = (
            "Censor follow-up earlier. The methods 'risk-set-calibration' and 'corrected-score' "
            "do not assume this, but they are for classical error; Berkson error would need the "
            "full likelihood."
        )
    return [
        f"The method {method!r} assumes that events are rare, but they are common for an error "
        f"and an effect of this size: the estimate may be about {bias:.0%} too near zero. {remedy}"
    ]


@compiled(0, 1)
def _true_risks(
    risk: PyTree,
    relative_risk: RelativeRisk,
    params: Array,
    error: PyTree,
    rows: core.Rows,
    normals: Normals | None,
) -> TrueRisks:
    def of_row(row: core.Rows) -> TrueRisks:
        fitted = risk(params, error, row).event_term
        if normals is None:
            form: RelativeRisk = relative_risk if callable(relative_risk) else "exp"
            values, chances = log_relative_risk(form, params, row, risk.order), error[row.pattern]
            variance = chances @ (values - chances @ values) ** 2
        else:
            mean, covariance = normals.mean[row.pattern], normals.covariance[row.pattern]
            _, slope, curvature = expand_log_risk(params, row, risk.order, mean)
            variance = slope @ covariance @ slope
            if curvature is not None:
                variance += 2 * ((curvature @ covariance) * (covariance @ curvature)).sum()
        if relative_risk == "linear":
            return TrueRisks(fitted, variance * jnp.exp(2 * (row.offset - fitted)))
        if not isinstance(risk, AveragedRisk):
            return TrueRisks(fitted, variance)
        if callable(relative_risk):
            return TrueRisks(jax.nn.logsumexp(values, b=chances), variance)
        # Exact for linear terms. For others the exact mean can be infinite at these coefficients.
        return TrueRisks(fitted + variance / 2, variance)

    return jax.vmap(of_row)(rows)
