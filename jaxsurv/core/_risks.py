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
        """The terms of an ordinary likelihood, whose event term is the log of its risk.

        Args:
            log_risk: one row's log relative risk.

        Returns:
            Its terms, with a `risk` of one in units of `exp(log_risk)`.

        Example:
            >>> [float(term) for term in js.core.RowTerms.from_log_risk(jnp.array(2.0))]
            [2.0, 1.0, 2.0]
        """
        return cls(log_risk, _relative_to_itself(log_risk), lax.stop_gradient(log_risk))


#: `risk(params, error, row)` for one row. It must be hashable, since `jit` keys on it.
Risk: TypeAlias = Callable[[Array, PyTree, PyTree], RowTerms]


@dataclass(frozen=True)
class CoxRisk:
    """Covariates known exactly (Cox, 1972). `error` is not used.

    Args:
        relative_risk: "exp", "linear", or a function of one row and the coefficients.
    """

    relative_risk: RelativeRisk = "exp"

    def __call__(self, params: Array, error: PyTree, row: Rows) -> RowTerms:
        """One row's part in the partial likelihood.

        Args:
            params, error, row: the coefficients, anything, and one row of `Rows`.

        Returns:
            Its `RowTerms`.

        Example:
            >>> row = js.core.Rows(jnp.array([2.0]))
            >>> float(js.core.CoxRisk()(jnp.ones(1), None, row).event_term)
            2.0
        """
        return RowTerms.from_log_risk(log_relative_risk(self.relative_risk, params, row))


@dataclass(frozen=True)
class CorrectedRisk:
    """Both terms mixed over the candidate true values: `sum(m log r)` and `sum(m r)`.

    `error` is a (patterns, K) table whose row `m` is chosen by `row.pattern`. With the inverse of
    the misclassification matrix as that table, the gradient of the partial likelihood is the
    corrected score (2.4) of Zucker and Spiegelman (2008).

    Args:
        relative_risk: as for `CoxRisk`.
        order: the coefficient of each column of `[design, candidates]`; by default in sequence.
    """

    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Array, row: Rows) -> RowTerms:
        """One row's part in the partial likelihood.

        Args:
            params, error, row: the coefficients, the table, and one row of `Rows`.

        Returns:
            Its `RowTerms`.

        Example:
            >>> row = js.core.Rows(jnp.zeros(0), candidates=jnp.array([[0.0], [1.0]]), pattern=0)
            >>> table = jnp.array([[-0.25, 1.25]])
            >>> float(js.core.CorrectedRisk()(jnp.ones(1), table, row).event_term)
            1.25
        """
        log_risks = log_relative_risk(self.relative_risk, params, row, self.order)
        mixing = error[row.pattern]
        log_scale = lax.stop_gradient(log_risks.max())
        risk = jnp.sum(mixing * jnp.exp(log_risks - log_scale))
        return RowTerms(jnp.sum(mixing * log_risks), risk, log_scale)


@dataclass(frozen=True)
class InducedRisk:
    """The expected relative risk given what was observed: (6) of Prentice (1982).

    The rows of `error` are probabilities of the candidates. They are taken not to change as the
    risk set thins, so events should be rare.

    Args:
        relative_risk, order: as for `CorrectedRisk`.
    """

    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, error: Array, row: Rows) -> RowTerms:
        """One row's part in the partial likelihood.

        Args:
            params, error, row: the coefficients, the probabilities, and one row of `Rows`.

        Returns:
            Its `RowTerms`.

        Example:
            >>> row = js.core.Rows(jnp.zeros(0), candidates=jnp.array([[0.0], [1.0]]), pattern=0)
            >>> terms = js.core.InducedRisk()(np.log([3.0]), jnp.array([[0.5, 0.5]]), row)
            >>> round(float(jnp.exp(terms.event_term)), 6)
            2.0
        """
        _, risk, log_scale = CorrectedRisk(self.relative_risk, self.order)(params, error, row)
        return RowTerms(jnp.log(risk) + log_scale, risk, log_scale)
