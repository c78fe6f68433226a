"""Ordinary Cox regression in one call."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv.core._precision import require_float64
from jaxsurv.core._relative_risk import RelativeRisk, Rows
from jaxsurv.core._risks import CoxRisk
from jaxsurv.core._solver import Solution, maximize
from jaxsurv_kernels import RiskSets


def fit_cox(
    design: Array,
    risk_sets: RiskSets,
    weights: Array | None = None,
    *,
    offset: Array | None = None,
    relative_risk: RelativeRisk = "exp",
) -> Solution:
    """Maximise the partial likelihood of `design` (n, p), starting from zero.

    Under "exp" the columns are centred first. That leaves the answer as it is, and keeps the
    information accurate for covariates far from zero.

    Args:
        design: (n, p) covariates.
        risk_sets: from `risk_sets`.
        weights: (n,) case weights, by default ones.
        offset: (n,) added to the log relative risk.
        relative_risk: "exp", "linear", or a function of one row and the coefficients.

    Returns:
        The `Solution`, whose `params` are the coefficients.

    Example:
        >>> from jaxsurv.core import risk_sets
        >>> sets = risk_sets(jnp.array([1, 2, 3]), jnp.array([1, 1, 0]))
        >>> solution = jax.jit(fit_cox)(jnp.array([[1.0], [0.0], [1.0]]), sets)
        >>> round(float(jnp.exp(-2 * solution.params[0])), 9)
        2.0
    """
    require_float64()
    design = jnp.asarray(design, float)
    if relative_risk == "exp":
        design = design - lax.stop_gradient(design.mean(axis=0))
    return maximize(
        PartialLikelihood(CoxRisk(relative_risk)),
        jnp.zeros(design.shape[1]),
        jnp.ones(design.shape[0]) if weights is None else weights,
        None,
        Cohort(Rows(design, offset), risk_sets),
    )
