"""L-BFGS, for models with too many parameters for a Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import require_float64
from jaxsurv.core._solver import Status


class PyTreeSolution(NamedTuple):
    """The last point, the objective there, a `Status` code and the number of steps."""

    params: PyTree
    value: Array
    status: Array
    steps: Array


def maximize_lbfgs(
    objective: Callable[[PyTree, Array, PyTree, PyTree], Array],
    start: PyTree,
    weights: Array,
    error: PyTree = None,
    data: PyTree = None,
    *,
    max_steps: int = 500,
    tolerance: float = 1e-7,
) -> PyTreeSolution:
    """Maximise `objective(params, weights, error, data)` over a pytree, with optax's L-BFGS.

    The search has converged when the gradient's norm, per unit of weight, is below `tolerance`.
    It runs under `jit` and `vmap`. Unlike `maximize` it has no Hessian, so it cannot tell a
    maximum from a plateau, and reverse-mode derivatives of its result are not available.

    Args:
        objective, weights, error, data, max_steps: as for `maximize`.
        start: a pytree of parameters.
        tolerance: as above.

    Returns:
        The last `params`, the `value` there, a `status` and the number of `steps`.

    Example:
        >>> objective = lambda mean, weights, error, y: -weights @ (y - mean[0]) ** 2 / 2
        >>> arguments = jnp.ones(2), None, jnp.array([1.0, 3.0])
        >>> maximize = jax.jit(js.core.maximize_lbfgs, static_argnums=0)
        >>> maximize(objective, jnp.zeros(1), *arguments).params.round(6).tolist()
        [2.0]
    """
    import optax  # slow to import, and most fits never need it

    require_float64()
    optimizer = optax.lbfgs()
    total = jnp.sum(weights)

    def loss(params: PyTree) -> Array:
        return -objective(params, weights, error, data) / total

    def step(carry: PyTree) -> PyTree:
        params, state, value, gradient, steps = carry
        updates, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
        return params, state, *optax.value_and_grad_from_state(loss)(params, state=state), steps + 1

    params, _, value, gradient, steps = lax.while_loop(
        lambda carry: (optax.tree.norm(carry[3]) >= tolerance) & (carry[4] < max_steps),
        step,
        (start, optimizer.init(start), *jax.value_and_grad(loss)(start), 0),
    )
    size = optax.tree.norm(gradient)
    status = jnp.select(
        [~jnp.isfinite(value + size), size < tolerance],
        [Status.NOT_FINITE, Status.CONVERGED],
        Status.STEP_LIMIT,
    )
    return PyTreeSolution(params, -value * total, status, jnp.asarray(steps))
