"""Fit a curve to each coefficient's points, and carry it back to the level -1."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

# The rational curve is (a + b L) / (1 + d L). Its pole must keep clear of all levels from -1 up.
_NEAREST_POLE = 0.95


class Curve(NamedTuple):
    """A curve through one coefficient's points.

    Attributes:
        values: on the grid, whose first level is -1.
        slopes: the derivative of the value at -1 by each point.
    """

    kind: str
    values: np.ndarray
    slopes: np.ndarray


def polynomial_weights(levels: np.ndarray, degree: int, grid: np.ndarray) -> np.ndarray:
    """(grid, levels) the linear map from points to their least-squares polynomial."""
    return np.vander(grid, degree + 1) @ np.linalg.pinv(np.vander(levels, degree + 1))


def fit_curve(kind: str, levels: np.ndarray, points: np.ndarray, grid: np.ndarray) -> Curve:
    """The curve asked for; the quadratic if no rational one without a pole fits."""
    if kind == "rational":
        return fit_rational(levels, points, grid) or fit_curve("quadratic", levels, points, grid)
    weights = polynomial_weights(levels, 1 if kind == "linear" else 2, grid)
    return Curve(kind, weights @ points, weights[0])


def fit_rational(levels: np.ndarray, points: np.ndarray, grid: np.ndarray) -> Curve | None:
    """Least squares. For a given d the curve is a line in `L / (1 + d L)`, so only d is sought."""
    if np.ptp(points) <= 1e-10 * np.abs(points).max():
        return fit_curve("linear", levels, points, grid)._replace(kind="rational")
    changes = (points - points[0]) / np.ptp(points)

    def misfit(bend: float) -> float:
        bent = levels / (1 + bend * levels)
        return float(np.sum((polynomial_weights(bent, 1, bent) @ changes - changes) ** 2))

    bends = np.linspace(-_NEAREST_POLE / levels.max(), _NEAREST_POLE, 60)
    best = int(np.argmin([misfit(bend) for bend in bends]))
    if best in (0, len(bends) - 1):
        return None
    bounds = bends[best - 1], bends[best + 1]
    bend = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 1e-12}).x
    bent, bent_grid = (level / (1 + bend * level) for level in (levels, grid))
    # As d changes, the curves leave the lines along bent**2. To first order, then, the value moves
    # with the points as a quadratic in the bent level does.
    slopes = polynomial_weights(bent, 2, bent_grid[:1])[0]
    return Curve("rational", polynomial_weights(bent, 1, bent_grid) @ points, slopes)
