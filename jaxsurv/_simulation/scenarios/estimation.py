"""The steps that the scenarios' batched estimators have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv._simulation.scenarios.base import Columns
from jaxsurv.core._objective import Objective, PyTree

Result = tuple[Array, Array, Array]  # the estimate, its standard error and a status


def naive(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on `x` and the times as they are recorded, negative ones included."""
    return core.fit_cox(data["x"][:, None], core.risk_sets(data["time"], data["event"]))


def with_model_se(solution: core.Solution) -> Result:
    """The first parameter, with its standard error from the information."""
    return solution.params[0], jnp.sqrt(core.model_covariance(solution)[0, 0]), solution.status


def with_robust_se(
    objective: Objective, solution: core.Solution, counts: Array, error: PyTree, data: PyTree
) -> Result:
    """The first parameter, with its standard error from the sandwich."""
    influence = core.influence(objective, solution, counts, error, data).weights
    variance = core.sandwich(influence, counts, counts=True)[0, 0]
    return solution.params[0], jnp.sqrt(variance), solution.status
