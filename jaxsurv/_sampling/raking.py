"""Raking: the weights nearest to a design's that reproduce totals of the whole cohort."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv._exceptions import DataError
from jaxsurv.core._solver import maximize_on_host

_UNEXPLAINED = 1e-6  # of a total, in units of its variable's size


@dataclass(frozen=True)
class RakingDual:
    """The concave objective of the multipliers (Deville and Särndal, 1992), in NumPy or in JAX."""

    def __call__(self, multipliers: Any, weights: Any, totals: Any, auxiliary: Any) -> Any:
        return self.derivatives(multipliers, weights, totals, auxiliary).value

    def derivatives(
        self, multipliers: Any, weights: Any, totals: Any, auxiliary: Any
    ) -> core.Derivatives:
        new = weights * np.e ** (auxiliary @ multipliers)
        value = totals @ multipliers - (new - weights).sum()
        information = auxiliary.T @ (new[:, None] * auxiliary)
        return core.Derivatives(value, totals - new @ auxiliary, information)


def raked(weights: np.ndarray, auxiliary: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """`weights * exp(auxiliary @ multipliers)`, whose sums of (m, a) `auxiliary` are `totals`."""
    # On uncorrelated variables, so that neither units nor repeated columns matter.
    scale = np.sqrt(weights @ auxiliary**2)
    scale = np.where(scale > 0, scale, 1.0)
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * auxiliary / scale, False)
    is_kept = sizes > 1e-7 * sizes[0]
    basis = (axes[is_kept] / sizes[is_kept, None] / scale).T * np.sqrt(weights.sum())
    columns, wanted = auxiliary @ basis, totals @ basis

    evaluate = partial(RakingDual().derivatives, weights=weights, totals=wanted, auxiliary=columns)
    with np.errstate(all="ignore"):
        solution = maximize_on_host(evaluate, np.zeros(len(wanted)), weights)
        result = weights * np.exp(columns @ np.asarray(solution.params))
        gaps = np.abs(result @ auxiliary - totals) / (scale * np.sqrt(weights.sum()))
    if solution.status != core.Status.CONVERGED or not gaps.max() < _UNEXPLAINED:
        raise DataError(
            "No positive weights make the validated rows match the whole cohort, so they cannot be "
            "raked: they are too few, or lack a kind of row. Check strata, validate more rows, or "
            "use method='weighted'."
        )
    return result
