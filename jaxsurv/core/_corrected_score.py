"""Solve a corrected score whose risk-set sums can come near zero or go below it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._objective import PyTree
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv.core._relative_risk import Rows, log_relative_risk
from jaxsurv.core._risks import CorrectedRisk, Risk, RowTerms
from jaxsurv.core._solver import Solution, Status, invert, maximize, with_implicit_derivatives
from jaxsurv_kernels import RiskSets

# In standard errors of a sum. The gap between the two lets the search settle.
DOUBTFUL = 1.0
RELIABLE = 3.0
MANY_LEFT_OUT = 0.05  # the share of events beyond which an estimate is unreliable
_ROUNDS = 12
_STEPS_PER_ROUND = 40


def doubtful_risk_sets(
    likelihood: PartialLikelihood, params: Array, weights: Array, mixing: Array, cohort: Cohort
) -> tuple[Array, Array]:
    """(terms,) twice: the events whose corrected sum is below `DOUBTFUL`, and below `RELIABLE`.

    The unit is the standard error that misclassification gives the sum. It is zero without error.
    """
    sets = cohort.risk_sets
    sums, variances = _sums_and_variances(likelihood, params, weights, mixing, cohort)

    def below(limit: float) -> Array:
        # Tied events stand or fall together, whatever order they are in.
        return sets.is_event & (sets.tied_total(is_below(limit, 1.0, sums, variances) * 1.0) > 0)

    return below(DOUBTFUL), below(RELIABLE)


def small_sample_bias(
    likelihood: PartialLikelihood, solution: Solution, weights: Array, mixing: Array, cohort: Cohort
) -> Array:
    """(p,) the leading term of the bias that comes from taking the logarithm of noisy sums.

    It does not shrink as more small risk sets are added, as with matched sets.
    """

    def excess(params: Array) -> Array:
        sums, variances = _sums_and_variances(likelihood, params, weights, mixing, cohort)
        ratios = variances / jnp.where(cohort.counted, sums, 1.0) ** 2
        return jnp.sum(cohort.counted * cohort.risk_sets.term_weights(weights) * ratios) / 2

    return invert(solution.information) @ jax.grad(excess)(solution.params)


@dataclass(frozen=True)
class Noise:
    """A `Risk` whose sums estimate the variance of the corrected sums, given the true levels."""

    risk: CorrectedRisk

    def __call__(self, params: Array, mixing: Array, row: Rows) -> RowTerms:
        log_risks = log_relative_risk(self.risk.relative_risk, params, row, self.risk.order)
        _, corrected, log_scale = self.risk(params, mixing, row)
        # The corrected square is unbiased for the true one, so the difference is for the variance.
        square = jnp.sum(mixing[row.pattern] * jnp.exp(log_risks - log_scale) ** 2)
        return RowTerms(jnp.zeros(()), jnp.maximum(corrected**2 - square, 0.0), 2 * log_scale)


def is_below(limit: Any, person: Any, sums: Array, variances: Array) -> Array:
    """Whether each sum is under `limit` standard errors, if one `person` has that weight."""
    return sums < limit * jnp.sqrt(person * variances)


def weight_of_person(weights: Any) -> Any:
    """Weights count as people, unless they are scaled down to less than one each."""
    return (weights.sum() / (weights != 0).sum()).clip(max=1.0)


def _sums_and_variances(
    likelihood: PartialLikelihood, params: Array, weights: Array, mixing: Array, cohort: Cohort
) -> tuple[Array, Array]:
    """(terms,) the corrected sums and their variances, on one scale."""
    assert isinstance(likelihood.risk, CorrectedRisk)

    def sums_of(risk: Risk) -> tuple[Array, Array]:
        terms = PartialLikelihood(risk).row_terms(params, mixing, cohort.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        return apply(weights * terms.risk), shift

    (sums, shift), (variances, variance_shift) = (
        sums_of(likelihood.risk),
        sums_of(Noise(likelihood.risk)),
    )
    return sums, weight_of_person(weights) * variances * jnp.exp(variance_shift - 2 * shift)


def solve_corrected_score(
    likelihood: PartialLikelihood, start: Array, weights: Array, mixing: Array, cohort: Cohort
) -> tuple[Solution, Cohort]:
    """Find the root of the corrected score, leaving out risk sets whose sum may be zero.

    If every sum exceeds its standard error where the search ends, all events count. If not, those
    whose sum is below three standard errors there are left out, and the search is repeated.

    Args:
        likelihood: a `PartialLikelihood` of a `CorrectedRisk`.
        start: (p,).
        weights: (n,) case weights.
        mixing: (patterns, K), usually the inverse of the misclassification matrix.
        cohort: its rows have `candidates` and `pattern`.

    Returns:
        The solution, and the cohort with `kept` set, which is what the variance engine needs.

    Example:
        >>> sets = js.core.risk_sets(np.array([1, 2, 3]), np.array([1, 1, 0]))
        >>> levels, recorded = np.tile([[0.0], [1.0]], (3, 1, 1)), np.array([1, 0, 1])
        >>> cohort = js.core.Cohort(js.core.Rows(np.zeros((3, 0)), None, levels, recorded), sets)
        >>> likelihood = js.core.PartialLikelihood(js.core.CorrectedRisk())
        >>> solve = jax.jit(js.core.solve_corrected_score, static_argnums=0)
        >>> solution, _ = solve(likelihood, jnp.zeros(1), jnp.ones(3), jnp.eye(2), cohort)
        >>> round(float(solution.params[0]), 4)
        -0.3466
    """

    def revise(state: PyTree) -> PyTree:
        _, _, kept, rounds = state
        data = cohort._replace(kept=kept, risk_sets=sets)
        solution = maximize(likelihood, start, weights, mixing, data, max_steps=_STEPS_PER_ROUND)
        doubtful, unreliable = doubtful_risk_sets(
            likelihood, solution.params, weights, mixing, data
        )
        # A search that runs away is not helped by leaving out more.
        again = (kept & doubtful).any() & (solution.status != Status.DIVERGING)
        return solution, kept, kept & ~(again & unreliable), rounds + 1

    def unsettled(state: PyTree) -> Array:
        _, used, kept, rounds = state
        return (rounds == 0) | ((used != kept).any() & (rounds < _ROUNDS))

    # The search runs on constants; the derivatives are attached afterwards.
    live = weights, mixing, cohort
    start, weights, mixing, cohort = jax.tree.map(jnp.asarray, lax.stop_gradient((start, *live)))
    sets = cohort.risk_sets
    sets = sets._for_weights(weights) if isinstance(sets, RiskSets) else sets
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
