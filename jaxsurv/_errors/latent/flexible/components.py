"""Where the mixture's components lie. A fit estimates only their weights."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.core._objective import PyTree

COMPONENTS = 16
# Of the distance between neighbours. Narrower ones leave ripples, and wider ones blur a tail.
_WIDTH = 0.45
_LEAST_SPREAD = 0.05  # of the values' sd, so that no two components coincide


class Components(NamedTuple):
    """(M,) normal distributions.

    Attributes:
        scores: the standard normal quantile at which each lies among the values.
        penalty: the weight of one subject, in which the parameters' priors are counted.
    """

    means: PyTree
    variances: PyTree
    scores: PyTree
    penalty: PyTree


def place_components(
    values: np.ndarray, weights: np.ndarray, subjects: int, penalty: float
) -> Components:
    """At quantiles of weighted `values`, out to the most extreme that so many `subjects` reach."""
    scores = np.linspace(-1, 1, COMPONENTS) * -ndtri(0.5 / subjects)
    order = np.argsort(values)
    passed = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    means = np.interp(ndtr(scores), passed, values[order])
    means += _LEAST_SPREAD * np.sqrt(np.cov(values, aweights=weights)) * scores
    return Components(means, (_WIDTH * np.gradient(means)) ** 2, scores, np.float64(penalty))


def narrowed(components: Components, noise: np.ndarray) -> Components:
    """As far as errors of these (M,) variances would hide the ripples.

    Within a component the error has one size, so a wide one takes the skew of an error that grows
    for that of the true values.
    """
    return components._replace(
        variances=components.variances / (1 + noise / components.variances) ** 2
    )


def spread_out(components: Components, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted values that stand for a mixture with these (M,) weights."""
    steps = np.linspace(-5, 5, 101)[:, None]
    values = components.means + np.sqrt(components.variances) * steps
    return values.ravel(), (weights * np.exp(-(steps**2) / 2)).ravel()
