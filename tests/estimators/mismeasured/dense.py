"""The estimators in plain NumPy, with a dense matrix of risk sets and derivatives by hand."""

import numpy as np
from scipy.optimize import root


class RiskSets:
    """A row of `members` for each event, with Efron's fractions and R's mean weights."""

    def __init__(self, cohort, weights=None):
        time, event = cohort["time"].to_numpy(), cohort["event"].to_numpy() == 1
        site = cohort["site"].to_numpy()
        start = cohort["start"].to_numpy() if "start" in cohort else np.full(len(time), -1)
        self.weights = np.ones(len(time)) if weights is None else np.asarray(weights, float)
        self.events = np.flatnonzero(event)
        self.times = time[self.events]
        same = site[self.events, None] == site
        tied = same & (self.times[:, None] == time) & event
        place = np.cumsum(tied, axis=1)[np.arange(len(tied)), self.events] - 1
        at_risk = same & (self.times[:, None] <= time) & (self.times[:, None] > start)
        self.members = (at_risk - tied * (place / tied.sum(axis=1))[:, None]) * self.weights
        self.term_weights = tied @ self.weights / tied.sum(axis=1)

    def score(self, event_slopes, risks, risk_slopes):
        """From each row's slope of its event term, its risk, and the slope of its log risk."""
        shares = self.members * risks / (self.members @ risks)[:, None]
        observed = self.weights[self.events] @ event_slopes[self.events]
        return observed - self.term_weights @ shares @ risk_slopes


def solve(score, size=2):
    found = root(score, np.zeros(size), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


def cox(cohort, design, weights=None, offset=0.0):
    sets = RiskSets(cohort, weights)
    return solve(lambda b: sets.score(design, np.exp(design @ b + offset), design), design.shape[1])


def calibrate(cohort, values, variances, weights=None, others=("z",)):
    """E and Var of the truth given `values`, the other covariates and the site, for any weights."""
    weights = np.ones(len(cohort)) if weights is None else weights
    sites = np.column_stack([cohort["site"] == site for site in cohort["site"].unique()]) * 1.0
    known = np.column_stack([sites, cohort[list(others)]])
    roots = np.sqrt(weights)
    expected = known @ np.linalg.lstsq(known * roots[:, None], values * roots)[0]
    rows = len(cohort)
    seen = np.average((values - expected) ** 2, weights=weights) * rows / (rows - sites.shape[1])
    true = seen - np.average(variances + 0 * values, weights=weights)
    reliability = true / (true + variances)
    return expected + reliability * (values - expected), reliability * variances


def replicate_means(cohort, weights):
    """Each row's mean reading, and the variance of its error."""
    readings = cohort[["x", "x2", "x3"]]
    taken = readings.count(axis=1).to_numpy()
    squares = (readings.var(axis=1, ddof=0) * taken).to_numpy()
    return readings.mean(axis=1).to_numpy(), weights @ squares / (weights @ (taken - 1)) / taken


def induced(cohort, means, variances, weights=None):
    """Prentice's (7) and (12) for the covariates x and z."""
    sets, design = RiskSets(cohort, weights), np.column_stack([means, cohort["z"]])

    def score(b):
        slopes = design + np.outer(variances * b[0] + 0 * means, [1, 0])
        return sets.score(slopes, np.exp(design @ b + variances * b[0] ** 2 / 2), slopes)

    return solve(score)


def nakamura(cohort, values, variances, order, weights=None):
    sets, design = RiskSets(cohort, weights), np.column_stack([values, cohort["z"]])

    def score(b):
        pull = np.outer(variances * b[0] + 0 * values, [1, 0])
        risks = np.exp(design @ b - variances * b[0] ** 2 / 2)
        excess = (sets.members * risks**2) @ pull / (sets.members @ risks)[:, None] ** 2
        return sets.score(design, risks, design - pull) - (order - 1) * sets.term_weights @ excess

    return solve(score)


def slopes(estimate, point, step=1e-4):
    """(len(point), p) central differences."""
    steps = step * np.eye(len(point))
    return np.array([(estimate(point + own) - estimate(point - own)) / (2 * step) for own in steps])


def sandwich(estimate, rows):
    """The infinitesimal jackknife of `estimate(weights)`."""
    moves = slopes(estimate, np.ones(rows))
    return moves.T @ moves
