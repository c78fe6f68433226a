"""The matrices P and C of Hirst (1998) in full, for small data."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv_kernels._true_times import TrueTimes, outlasting
from jaxsurv_kernels._weighted_risk_sets import (
    NEARLY_EMPTY,
    binomial_tail,
    check_arguments,
    sort_keys,
)


def order_probabilities(
    times: TrueTimes, event: ArrayLike, *, strata: ArrayLike | None = None
) -> Array:
    """P, as in (5.12): the chance that a row's time exceeds a failure's.

    Failures are ordered by stratum, then by expected time. A failure against itself, or against
    a row of another stratum, is NaN. A censored window has one wherever the chance is above zero.

    Args:
        times, event, strata: as for `weighted_risk_sets`, but they cannot be traced.

    Returns:
        (rows, failures).

    Example:
        >>> from jaxsurv_kernels import UniformTimes
        >>> times = UniformTimes(np.array([0.0, 1.0]), np.array([2.0, 3.0]))
        >>> order_probabilities(times, [True, True]).tolist()
        [[nan, 0.125], [0.875, nan]]
    """
    check_arguments("efron")
    return _order_probabilities(*_arrays(times, event, strata))


def rank_weights(
    times: TrueTimes,
    event: ArrayLike,
    *,
    strata: ArrayLike | None = None,
    ties: Literal["efron", "breslow"] = "efron",
) -> Array:
    """C, as in (5.16): each row's weight in each risk set.

    It is worked out entry by entry from `order_probabilities`, whose order its columns have.

    Args:
        times, event, strata, ties: as for `weighted_risk_sets`, but they cannot be traced.

    Returns:
        (rows, failures).

    Example:
        >>> from jaxsurv_kernels import UniformTimes
        >>> times = UniformTimes(np.array([0.0, 1.0]), np.array([2.0, 3.0]))
        >>> rank_weights(times, [True, True]).round(3).tolist()
        [[1.0, 0.125], [1.0, 0.875]]
    """
    check_arguments(ties)
    return _rank_weights(*_arrays(times, event, strata), ties == "efron")


def failures_in_order(times: TrueTimes, event: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """The row of each column's own failure."""
    return np.lexsort(sort_keys(times, event, stratum))[: event.sum()]


def _arrays(times: TrueTimes, event: ArrayLike, strata: ArrayLike | None) -> tuple:
    times = jax.tree.map(lambda leaf: np.asarray(leaf, float), times)
    failed = np.asarray(event).astype(bool)
    stratum = np.zeros(len(failed), int) if strata is None else np.asarray(strata)
    return times, failed, stratum, failures_in_order(times, failed, stratum)


@jax.jit
def _order_probabilities(times: TrueTimes, event: Array, stratum: Array, columns: Array) -> Array:
    rows = jax.tree.map(lambda leaf: leaf[:, None], times)
    chance = rows.later_than(jax.tree.map(lambda leaf: leaf[columns], times))
    chance = jnp.where(event[:, None], chance, outlasting(times, chance))
    compared = (stratum[:, None] == stratum[columns]) & (jnp.arange(len(event))[:, None] != columns)
    return jnp.where(compared, chance, jnp.nan)


@jax.jit
def _rank_weights(
    times: TrueTimes, event: Array, stratum: Array, columns: Array, efron: Array
) -> Array:
    chance = _order_probabilities(times, event, stratum, columns)
    unsure = (chance > 0) & (chance < 1)
    trials = unsure.sum(axis=1, keepdims=True)
    mean = jnp.where(unsure, chance, 0).sum(axis=1, keepdims=True) / jnp.maximum(trials, 1)
    together = stratum[:, None] == stratum[columns]
    rank = jnp.cumsum(together, axis=1)
    beyond = rank - 1 - (chance == 1).sum(axis=1, keepdims=True)
    outlasted = jnp.round(jnp.nansum(chance, axis=1, keepdims=True))

    equal = together & event[:, None]
    for leaf in jax.tree.leaves(times):
        equal &= leaf[:, None] == leaf[columns]
    tied = jnp.where(efron, jnp.clip(1 - beyond / (trials + 1), 0, 1), beyond <= trials)
    alone = (equal | ~unsure).all(axis=1, keepdims=True)
    weights = jnp.where(alone, tied, binomial_tail(beyond, trials, mean))
    weights = jnp.where(event[:, None], weights, rank <= outlasted) * together
    mended = equal & (weights.sum(axis=0) < NEARLY_EMPTY)
    return jnp.where(mended, 1 / equal.sum(axis=0), weights)
