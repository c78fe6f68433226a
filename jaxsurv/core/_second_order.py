"""Nakamura's second-order corrected score, which is not the gradient of any function."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._normal_risks import NakamuraRisk, Normals
from jaxsurv.core._objective import Derivatives
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood

# The solver compares the gain in the value with `score @ step`. On this scale any real fall in the
# score's length passes that test.
_MERIT_SCALE = 1e3


class SecondOrderData(NamedTuple):
    """A cohort, and what the second-order score needs besides.

    Attributes:
        subject_weight: (n,) the weight of one of the subjects that a row stands for: one for a
            count, and the weight itself for a sampling weight.
        metric: (p, p) roughly the inverse information; it measures the length of the score.
    """

    cohort: Cohort
    subject_weight: Array
    metric: Array


@dataclass(frozen=True)
class SecondOrderScore:
    """The first-order score less, for each event, `sum(S b r**2) / sum(r)**2` over its risk set.

    The extra term removes the leading bias of a ratio of two unbiased sums. With one S for all
    rows, each event's correction is `S b (1 - sum(r**2) / sum(r)**2)` (Nakamura, 1992).

    As an objective its gradient is that score, which is all that the variance engine asks. The
    solver uses `derivatives`, whose information is the score's Jacobian and is not symmetric.
    """

    risk: NakamuraRisk

    def __call__(
        self, params: Array, weights: Array, error: Normals, data: SecondOrderData
    ) -> Array:
        here = lax.stop_gradient(params)
        first = PartialLikelihood(self.risk)(params, weights, error, data.cohort)
        return first - (params - here) @ self._excess(here, weights, error, data)

    def derivatives(
        self, params: Array, weights: Array, error: Normals, data: SecondOrderData
    ) -> Derivatives:
        """The score and its negative Jacobian, with a value that rises as the score shrinks."""
        first = PartialLikelihood(self.risk).derivatives(params, weights, error, data.cohort)
        slopes, excess = jax.jacfwd(
            lambda point: (self._excess(point, weights, error, data),) * 2, has_aux=True
        )(params)
        score = first.score - excess
        merit = -_MERIT_SCALE * score @ data.metric @ score
        return Derivatives(merit, score, first.information + slopes)

    def _excess(
        self, params: Array, weights: Array, error: Normals, data: SecondOrderData
    ) -> Array:
        rows, sets = data.cohort.rows, data.cohort.risk_sets
        terms = PartialLikelihood(self.risk).row_terms(params, error, rows)
        pulls = jax.vmap(jax.grad(self.risk.inflation), (None, None, 0))(
            params, jax.tree.map(jnp.asarray, error), rows
        )
        sums = sets.scaled_sums(terms.log_scale)[0](weights * terms.risk)
        squares = sets.scaled_sums(2 * terms.log_scale)[0](
            (weights * data.subject_weight * terms.risk**2)[:, None] * pulls
        )
        sums = jnp.where(sets.is_event & (sums > 0), sums, 1.0)
        return (sets.term_weights(weights) / sums**2) @ squares
