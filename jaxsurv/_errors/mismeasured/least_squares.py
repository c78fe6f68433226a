"""Weighted least squares in NumPy, with the score test of some of its predictors."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc


class Weights(NamedTuple):
    """(m,) case weights, and what each row adds to the variance of a weighted sum."""

    values: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, are_counts: bool) -> "Weights":
        return cls(values, values if are_counts else values**2)

    @property
    def size(self) -> float:
        """The effective number of subjects."""
        return float(self.values.sum() ** 2 / self.squares.sum())

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.values @ values / self.values.sum()

    def slopes(self, response: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """With an intercept, which is left out."""
        predictors = np.asfortranarray(predictors)  # NumPy is slow along a short last axis
        centred = predictors - self.mean(predictors)
        weighted = self.values[:, None] * centred
        return _inverse(weighted.T @ centred)[0] @ (weighted.T @ response)

    def residuals(self, response: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        if predictors.shape[1]:
            response = response - np.dot(self.slopes(response, predictors).T, predictors.T).T
        return response - self.mean(response)


class Trend(NamedTuple):
    """A test that a response does not depend on some predictors, and its slopes on them."""

    statistic: float
    p_value: float
    slopes: np.ndarray


def find_trend(
    response: np.ndarray, predictors: np.ndarray, given: np.ndarray, weights: Weights
) -> Trend | None:
    """None if the predictors do not vary apart from the `given` ones."""
    both = np.vstack([response, np.ascontiguousarray(predictors.T)]).T
    predictors, both = both[:, 1:], weights.residuals(both, given)
    residuals, tested = both[:, 0], both[:, 1:]
    tested = tested * (np.abs(tested).max(axis=0) > 1e-9 * np.abs(predictors).max(axis=0))
    inverse, freedom = _inverse(tested.T @ (weights.squares[:, None] * tested))
    left = weights.size - given.shape[1] - 1
    variance = weights.mean(residuals**2) * weights.size / max(left, 1)
    if freedom == 0 or left <= freedom or not variance > 0:
        return None
    score = (weights.values * residuals) @ tested
    statistic = float(score @ inverse @ score / variance)
    return Trend(statistic, float(chdtrc(freedom, statistic)), weights.slopes(residuals, tested))


def normality(standardised: np.ndarray, weights: Weights) -> tuple[float, float, float, float]:
    """Jarque and Bera's statistic, its p-value, the skewness and the excess kurtosis."""
    squares = standardised**2
    skewness, kurtosis = weights.mean(squares * standardised), weights.mean(squares**2) - 3
    statistic = float(weights.size * (skewness**2 / 6 + kurtosis**2 / 24))
    return statistic, float(chdtrc(2, statistic)), float(skewness), float(kurtosis)


def _inverse(squares: np.ndarray) -> tuple[np.ndarray, int]:
    """The generalised inverse of a matrix of sums of squares, and its rank."""
    if len(squares) == 1 and squares[0, 0] > 0:
        return 1 / squares, 1
    scale = np.sqrt(np.diag(squares))
    scale = np.where(scale > 0, scale, np.inf)
    sizes, axes = np.linalg.eigh(squares / np.outer(scale, scale))
    kept = sizes > 1e-10
    axes = axes[:, kept] / scale[:, None]
    return axes / sizes[kept] @ axes.T, int(kept.sum())
