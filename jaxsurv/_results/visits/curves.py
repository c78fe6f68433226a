"""Hazards, cumulative hazards and hazard ratios at each visit, with delta-method intervals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._outcomes.visits.hazards import VisitHazard
from jaxsurv._results.prediction import Predictor
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._precision import standard_settings
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk
from jaxsurv.core._visits_search import CERTAIN

#: `quantity(log relative risk of a row, roots, row)` for one row of covariates.
Quantity = Callable[[Callable[[Rows], Array], Array, Rows], Array]


class Band(NamedTuple):
    """Estimates and their limits, for each row of covariates and each visit."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class VisitCurves(NamedTuple):
    """One stratum's results at some rows of covariates. Limits span `z` standard errors."""

    predictor: Predictor
    hazard: VisitHazard
    stratum: int
    matrix: np.ndarray
    offset: np.ndarray
    z: float

    def hazards(self) -> Band:
        """(m, J) the probability of failing at a visit, for one who had not yet."""
        roots = self.hazard.roots[self.stratum]
        estimate, lower, upper = self._band(_log_steps)
        lower[:, roots == 0] = 0.0
        upper[:, roots == 0] = self._limit_of_zero(self.hazard.slack[self.stratum])[:, roots == 0]
        lower[:, roots == CERTAIN], upper[:, roots == CERTAIN] = np.nan, np.inf
        band = Band(*(-np.expm1(-part) for part in (estimate, lower, upper)))
        for part in band:
            part[:, self._nobody_left()] = np.nan
        return band

    def cumulative_hazards(self) -> Band:
        """(m, J), with limits symmetric on the log scale."""
        roots = self.hazard.roots[self.stratum]
        estimate, lower, upper = self._band(_log_totals)
        none_yet, everyone = np.cumsum(roots) == 0, np.cumsum(roots) >= CERTAIN
        estimate[:, everyone], upper[:, everyone] = np.inf, np.inf
        lower[:, none_yet | everyone] = 0.0
        # The curve cannot fall, so an earlier lower limit holds once it has reached its end.
        lower[:, everyone] = lower.max(axis=1, keepdims=True)
        slack = np.maximum.accumulate(self.hazard.slack[self.stratum])
        upper[:, none_yet] = self._limit_of_zero(slack)[:, none_yet]
        later = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
        upper[:, none_yet] = later[:, none_yet]
        return Band(estimate, lower, upper)

    def hazard_ratios(self) -> Band:
        """(m, p, J) for a rise of one in each design column."""
        band = self._band(_log_ratios)
        certain = self.hazard.roots[self.stratum] == CERTAIN
        band.lower[..., certain], band.upper[..., certain] = np.nan, np.nan
        for part in band:
            part[..., self._nobody_left()] = np.nan
        return band

    def _nobody_left(self) -> np.ndarray:
        certain = self.hazard.roots[self.stratum] == CERTAIN
        return np.cumsum(certain) > certain

    def _limit_of_zero(self, slack: np.ndarray) -> np.ndarray:
        """The delta method gives a zero no width; this is the likelihood ratio's linear bound."""
        risk = np.exp(self.predictor.log_risk(self.matrix, self.offset))
        return self.z**2 * np.outer(risk, slack)

    def _band(self, quantity: Quantity) -> Band:
        baseline, count = self.predictor.baseline, len(self.matrix)
        centred = self.matrix - baseline.centre, self.offset - baseline.offset_centre
        rows = [pad_with_first(part, padded_length(count, 4)) for part in centred]
        with standard_settings():
            results = _delta_method(
                quantity,
                self.predictor.relative_risk,
                np.append(self.predictor.coef, self.hazard.roots[self.stratum]),
                self.hazard.covariance[self.stratum],
                *rows,
            )
        value, se = (np.asarray(part)[:count] for part in results)
        with np.errstate(over="ignore"):
            margin = self.z * se
            return Band(np.exp(value), np.exp(value - margin), np.exp(value + margin))


def _log_steps(log_risk: Callable[[Rows], Array], roots: Array, row: Rows) -> Array:
    return log_risk(row) + jnp.log(roots**2)


def _log_totals(log_risk: Callable[[Rows], Array], roots: Array, row: Rows) -> Array:
    return log_risk(row) + jnp.log(jnp.cumsum(roots**2))


def _log_ratios(log_risk: Callable[[Rows], Array], roots: Array, row: Rows) -> Array:
    log_steps = jnp.log(roots**2 + 1e-100)

    def log_hazards(row: Rows) -> Array:
        """`log(1 - exp(-step))`, which is `log(step)` where the step would underflow."""
        logs = log_risk(row) + log_steps
        return jnp.where(logs < -30, logs, jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(logs, -40, 40)))))

    raised = row.design + jnp.eye(len(row.design))
    return jax.vmap(lambda design: log_hazards(Rows(design, row.offset)))(raised) - log_hazards(row)


@compiled(0, 1)
def _delta_method(
    quantity: Quantity,
    relative_risk: RelativeRisk,
    params: Array,
    covariance: Array,
    matrix: Array,
    offset: Array,
) -> tuple[Array, Array]:
    def of_row(row: Rows) -> tuple[Array, Array]:
        def of_params(params: Array) -> Array:
            coefficients, roots = jnp.split(params, [matrix.shape[1]])
            return quantity(partial(log_relative_risk, relative_risk, coefficients), roots, row)

        slopes = jax.jacfwd(of_params)(params)
        variance = jnp.sum(slopes @ covariance * slopes, -1)
        return of_params(params), jnp.sqrt(jnp.maximum(variance, 0.0))

    return jax.vmap(of_row)(Rows(matrix, offset))
