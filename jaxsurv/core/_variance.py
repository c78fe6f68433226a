"""The one variance engine. Every derivative in it comes from autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from jaxsurv.core._objective import HasScoreByWeight, HasSplitScore, Objective, PyTree
from jaxsurv.core._precision import require_float64
from jaxsurv.core._reverse_only import is_reverse_only
from jaxsurv.core._solver import Solution, invert

_MANY_ROWS = 2**15


class Influence(NamedTuple):
    """How an estimate moves with its inputs.

    Attributes:
        weights: (n, p) the derivative by each case weight (R's dfbeta, per unit of weight).
        error: the derivative by the error parameters: each leaf gains a last axis of length p.
    """

    weights: Array
    error: PyTree


def model_covariance(solution: Solution) -> Array:
    """The inverse of the observed information.

    Args:
        solution: from `maximize`.

    Returns:
        A (p, p) matrix.

    Example:
        >>> objective = lambda mean, weights, error, y: -weights @ (y - mean[0]) ** 2 / 2
        >>> arguments = jnp.ones(2), None, jnp.array([1.0, 3.0])
        >>> solution = js.core.maximize(objective, jnp.zeros(1), *arguments)
        >>> js.core.model_covariance(solution).round(6).tolist()
        [[0.5]]
    """
    require_float64()
    return invert(solution.information)


def influence(
    objective: Objective,
    solution: Solution,
    weights: Array,
    error: PyTree = None,
    data: PyTree = None,
) -> Influence:
    """Differentiate the solution by the case weights and the error parameters.

    Each is the score's derivative, times the inverse information. For a partial likelihood that
    includes a row's part in other rows' risk sets.

    Args:
        objective: a scalar function of `(params, weights, error, data)`.
        solution: its maximum.
        weights, error, data: those that were given to `maximize`.

    Returns:
        The `Influence` of both.

    Example:
        >>> objective = lambda mean, weights, error, y: -weights @ (y - mean[0]) ** 2 / 2
        >>> arguments = jnp.ones(2), None, jnp.array([1.0, 3.0])
        >>> solution = js.core.maximize(objective, jnp.zeros(1), *arguments)
        >>> js.core.influence(objective, solution, *arguments).weights.round(6).tolist()
        [[-0.5], [0.5]]
    """
    require_float64()
    inverse = invert(solution.information)
    return influence_of(objective, True, solution.params, inverse, (weights, error, data))


def influence_of(
    objective: Objective, by_error: bool, params: Array, directions: Array, arguments: PyTree
) -> Influence:
    """`influence`, with the inverse information as `directions`. The error's half may be spared."""
    weights, error, data = arguments
    moving = error if by_error else None

    def in_each(part: Callable[[Array], PyTree]) -> PyTree:
        if len(weights) < _MANY_ROWS:
            return jax.vmap(part, out_axes=-1)(directions)
        # One coefficient at a time is faster for long arrays, and needs a fraction of the memory.
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), lax.map(part, directions))

    if moving is None:
        if (scores := _score_by_weight(objective, params, arguments)) is not None:
            return Influence(scores @ directions.T, None)
    elif isinstance(objective, HasSplitScore) and (
        found := objective._for_changes(params, *arguments)
    ):
        split, tables = found
        of_error = in_each(lambda along: jax.grad(split.along_score, 2)(tables, along, error))
        return Influence(split.score_by_weight(tables) @ directions.T, of_error)

    def at(params: Array, weights: Array, moving: PyTree) -> Array:
        return objective(params, weights, moving if by_error else error, data)

    def in_reverse(direction: Array) -> tuple[Array, PyTree]:
        return jax.grad(lambda *own: jax.grad(at)(params, *own) @ direction, (0, 1))(
            weights, moving
        )

    if is_reverse_only(lambda point: at(point, weights, moving), params):
        return Influence(*in_each(in_reverse))
    along = jax.linearize(lambda point: jax.grad(at, (1, 2))(point, weights, moving), params)[1]
    return Influence(*in_each(along))


def _score_by_weight(objective: Objective, params: Array, arguments: PyTree) -> Array | None:
    if isinstance(objective, HasScoreByWeight):
        return objective.score_by_weight(params, *arguments)
    return None


def sandwich(
    by_weight: Array, weights: Array, clusters: Array | None = None, *, counts: bool = False
) -> Array:
    """The robust covariance: the sum of squares of independent units' influences.

    Args:
        by_weight: (n, p) `Influence.weights`.
        weights: (n,) case weights.
        clusters: (n,) integers in `[0, n)`; rows with one label form one unit.
        counts: whether a weight of w stands for w independent rows, and not for one sampled row.

    Returns:
        A (p, p) matrix.

    Example:
        >>> js.core.sandwich(jnp.array([[-0.5], [0.5]]), jnp.ones(2)).tolist()
        [[0.5]]
    """
    require_float64()
    if counts and clusters is not None:
        raise ValueError("rows that are counts of independent subjects cannot be clustered")
    weighted = weights[:, None] * by_weight
    if clusters is not None:
        weighted = segment_sum(weighted, clusters, weights.shape[0])
    return weighted.T @ (by_weight if counts else weighted)


def robust_covariance(
    objective: Objective, solution: Solution, arguments: PyTree, squares: Callable[[Array], Array]
) -> Array:
    """`squares`, such as a `sandwich`, of the `influence` at `(weights, error, data)`."""
    params, inverse = solution.params, invert(solution.information)
    if (scores := _score_by_weight(objective, params, arguments)) is None:
        return squares(influence_of(objective, False, params, inverse, arguments).weights)
    return inverse @ squares(scores) @ inverse.T


def bootstrap(
    estimate: Callable[[Array], PyTree],
    key: Array,
    weights: Array,
    clusters: Array | None = None,
    *,
    replicates: int = 200,
    counts: bool = False,
    batch_size: int = 16,
) -> PyTree:
    """Apply `estimate(weights)` to resamples of the subjects, a batch at a time under `vmap`.

    A resample multiplies each weight by the number of times its row, or its cluster, was drawn.
    Rows of weight zero are never drawn.

    Args:
        estimate: a function of (n,) case weights, which returns a pytree.
        key: a JAX random key.
        weights, clusters, counts: as for `sandwich`.
        replicates: the number of resamples.
        batch_size: how many are fitted at once. The draws do not depend on it.

    Returns:
        The results of `estimate`, stacked along a leading axis of `replicates`.

    Example:
        >>> js.core.bootstrap(jnp.sum, jax.random.key(0), jnp.ones(3), replicates=2).tolist()
        [3.0, 3.0]
    """
    require_float64()
    if counts and clusters is not None:
        raise ValueError("rows that are counts of independent subjects cannot be clustered")
    rows = weights.shape[0]
    unit = jnp.arange(rows) if clusters is None else clusters
    present = segment_sum(weights, unit, rows) > 0

    def resample(key: Array) -> Array:
        if counts:
            total = jnp.sum(weights)
            return jax.random.multinomial(key, total, weights / total)
        units = jnp.sum(present)
        drawn = jax.random.randint(key, (rows,), 0, units)
        times = segment_sum((jnp.arange(rows) < units) * 1.0, drawn, rows)
        return weights * times[jnp.cumsum(present) - 1][unit]

    return over_replicates(lambda key: estimate(resample(key)), key, replicates, batch_size)


def over_replicates(
    replicate: Callable[[Array], PyTree], key: Array, replicates: int, batch_size: int
) -> PyTree:
    """`replicate(its key)` for each, stacked. The keys do not depend on `batch_size`."""
    # Whole batches only: a remainder would compile the estimator a second time.
    whole = -(-replicates // batch_size) * batch_size
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(whole))
    results = lax.map(replicate, keys, batch_size=batch_size)
    return jax.tree.map(lambda leaf: leaf[:replicates], results)
