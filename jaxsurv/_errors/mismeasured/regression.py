"""Weighted least squares within groups, whose derivatives cost two products with the predictors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxsurv.core._blocks import Take, over_blocks
from jaxsurv.core._objective import PyTree
from jaxsurv_kernels._labels import totals_by_label

#: For `jax.checkpoint`: the sums of squares are small, and cost the most.
KEEP_SQUARES = jax.checkpoint_policies.save_only_these_names("squares")


class Groups(NamedTuple):
    """Each has its own intercept. Without (n,) `labels`, the rows are one group."""

    labels: PyTree = None
    size: int = 1

    def means(self, values: Array, weights: Array) -> Array:
        """(size, k) from (n, k) `values`; zero for a group of no weight."""
        if self.labels is None:
            sums, sizes = (weights @ values)[None], weights.sum()[None]
        else:
            sums = totals_by_label(weights[:, None] * values, self.labels, self.size)
            sizes = totals_by_label(weights, self.labels, self.size)
        return sums / jnp.where(sizes > 0, sizes, 1.0)[:, None]

    def centred(self, values: Array, weights: Array) -> Array:
        means = self.means(values, weights)
        return values - (means if self.labels is None else means[self.labels])


class Predictors(NamedTuple):
    """`columns @ basis`, which is never stored, so that the columns can be a study's own design.

    Attributes:
        basis: (c, r) makes the (n, c) `columns` about uncorrelated. None if they are already.
    """

    columns: PyTree
    basis: PyTree = None


class Regression(NamedTuple):
    """Of k values on predictors.

    Attributes:
        slopes: (c, k) on their columns.
        total: (k, k) the values' sums of squares within groups. Autodiff takes it as constant.
        residual: (k, k) the same, given the predictors.
    """

    slopes: Array
    total: Array
    residual: Array


def regress(values: Array, predictors: Predictors, weights: Array, groups: Groups) -> Regression:
    """First derivatives are exact: they come from one Newton step, taken at the solution."""
    size, (columns, basis) = values.shape[1], predictors
    basis = jnp.eye(columns.shape[1]) if basis is None else basis
    squares = _squares(*lax.stop_gradient((values, predictors, weights)), groups)
    squares = checkpoint_name(squares, "squares")
    inner = squares[size:, size:]
    # A predictor that is constant or collinear in this sample then does no harm.
    diagonal = jnp.diag(inner)
    inner += jnp.diag(jnp.where(diagonal > 1e-24, 1e-12 * diagonal, 1))

    def solve(cross: Array) -> Array:
        return basis @ (jnp.linalg.solve(inner, cross) if inner.size else cross)

    slopes = solve(squares[size:, :size])
    residuals = groups.centred(values - columns @ slopes, weights)
    weighted = weights[:, None] * residuals
    slopes += solve(_only_derivative((weighted.T @ columns @ basis).T))
    return Regression(slopes, squares[:size, :size], residuals.T @ weighted)


def share_left(
    weights: np.ndarray, squares: np.ndarray, period: np.ndarray, periods: int, group: np.ndarray
) -> np.ndarray:
    """(periods,) the expected share of a sum of squares that fitting the groups' means leaves.

    `squares` are what each row adds to the variance of a weighted sum.
    """
    sizes = np.bincount(group, weights)
    lost = np.bincount(period, squares / np.where(sizes > 0, sizes, 1.0)[group], periods)
    totals = np.bincount(period, weights, periods)
    return 1 - lost / np.where(totals > 0, totals, 1.0)


def _squares(values: Array, predictors: Predictors, weights: Array, groups: Groups) -> Array:
    """Of the values and the predictors about their groups' means, a block of rows at a time."""
    parts, basis = (values, predictors.columns), predictors.basis
    means = [groups.means(part, weights) for part in parts]

    def add_block(so_far: Array, take: Take) -> Array:
        labels = 0 if groups.labels is None else take(groups.labels)
        left, right = (take(part) - mean[labels] for part, mean in zip(parts, means, strict=True))
        deviations = jnp.hstack([left, right if basis is None else right @ basis])
        return so_far + deviations.T @ (take(weights)[:, None] * deviations)

    size = values.shape[1] + (parts[1] if basis is None else basis).shape[1]
    return over_blocks(add_block, jnp.zeros((size, size)), len(weights))


@jax.custom_jvp
def _only_derivative(values: Array) -> Array:
    """`values - stop_gradient(values)`, without the cost of the values."""
    return jnp.zeros_like(values)


@_only_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _only_derivative(*primals), tangents[0]
