"""Run the solver on discrete hazards, some of which may be one or may not be estimable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    roots, angles = objective.positions(start.shape[0])
    shape = (objective.strata, objective.baseline.size)
    nowhere = jnp.zeros(start.shape, bool)
    is_root = nowhere.at[roots].set(True)
    is_square = is_root.at[angles].set(True)
    usual = sample.knots.values
    is_inside = (jnp.abs(start) > usual / 10) & (jnp.abs(start) < 3 * usual)
    start = jnp.where(is_square & ~is_inside, usual, jnp.where(is_square, jnp.abs(start), start))
    unit = jnp.sum(weights) / jnp.sum(weights != 0)

    # A subject whom a resample leaves out may be impossible at its maximum, and 0 * log(0) is NaN.
    evidence = sample.subjects.observed
    present = evidence._replace(log_known=jnp.where(weights[:, None] > 0, evidence.log_known, 0.0))
    subjects = sample.subjects._replace(observed=present)

    def by_parameter(by_visit: Array) -> Array:
        return nowhere.at[roots].set(by_visit.ravel())

    def stuck(ended: Solution) -> Array:
        """A square has no slope at zero even where the likelihood would rise away from it."""
        return is_square & (jnp.diag(ended.information) < 0)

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
        earliest = ran & (jnp.cumsum(ran, axis=1) == 1)
        certain = earliest & (jnp.abs(ended.params) > start)[roots].reshape(shape)
        new = by_parameter(earliest | (jnp.cumsum(certain, axis=1) > 0))
        held = Held(
            last.held.mask | new, jnp.where(new, by_parameter(certain) * CERTAIN, last.held.values)
        )
        lifted = jnp.where(is_square, jnp.maximum(jnp.abs(ended.params), start / 10), ended.params)
        return held, jnp.where(ended.diverging | stuck(ended), start, lifted)

    def release(last: _Round) -> tuple[Held, Array]:
        certain = last.better == CERTAIN
        beyond = by_parameter(jnp.cumsum(certain, axis=1) > 0)
        point = last.solution.params.at[roots].set(last.better.ravel())
        lifted = jnp.where(is_square, jnp.maximum(jnp.abs(point), start / 100), point)
        held = Held(always.mask | beyond, by_parameter(certain) * CERTAIN)
        return held, jnp.where(beyond, 3 * usual, lifted)

    def search_again(last: _Round) -> _Round:
        ended = last.solution
        held, restart = jax.tree.map(partial(jnp.where, last.can_gain), release(last), hold(last))
        constrained = sample._replace(subjects=subjects, knots=held)
        solution = maximize(objective, restart, weights, error, constrained)
        params = jnp.where(held.mask & ~last.held.mask, ended.params, last.params)
        # Holding a hazard at the wrong limit costs likelihood.
        loss = _LOSS * unit + 1e-11 * jnp.abs(ended.value)
        refused = (last.searches > 0) & ~(solution.value >= ended.value - loss)

        vague = jnp.diag(solution.information) * VAGUE < (1.0 if counts else unit)
        doubtful = (held.mask | vague) & ~always.mask & (solution.status == Status.CONVERGED)
        gain, better = best_release(
            objective, solution.params, weights, error, constrained, doubtful[roots].reshape(shape)
        )
        can_gain = gain.max() > 2 * loss
        latest = _Round(solution, held, params, last.searches + 1, refused, can_gain, better)
        return jax.tree.map(partial(jnp.where, refused), last._replace(refused=refused), latest)

    zero, no = jnp.int64(0), jnp.array(False)
    nothing = Solution(start, jnp.zeros(()), jnp.zeros(start.shape * 2), zero, zero, nowhere)
    blind = ~separated(objective, weights, sample)
    always = Held(jnp.asarray(sample.knots.mask).at[roots].set(blind.ravel()), 0 * start)
    first = _Round(nothing, always, start, zero, no, no, jnp.zeros(shape))
    end = lax.while_loop(can_go_on, search_again, first)

    status = jnp.where(end.can_gain, Status.STEP_LIMIT, end.solution.status)
    solution = end.solution._replace(status=status)
    # Signs and whole turns mean nothing, but would inflate a bootstrap's variance.
    params = jnp.where(end.held.mask, end.params, solution.params)
    params = params.at[angles].add(-jnp.pi * jnp.round(params[angles] / jnp.pi))
    signs = jnp.where(is_square & (params < 0), -1.0, 1.0)
    information = solution.information * jnp.outer(signs, signs)
    solution = solution._replace(params=params * signs, information=information)
    return solution, sample._replace(knots=end.held)


def separated(objective: VisitLikelihood, weights: Array, sample: Sample) -> Array:
    """(strata, J) whether anyone's results tell failing by a visit from failing just after it."""
    evidence, stratum = sample.subjects.observed, sample.subjects.stratum
    here, after = evidence.log_known[:, 1:-1], evidence.log_known[:, 2:]
    differs = (here != after) & (jnp.abs(here - after) > _SAME)
    if evidence.powers is not None:
        differs |= (evidence.powers[:, 1:-1] != evidence.powers[:, 2:]).any(-1) & (here > -jnp.inf)
    differs &= (weights > 0)[:, None]
    if stratum is None:
        return differs.any(axis=0, keepdims=True)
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
