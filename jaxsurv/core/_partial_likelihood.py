"""The one partial likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core._objective import Derivatives, PyTree, derivatives_of_row_sum
from jaxsurv.core._precision import require_float64
from jaxsurv.core._risks import CoxRisk, Risk, RowTerms
from jaxsurv_kernels import RiskSets


class Cohort(NamedTuple):
    """The data of a partial likelihood.

    Attributes:
        rows: a pytree with a leading axis of rows, such as `Rows`.
        risk_sets: from `risk_sets`.
        kept: (terms,) which events count, by default all; or a factor for each event's term.
    """

    rows: PyTree
    risk_sets: RiskSets
    kept: Array | None = None

    @property
    def counted(self) -> Array:
        """(terms,) the events that count, without padding."""
        is_event = self.risk_sets.is_event
        return is_event if self.kept is None else is_event & (self.kept != 0)


@dataclass(frozen=True)
class PartialLikelihood:
    """`sum(w * event term) - sum(w * log(risk-set sum of w * risk))`, both over the events.

    An objective of `(params, weights, error, cohort)`. `risk` supplies the two per-subject
    functions, and `cohort.risk_sets` the linear map that forms the sums.

    Example:
        >>> from jaxsurv.core import Rows, risk_sets
        >>> sets = risk_sets(jnp.array([1, 2, 3]), jnp.array([1, 1, 0]))
        >>> cohort = Cohort(Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
        >>> value = PartialLikelihood()(jnp.zeros(1), jnp.ones(3), None, cohort)
        >>> round(float(jnp.exp(-value)), 9)
        6.0
    """

    risk: Risk = field(default_factory=CoxRisk)

    def __call__(self, params: Array, weights: Array, error: PyTree, cohort: Cohort) -> Array:
        require_float64()
        terms = self.row_terms(params, error, cohort.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        term_weights = _term_weights(weights, cohort)
        log_sums = jnp.log(_usable(apply(weights * terms.risk), term_weights, cohort)) + shift
        events = _event_weights(weights, cohort) * terms.event_term
        return jnp.sum(events) - jnp.sum(term_weights * log_sums)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Derivatives:
        """The same as `jax.hessian` gives, with the chain rule split at the risk-set sums.

        The sums are linear, so one pass carries the risks' slopes forward and one carries the
        logarithm's slope back. What is left is a plain sum over rows.
        """

        def risk_of_row(point: Array, row: PyTree) -> tuple[Array, RowTerms]:
            terms = self.risk(point, error, row)
            return terms.risk, terms

        slopes, terms = jax.vmap(jax.grad(risk_of_row, has_aux=True), (None, 0))(
            params, cohort.rows
        )
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        term_weights = _term_weights(weights, cohort)
        sums, pull_back = jax.vjp(apply, weights * terms.risk)

        def log_part(sums: Array) -> Array:
            return -jnp.sum(term_weights * (jnp.log(_usable(sums, term_weights, cohort)) + shift))

        # Each sum enters on its own, so the Hessian is diagonal and one product reveals it.
        (log_value, log_slope), (_, curvature) = jax.jvp(
            jax.value_and_grad(log_part), (sums,), (jnp.ones_like(sums),)
        )
        event_weights = _event_weights(weights, cohort)

        def row_part(point: Array, block: PyTree) -> Array:
            rows, on_event_term, on_risk = block
            terms = self.row_terms(point, error, rows)
            return jnp.sum(on_event_term * terms.event_term + on_risk * terms.risk)

        by_row = derivatives_of_row_sum(
            row_part, params, (cohort.rows, event_weights, weights * pull_back(log_slope)[0])
        )
        return Derivatives(
            jnp.sum(event_weights * terms.event_term) + log_value,
            by_row.score,
            by_row.information - _cross_product(apply, weights[:, None] * slopes, curvature),
        )

    def log_hazard_steps(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array:
        """(terms,) the log of each event's step in the baseline cumulative hazard."""
        terms = self.row_terms(params, error, cohort.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        term_weights = _term_weights(weights, cohort)
        sums = _usable(apply(weights * terms.risk), term_weights, cohort)
        counts = term_weights != 0
        log_steps = jnp.log(jnp.where(counts, term_weights, 1.0) / sums) - shift
        return jnp.where(counts, log_steps, -jnp.inf)

    def row_terms(self, params: Array, error: PyTree, rows: PyTree) -> RowTerms:
        """`risk` for every row."""
        return jax.vmap(self.risk, (None, None, 0))(params, jax.tree.map(jnp.asarray, error), rows)


def _cross_product(apply: Callable[[Array], Array], values: Array, factors: Array) -> Array:
    if hasattr(apply, "cross_product"):
        return apply.cross_product(values, factors)
    sums = apply(values)
    return sums.T @ (factors[:, None] * sums)


def _factors(cohort: Cohort) -> Array:
    return jnp.where(cohort.counted, 1.0 if cohort.kept is None else cohort.kept * 1.0, 0.0)


def _term_weights(weights: Array, cohort: Cohort) -> Array:
    return jnp.where(cohort.counted, _factors(cohort) * cohort.risk_sets.term_weights(weights), 0.0)


def _event_weights(weights: Array, cohort: Cohort) -> Array:
    # Where a row is a pattern that many subjects share, each event brings a count of its own.
    each = _factors(cohort) * getattr(cohort.risk_sets, "event_counts", 1.0)
    return weights * jnp.zeros_like(weights).at[cohort.risk_sets.event_row].add(each)


def _usable(sums: Array, term_weights: Array, cohort: Cohort) -> Array:
    """Ones in place of sums that do not count, so that their logarithm is harmless."""
    return jnp.where(cohort.counted & ((term_weights != 0) | (sums > 0)), sums, 1.0)
