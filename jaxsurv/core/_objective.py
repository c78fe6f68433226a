"""What the solver and the variance engine ask of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._precision import require_float64

PyTree: TypeAlias = Any

#: `objective(params, weights, error, data)` is a scalar to maximise. `params` is a vector,
#: `weights` the case weights, and `error` and `data` are pytrees. An objective that knows a faster
#: route to its own derivatives offers it as a method `derivatives` with the same arguments.
Objective: TypeAlias = Callable[[Array, Array, PyTree, PyTree], Array]

ROW_BLOCK = 4096


class Derivatives(NamedTuple):
    """An objective's value, gradient and negative Hessian at one point."""

    value: Array
    score: Array
    information: Array


def derivatives(
    objective: Objective, params: Array, weights: Array, error: PyTree, data: PyTree
) -> Derivatives:
    """The value, score (p,) and observed information (p, p) of `objective` at `params`."""
    require_float64()
    if hasattr(objective, "derivatives"):
        return objective.derivatives(params, weights, error, data)
    return plain_derivatives(lambda point: objective(point, weights, error, data), params)


def plain_derivatives(function: Callable[[Array], Array], params: Array) -> Derivatives:
    """Forward-over-reverse derivatives that share one evaluation."""

    def score(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(params)
    return Derivatives(value, gradient, -hessian)


def derivatives_of_row_sum(
    total: Callable[[Array, PyTree], Array], params: Array, rows: PyTree
) -> Derivatives:
    """Derivatives of `total(params, rows)`, a sum over rows, in blocks that stay in cache."""

    def of_block(block: PyTree) -> Derivatives:
        return plain_derivatives(lambda point: total(point, block), params)

    length = jax.tree.leaves(rows)[0].shape[0]
    blocks, left_over = divmod(length, ROW_BLOCK)
    if blocks < 2:
        return of_block(rows)

    def add_block(index: Array, so_far: Derivatives) -> Derivatives:
        block = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, index * ROW_BLOCK, ROW_BLOCK), rows
        )
        return jax.tree.map(jnp.add, so_far, of_block(block))

    if left_over:
        start = of_block(jax.tree.map(lambda leaf: leaf[-left_over:], rows))
    else:
        start = Derivatives(jnp.zeros(()), jnp.zeros_like(params), jnp.zeros(params.shape * 2))
    return lax.fori_loop(0, blocks, add_block, start)
