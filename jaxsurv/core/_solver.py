"""The one solver: safeguarded Newton that reports a status and never raises."""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._objective import Derivatives, Objective, PyTree, derivatives
from jaxsurv.core._precision import require_float64

_SUFFICIENT_GAIN = 0.1  # share of the predicted gain that a step must deliver
_ROUNDING = 1e-12  # relative change of the objective that may be noise
_SINGULAR = 1e-12  # smallest eigenvalue of the information, scaled to a unit diagonal
_GROWTH = 4.0  # a step is at most this many times as long as the last
_PLATEAU = 1e-8  # a predicted gain below which a runaway parameter ends the search
_TOLERANCE = 1e-13
_RUNNING = -1


class Status(enum.IntEnum):
    """How a search ended. Only `CONVERGED` is a result."""

    CONVERGED = 0
    STEP_LIMIT = 1
    SINGULAR = 2
    NOT_FINITE = 3
    DIVERGING = 4


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        params: (p,) the last accepted point.
        value: the objective there.
        information: (p, p) the negative Hessian there.
        status: a `Status` code.
        steps: the number of evaluations after the first.
        diverging: (p,) which parameters are running off to infinity.
    """

    params: Array
    value: Array
    information: Array
    status: Array
    steps: Array
    diverging: Array


def maximize(
    objective: Objective,
    start: Array,
    weights: Array,
    error: PyTree = None,
    data: PyTree = None,
    *,
    max_steps: int = 100,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """Maximise `objective(params, weights, error, data)` by Newton's method.

    Steps are shortened until the objective is finite and rises, and curvature of the wrong sign is
    flipped. The search has converged when `score' inv(information) score`, the squared distance
    to the maximum in standard errors, is below `tolerance` times the mean positive weight.

    The solution is differentiable with respect to `weights`, `error` and `data` by the implicit
    function theorem. Pass such values as arguments; do not close over them.

    Example:
        >>> def objective(params, weights, error, data):
        ...     return -jnp.sum(weights * (data - params[0]) ** 2)
        >>> solution = maximize(objective, jnp.zeros(1), jnp.ones(2), None, jnp.array([1.0, 3.0]))
        >>> solution.params.round(9).tolist(), Status(int(solution.status)).name
        ([2.0], 'CONVERGED')
    """
    require_float64()
    arguments = jax.tree.map(jnp.asarray, (jnp.asarray(weights, float), error, data))
    constants = lax.stop_gradient((jnp.asarray(start, float), arguments))
    solution = _search(objective, max_steps, tolerance, *constants)
    return with_implicit_derivatives(objective, solution, arguments)


class _Search(NamedTuple):
    params: Array
    here: Derivatives
    direction: Array
    fraction: Array  # how much of `direction` to try next
    first_scale: Array  # sqrt of the information's diagonal at the start
    first_variance: Array
    diverging: Array
    status: Array
    steps: Array


def _search(
    objective: Objective, max_steps: int, tolerance: float, start: Array, arguments: PyTree
) -> Solution:
    weights = arguments[0]
    unit = jnp.sum(weights) / jnp.sum(weights != 0)

    def try_step(search: _Search) -> _Search:
        first = search.steps < 0
        step = search.fraction * search.direction
        trial = derivatives(objective, search.params + step, *arguments)
        finite = jnp.all(jnp.array([jnp.isfinite(part).all() for part in trial]))
        predicted = search.here.score @ step
        gain = trial.value - search.here.value
        slack = _ROUNDING * (unit + jnp.abs(trial.value))
        accept = first | (finite & (gain >= _SUFFICIENT_GAIN * predicted - slack))

        # The top of the parabola through what is known, kept within safe bounds.
        shrink = jnp.where(finite, jnp.clip(0.5 * predicted / (predicted - gain), 0.1, 0.5), 0.25)
        rejected = search._replace(fraction=search.fraction * shrink)
        accepted = move_to(search, step, trial, first)
        accepted = accepted._replace(status=jnp.where(finite, accepted.status, Status.NOT_FINITE))
        search = jax.tree.map(partial(jnp.where, accept), accepted, rejected)
        return search._replace(steps=search.steps + 1)

    def move_to(search: _Search, step: Array, here: Derivatives, first: Array) -> _Search:
        params = search.params + step
        inverse, smallest, scale = _safe_inverse(here.information)
        direction = inverse @ here.score
        distance = here.score @ direction / unit
        variance = jnp.diag(inverse)
        first_scale = jnp.where(first, scale, search.first_scale)
        first_variance = jnp.where(first, variance, search.first_variance)

        # On the plateau of a monotone likelihood the variance explodes, far faster than the
        # parameter moves.
        inflation = jnp.where(scale > 0, variance / first_variance, jnp.inf)
        flat = (inflation > 1e3) & ((params - start) ** 2 < 1e-4 * unit * variance)
        flat = (flat | (scale == 0)) & (params != start)
        # A loose tolerance would be met on the way to the plateau.
        strict = jnp.minimum(tolerance, _TOLERANCE)
        near = distance < jnp.where((inflation > 1e2).any(), strict, tolerance)
        status = jnp.select(
            [(distance < _PLATEAU) & flat.any(), near & (smallest > _SINGULAR), near],
            [Status.DIVERGING, Status.CONVERGED, Status.SINGULAR],
            _RUNNING,
        )
        # Rounding limits the variance, so the parameter that has gone furthest may not look flat.
        exploded = (inflation > 1e6) & (params != start)
        diverging = jnp.where(status == _RUNNING, exploded, flat | (exploded & flat.any()))
        reach = _GROWTH * jnp.linalg.norm(first_scale * step)
        length = jnp.linalg.norm(first_scale * direction)
        fraction = jnp.where(first | (length <= reach), 1.0, reach / length)
        return _Search(
            params,
            here,
            direction,
            fraction,
            first_scale,
            first_variance,
            diverging,
            status.astype(int),
            search.steps,
        )

    zero, zeros = jnp.zeros(()), jnp.zeros_like(start)
    nothing = Derivatives(zero, zeros, jnp.zeros(start.shape * 2))
    end = lax.while_loop(
        lambda search: (search.status == _RUNNING) & (search.steps < max_steps),
        try_step,
        _Search(
            start, nothing, zeros, zero, zeros, zeros, zeros > 0, jnp.int64(_RUNNING), jnp.int64(-1)
        ),
    )
    unfinished = jnp.where(end.diverging.any(), Status.DIVERGING, Status.STEP_LIMIT)
    status = jnp.where(end.status == _RUNNING, unfinished, end.status)
    # The last Newton step is too small to need checking, and doubles the correct digits.
    params = end.params + jnp.where(status == Status.CONVERGED, end.direction, 0.0)
    return Solution(params, end.here.value, end.here.information, status, end.steps, end.diverging)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_derivatives(
    objective: Objective, solution: Solution, arguments: PyTree
) -> Solution:
    """`solution` unchanged, but moving with `(weights, error, data)` as a maximum does."""
    return solution


@with_implicit_derivatives.defjvp
def _implicit_derivative(
    objective: Objective, primals: PyTree, tangents: PyTree
) -> tuple[Solution, Solution]:
    (solution, arguments), (_, change) = primals, tangents
    solution = with_implicit_derivatives(objective, solution, arguments)

    def at(params: Array, arguments: PyTree) -> Derivatives:
        return derivatives(objective, params, *arguments)

    def score(arguments: PyTree) -> Array:
        return jax.grad(objective)(solution.params, *arguments)

    moved = invert(solution.information) @ jax.jvp(score, (arguments,), (change,))[1]
    total = jax.jvp(at, (solution.params, arguments), (moved, change))[1]
    constant: list[PyTree] = [np.zeros(part.shape, jax.dtypes.float0) for part in solution[3:]]
    return solution, Solution(moved, total.value, total.information, *constant)


def invert(information: Array) -> Array:
    """The inverse, by way of a unit diagonal so that the parameters' units do not matter."""
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(information)))
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    scales = jnp.outer(scale, scale)
    return jnp.linalg.inv(information / scales) / scales


def _safe_inverse(information: Array) -> tuple[Array, Array, Array]:
    """A positive definite stand-in for the inverse, the smallest scaled eigenvalue, the scales."""
    information = jnp.where(jnp.isfinite(information), information, 0.0)
    scale = jnp.sqrt(jnp.abs(jnp.diag(information)))
    divisor = jnp.where(scale > 0, scale, 1.0)
    scales = jnp.outer(divisor, divisor)
    eigenvalues, vectors = jnp.linalg.eigh(information / scales)
    inverse = (vectors / jnp.maximum(jnp.abs(eigenvalues), _SINGULAR)) @ vectors.T
    return inverse / scales, jnp.min(eigenvalues, initial=1.0), scale
