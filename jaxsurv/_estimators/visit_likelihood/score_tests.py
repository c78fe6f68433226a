"""Score tests in sequence, each allowing for the model's parameters and for the tests before it.

The information is the outer product of the subjects' scores. So a score is freed of the others by
regression on them, and that regression also says how one Newton step would move the coefficients.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

_EXPLAINED = 1e-9  # a score with less than this share of its variance left tests nothing
_MOST_LEVERAGE = 0.99
_LIKELIEST = 0.75  # that direction's share of the level, in Bonferroni's rule


class Directions(NamedTuple):
    """Ways to leave the model, each by multiplying the odds of something rare.

    Where that is seldom seen, the outer product shows less information than the model expects.

    Attributes:
        scores: (q, n) each subject's.
        shortfall: (q, q) that difference. None if each score is a count less its expectation,
            since the shortfall is then minus their total.
    """

    scores: np.ndarray
    shortfall: np.ndarray | None = None

    @classmethod
    def along(cls, parts: Sequence[np.ndarray], features: np.ndarray, weights: np.ndarray) -> Self:
        """Each part is (m, n) counts less their expectations, and takes all (q, m, n) features."""
        flat, width = features.reshape(len(features), -1), len(features)
        shortfall = np.zeros((len(parts) * width,) * 2)
        for index, residuals in enumerate(parts):
            # The regression on the counts' own score centres the features where they were seen.
            seen = (residuals**2 * weights).ravel()
            centred = flat - (flat @ seen / (seen.sum() or 1.0))[:, None]
            block = slice(index * width, (index + 1) * width)
            shortfall[block, block] = -centred * (residuals * weights).ravel() @ centred.T
        scores = [np.einsum("qmn,mn->qn", features, residuals) for residuals in parts]
        return cls(np.concatenate(scores), shortfall)


class Units(NamedTuple):
    """(n,) the subjects' weights, how much of each varies as one, and their clusters or None."""

    weights: np.ndarray
    lumps: np.ndarray
    clusters: np.ndarray | None


class Result(NamedTuple):
    """A test, the coefficients' (p,) likely bias, and each direction's (q,) score over its se."""

    statistic: float
    p_value: float
    bias: np.ndarray
    z: np.ndarray


class _Step(NamedTuple):
    """What some scores add to those before them, as r orthonormal vectors.

    Attributes:
        basis: (r, n), times the roots of the weights.
        multiples: (r, p) of the coefficients' scores in each vector.
        whitening, loadings: (r, q) from the scores to the vectors, and (q, r) back.
    """

    basis: np.ndarray
    multiples: np.ndarray
    whitening: np.ndarray
    loadings: np.ndarray


class ScoreTests:
    """Tests that share their subjects.

    Args:
        hazards: (J, n) the scores by the hazards of each subject's own `stratum`.
        coefficients: (p, n) likewise.
        outside: (s, n) by independent errors of unit variance in what outside studies gave.
    """

    def __init__(
        self,
        units: Units,
        hazards: np.ndarray,
        stratum: np.ndarray,
        coefficients: np.ndarray,
        outside: np.ndarray,
    ) -> None:
        self._units, self._root = units, np.sqrt(units.weights)
        self._outside, self._width = outside * self._root, len(coefficients)
        self._mean_lump = units.lumps @ units.weights / units.weights.sum()
        self._leverage = np.zeros(len(stratum))
        self._strata: list[tuple[np.ndarray | slice, np.ndarray]] = []
        ends = np.cumsum(np.bincount(stratum))[:-1]
        for rows in np.split(np.argsort(stratum), ends) if len(ends) else [slice(None)]:
            scores = hazards[:, rows] * self._root[rows]
            basis = _whitening(scores @ scores.T, _squares(scores, "q")) @ scores
            self._strata.append((rows, basis))
            self._leverage[rows] = _squares(basis, "n")
        self._steps: list[_Step] = []
        self._add(self._beyond_steps(coefficients, np.eye(self._width)))

    def allow_for(self, scores: np.ndarray) -> None:
        """Take the parameters with these (q, n) scores as fitted."""
        if len(scores):
            self._add(self._beyond_steps(scores))

    def test(
        self,
        directions: Directions,
        likeliest: np.ndarray | None = None,
        cause: np.ndarray | None = None,
    ) -> Result | None:
        """None if what came before explains these directions.

        Many directions dilute the evidence, so their `likeliest` (q,) sum is also tested alone, on
        its own side.
        Given the (n,) scores of a `cause`, the bias is that of as much of it as the test shows.
        """
        basis, multiples, whitening, loadings = step = self._beyond_steps(directions.scores)
        if not len(basis):
            return None
        score, shortfall = basis @ self._root, directions.shortfall
        if shortfall is None:
            shortfall = np.diag(np.maximum(-loadings @ score, 0))
        sizes, axes = np.linalg.eigh(whitening @ shortfall @ whitening.T)
        unseen = np.maximum(sizes, 0)[:, None]
        variance = self._variance(basis) + self._mean_lump * axes @ (unseen * axes.T)

        statistic = score @ np.linalg.lstsq(variance, score)[0]
        p_value = special.chdtrc(len(score), statistic)
        if likeliest is not None:
            alone = _z(likeliest @ loadings, score, variance)
            p_value, statistic = min(
                (min(p_value / (1 - _LIKELIEST), 1.0), statistic),
                (special.ndtr(-alone) / _LIKELIEST, alone**2),
            )

        # The unseen information shortens the step, which is all that later tests allow for.
        shrink = axes.T / np.sqrt(1 + unseen)
        step = step._replace(basis=np.dot(shrink, basis), multiples=shrink @ multiples)
        bias = -shrink @ score @ step.multiples
        if cause is not None:
            cause = cause * self._root
            size = np.linalg.lstsq((basis @ cause)[:, None], score)[0]
            bias = size * sum(before.basis @ cause @ before.multiples for before in self._steps)
        self._add(step)
        return Result(statistic, p_value, bias, _z(loadings, score, variance))

    def _variance(self, basis: np.ndarray) -> np.ndarray:
        """Of its scores. Each subject counts as if left out, as few events may decide a hazard."""
        weights, lumps, clusters = self._units
        scales = 1 / (1 - np.minimum(self._leverage * lumps / weights, _MOST_LEVERAGE))
        if clusters is None:
            parts = basis * (scales * np.sqrt(lumps))
        else:
            parts = np.array([np.bincount(clusters, part) for part in basis * scales * self._root])
        by_outside = basis @ self._outside.T
        return parts @ parts.T + by_outside @ by_outside.T

    def _beyond_steps(self, scores: np.ndarray, multiples: np.ndarray | None = None) -> _Step:
        multiples = np.zeros((len(scores), self._width)) if multiples is None else multiples
        left = scores * self._root
        sizes = _squares(left, "q")
        for rows, basis in self._strata:
            left[:, rows] -= np.dot(left[:, rows] @ basis.T, basis)
        for step in self._steps:
            shared = left @ step.basis.T
            left -= np.dot(shared, step.basis)
            multiples = multiples - shared @ step.multiples
        products = left @ left.T
        whitening = _whitening(products, sizes)
        loadings = products @ whitening.T
        return _Step(np.dot(whitening, left), whitening @ multiples, whitening, loadings)

    def _add(self, step: _Step) -> None:
        self._steps.append(step)
        self._leverage += _squares(step.basis, "n")


def _squares(values: np.ndarray, kept: str) -> np.ndarray:
    """The sums of squares of a (q, n) array, for each "q" or each "n"."""
    return np.einsum(f"qn,qn->{kept}", values, values)


def _whitening(products: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(r, q) makes vectors with these products orthonormal. Their squares were once `sizes`."""
    lengths = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    shares, axes = np.linalg.eigh(products / lengths / lengths[:, None])
    kept = shares > _EXPLAINED
    return (axes[:, kept] / np.sqrt(shares[kept])).T / lengths


def _z(loadings: np.ndarray, score: np.ndarray, variance: np.ndarray) -> np.ndarray:
    variances = np.sum(loadings @ variance * loadings, axis=-1)
    return loadings @ score / np.sqrt(np.where(variances > 0, variances, np.inf))
