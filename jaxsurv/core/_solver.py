"""The one solver: safeguarded Newton that reports a status and never raises."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
_MAX_STEPS = 100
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
    max_steps: int = _MAX_STEPS,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """Maximise `objective(params, weights, error, data)` by Newton's method.

    Steps are shortened until the objective is finite and rises, and curvature of the wrong sign is
    flipped. The search has converged when `score' inv(information) score`, the squared distance
    to the maximum in standard errors, is below `tolerance` times the mean positive weight.

    The solution is differentiable with respect to `weights`, `error` and `data` by the implicit
    function theorem. Pass such values as arguments; do not close over them.

    Args:
        objective: a scalar function of `(params, weights, error, data)`.
        start: (p,).
        weights: (n,) case weights.
        error: the error parameters, a pytree.
        data: any other pytree that the objective reads.
        max_steps: the most evaluations after the first.
        tolerance: as above.

    Returns:
        The `Solution`. Check its status: nothing is raised.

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


def maximize_on_host(
    evaluate: Callable[[np.ndarray], Derivatives],
    start: np.ndarray,
    weights: np.ndarray,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """The steps of `maximize` in NumPy, so that only `evaluate(params)` need be compiled."""
    rule = _Newton(np, np.asarray(start, float), weights, tolerance)
    search = rule.begin()
    while search.status == _RUNNING and search.steps < _MAX_STEPS:
        trial = evaluate(search.params + search.step)
        with np.errstate(all="ignore"):
            search = rule.advance(search, trial)
    return rule.end(search)


def _search(
    objective: Objective, max_steps: int, tolerance: float, start: Array, arguments: PyTree
) -> Solution:
    rule = _Newton(jnp, start, arguments[0], tolerance)

    def try_step(search: _Search) -> _Search:
        return rule.advance(search, derivatives(objective, search.params + search.step, *arguments))

    def is_running(search: _Search) -> Array:
        return (search.status == _RUNNING) & (search.steps < max_steps)

    return rule.end(lax.while_loop(is_running, try_step, rule.begin()))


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

    @property
    def step(self) -> Any:
        return self.fraction * self.direction


class _Newton:
    """The rule for steps, in the array module `xp`: `jax.numpy` or NumPy."""

    def __init__(self, xp: Any, start: Any, weights: Any, tolerance: float) -> None:
        self.xp, self.start, self.tolerance = xp, start, tolerance
        self.unit = xp.sum(weights) / xp.count_nonzero(weights)

    def begin(self) -> _Search:
        xp, start = self.xp, self.start
        zero, zeros = xp.zeros(()), xp.zeros_like(start)
        nothing = Derivatives(zero, zeros, xp.zeros(start.shape * 2))
        state = xp.int64(_RUNNING), xp.int64(-1)
        return _Search(start, nothing, zeros, zero, zeros, zeros, zeros > 0, *state)

    def advance(self, search: _Search, trial: Derivatives) -> _Search:
        """Accept or shorten the step, given the objective at its end."""
        xp, first = self.xp, search.steps < 0
        finite = xp.all(xp.array([xp.isfinite(part).all() for part in trial]))
        predicted = search.here.score @ search.step
        gain = trial.value - search.here.value
        slack = _ROUNDING * (self.unit + xp.abs(trial.value))
        accept = first | (finite & (gain >= _SUFFICIENT_GAIN * predicted - slack))

        # The top of the parabola through what is known, kept within safe bounds.
        shrink = xp.where(finite, xp.clip(0.5 * predicted / (predicted - gain), 0.1, 0.5), 0.25)
        rejected = search._replace(fraction=search.fraction * shrink)
        accepted = self._move(search, trial, first)
        accepted = accepted._replace(status=xp.where(finite, accepted.status, Status.NOT_FINITE))
        search = jax.tree.map(partial(xp.where, accept), accepted, rejected)
        return search._replace(steps=search.steps + 1)

    def end(self, search: _Search) -> Solution:
        xp, here = self.xp, search.here
        unfinished = xp.where(search.diverging.any(), Status.DIVERGING, Status.STEP_LIMIT)
        status = xp.where(search.status == _RUNNING, unfinished, search.status)
        # The last Newton step is too small to need checking, and doubles the correct digits.
        params = search.params + xp.where(status == Status.CONVERGED, search.direction, 0.0)
        return Solution(
            params, here.value, here.information, status, search.steps, search.diverging
        )

    def _move(self, search: _Search, here: Derivatives, first: Array) -> _Search:
        xp, start, unit = self.xp, self.start, self.unit
        params = search.params + search.step
        inverse, smallest, scale = safe_inverse(xp, here.information)
        direction = inverse @ here.score
        distance = here.score @ direction / unit
        variance = xp.diag(inverse)
        first_scale = xp.where(first, scale, search.first_scale)
        first_variance = xp.where(first, variance, search.first_variance)

        # On the plateau of a monotone likelihood the variance explodes, far faster than the
        # parameter moves.
        inflation = xp.where(scale > 0, variance / first_variance, xp.inf)
        flat = (inflation > 1e3) & ((params - start) ** 2 < 1e-4 * unit * variance)
        flat = (flat | (scale == 0)) & (params != start)
        # A loose tolerance would be met on the way to the plateau.
        strict = xp.minimum(self.tolerance, _TOLERANCE)
        near = distance < xp.where((inflation > 1e2).any(), strict, self.tolerance)
        ending = xp.where(smallest > _SINGULAR, Status.CONVERGED, Status.SINGULAR)
        status = xp.where(
            (distance < _PLATEAU) & flat.any(), Status.DIVERGING, xp.where(near, ending, _RUNNING)
        )
        # Rounding limits the variance, so the parameter that has gone furthest may not look flat.
        exploded = (inflation > 1e6) & (params != start)
        diverging = xp.where(status == _RUNNING, exploded, flat | (exploded & flat.any()))
        reach = _GROWTH * xp.linalg.norm(first_scale * search.step)
        length = xp.linalg.norm(first_scale * direction)
        fraction = xp.where(first | (length <= reach), 1.0, reach / length)
        state = diverging, status.astype(int), search.steps
        return _Search(params, here, direction, fraction, first_scale, first_variance, *state)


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


def invert_on_host(information: Any) -> np.ndarray:
    """`invert` in NumPy. It is NaN if there is no inverse."""
    diagonal = np.abs(np.diag(information))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scales = np.outer(scale, scale)
    try:
        with np.errstate(all="ignore"):
            return np.linalg.inv(information / scales) / scales
    except np.linalg.LinAlgError:
        return np.full(scales.shape, np.nan)


def safe_inverse(xp: Any, information: Array) -> tuple[Array, Array, Array]:
    """A positive definite stand-in for the inverse, the smallest scaled eigenvalue, the scales."""
    information = xp.where(xp.isfinite(information), information, 0.0)
    scale = xp.sqrt(xp.abs(xp.diag(information)))
    divisor = xp.where(scale > 0, scale, 1.0)
    scales = xp.outer(divisor, divisor)
    eigenvalues, vectors = xp.linalg.eigh(information / scales)
    inverse = (vectors / xp.maximum(xp.abs(eigenvalues), _SINGULAR)) @ vectors.T
    return inverse / scales, xp.min(eigenvalues, initial=1.0), scale
