"""Per-subject risks for k continuous covariates with normal error.

Where the design is a polynomial in the true values u, a row's `candidates` (M, q) hold its
coefficients, so that the uncertain columns are `monomials(u, M) @ candidates`. As for the other
risks, `row.pattern` picks the row's entry of `error`, and `order` places the columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk
from jaxsurv.core._risks import RowTerms
from jaxsurv.core._small_matrices import eliminate, lower_root


class Normals(NamedTuple):
    """A normal distribution for each row: (n, k) means and (n, k, k) covariances."""

    mean: Array
    covariance: Array


def monomials(values: Array, size: int, covariance: Array | float = 0.0) -> Array:
    """(size,) the mean of `[1, u]` or of `[1, u, outer(u, u)]`, where u has the mean `values`."""
    parts = [jnp.ones(1), values]
    if size > 1 + values.shape[0]:
        parts.append((jnp.outer(values, values) + covariance).ravel())
    return jnp.concatenate(parts)


@dataclass(frozen=True)
class AveragedRisk:
    """The relative risk of the expected design, `error[pattern] @ candidates`.

    This is regression calibration. For the linear relative risk it is also the induced risk, (14)
    of Prentice (1982). `error` holds probabilities of candidates, or the means of the monomials
    after the constant.
    """

    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Array, row: Rows) -> RowTerms:
        assert row.candidates is not None
        constant, varying = jnp.split(row.candidates, [len(row.candidates) - error.shape[1]])
        expected = constant.sum(axis=0) + jnp.sum(error[row.pattern][:, None] * varying, axis=0)
        row = row._replace(candidates=expected[None])
        log_risk = log_relative_risk(self.relative_risk, params, row, self.order)
        return RowTerms.from_log_risk(log_risk[0])


@dataclass(frozen=True)
class NormalRisk:
    """`E exp(f(u))` for normal true values and a linear or quadratic log relative risk f.

    With the slope b and half the Hessian H of f at the mean, and the covariance V = LL', its log is

        f(mean) + b'L inv(I - 2L'HL) L'b / 2 - log det(I - 2L'HL) / 2.

    That is (12) of Prentice (1982) when H = 0, and otherwise his formula of section 6. It is NaN
    where the expectation is infinite, which makes the solver step back.
    """

    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Normals, row: Rows) -> RowTerms:
        mean, covariance = error.mean[row.pattern], error.covariance[row.pattern]
        value, slope, curvature = expand_log_risk(params, row, self.order, mean)
        if curvature is None:
            return RowTerms.from_log_risk(value + slope @ covariance @ slope / 2)
        root = lower_root(covariance)
        slope = slope @ root
        solved, pivots = eliminate(
            jnp.eye(len(mean)) - 2 * root.T @ curvature @ root, slope[:, None]
        )
        return RowTerms.from_log_risk(value + (slope @ solved[:, 0] - jnp.log(pivots).sum()) / 2)


@dataclass(frozen=True)
class NakamuraRisk:
    """Unbiased estimates of a linear log relative risk and of its exponential.

    `error` holds the recorded values and the covariance S of their classical error. The gradient
    of the partial likelihood is the first-order corrected score of Nakamura (1992): with one S
    for all rows, the usual score plus `S b` for each event.
    """

    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Normals, row: Rows) -> RowTerms:
        value = expand_log_risk(params, row, self.order, error.mean[row.pattern])[0]
        terms = RowTerms.from_log_risk(value - self.inflation(params, error, row))
        return terms._replace(event_term=value)

    def inflation(self, params: Array, error: Normals, row: Rows) -> Array:
        """`b'Sb / 2`: the log of the factor by which the error raises the mean risk."""
        slope = expand_log_risk(params, row, self.order, error.mean[row.pattern])[1]
        return slope @ error.covariance[row.pattern] @ slope / 2


def expand_log_risk(
    params: Array, row: Rows, order: tuple[int, ...] | None, point: Array
) -> tuple[Array, Array, Array | None]:
    """The linear predictor at `point`, its slope there, and half its Hessian if it has one."""
    assert row.candidates is not None
    arranged = params if order is None else params[jnp.array(order, int)]
    known, size = row.design.shape[0], point.shape[0]
    coefficients = row.candidates @ arranged[known:]
    value = row.design @ arranged[:known] + coefficients @ monomials(point, len(coefficients))
    value = value if row.offset is None else value + row.offset
    slope = coefficients[1 : 1 + size]
    if len(coefficients) == 1 + size:
        return value, slope, None
    curvature = coefficients[1 + size :].reshape(size, size)
    return value, slope + 2 * curvature @ point, curvature
