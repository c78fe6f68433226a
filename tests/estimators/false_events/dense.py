"""Both methods in NumPy, straight from their definitions."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.dense import at_risk, log_partial_likelihood, slopes


def root(function, start):
    """Newton's steps, with numerical slopes."""
    point = np.array(start, float)
    for _ in range(20):
        step = np.linalg.solve(slopes(function, point, 1e-3), function(point))
        point -= step
        if np.abs(step).max() < 1e-8:
            return point
    raise AssertionError("no root")


def background_hazard(design, time, event, weights, matched, predictive, **risk_sets):
    """The coefficients that maximise the likelihood at which `matched` have that true share."""

    def log_likelihood(coef):
        risks = np.exp(design @ coef)

        def excess(background):
            return (weights * matched) @ (risks / (risks + background) - predictive)

        log_risks = np.log(risks + brentq(excess, 0, 100, xtol=1e-15))
        return log_partial_likelihood(log_risks, weights, time, event, **risk_sets)

    return root(lambda coef: slopes(log_likelihood, coef, 1e-4), [0.5, 0.3])


def weighted_events(design, time, event, weights, review, pieces, **risk_sets):
    """With Breslow's ties."""
    design_of_events, counts, review = design[event], weights[event], review[event]
    ranks = np.sign(time[event, None] - time[event]) @ counts / counts.sum() / 2 + 0.5
    knots = (np.arange(pieces) / pieces) ** 2
    features = np.column_stack([design_of_events, np.maximum(ranks[:, None] - knots, 0)])
    # Whitening the features makes the prior's precision a multiple of their covariance.
    precision = np.pad(np.cov(features.T, ddof=0, aweights=counts), (1, 0)) / 2**2
    features = np.insert(features, 0, 1, axis=1)

    def logistic_score(params):
        residuals = np.nan_to_num(review - expit(features @ params))
        return (counts * residuals) @ features - precision @ params

    chances = expit(features @ root(logistic_score, np.zeros(features.shape[1])))
    chances = np.where(np.isnan(review), chances, review)
    present = at_risk(time, event, **risk_sets)[0]

    def score(coef):
        risks = present * weights * np.exp(design @ coef)
        return (counts * chances) @ (design_of_events - risks @ design / risks.sum(1)[:, None])

    return root(score, [0.5, 0.3])
