"""The weighted transformed Kaplan-Meier estimator of Zucker and Spiegelman (2004).

Arrays have an axis of K levels, then an axis of T event times.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk

# Below this a de-mixed curve's logarithm is mostly noise, so the average over time ends.
SURVIVAL_FLOOR = 0.05


def kaplan_meier_steps(deaths: Array, at_risk: Array) -> Array:
    """The steps in minus the log of Kaplan-Meier curves; a fall to zero is a large finite one."""
    hazard = deaths / jnp.where(deaths > 0, at_risk, jnp.maximum(at_risk, 1.0))
    return -jnp.log1p(-jnp.minimum(hazard, 1 - 1e-12))


def variance_of_steps(deaths: Array, at_risk: Array) -> Array:
    """Each step's variance, as in equations (4), (13) and (14). It works on NumPy arrays too."""
    return deaths / (at_risk * (deaths > 0) + (deaths <= 0)) ** 2


def demixed_survival(steps: Array, predictive: Array) -> Array:
    """(K, T) curves by true level, from curves by recorded level and P(true | recorded)."""
    return jnp.linalg.inv(predictive) @ jnp.exp(-jnp.cumsum(steps, axis=-1))


def predictive_from_matrix(matrix: Array, recorded: Array) -> tuple[Array, Array]:
    """P(true | recorded) and the true counts, from P(recorded | true) and the recorded counts."""
    true = recorded @ jnp.linalg.inv(matrix)
    return (true[:, None] * matrix).T / recorded[:, None], true


def averaged_hazards(survival: Array, weight_left: Array, usable: Array) -> Array:
    """(K,) the weighted averages L of equation (2), summed by parts.

    Args:
        survival: (K, T) de-mixed curves.
        weight_left: (T,) the weight function's mass at or after each time.
        usable: (T,) true until the average ends.
    """
    cumulative = -jnp.log(jnp.where(usable, survival, 1.0))
    return jnp.diff(cumulative, prepend=0.0) @ (weight_left * usable)


class Averages(NamedTuple):
    """The M configurations' averages, their inverse covariance, covariates and strata."""

    values: PyTree
    precision: PyTree
    rows: Rows
    stratum: PyTree


@dataclass(frozen=True)
class LeastSquares:
    """Minus half the generalised sum of squares of the averages about `exp(intercept) * risk`.

    The parameters are the coefficients, then an intercept for each stratum. With `on_log_scale`
    the averages are logarithms, which makes the exponential model linear: equation (9).
    """

    relative_risk: RelativeRisk = "exp"
    on_log_scale: bool = False

    def __call__(self, params: Array, weights: Array, error: PyTree, data: Averages) -> Array:
        residuals = data.values - self.expected(params, data)
        return -0.5 * residuals @ data.precision @ residuals

    def expected(self, params: Array, data: Averages) -> Array:
        coefficients, intercepts = jnp.split(params, [data.rows.design.shape[1]])
        log_risk = jax.vmap(partial(log_relative_risk, self.relative_risk, coefficients))(data.rows)
        log_average = intercepts[data.stratum] + log_risk
        return log_average if self.on_log_scale else jnp.exp(log_average)

    def information(self, params: Array, data: Averages) -> Array:
        """The inverse of the covariance (8)."""
        slopes = jax.jacfwd(self.expected)(params, data)
        return slopes.T @ data.precision @ slopes
