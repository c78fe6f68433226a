"""A quick second-order expansion of the likelihood of repeated tests.

Differentiating the whole likelihood twice takes a pass over the subjects for each parameter. With
fixed covariates, a subject's likelihood depends only on its steps `u = risk * steps`. Its slope by
`u[j]` is `d[j]`: the term of those who just escape failing at visit j, less the terms of all later
states. Its second derivative by `u[j]` and `u[l]` is `-d[max(j, l)]`, so one pass gives them all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._objective import Derivatives
from jaxsurv.core._relative_risk import Rows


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
    is_end = np.pad(np.zeros(visits), 1, constant_values=1.0)[:, None]
    # Subjects lie along the last axis, which lets the arithmetic use vector instructions.
    design, logs = rows.design.T, logs.T
    risk = jnp.exp(coefficients @ design + (0.0 if rows.offset is None else rows.offset))
    step, before = (
        np.eye(visits + 2, visits, -1) @ steps.T,
        np.tri(visits + 2, visits, -2) @ steps.T,
    )
    member = jnp.ones((1, 1))
    if stratum is not None:
        step, before = step[:, stratum], before[:, stratum]
        member = (stratum == jnp.arange(strata)[:, None]) * 1.0

    def by_step(values: Array) -> Array:
        return (member[:, None] * values).reshape(strata * visits, -1)

    hazards, log_values = is_end - jnp.expm1(-risk * step), logs - risk * before
    shift = lax.stop_gradient(jnp.max(jnp.where(hazards != 0, log_values, -jnp.inf), axis=0))
    values = jnp.exp(jnp.minimum(log_values - shift, 200.0))
    tails = np.tri(visits + 2).T @ (hazards * values)
    escapes = (jnp.exp(-risk * step) * values)[1:-1]
    slopes = risk * (escapes - tails[2:]) / tails[0]

    # The log risk moves all of a subject's steps in proportion.
    step, before = step[1:-1], before[1:-1]
    onward = np.tri(visits).T @ (step * slopes)
    by_risk, crossed = onward[0], slopes - risk * (before * slopes + onward)
    scores = jnp.concatenate([by_risk * design, by_step(slopes)])
    bends = jnp.concatenate([(step * crossed).sum(axis=0) * design, by_step(crossed)])
    edge = bends @ (design * weights).T
    later = np.maximum.outer(np.arange(visits), np.arange(visits))
    within = -((member * weights * risk) @ slopes.T)[:, later]
    blocks = jnp.einsum("sjl,st->sjtl", within, np.eye(strata)).reshape(steps.size, steps.size)
    curvature = jnp.hstack([edge, jnp.vstack([edge[len(design) :].T, blocks])])
    return Derivatives(
        weights @ (jnp.log(tails[0]) + shift),
        scores @ weights,
        (scores * weights) @ scores.T - curvature,
    )
