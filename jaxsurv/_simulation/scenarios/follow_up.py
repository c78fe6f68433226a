"""Draw times of failure and of censoring."""

import jax
import jax.numpy as jnp
from jax import Array


def weibull_follow_up(
    key: Array, cumulative: Array, horizon: float, shape: float, censoring_rate: float, end: float
) -> tuple[Array, Array]:
    """Times and events, for subjects whose cumulative hazard is `cumulative` at the time `horizon`.

    Follow-up ends at an exponential time or at `end`, whichever comes first.
    """
    failure, loss = jax.random.exponential(key, (2, len(cumulative)))
    failure = horizon * jnp.exp(jnp.log(failure / cumulative) / shape)
    censoring = jnp.minimum(jnp.where(censoring_rate > 0, loss / censoring_rate, jnp.inf), end)
    return jnp.minimum(failure, censoring), failure <= censoring
