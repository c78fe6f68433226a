"""The regression of a noisy reference on the recorded values, as the fit of a `Linear` source."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._errors.mismeasured.regression import Groups, Predictors, regress
from jaxsurv._errors.mismeasured.sources import Sample, static
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import lower_root


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReferenceRegression:
    """The regression, turned into an unbiased reading so that every method can use it.

    If it predicts p, with the mean m and the covariance C given the features, and the truth has
    the covariance V about p, then `m + (p - m) (I + C⁻¹V)` has classical error of `V + V C⁻¹ V`.
    Calibrating that in the cohort gives p again, whatever V is.

    Attributes:
        sample: its values are the features and recorded values, the mean reference, one over the
            number of references, and their sum of squares and degrees of freedom.
        cohort: (n,) shares and (n, r + k) columns, if m and C are to be the cohort's.
        freedom: the share of those rows' sum of squares that fitting their means leaves.
        is_one_for_one: whether, for want of replicates, V is that of a recorded value that rises
            one for one with the truth. Otherwise the reference's noise then counts as part of V.
    """

    sample: Sample
    cohort: PyTree
    freedom: PyTree
    is_outside: bool = static()
    is_one_for_one: bool = static()

    def __call__(self, weights: Array, inputs: Array) -> tuple[Array, Array]:
        columns, reference, per_reading, squares, freedom = self.sample.values
        size, shares = (
            reference.shape[1],
            self.sample.used * (inputs if self.is_outside else weights),
        )
        slopes, unexplained = _with_intercept(reference, columns, shares)
        noise = jnp.tensordot(shares, squares, 1) / jnp.maximum(shares @ freedom, 1e-100)
        unexplained *= self.sample.size / (self.sample.size - columns.shape[1] - 1)
        root = lower_root(unexplained - noise * (shares @ per_reading) / shares.sum())
        if self.cohort is not None:
            shares, columns = weights * self.cohort[0], self.cohort[1]
        on_features, spread = _with_intercept(columns[:, -size:], columns[:, :-size], shares)
        spread, slope = spread / self.freedom, slopes[-size:]
        if self.is_one_for_one:
            variances = jnp.diag(slope * (1 - slope) * spread)
            ratios = variances / jnp.maximum(jnp.sum(root**2, axis=1), 1e-300)
            root *= jnp.sqrt(jnp.clip(ratios, 1e-12, 1))[:, None]
        remaining = root @ root.T
        stretch = jnp.eye(size) + jnp.linalg.solve(slope.T @ spread @ slope, remaining)
        rest = slopes[:-size] + on_features @ (slope - slope @ stretch)
        return jnp.vstack([rest, slope @ stretch]), remaining @ stretch


def _with_intercept(values: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
    """The intercept and then the slopes, and the mean square of the residuals."""
    weights = weights / weights.sum()
    slopes, _, residual = regress(values, Predictors(columns), weights, Groups())
    return jnp.vstack([weights @ values - weights @ columns @ slopes, slopes]), residual
