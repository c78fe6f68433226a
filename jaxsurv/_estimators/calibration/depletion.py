"""What follows from the variance of the true relative risk among rows that look alike.

It raises their mean risk, which the baseline must allow for. And those of high true risk fail
first, which the rare-event approximation ignores.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._engine.column_padding import PaddedObjective
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.partial_likelihood.steps import step_hazard, step_variances
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import influences_of
from jaxsurv._errors.mismeasured.checks.effects import Effects, sample_of
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._normal_risks import AveragedRisk, Normals, expand_log_risk
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk


class TrueRisks(NamedTuple):
    """For each episode, the log of the mean true relative risk and the variance of its log."""

    log_mean: PyTree
    variance: PyTree


def true_risks(
    risk: PyTree,
    solved: Solved,
    rows: core.Rows,
    normals: Normals | None,
    relative_risk: RelativeRisk,
) -> TrueRisks:
    """`normals` go with rows that hold a polynomial; None, with rows that hold nodes."""
    cohort = core.Cohort(rows, None)  # type: ignore[arg-type]
    padded = PaddedObjective.of(core.PartialLikelihood(risk), cohort, len(solved.params))
    objective, params, _, error, cohort = padded.point(solved.params, None, solved.error)
    arguments = params, error, cohort.rows, normals
    return jax.device_get(_true_risks(objective.risk, relative_risk, *arguments))


def corrected_baseline(
    plain: Baseline,
    partial_fit: PartialFit,
    solved: Solved,
    risks: TrueRisks,
    normals_model: ErrorModel | None,
    settings: Settings,
) -> Baseline:
    """`plain`, with each episode at its mean true relative risk.

    `normals_model` gives the episodes' `Normals`, if their rows hold a polynomial.
    """
    rows = core.Rows(np.zeros((len(risks.log_mean), 1)), risks.log_mean)  # type: ignore[arg-type]
    # With the risks as offsets, every model shares one compiled function.
    fixed = dataclasses.replace(
        partial_fit,
        risk=core.CoxRisk(),
        params=np.zeros(1),
        error=None,
        data=partial_fit.data.replacing(rows=rows),
    )
    assert partial_fit.error_model is not None
    others = None if normals_model is None else normals_model.parameters
    moving = dataclasses.replace(
        partial_fit,
        risk=_MeanTrueRisk(partial_fit.risk, settings.relative_risk),
        error_model=partial_fit.error_model.with_parameters(_with_normals, others),
    )
    return dataclasses.replace(
        plain,
        make=partial(step_hazard, fixed, settings),
        make_variances=partial(step_variances, moving, partial(influences_of, solved), settings),
    )


def _with_normals(table: PyTree, normals: PyTree, weights: Array, inputs: Array) -> PyTree:
    return table(weights, inputs), None if normals is None else normals(weights, inputs)


def loss_of_risk(
    risks: TrueRisks, baseline: Baseline, measurements: Measurements, effects: Effects
) -> tuple[np.ndarray, float]:
    """How the loss of those at high true risk changes the events' log risks, and its mean share.

    After a cumulative hazard H, the survivors' hazard is lower by a factor of about 1 + H v, where
    v is the variance of the log relative risk. H starts at the origin of time, not at entry.
    """
    study, events = measurements.design.study, effects.rows
    outcome, variance = study.survival, risks.variance[events]

    def hazards(rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        strata = np.zeros(len(rows), int) if study.strata is None else study.strata[rows]
        order, found = np.argsort(strata, kind="stable"), risks.log_mean[rows]
        for members in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            times = outcome.times[ranks[members]]
            found[members] += baseline.hazard.log_cumulative(strata[members[0]], times)
        return np.exp(found)

    losses = hazards(events, outcome.stop_rank[events]) * variance
    change = -np.log1p(losses)
    if outcome.start_rank is not None and not measurements.is_berkson:
        # A calibration is fitted to those who enter, and so takes in their mean loss before entry.
        rows = sample_of(np.flatnonzero(measurements.subjects), len(events))
        before = np.average(
            hazards(rows, outcome.start_rank[rows]), weights=study.case_weights[rows]
        )
        change += before * variance * risks.log_mean[events]
    return change, effects.mean_of(losses / (1 + losses))


@compiled(0, 1)
def _true_risks(
    risk: PyTree,
    relative_risk: RelativeRisk,
    params: Array,
    error: PyTree,
    rows: core.Rows,
    normals: Normals | None,
) -> TrueRisks:
    return jax.vmap(partial(_MeanTrueRisk(risk, relative_risk).of_row, params, error, normals))(
        rows
    )


@dataclass(frozen=True)
class _MeanTrueRisk:
    """A `Risk` whose error is the pair of the fitted `risk`'s and the `Normals`."""

    risk: PyTree
    relative_risk: RelativeRisk

    def __call__(self, params: Array, error: PyTree, row: core.Rows) -> core.RowTerms:
        return core.RowTerms.from_log_risk(self.of_row(params, error[0], error[1], row).log_mean)

    def of_row(
        self, params: Array, error: PyTree, normals: Normals | None, row: core.Rows
    ) -> TrueRisks:
        risk, relative_risk = self.risk, self.relative_risk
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
