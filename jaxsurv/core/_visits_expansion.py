"""A quick second-order expansion of the likelihood of repeated tests.

Differentiating the whole likelihood twice takes a pass over the subjects for each parameter. With
fixed covariates, a latent state's term depends on only three numbers: the log risk, its own step
of the baseline, and the sum of the earlier steps. Autodiff by those three takes a few passes
however many visits and strata there are, and the three are linear in the coefficients and steps.
"""

from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._objective import Derivatives
from jaxsurv.core._relative_risk import Rows

_RISK, _STEP, _TOTAL = range(3)


def expand(
    coefficients: Array,
    steps: Array,
    weights: Array,
    rows: Rows,
    stratum: Array | None,
    logs: Array,
) -> Derivatives:
    """The log-likelihood's derivatives by the coefficients and the (strata, J) steps.

    `logs` is (n, J + 2), the log probability of the results in each state.
    """
    strata, visits = steps.shape
    maps = {_STEP: np.eye(visits + 2, visits, -1), _TOTAL: np.tri(visits + 2, visits, -2)}
    is_end = 1 - maps[_STEP].sum(axis=1, keepdims=True)
    # Subjects lie along the last axis, which lets the arithmetic use vector instructions.
    design, logs = rows.design.T, logs.T
    log_risk = coefficients @ design + (0.0 if rows.offset is None else rows.offset)
    baseline = {part: matrix @ steps.T for part, matrix in maps.items()}
    member = jnp.ones((1, 1))
    if stratum is not None:
        baseline = {part: values[:, stratum] for part, values in baseline.items()}
        member = (stratum == jnp.arange(strata)[:, None]) * 1.0

    def factors(change: Array) -> tuple[Array, Array]:
        risk = jnp.exp(log_risk + change[_RISK])
        hazards = is_end - jnp.expm1(-risk * (baseline[_STEP] + change[_STEP]))
        return hazards, logs - risk * (baseline[_TOTAL] + change[_TOTAL])

    zero = jnp.zeros(3)
    hazards, log_values = factors(zero)
    shift = lax.stop_gradient(jnp.max(jnp.where(hazards != 0, log_values, -jnp.inf), axis=0))

    def terms(change: Array) -> Array:
        hazards, log_values = factors(change)
        return hazards * jnp.exp(jnp.minimum(log_values - shift, 200.0))

    def slope(function: Callable[[Array], Array], part: int) -> Callable[[Array], Array]:
        return lambda change: jax.jvp(function, (change,), (np.eye(3)[part],))[1]

    def by_steps(function: Callable[[Array], Array]) -> Array:
        """(strata * J, n) the slope of each subject's sum of `function` over the states."""
        slopes = sum(matrix.T @ slope(function, part)(zero) for part, matrix in maps.items())
        return (member[:, None] * slopes).reshape(strata * visits, -1)

    likelihood = terms(zero).sum(axis=0)
    share = weights / likelihood
    by_risk = slope(terms, _RISK)
    scores = jnp.concatenate([by_risk(zero).sum(axis=0) * design, by_steps(terms)]) / likelihood

    corner = (design * (share * slope(by_risk, _RISK)(zero).sum(axis=0))) @ design.T
    edge = by_steps(by_risk) @ (design * share).T
    within = jnp.zeros((strata, visits, visits))
    for first, second in product(maps, repeat=2):
        bends = slope(slope(terms, min(first, second)), max(first, second))(zero)
        within += jnp.einsum("sk,kj,kl->sjl", (member * share) @ bends.T, maps[first], maps[second])
    blocks = jnp.einsum("sjl,st->sjtl", within, jnp.eye(strata)).reshape(steps.size, steps.size)
    curvature = jnp.block([[corner, edge.T], [edge, blocks]])
    return Derivatives(
        weights @ (jnp.log(likelihood) + shift),
        scores @ weights,
        (scores * weights) @ scores.T - curvature,
    )
