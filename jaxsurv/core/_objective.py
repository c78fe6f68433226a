"""What the solver and the variance engine ask of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core._blocks import Take, over_blocks
from jaxsurv.core._precision import require_float64
from jaxsurv.core._reverse_only import is_reverse_only

PyTree: TypeAlias = Any

#: `objective(params, weights, error, data)` is a scalar to maximise. `params` is a vector,
#: `weights` the case weights, and `error` and `data` are pytrees.
Objective: TypeAlias = Callable[[Array, Array, PyTree, PyTree], Array]


class Derivatives(NamedTuple):
    """An objective at one point.

    Attributes:
        value, score, information: itself, its gradient and its negative Hessian.
    """

    value: Array
    score: Array
    information: Array


@runtime_checkable
class HasDerivatives(Protocol):
    """An objective that knows a faster route to its derivatives than plain autodiff."""

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: PyTree
    ) -> Derivatives: ...


@runtime_checkable
class HasScoreByWeight(Protocol):
    """An objective that may know the (n, p) derivatives of its score by the weights."""

    def score_by_weight(
        self, params: Array, weights: Array, error: PyTree, data: PyTree
    ) -> Array | None: ...


@runtime_checkable
class HasSplitScore(Protocol):
    """One that may give a `Split` and its tables, for the derivatives by the error too."""

    def _for_changes(
        self, params: Array, weights: Array, error: PyTree, data: PyTree
    ) -> tuple[Any, Any] | None: ...


def derivatives(
    objective: Objective, params: Array, weights: Array, error: PyTree, data: PyTree
) -> Derivatives:
    """The value, score (p,) and observed information (p, p) of `objective` at `params`.

    Args:
        objective: a scalar function of `(params, weights, error, data)`.
        params: (p,).
        weights: (n,) case weights.
        error: the error parameters, a pytree.
        data: any other pytree that the objective reads.

    Returns:
        Their `Derivatives`, from the objective's method `derivatives` if it has one.

    Example:
        >>> objective = lambda mean, weights, error, y: -weights @ (y - mean[0]) ** 2 / 2
        >>> arguments = jnp.ones(2), None, jnp.array([1.0, 3.0])
        >>> js.core.derivatives(objective, jnp.zeros(1), *arguments).score.tolist()
        [4.0]
    """
    require_float64()
    if isinstance(objective, HasDerivatives):
        return objective.derivatives(params, weights, error, data)

    def function(point: Array) -> Array:
        return objective(point, weights, error, data)

    return plain_derivatives(function, params, reverse=is_reverse_only(function, params))


def plain_derivatives(
    function: Callable[[Array], Array], params: Array, *, reverse: bool = False
) -> Derivatives:
    """Derivatives that share one evaluation: forward over reverse mode, or in `reverse` twice."""

    def score(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(point)
        return gradient, (value, gradient)

    hessian, (value, gradient) = (jax.jacrev if reverse else jax.jacfwd)(score, has_aux=True)(
        params
    )
    return Derivatives(value, gradient, -hessian)


def derivatives_of_row_sum(
    total: Callable[[Array, PyTree], Array], params: Array, rows: PyTree
) -> Derivatives:
    """Derivatives of `total(params, rows)`, a sum over rows, in blocks that stay in cache."""

    def add_block(so_far: Derivatives, take: Take) -> Derivatives:
        of_block = plain_derivatives(lambda point: total(point, take(rows)), params)
        return jax.tree.map(jnp.add, so_far, of_block)

    nothing = Derivatives(jnp.zeros(()), jnp.zeros_like(params), jnp.zeros(params.shape * 2))
    return over_blocks(add_block, nothing, jax.tree.leaves(rows)[0].shape[0])
