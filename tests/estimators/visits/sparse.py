"""Cohorts with sparse late visits, and their maximum by SciPy, sharing no code with the library."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

VISITS, SENSITIVITY, SPECIFICITY = 12, 0.85, 0.97


def sparse_cohort(seed, subjects=40):
    """Each subject's `x`, and its results with NaN for a missed visit. Someone attends each."""
    random = np.random.default_rng(seed)
    x, visit = random.normal(size=subjects), np.arange(1, VISITS + 1)
    onset = random.exponential(4 / np.exp(0.6 * x))
    chance = np.where(onset[:, None] <= visit, SENSITIVITY, 1 - SPECIFICITY)
    attends = (random.random(chance.shape) < 0.7) & (visit <= random.geometric(0.2, (subjects, 1)))
    attends[:, 0] = True
    attends[random.integers(subjects, size=VISITS), visit - 1] = True
    return x, np.where(attends, random.random(chance.shape) < chance, np.nan)


def as_table(x, results):
    subject, visit = np.nonzero(~np.isnan(results))
    columns = {"id": subject, "visit": visit + 1, "result": results[subject, visit]}
    return pd.DataFrame(columns | {"x": x[subject]})


def best_of_starts(x, results, starts=8):
    """The highest log-likelihood that L-BFGS-B finds, and the coefficient there."""
    visits = results.shape[1]
    positive = np.where(np.tri(visits, visits + 1, dtype=bool).T, SENSITIVITY, 1 - SPECIFICITY)
    chances = np.where(results[:, None] == 1, positive, 1 - positive)
    by_onset = np.where(np.isnan(results[:, None]), 1, chances).prod(axis=2)
    changes = np.diff(by_onset)

    def loss(params):
        risk = np.exp(params[0] * x)[:, None]
        cumulative = risk * np.cumsum(params[1:])
        survival = np.exp(-cumulative)
        states = -np.diff(survival, prepend=1, append=0)
        likelihood = (states * by_onset).sum(axis=1)
        pull = survival * changes / likelihood[:, None]
        by_steps = np.cumsum((pull * risk).sum(axis=0)[::-1])[::-1]
        return -np.log(likelihood).sum(), np.append(x @ (pull * cumulative).sum(axis=1), by_steps)

    random, bounds = np.random.default_rng(0), [(-8, 8)] + [(0, None)] * visits
    points = np.column_stack(
        [random.normal(size=starts), random.exponential(0.3, (starts, visits))]
    )
    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 1000}
    found = [minimize(loss, at, jac=True, bounds=bounds, options=options) for at in points]
    best = min(found, key=lambda own: own.fun)
    return -best.fun, best.x[0]
