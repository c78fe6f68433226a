"""Check that hazards held at zero or one belong there.

The slope at a hazard of one cannot tell. A subject with relative risk r survives with probability
`s ** r`, whose slope at `s = 0` is zero or infinite, and those who survive may fail at any later
visit. So the likelihood itself is compared along each way of leaving the bound.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum

from jaxsurv.core._full_likelihood import Sample
from jaxsurv.core._objective import PyTree
from jaxsurv.core._visits import Held, VisitLikelihood

CERTAIN = 1e20  # a parameter whose hazard is one at any relative risk
# The steps in the cumulative hazard double, over a range that suits very unequal risks.
_ROOTS = np.append(0.0, np.sqrt(2.0 ** np.arange(-10, 15)))


def best_release(
    objective: VisitLikelihood,
    params: Array,
    weights: Array,
    error: PyTree,
    sample: Sample,
    doubtful: Array,
) -> tuple[Array, Array]:
    """Each stratum's greatest gain in log-likelihood, and the (strata, J) roots that give it.

    Each `doubtful` (strata, J) hazard takes a range of values. If an earlier hazard is one, that
    takes them instead, and its survivors fail at the doubtful visit.
    """
    where = objective.positions(params.shape[0])[0]
    params = jnp.where(sample.knots.mask, sample.knots.values, params)
    free = sample._replace(knots=Held(jnp.zeros(params.shape, bool), params))
    roots, stratum = params[where].reshape(doubtful.shape), sample.subjects.stratum
    visits = jnp.arange(roots.shape[1])
    certain = jnp.where(roots == CERTAIN, visits, len(visits)).min(axis=1, keepdims=True)

    def by_stratum(roots: Array) -> Array:
        logs = weights * objective.contributions(params.at[where].set(roots.ravel()), error, free)
        return (
            logs.sum(keepdims=True) if stratum is None else segment_sum(logs, stratum, len(roots))
        )

    doubts = jnp.cumsum(doubtful.any(axis=0))

    def attempt(count: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        here, gain, best_roots = best
        visit = jnp.sum(doubts <= count // len(_ROOTS))
        root = jnp.asarray(_ROOTS)[count % len(_ROOTS)]
        moved = jnp.where(visits == jnp.minimum(visit, certain), root, roots)
        moved = jnp.where((visit > certain) & (visits == visit), CERTAIN, moved)
        # The point itself comes first, so that the likelihood is compiled only once.
        value = by_stratum(jnp.where(count < 0, roots, moved))
        here = jnp.where(count < 0, value, here)
        better = doubtful[:, visit] & (value - here > gain)
        gain = jnp.where(better, value - here, gain)
        return here, gain, jnp.where(better[:, None], moved, best_roots)

    attempts, zeros = doubts[-1] * len(_ROOTS), jnp.zeros(len(roots))
    return lax.fori_loop(-jnp.sign(attempts), attempts, attempt, (zeros, zeros, roots))[1:]
