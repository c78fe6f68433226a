"""Solve a corrected score whose risk-set sums can come near zero or go below it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import PyTree
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv.core._solver import Solution, Status, maximize, with_implicit_derivatives

# A sum counts when it exceeds this share of the root sum of squares of its rows' absolute parts.
# Without error that ratio is at least one, and it grows as the root of the size of the risk set.
_SAFE_SHARE = 0.1
_ROUNDS = 10
_STEPS_PER_ROUND = 40


def safe_risk_sets(
    likelihood: PartialLikelihood, params: Array, weights: Array, mixing: Array, cohort: Cohort
) -> Array:
    """(terms,) which events have a corrected risk-set sum that is clearly positive."""
    sets = cohort.risk_sets
    signed = likelihood.row_terms(params, mixing, cohort.rows)
    absolute = likelihood.row_terms(params, jnp.abs(mixing), cohort.rows)
    apply, _ = sets.scaled_sums(signed.log_scale)
    apply_squared, _ = sets.scaled_sums(2 * signed.log_scale)
    # Dividing by the mean weight makes the rule blind to the weights' unit.
    relative = weights * jnp.sum(weights != 0) / jnp.sum(weights)
    spread = jnp.sqrt(apply_squared((relative * absolute.risk) ** 2))
    unsafe = apply(relative * signed.risk) < _SAFE_SHARE * spread
    # Tied events stand or fall together, whatever order they are in.
    return sets.tied_total(unsafe * 1.0) == 0


def solve_corrected_score(
    likelihood: PartialLikelihood, start: Array, weights: Array, mixing: Array, cohort: Cohort
) -> tuple[Solution, Cohort]:
    """Find the root of the corrected score over the risk sets whose sum is clearly positive there.

    The search alternates between solving and revising which sets count. In its first rounds a set
    may come back; later sets only leave, so that it cannot cycle.

    Args:
        likelihood: a `PartialLikelihood` of a `CorrectedRisk`.
        start: (p,).
        weights: (n,) case weights.
        mixing: (patterns, K), usually the inverse of the misclassification matrix.
        cohort: its rows have `candidates` and `pattern`.

    Returns:
        The solution, and the cohort with `kept` set, which is what the variance engine needs.
    """

    def solve(params: Array, kept: Array) -> Solution:
        data = cohort._replace(kept=kept)
        return maximize(likelihood, params, weights, mixing, data, max_steps=_STEPS_PER_ROUND)

    def revise(state: PyTree) -> PyTree:
        previous, _, kept, rounds = state
        # After a runaway search the last point is no place to start from.
        solution = solve(
            jnp.where(previous.status == Status.CONVERGED, previous.params, start), kept
        )
        safe = safe_risk_sets(likelihood, solution.params, weights, mixing, cohort)
        may_return = (rounds < 3) & (solution.status == Status.CONVERGED)
        return solution, kept, cohort.counted & safe & (may_return | kept), rounds + 1

    def unsettled(state: PyTree) -> Array:
        _, used, kept, rounds = state
        return (rounds == 0) | ((used != kept).any() & (rounds < _ROUNDS))

    # The search runs on constants; the derivatives are attached afterwards.
    live = weights, mixing, cohort
    start, weights, mixing, cohort = jax.tree.map(jnp.asarray, lax.stop_gradient((start, *live)))
    zeros = jnp.zeros_like(start)
    nothing = Solution(
        start, jnp.zeros(()), jnp.outer(zeros, zeros), jnp.int64(-1), jnp.int64(0), zeros > 0
    )
    solution, used, kept, _ = lax.while_loop(
        unsettled, revise, (nothing, cohort.counted, cohort.counted, 0)
    )
    failed = (used != kept).any() & (solution.status == Status.CONVERGED)
    solution = solution._replace(status=jnp.where(failed, Status.STEP_LIMIT, solution.status))
    final = live[2]._replace(kept=used)
    return with_implicit_derivatives(likelihood, solution, (live[0], live[1], final)), final
