"""The partial likelihood of recorded events, of which a known share are false."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import Derivatives, plain_derivatives
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv.core._relative_risk import Rows, log_relative_risk
from jaxsurv.core._risks import RowTerms

_MOST_STEPS = 200
_NEAR = 1e-6  # a relative step; those that follow it leave only rounding


class Background(NamedTuple):
    """The relative risk of a false event, to second order in the coefficients about `centre`."""

    centre: Array
    value: Array
    slope: Array
    curvature: Array


@dataclass(frozen=True)
class BackgroundRisk:
    """`exp(x'b) + c`, where `error` is the `Background` c."""

    def __call__(self, params: Array, error: Background, row: Rows) -> RowTerms:
        step = params - error.centre
        background = error.value + step @ (error.slope + error.curvature @ step / 2)
        log_risk = log_relative_risk("exp", params, row)
        log_scale = lax.stop_gradient(jnp.maximum(log_risk, jnp.log(error.value)))
        risk = jnp.exp(log_risk - log_scale) + background * jnp.exp(-log_scale)
        return RowTerms(jnp.log(risk) + log_scale, risk, log_scale)


@dataclass(frozen=True)
class BackgroundLikelihood:
    """The partial likelihood of a hazard `h(t) (exp(x'b) + c)`, where c follows from b.

    An objective of `(params, weights, false_share, cohort)`. The mean of `c / (exp(x'b) + c)` is
    `false_share` over the events whose rows have a `pattern` of one.
    """

    risk: BackgroundRisk = field(default_factory=BackgroundRisk)

    def __call__(self, params: Array, weights: Array, false_share: Array, cohort: Cohort) -> Array:
        value, zeros = background_risk(params, weights, false_share, cohort), 0 * params
        background = Background(params, value, zeros, jnp.diag(zeros))
        return PartialLikelihood(self.risk)(params, weights, background, cohort)

    def derivatives(
        self, params: Array, weights: Array, false_share: Array, cohort: Cohort
    ) -> Derivatives:
        background = expand_background(params, weights, false_share, cohort)
        return PartialLikelihood(self.risk).derivatives(params, weights, background, cohort)


def expand_background(
    params: Array, weights: Array, false_share: Array, cohort: Cohort
) -> Background:
    """`background_risk` with its first two derivatives."""
    function = partial(background_risk, weights=weights, false_share=false_share, cohort=cohort)
    value, slope, negative_curvature = plain_derivatives(function, params)
    return Background(params, value, slope, -negative_curvature)


def background_risk(params: Array, weights: Array, false_share: Array, cohort: Cohort) -> Array:
    """The c of `BackgroundLikelihood`, with exact derivatives up to the third.

    It is `false_share` times the root v of `mean(v / (risk + false_share v)) = 1`, which exists
    without false events too. The left side is concave, so Newton's steps from zero rise to it.
    """
    sets = cohort.risk_sets
    weights, rows = jax.tree.map(
        lambda leaf: jnp.asarray(leaf)[sets.event_row], (weights, cohort.rows)
    )
    weights = weights * rows.pattern * sets.is_event
    risks = jnp.exp(jax.vmap(partial(log_relative_risk, "exp", params))(rows))
    arguments = weights / weights.sum(), risks, false_share

    def improved(root: Array, shares: Array, risks: Array, false_share: Array) -> Array:
        def mean(point: Array) -> Array:
            return shares @ (point / (risks + false_share * point))

        value, slope = jax.jvp(mean, (root,), (jnp.ones_like(root),))
        return root + (1 - value) / slope

    constants = lax.stop_gradient(arguments)
    root = lax.while_loop(
        lambda state: (state[0] > (1 + _NEAR) * state[1]) & (state[2] < _MOST_STEPS),
        lambda state: (improved(state[0], *constants), state[0], state[2] + 1),
        (jnp.zeros(()), -jnp.ones(()), 0),
    )[0]
    root = improved(root, *constants)
    # Each step from the root doubles the order to which its derivatives are right.
    return false_share * improved(improved(root, *arguments), *arguments)
