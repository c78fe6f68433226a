"""The one partial likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._blocks import Take, over_blocks
from jaxsurv.core._objective import Derivatives, PyTree, plain_derivatives
from jaxsurv.core._precision import require_float64
from jaxsurv.core._reverse_only import is_reverse_only
from jaxsurv.core._risks import CoxRisk, Risk, RowTerms
from jaxsurv.core._row_derivatives import by_row
from jaxsurv_kernels import RiskSets
from jaxsurv_kernels._risk_sets import ScaledSums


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
        if is_reverse_only(lambda point: self.row_terms(point, error, cohort.rows), params):
            whole = partial(self, weights=weights, error=error, cohort=cohort)
            return plain_derivatives(whole, params, reverse=True)

        split = _Split(self.risk, params, weights, error, cohort)
        score, information, collected = split.collect()
        information -= split.collector.cross_product(collected, split.curvature)
        in_order = split.rows.in_order
        return Derivatives(split.value, in_order(score), in_order(in_order(information), axis=1))

    def score_by_weight(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array | None:
        """(n, p) the derivatives of the score by the weights, split in the same way.

        It is None for a subclass, and for risk sets that cannot be taken a block at a time.
        """
        if type(self) is not PartialLikelihood or not isinstance(cohort.risk_sets, RiskSets):
            return None
        params, weights = jnp.asarray(params), jnp.asarray(weights)
        split = _Split(self.risk, params, weights, error, jax.tree.map(jnp.asarray, cohort))
        sums, collected = split.collector, split.collect()[2]
        assert isinstance(sums, ScaledSums)
        # A weight moves the sums that hold its row, and the weight of the terms tied with it.
        by_table = jax.grad(lambda own: jnp.trace(sums.cross_product(own, split.curvature)) / 2)(
            collected
        )
        by_slot = sums.tied_means(collected, _factors(cohort) / split.usable_sums)
        each = split.terms.risk, _event_weights(jnp.ones_like(weights), cohort), split.by_risk

        def add_block(result: Array, take: Take) -> Array:
            own = split.rows.part(*take(split.blocked))
            risk, counts, by_risk = (values[:, None] for values in take(each))
            change = counts * own.event_slopes + by_risk * own.slopes
            change += risk * sums.read(by_table, take) - sums.at_own_slot(by_slot, take)
            return _Stored.add(result, change, take)

        result = over_blocks(add_block, jnp.zeros((len(weights), len(params))), len(weights))
        return split.rows.in_order(result, axis=1)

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


class _Split:
    """A partial likelihood at one point, with the chain rule taken as far as the rows."""

    def __init__(
        self, risk: Risk, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> None:
        self._weights, self._size = weights, len(params)
        self.rows = by_row(risk, params, error, cohort.rows)
        self.terms = terms = self.rows.terms(self.rows.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        self.collector = apply if isinstance(apply, ScaledSums) else _Stored(apply)
        term_weights = _term_weights(weights, cohort)
        sums, pull_back = jax.vjp(apply, weights * terms.risk)
        self.usable_sums = _usable(sums, term_weights, cohort)

        def log_part(sums: Array) -> Array:
            return -jnp.sum(term_weights * (jnp.log(_usable(sums, term_weights, cohort)) + shift))

        # Each sum enters on its own, so the Hessian is diagonal and one product reveals it.
        (log_value, log_slope), (_, self.curvature) = jax.jvp(
            jax.value_and_grad(log_part), (sums,), (jnp.ones_like(sums),)
        )
        event_weights = _event_weights(weights, cohort)
        self.value = jnp.sum(event_weights * terms.event_term) + log_value
        (self.by_risk,) = pull_back(log_slope)
        self.blocked = self.rows.rows, event_weights, weights * self.by_risk

    def collect(self) -> tuple[Array, Array, Array]:
        """The rows' score and information, and their risks' weighted slopes for the sums."""
        weights, size = self._weights, self._size

        def add_block(so_far: PyTree, take: Take) -> PyTree:
            own = self.rows.part(*take(self.blocked))
            collected = self.collector.add(so_far[2], take(weights)[:, None] * own.slopes, take)
            return so_far[0] + own.score, so_far[1] + own.information, collected

        nothing = jnp.zeros(size), jnp.zeros((size, size)), self.collector.empty(len(weights), size)
        return over_blocks(add_block, nothing, len(weights))


class _Stored(NamedTuple):
    """What `ScaledSums` does a block at a time, for sums that need all rows at once."""

    apply: Callable[[Array], Array]

    def empty(self, rows: int, width: int) -> Array:
        return jnp.zeros((rows, width))

    @staticmethod
    def add(stored: Array, values: Array, take: Take) -> Array:
        if len(values) == len(stored):
            return values
        return lax.dynamic_update_slice_in_dim(stored, values, take(jnp.arange(len(stored)))[0], 0)

    def cross_product(self, stored: Array, factors: Array) -> Array:
        sums = self.apply(stored)
        return sums.T @ (factors[:, None] * sums)


def _factors(cohort: Cohort) -> Array:
    return jnp.where(cohort.counted, 1.0 if cohort.kept is None else cohort.kept * 1.0, 0.0)


def _term_weights(weights: Array, cohort: Cohort) -> Array:
    if cohort.kept is None and isinstance(cohort.risk_sets, RiskSets):
        return cohort.risk_sets.term_weights(weights)
    return jnp.where(cohort.counted, _factors(cohort) * cohort.risk_sets.term_weights(weights), 0.0)


def _event_weights(weights: Array, cohort: Cohort) -> Array:
    if cohort.kept is None and isinstance(cohort.risk_sets, RiskSets):
        return weights * cohort.risk_sets._fails
    # Where a row is a pattern that many subjects share, each event brings a count of its own.
    each = _factors(cohort) * getattr(cohort.risk_sets, "event_counts", 1.0)
    return weights * jnp.zeros_like(weights).at[cohort.risk_sets.event_row].add(each)


def _usable(sums: Array, term_weights: Array, cohort: Cohort) -> Array:
    """Ones in place of sums that do not count, so that their logarithm is harmless."""
    return jnp.where(cohort.counted & ((term_weights != 0) | (sums > 0)), sums, 1.0)
