"""Covariates in the chance of being ill at entry.

A subject's stated odds of it are multiplied by `exp(intercept + x'slopes)`. Results cannot tell the
intercept from the first visit's hazard, so it is the one that keeps the stated mean chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_HALVINGS = 60


class Entry(NamedTuple):
    """The m rows over which the mean chance of being ill at entry is taken.

    Attributes:
        design: (m, p), centred as the subjects' is.
        weights: (m,).
        ill: (m,) the stated chances; zero if the chance is among the likelihood's rates.
        source: (2 R,) one at its place among those rates and their complements.
        precision: (p,) of a weak normal prior for the slopes, which keeps them finite if a group
            has nobody ill.
    """

    design: Array
    weights: Array
    ill: Array
    source: Array
    precision: Array

    def common_chance(self, log_rates: Array) -> Array:
        """What is to be added to `ill`, and to each subject's."""
        return self.source @ jnp.exp(log_rates)


def total_odds(ill: Array, log_ratio: Array) -> Array:
    """What the two states' chances add up to, once that of being `ill` is multiplied."""
    return 1 - ill + ill * jnp.exp(log_ratio)


@jax.custom_jvp
def entry_intercept(slopes: Array, common: Array, entry: Entry) -> Array:
    """By bisection. It is differentiable by the `slopes` and by the `common` chance."""

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[(_excess(middle, slopes, common, entry) > 0) * 1].set(middle)

    index = entry.design @ slopes
    return lax.fori_loop(0, _HALVINGS, halve, -jnp.array([index.max(), index.min()])).mean()


@entry_intercept.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    intercept = entry_intercept(*primals)
    by_intercept, by_slopes, by_common = jax.grad(_excess, (0, 1, 2))(intercept, *primals)
    return intercept, -(by_slopes @ tangents[0] + by_common * tangents[1]) / by_intercept


def _excess(intercept: Array, slopes: Array, common: Array, entry: Entry) -> Array:
    ill, log_ratio = entry.ill + common, intercept + entry.design @ slopes
    return entry.weights @ (ill * (1 - ill) * jnp.expm1(log_ratio) / total_odds(ill, log_ratio))
