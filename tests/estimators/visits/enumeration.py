"""The likelihood by brute force, sharing no code with the library."""

from itertools import product

import numpy as np


class Enumeration:
    """Sums over every history: ill at entry or not, and a coin for failing at each visit.

    Visits are numbered from 1. `sensitivity(row, lag)`, `specificity(row)` and `well(row)` take a
    row of the table as a named tuple.
    """

    def __init__(self, data, visits, sensitivity, specificity, well=lambda row: 1.0, terms="xz"):
        self.coins = np.array(list(product([0, 1], repeat=visits + 1)))
        self.onset = np.where(self.coins.any(axis=1), self.coins.argmax(axis=1), visits + 1)
        subjects = {}
        for row in data.sort_values(["id", "visit"]).itertuples():
            subjects.setdefault(row.id, []).append(row)
        self.first = [rows[0] for rows in subjects.values()]
        self.well = np.array([well(row) for row in self.first])
        covering = [
            [next((r for r in rows if r.visit >= j), rows[-1]) for j in range(1, visits + 1)]
            for rows in subjects.values()
        ]
        self.design = np.array([[[getattr(r, t) for t in terms] for r in c] for c in covering])

        def chance(row, onset):
            ill = row.visit >= onset
            if getattr(row, "truth", np.nan) == (not ill):
                return 0.0
            if np.isnan(row.result):
                return 1.0
            positive = sensitivity(row, row.visit - onset) if ill else 1 - specificity(row)
            return positive if row.result else 1 - positive

        by_onset = [
            [np.prod([chance(row, onset) for row in rows]) for onset in range(visits + 2)]
            for rows in subjects.values()
        ]
        self.results = np.array(by_onset)[:, self.onset]

    def joint(self, coefficients, hazards, risk=np.exp):
        """(subjects, histories). `hazards` are the baseline's, for all or for each subject."""
        own = 1 - (1 - np.asarray(hazards)) ** risk(self.design @ np.asarray(coefficients, float))
        heads = np.column_stack([1 - self.well, own])[:, None]
        return np.where(self.coins, heads, 1 - heads).prod(axis=2) * self.results

    def logs(self, *arguments):
        return np.log(self.joint(*arguments).sum(axis=1))

    def at(self, params):
        """Each subject's log-likelihood at the coefficients followed by the hazards."""
        return self.logs(*np.split(params, [self.design.shape[2]]))


def constant(value):
    return lambda *arguments: value


def estimates(fit):
    return np.append(fit.coef, fit.baseline_hazards()["hazard"])


def slopes(function, point, step=1e-5):
    """Central differences, along a last axis."""
    moves = step * np.eye(len(point))
    return np.stack([function(point + m) - function(point - m) for m in moves], -1) / (2 * step)


def score_and_covariance(logs, point):
    """The gradient of `sum(logs(point))`, and the inverse of its negative Hessian."""

    def score(point):
        return slopes(lambda point: logs(point).sum(), point)

    return score(point), np.linalg.inv(-slopes(score, point, 1e-4))
