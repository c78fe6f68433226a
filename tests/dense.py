"""Slow, direct NumPy transcriptions to check the library against."""

import numpy as np
from scipy.special import logsumexp


def at_risk(stop, event, start=None, strata=None):
    """(events, rows) who is at risk at each event, and who fails with it."""
    rows = np.flatnonzero(event)
    same = np.ones((len(rows), len(stop)), bool) if strata is None else strata[rows, None] == strata
    entered = True if start is None else start < stop[rows, None]
    failing = same & (stop == stop[rows, None]) & event.astype(bool)
    return same & entered & (stop >= stop[rows, None]), failing


def membership(stop, event, start=None, strata=None, ties="efron"):
    """(events, rows) each row's share in each event's risk set."""
    present, failing = at_risk(stop, event, start, strata)
    if ties == "breslow":
        return present * 1.0
    earlier = (failing & (np.arange(len(stop)) < np.flatnonzero(event)[:, None])).sum(axis=1)
    return present - failing * (earlier / failing.sum(axis=1))[:, None]


def log_partial_likelihood(log_risk, weights, stop, event, start=None, strata=None, ties="efron"):
    failing = at_risk(stop, event, start, strata)[1]
    shares = membership(stop, event, start, strata, ties)
    log_sums = logsumexp(np.where(shares > 0, log_risk, -np.inf), b=shares * weights, axis=1)
    return (weights * event) @ log_risk - (failing @ weights / failing.sum(axis=1)) @ log_sums


def corrected_score(beta, candidates, mixing, weights, present, event):
    """Equation (2.4) of Zucker and Spiegelman (2008), with Breslow's ties."""
    risks = weights[:, None] * mixing * np.exp(candidates @ beta)
    means = present @ np.einsum("nk,nkp->np", risks, candidates) / (present @ risks.sum(1))[:, None]
    own = np.einsum("nk,nkp->np", mixing, candidates)[event > 0]
    return weights[event > 0] @ (own - means)


def solve_corrected_score(candidates, mixing, stop, event, start=None, weights=None):
    weights = np.ones(len(stop)) if weights is None else weights
    present = at_risk(stop, event, start)[0] * 1.0

    def score(beta):
        return corrected_score(beta, candidates, mixing, weights, present, event)

    beta = np.zeros(candidates.shape[-1])
    for _ in range(12):
        beta = beta - np.linalg.solve(slopes(score, beta), score(beta))
    assert np.abs(score(beta)).max() < 1e-8
    return beta


def slopes(function, point, step=1e-5):
    """Central differences, with the inputs along the last axis."""
    point = np.asarray(point, float)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.stack(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1
    )


def weighted_km(time, event, configuration, predictive, weight_at=None):
    """The averages (12) and their covariance (4), (13), (14) of Zucker and Spiegelman (2004)."""
    n, size = len(time), len(predictive)
    mass = np.full(n, 1 / n) if weight_at is None else weight_at
    inverse = np.linalg.inv(predictive)
    curves, steps = np.ones((size, n)), []
    for k in range(size):
        own = configuration == k
        for t in np.unique(time[own & (event > 0)]):
            risk, deaths = (own & (time >= t)).sum(), (own & (time == t) & (event > 0)).sum()
            curves[k, time >= t] *= 1 - deaths / risk
            steps.append((k, t, deaths / risk**2))
    demixed = inverse @ curves
    covariance = np.zeros((size, size))
    for k, t, variance in steps:
        later = time >= t
        slope = inverse[:, k] * ((curves[k, later] / demixed[:, later]) @ mass[later])
        covariance += variance * np.outer(slope, slope)
    return -np.log(demixed) @ mass, covariance
