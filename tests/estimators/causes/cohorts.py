"""Cohorts with two Weibull causes, of shapes 0.8 and 3, and their true risks."""

import numpy as np
import pandas as pd
from scipy import integrate

SHAPES, SCALES = np.array([0.8, 3.0]), np.array([14.0, 6.0])
COEFFICIENTS = np.array([[0.7, 0.3], [-0.3, 0.5]])  # of x and z, for each cause
MATRIX = np.array([[0.8, 0.2], [0.15, 0.85]])
RATES = {"sensitivity": 0.8, "specificity": 0.85}
FORMULA = "Surv(time, cause == 1) ~ x + z"
ALL = "Surv(time, cause) ~ x + z"


def cohort(seed, n, reviewed=0.3):
    """`true` is the cause, `cause` its record, and `review` is for a random sample."""
    random = np.random.default_rng(seed)
    x, z = 1.0 * (random.random(n) < 0.4), random.normal(size=n)
    risks = np.exp(np.column_stack([x, z]) @ COEFFICIENTS.T)
    times = SCALES * (random.exponential(size=(n, 2)) / risks) ** (1 / SHAPES)
    censoring = random.uniform(2, 9, n)
    true = np.where(times.min(axis=1) < censoring, times.argmin(axis=1) + 1, 0)
    table = pd.DataFrame({"time": np.minimum(times.min(axis=1), censoring), "x": x, "z": z})
    return table.assign(
        true=true,
        cause=misread(random, true, np.diag(MATRIX)[true - 1]),
        review=np.where((true > 0) & (random.random(n) < reviewed), true, np.nan),
        x_read=np.where(random.random(n) < np.where(x, 0.85, 0.9), x, 1 - x),
        z_read=z + 0.5 * random.normal(size=n),
    )


def misread(random, true, chance_of_right):
    return np.where((true > 0) & (random.random(len(true)) > chance_of_right), 3 - true, true)


def with_unknown(table, seed):
    """About a third of the causes are blank, more often late and in the exposed."""
    chance = 1 / (1 + np.exp(2 - 1.2 * table.x - 0.25 * table.time))
    is_blank = (table.cause > 0) & (np.random.default_rng([seed, 1]).random(len(table)) < chance)
    return table.assign(cause=table.cause.mask(is_blank))


def true_risk(cause, time, x, z):
    risks = np.exp(COEFFICIENTS @ [x, z])

    def density(at):
        cumulative = risks * (at / SCALES) ** SHAPES
        return (SHAPES * cumulative / at)[cause - 1] * np.exp(-cumulative.sum())

    return integrate.quad(density, 0, time)[0]


def true_incidence(cause, time, x):
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    return weights @ [true_risk(cause, time, x, z) for z in nodes] / weights.sum()
