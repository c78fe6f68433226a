"""The partial likelihood with the two exact rules for tied events.

Both take risk sets laid out with Breslow's rule, and a risk that is the exponential of the event
term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import Derivatives, PyTree, plain_derivatives
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv_kernels._subset_sums import Subsets

_NODES = 96
_DEPTH = 30.0  # the integral covers the range in which its log integrand is within this of the top
_BISECTIONS = 24


@dataclass(frozen=True)
class MarginalLikelihood(PartialLikelihood):
    """The chance that the tied events came first, in any order (Kalbfleisch and Prentice).

    With `a` a failing row's risk over the total of those that survive, that is the integral over
    t > 0 of `exp(-t) prod(1 - exp(-a t))`. A weight counts repeated rows.
    """

    def __call__(self, params: Array, weights: Array, error: PyTree, cohort: Cohort) -> Array:
        sets, terms = cohort.risk_sets, self.row_terms(params, error, cohort.rows)
        apply, shift = sets.scaled_sums(terms.log_scale)
        counts = weights[sets.event_row] * sets.is_event
        log_failing = jnp.where(counts > 0, terms.event_term[sets.event_row] - shift, 0.0)
        everyone = apply(weights * terms.risk)
        everyone = jnp.where(sets.is_event & (everyone > 0), everyone, 1.0)
        # If nobody survives, the chance is one; a tiny total gives just that.
        survivors = everyone - sets.tied_total(counts * jnp.exp(log_failing))
        log_ratio = log_failing - jnp.log(jnp.maximum(survivors, 1e-14 * everyone))

        def log_integrand(log_ratio: Array, counts: Array, log_time: Array) -> Array:
            """Against log time, in which it is concave."""
            logs = log_ratio + log_time
            fails = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(logs, -40.0, 6.0))))
            fails = jnp.where(logs < -40, logs, fails)
            return sets.tied_total(counts * fails) + log_time - jnp.exp(log_time)

        fixed = lax.stop_gradient((log_ratio, counts))
        low, high, top = _range_of(
            lambda point: log_integrand(*fixed, point), sets.tied_total(fixed[1])
        )
        step = (high - low) / (_NODES - 1)

        @jax.checkpoint
        def add_node(total: Array, node: Array) -> tuple[Array, None]:
            return total + jnp.exp(log_integrand(log_ratio, counts, low + node * step) - top), None

        # The trapezoid rule converges geometrically for a smooth integrand that dies at both ends.
        total = lax.scan(add_node, jnp.zeros_like(top), jnp.arange(_NODES))[0]
        share = sets.is_event / jnp.maximum(sets.tied_total(jnp.ones_like(top)), 1)
        return jnp.sum(share * (jnp.log(total * step) + top))

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Derivatives:
        return plain_derivatives(lambda point: self(point, weights, error, cohort), params)


def _range_of(function: Callable[[Array], Array], events: Array) -> tuple[Array, Array, Array]:
    """Where each concave `function` is within `_DEPTH` of its top, and that top."""

    def bisect(is_before: Callable[[Array], Array], low: Array, high: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            before = is_before(middle)
            return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

        return lax.fori_loop(0, _BISECTIONS, halve, (low, high))[0]

    mode = bisect(
        lambda point: function(point + 1e-5) > function(point), 0 * events, jnp.log1p(events)
    )
    top = function(mode)
    low = bisect(lambda point: function(point) < top - _DEPTH, mode - _DEPTH - 2, mode)
    high = bisect(lambda point: function(point) > top - _DEPTH, mode, mode + 5)
    return low, high, top


@dataclass(frozen=True)
class DiscreteLikelihood:
    """Cox's discrete model: the chance that just these failed, given how many did.

    An objective whose data are a `Cohort` that keeps the untied events, and the `Subsets` of the
    others. The weights must be ones, or zeros for padding.
    """

    untied: PartialLikelihood

    def __call__(
        self, params: Array, weights: Array, error: PyTree, data: tuple[Cohort, Subsets]
    ) -> Array:
        return self.untied(params, weights, error, data[0]) + self._tied(params, error, *data)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: tuple[Cohort, Subsets]
    ) -> Derivatives:
        """Forward mode twice, which stores nothing for each row that the recursion passes."""

        def score(point: Array) -> tuple[Array, tuple[Array, Array]]:
            slopes, value = jax.jacfwd(
                lambda point: (self._tied(point, error, *data),) * 2, has_aux=True
            )(point)
            return slopes, (value, slopes)

        hessian, (value, slopes) = jax.jacfwd(score, has_aux=True)(params)
        untied = self.untied.derivatives(params, weights, error, data[0])
        return jax.tree.map(jnp.add, untied, Derivatives(value, slopes, -hessian))

    def _tied(self, params: Array, error: PyTree, cohort: Cohort, subsets: Subsets) -> Array:
        log_risks = self.untied.row_terms(params, error, cohort.rows).event_term
        sets = cohort.risk_sets
        failing = jnp.where(sets.is_event & ~cohort.counted, log_risks[sets.event_row], 0.0)
        return failing.sum() - subsets.log_total(log_risks)
