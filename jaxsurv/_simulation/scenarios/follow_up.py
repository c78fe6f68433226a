"""Follow-up times, and the pieces that several scenarios' estimators share."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv.core._objective import Objective, PyTree

Result = tuple[Array, Array, Array]  # the estimate, its standard error and a status


def weibull_follow_up(
    key: Array, cumulative: Array, at: float, shape: float, censoring_rate: float, end: float
) -> tuple[Array, Array]:
    """Times and events, for subjects whose cumulative hazard is `cumulative` at the time `at`.

    Follow-up ends at an exponential time or at `end`, whichever comes first.
    """
    failure, loss = jax.random.exponential(key, (2, len(cumulative)))
    failure = at * jnp.exp(jnp.log(failure / cumulative) / shape)
    censoring = jnp.minimum(jnp.where(censoring_rate > 0, loss / censoring_rate, jnp.inf), end)
    return jnp.minimum(failure, censoring), failure <= censoring


def cox(time: Array, event: Array, covariate: Array) -> core.Solution:
    """Ordinary Cox regression on one covariate."""
    return core.fit_cox(covariate[:, None], core.risk_sets(time, event))


def with_model_se(solution: core.Solution) -> Result:
    """The first parameter, with its standard error from the information."""
    return solution.params[0], jnp.sqrt(core.model_covariance(solution)[0, 0]), solution.status


def with_robust_se(
    objective: Objective, solution: core.Solution, counts: Array, error: PyTree, data: PyTree
) -> Result:
    """The first parameter, with its standard error from the sandwich."""
    moves = core.influence(objective, solution, counts, error, data).weights
    variance = core.sandwich(moves, counts, counts=True)[0, 0]
    return solution.params[0], jnp.sqrt(variance), solution.status
