"""The corrected score, the curves and the risks, written out with a row for each pair."""

import numpy as np
from scipy import optimize


def cause_weights(table, weights, matrix=None):
    """(n, 2) from a stated matrix, or else from the shares among the deaths with a `review`."""
    recorded, true = (table[name].to_numpy()[:, None] == [1, 2] for name in ("cause", "review"))
    if matrix is not None:
        return recorded @ np.linalg.inv(matrix)
    counts = (true.T * weights) @ recorded
    inverse = np.linalg.inv(counts / counts.sum(axis=1, keepdims=True))
    return np.where(true.any(axis=1, keepdims=True), true, recorded @ inverse)


def at_risk(table, times):
    """(times, n)."""
    entry = table["entry"].to_numpy() if "entry" in table else -1.0
    return (table["time"].to_numpy() >= times[:, None]) & (entry < times[:, None])


def coefficients(table, weights, events, start=(0.0, 0.0)):
    """The root of Breslow's score, with a weight on each event."""
    design, sets = table[["x", "z"]].to_numpy(), at_risk(table, table["time"].to_numpy())

    def score(coef):
        risks = sets * (weights * np.exp(design @ coef))
        return (weights * events) @ (design - risks @ design / risks.sum(axis=1, keepdims=True))

    return optimize.root(score, start, tol=1e-13).x


def incidence(table, weights, shares, time):
    """(2,) Aalen and Johansen's."""
    times = np.unique(table["time"][table["time"] <= time])
    steps = (table["time"].to_numpy() == times[:, None]) @ (weights[:, None] * shares)
    steps /= (at_risk(table, times) @ weights)[:, None]
    return np.append(1.0, np.cumprod(1 - steps.sum(axis=1))[:-1]) @ steps


def risks(table, weights, shares, row, time):
    """(2,) for the covariates `row`, a step at a time."""
    times, design = np.unique(table["time"][table["time"] <= time]), table[["x", "z"]].to_numpy()
    coef = np.array([coefficients(table, weights, events) for events in shares.T])
    steps = (table["time"].to_numpy() == times[:, None]) @ (weights[:, None] * shares)
    steps *= np.exp(coef @ row) / (
        at_risk(table, times) @ (weights[:, None] * np.exp(design @ coef.T))
    )
    alive, total = 1.0, np.zeros(2)
    for step in steps[steps.any(axis=1)]:
        total += alive * -np.expm1(-step.sum()) * step / step.sum()
        alive *= np.exp(-step.sum())
    return total


def jackknife(estimate, weights, clusters=None, step=1e-6):
    """The estimate and its standard errors, from numerical derivatives by each row's weight."""
    value, units = estimate(weights), np.arange(len(weights)) if clusters is None else clusters
    moves = [estimate(weights * (1 + step * (units == unit))) - value for unit in np.unique(units)]
    return value, np.linalg.norm(moves, axis=0) / step
