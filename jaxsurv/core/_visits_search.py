"""Run the solver on discrete hazards, some of which may be one or may not be estimable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from jaxsurv.core._full_likelihood import Sample
from jaxsurv.core._objective import PyTree
from jaxsurv.core._solver import Solution, Status, maximize
from jaxsurv.core._visits import Held, VisitLikelihood

CERTAIN = 1e20  # a parameter whose hazard is one at any relative risk
_SAME = 1e-9  # log probabilities that differ by less are equal
_LOSS = 1e-6  # log-likelihood, per unit of weight, that holding a hazard may cost


class _Round(NamedTuple):
    solution: Solution
    held: Held
    params: Array  # where each held parameter was when it was last free
    floor: Array  # the highest value that an earlier round reached
    count: Array


def maximize_hazards(
    objective: VisitLikelihood, start: Array, weights: Array, error: PyTree, sample: Sample
) -> tuple[Solution, Sample]:
    """Maximise, holding each hazard that has no interior maximum at its limit.

    A hazard that no test separates from the next is held at zero. One that runs off is held at
    one, which leaves its stratum's later hazards without meaning, and the search is repeated.

    The hazards and rates start from `sample.knots.values`, not from `start`: a bootstrap starts
    from an earlier solution, and a parameter that is zero there could never leave.

    Returns:
        The solution, and the sample with what was held.
    """
    roots, angles = objective.positions(start.shape[0])
    shape = (objective.strata, objective.baseline.size)
    start = start.at[roots.start :].set(sample.knots.values[roots.start :])
    nowhere = jnp.zeros(start.shape, bool)
    is_root = nowhere.at[roots].set(True)
    unit = jnp.sum(weights) / jnp.sum(weights != 0)

    def spread(by_visit: Array) -> Array:
        return nowhere.at[roots].set(by_visit.ravel())

    def only_hazards_ran_off(last: _Round) -> Array:
        ran = last.solution.diverging
        again = (last.solution.status == Status.DIVERGING) & ran.any() & ~(ran & ~is_root).any()
        return (last.count == 0) | (again & (last.count <= shape[1]))

    def hold_and_search(last: _Round) -> _Round:
        ended = last.solution
        ran = ended.diverging[roots].reshape(shape)
        earliest = ran & (jnp.cumsum(ran, axis=1) == 1)
        certain = earliest & (jnp.abs(ended.params) > start)[roots].reshape(shape)
        new = spread(earliest | (jnp.cumsum(certain, axis=1) > 0))
        held = Held(
            last.held.mask | new, jnp.where(new, spread(certain) * CERTAIN, last.held.values)
        )
        solution = maximize(objective, start, weights, error, sample._replace(knots=held))
        params = jnp.where(new & ~last.held.mask, ended.params, last.params)
        return _Round(solution, held, params, jnp.maximum(last.floor, ended.value), last.count + 1)

    lowest, zero = jnp.array(-jnp.inf, float), jnp.int64(0)
    nothing = Solution(start, lowest, jnp.zeros(start.shape * 2), zero, zero, nowhere)
    blind = Held(spread(~separated(objective, weights, sample)), jnp.zeros_like(start))
    end = lax.while_loop(
        only_hazards_ran_off, hold_and_search, _Round(nothing, blind, start, lowest, zero)
    )

    solution = end.solution
    # Holding a hazard at the wrong limit would cost likelihood.
    worse = solution.value < end.floor - _LOSS * unit - 1e-11 * jnp.abs(solution.value)
    failed = worse & (solution.status == Status.CONVERGED)
    # Signs and whole turns mean nothing, but would inflate the spread of a bootstrap.
    params = jnp.where(end.held.mask, end.params, solution.params)
    params = params.at[angles].add(-jnp.pi * jnp.round(params[angles] / jnp.pi))
    signs = jnp.where(params < 0, -1.0, 1.0).at[: roots.start].set(1.0)
    solution = solution._replace(
        params=params * signs,
        information=solution.information * jnp.outer(signs, signs),
        status=jnp.where(failed, Status.DIVERGING, solution.status),
    )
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
