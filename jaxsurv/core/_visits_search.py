"""Run the solver on discrete hazards, some of which may be one or may not be estimable."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum

from jaxsurv.core._full_likelihood import Sample
from jaxsurv.core._objective import PyTree
from jaxsurv.core._solver import Solution, Status, maximize
from jaxsurv.core._visits import Held, VisitLikelihood
from jaxsurv.core._visits_bounds import CERTAIN as CERTAIN
from jaxsurv.core._visits_bounds import best_release

_SAME = 1e-9  # log probabilities that differ by less are equal
_RETRIES = 20
VAGUE = 0.1  # the variance of a root beyond which the likelihood may have several peaks along it
_LOSS = 1e-6  # log-likelihood, per unit of weight, that holding a hazard may cost


class _Round(NamedTuple):
    solution: Solution
    held: Held
    params: Array  # where each held parameter was when it was last free
    searches: Array
    refused: Array  # whether the last attempt to hold more was undone
    can_gain: Array  # whether `solution` converged, and yet other hazards are better
    better: Array  # (strata, J) the roots of those hazards


def maximize_hazards(
    objective: VisitLikelihood,
    start: Array,
    weights: Array,
    error: PyTree,
    sample: Sample,
    *,
    counts: bool = False,
) -> tuple[Solution, Sample]:
    """Maximise, holding each hazard that has no interior maximum at its limit.

    A hazard that no test separates from the next is held at zero. One that runs off is held at
    one, which leaves its stratum's later hazards without meaning, and the search goes on.
    If a held or vague hazard is better elsewhere, all are released and it goes on from there. A
    point that is known not to be the maximum never has the status `CONVERGED`.

    Coefficients in `sample.knots.mask` are held at zero. With `counts`, a weight of w stands for w
    subjects, so a hazard is vague only if it would be with a row for each of them.

    A hazard or rate that is near a limit in `start` begins at `sample.knots.values` instead: a
    bootstrap starts from an earlier solution, and a square that is zero there could never leave.

    Returns:
        The solution, and the sample with what was held.
    """
    # A subject whom a resample leaves out may be impossible at its maximum, and 0 * log(0) is NaN.
    evidence = sample.subjects.observed
    present = evidence._replace(log_known=jnp.where(weights[:, None] > 0, evidence.log_known, 0.0))
    subjects = sample.subjects._replace(observed=present)

    arguments = objective, start, weights, error, sample._replace(subjects=subjects), counts
    solution, held = _in_rounds(jnp, maximize, best_release, *arguments)
    return solution, sample._replace(knots=held)


def maximize_hazards_on_host(
    newton: Callable[..., Solution],
    check: Callable[..., tuple[Array, Array]],
    objective: VisitLikelihood,
    start: np.ndarray,
    weights: Array,
    error: PyTree,
    sample: Sample,
) -> tuple[Solution, Sample]:
    """The rounds of `maximize_hazards` in NumPy, given `maximize` and `best_release`.

    The second is called only if a hazard is in doubt, so most fits never compile it.
    """

    def if_in_doubt(*arguments: PyTree) -> tuple[PyTree, PyTree]:
        if (doubtful := arguments[-1]).any():
            return jax.device_get(check(*arguments))
        return np.zeros(len(doubtful)), np.zeros(doubtful.shape)

    with np.errstate(all="ignore"):
        solution, held = _in_rounds(
            np, newton, if_in_doubt, objective, start, weights, error, sample, False
        )
    return solution, sample._replace(knots=held)


def _in_rounds(
    xp: Any,
    newton: Callable[..., Solution],
    check: Callable[..., tuple[Array, Array]],
    objective: VisitLikelihood,
    start: PyTree,
    weights: Array,
    error: PyTree,
    sample: Sample,
    counts: bool,
) -> tuple[Solution, Held]:
    """The rule for holding and releasing, in the array module `xp`: `jax.numpy` or NumPy."""
    roots, angles = objective.positions(start.shape[0])
    shape = (objective.strata, objective.baseline.size)
    places, nowhere = np.arange(len(start)), xp.zeros(start.shape, bool)
    is_root, is_angle = np.isin(places, places[roots]), np.isin(places, places[angles])
    is_square = is_root | is_angle
    usual, case_weights = xp.asarray(sample.knots.values), xp.asarray(weights)
    is_inside = (xp.abs(start) > usual / 10) & (xp.abs(start) < 3 * usual)
    start = xp.where(is_square & ~is_inside, usual, xp.where(is_square, xp.abs(start), start))
    unit = xp.sum(case_weights) / xp.sum(case_weights != 0)

    def by_parameter(by_visit: Array, others: Array = nowhere) -> Array:
        return xp.concatenate([others[: roots.start], by_visit.ravel(), others[roots.stop :]])

    def stuck(ended: Solution) -> Array:
        """A square has no slope at zero even where the likelihood would rise away from it."""
        return is_square & (xp.diag(ended.information) < 0)

    def can_go_on(last: _Round) -> Array:
        status, ran = last.solution.status, last.solution.diverging
        only_hazards_ran = (status == Status.DIVERGING) & ran.any() & ~(ran & ~is_root).any()
        again = only_hazards_ran | ((status == Status.SINGULAR) & stuck(last.solution).any())
        return (last.searches == 0) | (
            (again | last.can_gain) & ~last.refused & (last.searches <= shape[1] + _RETRIES)
        )

    def hold(last: _Round) -> tuple[Held, Array]:
        ended = last.solution
        ran = ended.diverging[roots].reshape(shape)
        earliest = ran & (xp.cumsum(ran, axis=1) == 1)
        certain = earliest & (xp.abs(ended.params) > start)[roots].reshape(shape)
        new = by_parameter(earliest | (xp.cumsum(certain, axis=1) > 0))
        held = Held(
            last.held.mask | new, xp.where(new, by_parameter(certain) * CERTAIN, last.held.values)
        )
        lifted = xp.where(is_square, xp.maximum(xp.abs(ended.params), start / 10), ended.params)
        return held, xp.where(ended.diverging | stuck(ended), start, lifted)

    def release(last: _Round) -> tuple[Held, Array]:
        certain = last.better == CERTAIN
        beyond = by_parameter(xp.cumsum(certain, axis=1) > 0)
        point = by_parameter(last.better, last.solution.params)
        lifted = xp.where(is_square, xp.maximum(xp.abs(point), start / 100), point)
        held = Held(always.mask | beyond, by_parameter(certain) * CERTAIN)
        return held, xp.where(beyond, 3 * usual, lifted)

    def search_again(last: _Round) -> _Round:
        ended = last.solution
        held, restart = jax.tree.map(partial(xp.where, last.can_gain), release(last), hold(last))
        constrained = sample._replace(knots=held)
        solution = newton(objective, restart, weights, error, constrained)
        params = xp.where(held.mask & ~last.held.mask, ended.params, last.params)
        # Holding a hazard at the wrong limit costs likelihood.
        loss = _LOSS * unit + 1e-11 * xp.abs(ended.value)
        refused = (last.searches > 0) & ~(solution.value >= ended.value - loss)

        vague = xp.diag(solution.information) * VAGUE < (1.0 if counts else unit)
        doubtful = (held.mask | vague) & ~always.mask & (solution.status == Status.CONVERGED)
        gain, better = check(
            objective, solution.params, weights, error, constrained, doubtful[roots].reshape(shape)
        )
        can_gain = gain.max() > 2 * loss
        latest = _Round(solution, held, params, last.searches + 1, refused, can_gain, better)
        return jax.tree.map(partial(xp.where, refused), last._replace(refused=refused), latest)

    zero, no = xp.int64(0), xp.array(False)
    nothing = Solution(start, xp.zeros(()), xp.zeros(start.shape * 2), zero, zero, nowhere)
    blind = ~separated(objective, weights, sample, xp)
    always = Held(by_parameter(blind, sample.knots.mask), 0 * start)
    first = _Round(nothing, always, start, zero, no, no, xp.zeros(shape))
    end = (lax.while_loop if xp is jnp else _while_loop)(can_go_on, search_again, first)

    status = xp.where(end.can_gain, Status.STEP_LIMIT, end.solution.status)
    solution = end.solution._replace(status=status)
    # Signs and whole turns mean nothing, but would inflate a bootstrap's variance.
    params = xp.where(end.held.mask, end.params, solution.params)
    params = params - xp.where(is_angle, xp.pi * xp.round(params / xp.pi), 0.0)
    signs = xp.where(is_square & (params < 0), -1.0, 1.0)
    information = solution.information * xp.outer(signs, signs)
    solution = solution._replace(params=params * signs, information=information)
    return solution, end.held


def _while_loop(holds: Callable[[_Round], Array], step: Callable, state: _Round) -> _Round:
    while holds(state):
        state = step(state)
    return state


def separated(objective: VisitLikelihood, weights: Array, sample: Sample, xp: Any = np) -> Array:
    """(strata, J) whether anyone's results tell failing by a visit from failing just after it."""
    given = weights, sample.subjects.observed, sample.subjects.stratum
    weights, evidence, stratum = jax.tree.map(xp.asarray, given)
    here, after = evidence.log_known[:, 1:-1], evidence.log_known[:, 2:]
    differs = (here > after + _SAME) | (after > here + _SAME)
    if evidence.powers is not None:
        differs |= (evidence.powers[:, 1:-1] != evidence.powers[:, 2:]).any(-1) & (here > -np.inf)
    differs &= (weights > 0)[:, None]
    if stratum is None:
        return differs.any(axis=0, keepdims=True)
    if xp is np:
        return xp.transpose([xp.bincount(stratum, row, objective.strata) for row in differs.T]) > 0
    return segment_sum(differs.astype(jnp.int32), stratum, objective.strata) > 0


def state_probabilities(
    objective: VisitLikelihood, params: Array, error: PyTree, sample: Sample
) -> Array:
    """(n, J + 2) each latent state's posterior probability: the slope by its log evidence."""
    subjects = sample.subjects

    def total(log_known: Array) -> Array:
        changed = subjects._replace(observed=subjects.observed._replace(log_known=log_known))
        return jnp.sum(objective.contributions(params, error, sample._replace(subjects=changed)))

    return jax.grad(total)(subjects.observed.log_known)
