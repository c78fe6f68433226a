"""The two per-subject functions that tell one partial likelihood from another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk


@jax.custom_jvp
def _relative_to_itself(log_risk: Array) -> Array:
    """`exp(log_risk - stop_gradient(log_risk))`, without the cost of an exponential."""
    return jnp.ones_like(log_risk)


@_relative_to_itself.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _relative_to_itself(*primals)
    return value, value * tangents[0]


class RowTerms(NamedTuple):
    """One row's part in a partial likelihood.

    Attributes:
        event_term: what the row adds if it fails.
        risk: what it adds to each risk set that holds it, in units of `exp(log_scale)`.
        log_scale: a constant to autodiff (`lax.stop_gradient`) that keeps `risk` near one.
    """

    event_term: Array
    risk: Array
    log_scale: Array

    @classmethod
    def from_log_risk(cls, log_risk: Array) -> "RowTerms":
        """The terms of an ordinary likelihood, whose event term is the log of its risk."""
        return cls(log_risk, _relative_to_itself(log_risk), lax.stop_gradient(log_risk))


#: `risk(params, error, row)` for one row. It must be hashable, since `jit` keys on it.
Risk: TypeAlias = Callable[[Array, PyTree, PyTree], RowTerms]


@dataclass(frozen=True)
class CoxRisk:
    """Covariates known exactly (Cox, 1972). `error` is not used."""

    relative_risk: RelativeRisk = "exp"

    def __call__(self, params: Array, error: PyTree, row: Rows) -> RowTerms:
        return RowTerms.from_log_risk(log_relative_risk(self.relative_risk, params, row))


@dataclass(frozen=True)
class CorrectedRisk:
    """Both terms mixed over the candidate true values: `sum(m log r)` and `sum(m r)`.

    `error` is a (patterns, K) table whose row `m` is chosen by `row.pattern`. With the inverse of
    the misclassification matrix as that table, the gradient of the partial likelihood is the
    corrected score (2.4) of Zucker and Spiegelman (2008).

    Attributes:
        order: the coefficient of each column of `[design, candidates]`; by default in sequence.
    """

    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Array, row: Rows) -> RowTerms:
        log_risks = log_relative_risk(self.relative_risk, params, row, self.order)
        mixing = error[row.pattern]
        log_scale = lax.stop_gradient(log_risks.max())
        risk = jnp.sum(mixing * jnp.exp(log_risks - log_scale))
        return RowTerms(jnp.sum(mixing * log_risks), risk, log_scale)


@dataclass(frozen=True)
class InducedRisk:
    """The expected relative risk given what was observed: (6) of Prentice (1982).

    The arguments are those of `CorrectedRisk`, but the rows of `error` are probabilities of the
    candidates. They are taken not to change as the risk set thins, so events should be rare.
    """

    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Array, row: Rows) -> RowTerms:
        _, risk, log_scale = CorrectedRisk(self.relative_risk, self.order)(params, error, row)
        return RowTerms(jnp.log(risk) + log_scale, risk, log_scale)
