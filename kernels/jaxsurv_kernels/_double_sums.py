"""A double sum of decays, whose first two derivatives cost little more than its two single sums."""

import jax.numpy as jnp
from jax import Array, lax


def log_sum_of_decays(
    weights: Array, log_factors: Array, rates: Array, log_heights: Array, lengths: Array
) -> Array:
    """`log(sum(weights[k] * exp(log_factors[k] + log_heights[j] - rates[k] * lengths[j])))`.

    The first three arguments are (K,) and the others (J,); weights may be zero. Autodiff would
    carry a (K, J) table for each direction. Here the one table is a constant, and multiplies the
    Taylor series of each side, so the value and two derivatives are exact, but not a third.
    """
    fixed = lax.stop_gradient((weights, log_factors, rates, log_heights, lengths))
    weight, log_factor, rate, log_height, length = fixed
    logs = log_factor[:, None] + log_height - rate[:, None] * length
    shift = jnp.max(jnp.where(weight[:, None] != 0, logs, -jnp.inf))
    table = jnp.exp(jnp.minimum(logs - shift, 200.0))

    def grown(change: Array) -> Array:
        return 1 + change + change**2 / 2

    left, right = weights * grown(log_factors - log_factor), grown(log_heights - log_height)
    faster, longer = rates - rate, lengths - length
    by_left = jnp.stack([jnp.ones_like(length), length, length**2]) @ table.T
    by_right = jnp.stack([weight, weight * rate, weight * rate**2]) @ table
    left_alone = left * (by_left[0] - faster * by_left[1] + faster**2 * by_left[2] / 2)
    right_alone = right * (by_right[0] - longer * by_right[1] + longer**2 * by_right[2] / 2)

    gain, decay = left - weight, weight * faster
    through = jnp.stack([gain, gain * rate + decay, decay, decay * rate]) @ table
    both = (through[0] - length * through[2]) * (right - 1)
    both -= (through[1] - length * through[3]) * longer
    return jnp.log(left_alone.sum() + jnp.sum(right_alone - by_right[0] + both)) + shift
