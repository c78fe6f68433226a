"""Gauss-Hermite quadrature over each row's true values, for any transform in the formula.

formulaic evaluates the design, and JAX cannot differentiate that. So the nodes stay where the
fitted distribution puts them, and a change in the distribution acts through their probabilities.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_hermitenorm

from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.search import maximum_of
from jaxsurv._errors.mismeasured.expansion import TrueDesign
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import eliminate, lower_root

# Points for each column, by the number of columns: the first that fits in memory is used. So many
# are needed for a step or a kink; most lie beyond the reach and cost nothing.
_POINTS = {1: (200, 60, 20), 2: (24, 12, 7), 3: (9, 6), 4: (6, 4)}
REACH = 8.0  # standard deviations
_COMFORTABLE_CELLS = 2e7
_MOST_CELLS = 2e8
_QUADRATURE_TOLERANCE = 0.25  # standard errors
_NEGLIGIBLE = 1e-3  # a row's probability of values at which the formula is undefined


class Grid(NamedTuple):
    """K standard normal `nodes` (K, k), placed for each of N episodes by the `fitted` normals.

    Attributes:
        log_weights: (N, K); minus infinity for a node that is not used.
        inverse_root: (N, k, k) from a change in the values to one in the nodes.
    """

    nodes: PyTree
    log_weights: PyTree
    fitted: Normals
    inverse_root: PyTree


def probabilities(normals: Normals, grid: Grid) -> Array:
    """(N, K) the rule's weights, times the ratio of the density to the fitted one."""
    return jax.vmap(probabilities_of_episode, (0, Grid(None, 0, 0, 0)))(normals, grid)  # type: ignore[arg-type]


def probabilities_of_episode(episode: Normals, grid: Grid) -> Array:
    """(K,) one row of `probabilities`."""
    nodes, log_weights, fitted, inverse = grid
    distances = (nodes - inverse @ (episode.mean - fitted.mean)).T
    covariance = (
        jnp.eye(len(inverse)) + inverse @ (episode.covariance - fitted.covariance) @ inverse.T
    )
    squares = jnp.sum(distances * eliminate(covariance, distances)[0], axis=0)
    return jax.nn.softmax(log_weights + (jnp.sum(nodes**2, axis=1) - squares) / 2)


def lay_grid(
    design: TrueDesign, fitted: Normals, owner: np.ndarray, *, coarse: bool = False
) -> tuple[Grid, np.ndarray]:
    """The grid for padded normals, and the (N, K, q) uncertain columns at its nodes, unpadded.

    A `coarse` grid has fewer nodes and a shorter reach, but the same shape.
    """
    count, (length, size) = len(owner), fitted.mean.shape
    points = _choose_points(design.scale.names, count, len(design.uncertain))
    nodes, weights = product_rule(points, size, REACH)
    if coarse:
        fewer, their_weights = product_rule(2 * points // 3, size, REACH - 2)
        nodes, weights = np.zeros_like(nodes), np.zeros_like(weights)
        nodes[: len(fewer)], weights[: len(fewer)] = fewer, their_weights
    root = np.asarray(_roots(fitted.covariance))
    values = fitted.mean[:count, None] + nodes @ root[:count].swapaxes(1, 2)
    columns, undefined = columns_at(design, values, weights, owner, _NEGLIGIBLE * (1 + 9 * coarse))
    with np.errstate(divide="ignore"):
        log_weights = np.log(np.where(undefined, 0.0, weights))

    # A variance that is mere rounding would turn rounding in the mean into a large shift.
    scale = fitted.mean.std(axis=0) + np.abs(root).max(axis=(0, 2))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = root / scale[:, None]
    inverse = np.linalg.pinv(np.where(np.abs(scaled) > 1e-9, scaled, 0.0), 1e-9) / scale
    return Grid(nodes, pad_with_first(log_weights, length), fitted, inverse), columns


def columns_at(
    design: TrueDesign,
    values: np.ndarray,
    chances: np.ndarray,
    owner: np.ndarray,
    negligible: float = _NEGLIGIBLE,
) -> tuple[np.ndarray, np.ndarray]:
    """The (N, K, q) columns at `values`, and (N, K) where a stand-in replaces undefined ones."""
    columns, table = design.at(values, owner), design.study.table
    undefined = ~np.isfinite(columns).all(axis=2)
    if not undefined.any():
        return columns, undefined
    refuse_rows(
        table.index,
        np.bincount(owner, (undefined * chances).sum(axis=1) > negligible, len(table)) > 0,
        f"The formula is undefined at likely true values of {listing(design.scale.names)}",
        "Normal error can cross zero. Use relative=True, or put the transformed values in a "
        "column and describe the error of that.",
    )
    likeliest = columns[np.arange(len(owner)), np.where(undefined, -1, chances).argmax(axis=1)]
    return np.where(undefined[..., None], likeliest[:, None], columns), undefined


def check_quadrature(coarse: Problem, solved: Solved, width: int | None = None) -> list[str]:
    """A warning if a coarser and narrower grid moves the first `width` parameters."""
    other = maximum_of(
        coarse, solved.sampling, coarse.error_at(solved.sampling.weights), solved.params
    )
    moved = np.abs((other.params - solved.params) / np.sqrt(np.diag(solved.covariance.matrix)))
    moved = moved[:width].max()
    if other.converged and not moved > _QUADRATURE_TOLERANCE:
        return []
    return [
        f"The quadrature is inaccurate: a coarser grid moves an estimate by {moved:.3g} standard "
        "errors. A term may jump, or grow so fast that the expected relative risk is infinite. "
        "Use a smoother or bounded transform, or another method."
    ]


def _choose_points(names: Sequence[str], episodes: int, width: int) -> int:
    size = len(names)
    if size not in _POINTS:
        raise DataError(
            f"Quadrature takes at most {max(_POINTS)} error-prone columns, not {size}. Keep to "
            "linear and quadratic terms, or use method='simex'."
        )
    for points in _POINTS[size]:
        nodes = episodes * len(product_rule(points, size, REACH)[1])
        cells = nodes * width
        if cells <= _COMFORTABLE_CELLS:
            break
    if cells > _MOST_CELLS:
        raise DataError(
            f"Quadrature over {listing(names)} would need {cells:,} numbers for so many rows. "
            "Keep to linear and quadratic terms, or use method='simex'."
        )
    # Each node has its values and weights, and its columns are copied as they are put in place.
    require_memory(
        8 * nodes * (3 * width + size + 3),
        f"Quadrature over {listing(names)}",
        "Keep to linear and quadratic terms, or use method='simex'.",
    )
    return points


def product_rule(points: int, size: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The product rule for `size` standard normal variables, within `reach` of the centre."""
    nodes, weights = roots_hermitenorm(points)
    index = np.array(list(itertools.product(range(points), repeat=size)))
    index = index[(nodes[index] ** 2).sum(axis=1) <= reach**2]
    products = weights[index].prod(axis=1)
    return nodes[index], products / products.sum()


@compiled()
def _roots(covariances: Array) -> Array:
    return jax.vmap(lower_root)(covariances)
