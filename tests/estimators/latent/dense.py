"""The likelihood written out in NumPy, with a plain sum over a fine grid of true values."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

GRID = np.linspace(-7, 7, 141)
STEP = GRID[1] - GRID[0]


def columns(data, *names):
    """Each with axes for the true level and the true value."""
    return [data[name].to_numpy(float)[:, None, None] for name in names]


def normal(value, mean, sd):
    return np.exp(-(((value - mean) / sd) ** 2) / 2) / (np.sqrt(2 * np.pi) * sd)


def weibull(data, level, log_shape, index):
    """The density or survival at exit, and the survival at entry."""
    time, event = columns(data, "time", "event")
    entry = columns(data, "entry")[0] if "entry" in data else 0 * time
    shape, risk = np.exp(log_shape), np.exp(level + index)
    hazard = risk * shape * time ** (shape - 1)
    return hazard**event * np.exp(-risk * time**shape), np.exp(-risk * entry**shape)


def by_entry(data, parameters):
    """What a delayed entry adds to a covariate's model, by the last parameter; and the others."""
    if "entry" not in data:
        return 0.0, parameters
    return parameters[-1] * columns(data, "entry")[0], parameters[:-1]


def prevalence(intercept, slope, z):
    """(n, 2, 1)."""
    share = expit(intercept + slope * z)
    return np.concatenate([1 - share, share], axis=1)


def reading(recorded, sensitivity, specificity):
    """(n, 2, 1) the chance of a recorded level; one where there is none."""
    positive = np.array([1 - specificity, sensitivity])[:, None]
    return np.where(np.isnan(recorded), 1.0, np.where(recorded == 1, positive, 1 - positive))


def total(joint, prior=None):
    """The log-likelihood, from each row's terms for its data and for entering the study."""
    entering = 1.0 if prior is None else prior.sum(axis=(1, 2))
    return np.log(joint.sum(axis=(1, 2)) / entering).sum()


def maximum(loglik, start):
    """The parameters, their standard errors from finite differences, and the value."""
    with np.errstate(all="ignore"):
        found = minimize(lambda params: -loglik(*params), start, method="BFGS", jac="3-point")
    steps = 1e-3 * np.eye(len(start))
    hessian = np.zeros((len(start),) * 2)
    for i, j in zip(*np.triu_indices(len(start)), strict=True):
        corners = [
            a * b * loglik(*found.x + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)
        ]
        hessian[i, j] = hessian[j, i] = sum(corners) / 4e-6
    return found.x, np.sqrt(np.diag(np.linalg.inv(-hessian))), -found.fun


def assert_same(fit, loglik, start, tolerance=2e-5):
    """The first parameters of `loglik` are the fit's coefficients."""
    params, errors, value = maximum(loglik, [*np.round(fit.coef, 1), *start])
    np.testing.assert_allclose(fit.coef, params[: len(fit.coef)], atol=tolerance)
    np.testing.assert_allclose(fit.se, errors[: len(fit.coef)], rtol=10 * tolerance)
    return params, errors, value
