"""A rough idea of the true times, from which to place knots and start the search."""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv._engine.full_likelihood.baselines import RoughTimes, at_quantiles, representatives

_CANDIDATES = (np.arange(16) + 0.5) / 16
_BINS = 24
_ROUNDS = 15
_ROUNDING = 1e-9  # candidates this close must share a bin


def rough_times_in_windows(
    lower: np.ndarray, upper: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> RoughTimes:
    """For true times between `lower` and `upper`."""
    rows, shares = _few_rows((lower, upper), event, weights)
    candidates = lower[rows, None] + (upper - lower)[rows, None] * _CANDIDATES
    return _deconvolved(candidates, shares, event[rows])


def rough_times_under_noise(
    lower: np.ndarray, centre: np.ndarray, sd: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> RoughTimes:
    """For true times that are above `lower`, and otherwise normal around `centre`."""
    rows, shares = _few_rows((lower, sd, centre), event, weights)
    lower, centre, sd = lower[rows, None], centre[rows, None], sd[rows, None]
    above = ndtr((centre - lower) / np.where(sd > 0, sd, 1.0))
    candidates = np.maximum(centre - sd * ndtri(above * _CANDIDATES), lower)
    return _deconvolved(candidates, shares, event[rows])


def _few_rows(
    keys: tuple[np.ndarray, ...], event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    parts = [representatives(keys, weights, chosen) for chosen in (event, ~event)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _deconvolved(candidates: np.ndarray, shares: np.ndarray, event: np.ndarray) -> RoughTimes:
    """Move each row's weight to its likelier candidates, by some rounds of EM on a histogram."""
    weights = np.broadcast_to(shares[:, None] / len(_CANDIDATES), candidates.shape).copy()
    for chosen in (event, ~event):
        if not chosen.any():
            continue
        times, current = candidates[chosen], weights[chosen]
        cuts = at_quantiles((times.ravel(),), current.ravel(), np.arange(1, _BINS) / _BINS)
        edges = np.array([times.min(), *times.ravel()[cuts], times.max()])
        edges = edges[np.diff(edges, prepend=-np.inf) > _ROUNDING * edges]
        if len(edges) < 3:
            continue
        bins = np.searchsorted(edges[1:-1] * (1 + _ROUNDING), times)
        for _ in range(_ROUNDS):
            density = np.bincount(bins.ravel(), current.ravel(), len(edges) - 1) / np.diff(edges)
            current = density[bins]
            current *= (shares[chosen] / current.sum(axis=1))[:, None]
        weights[chosen] = current
    is_event = np.repeat(event, len(_CANDIDATES))
    return RoughTimes(candidates.ravel(), weights.ravel(), is_event, np.empty(0), np.empty(0))
