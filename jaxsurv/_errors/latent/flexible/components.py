"""Where the mixture's components lie. They are placed once; only their weights are estimated."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.core._objective import PyTree

COMPONENTS = 14
_WIDTH = 0.6  # of the distance between neighbours: enough for their sum to have no ripples
_BINS = 200
_DECONVOLUTIONS = 30  # stopping early keeps the result smooth


class Components(NamedTuple):
    """(M,) normal distributions.

    Attributes:
        scores: the standard normal quantile at which each lies among the true values.
        penalty: the weight of one subject, in which the parameters' priors are counted.
    """

    means: PyTree
    variances: PyTree
    scores: PyTree
    penalty: PyTree


def place_components(
    values: np.ndarray, weights: np.ndarray, noise: float, penalty: float
) -> Components:
    """At quantiles of the true values, which are judged from `values` of error variance `noise`."""
    reach = -ndtri(0.5 / len(values))
    order = np.argsort(values)
    passed = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    quantiles = np.interp(ndtr(np.linspace(-reach, reach, _BINS)), passed, values[order])
    # Values that are tied are spread a little, so that no two components coincide.
    spread = 0.05 * np.sqrt(np.cov(values, aweights=weights))
    points = quantiles + spread * np.linspace(-reach, reach, _BINS)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    seen = np.diff(ndtr(np.linspace(-reach, reach, _BINS + 1)))
    kernel = np.diff(ndtr((edges - points[:, None]) / np.sqrt(noise + 1e-6 * spread**2)))
    shares = seen
    for _ in range(_DECONVOLUTIONS):
        shares = shares * (kernel @ (seen / (shares @ kernel)))
    scores = np.linspace(-reach, reach, COMPONENTS)
    means = np.interp(ndtr(scores), (np.cumsum(shares) - shares / 2) / shares.sum(), points)
    means += spread * scores
    return Components(means, (_WIDTH * np.gradient(means)) ** 2, scores, np.float64(penalty))
