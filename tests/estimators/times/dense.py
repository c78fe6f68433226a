"""Chapter 5 of Hirst (1998) in NumPy, with P and C stored. It shares no code with the library."""

import numpy as np
from scipy import stats


def uniform_order(lower, upper):
    """P(row > column) for every pair, from the twice-integrated density of their difference."""
    a, b, c, d = lower[:, None], upper[:, None], lower, upper

    def ramp(value):
        return np.maximum(value, 0) ** 2 / 2

    with np.errstate(all="ignore"):
        both = (ramp(b - c) - ramp(a - c) - ramp(b - d) + ramp(a - d)) / ((b - a) * (d - c))
        chance = np.where(a == b, (a - c) / (d - c), np.where(c == d, (b - c) / (b - a), both))
    tied = (a == b) & (c == d) & (a == c)
    return np.where(tied, 0.5, np.where(a >= d, 1.0, np.where(b <= c, 0.0, chance)))


def weights_from_order(order, event, keys, bounded=True):
    """C by section 5.4.7, for one stratum. Rows of `keys` sort the failures and show equal ones."""
    failures = np.array(sorted(np.flatnonzero(event), key=lambda row: tuple(keys[row])), int)
    rank = np.arange(1, len(failures) + 1)
    weights = np.zeros((len(event), len(failures)))
    for row in range(len(event)):
        others = failures[failures != row]
        chance = order[row, others]
        surely, unsure = (chance == 1).sum(), (chance > 0) & (chance < 1)
        if not event[row]:
            expected = np.round(chance.sum() + (chance == 0.5).sum() / 2)
            weights[row] = rank <= (surely + unsure.sum() if bounded else expected)
        elif (keys[others[unsure]] == keys[row]).all():
            weights[row] = np.clip(1 - (rank - surely - 1) / (unsure.sum() + 1), 0, 1)
        else:
            weights[row] = stats.binom.sf(rank - surely - 2, unsure.sum(), chance[unsure].mean())
    for column in np.flatnonzero(weights.sum(axis=0) < 0.005):
        own = event & (keys == keys[failures[column]]).all(axis=1)
        weights[own, column] = 1 / own.sum()
    return weights, failures


def window_weights(lower, upper, event):
    keys = np.column_stack([(lower + upper) / 2, lower, upper])
    return weights_from_order(uniform_order(lower, upper), event, keys)


def fit(parts, design, case_weights=None, offset=0.0):
    """Newton's method on (5.20) to (5.22). `parts` has `(rows, C, failures)` for each stratum."""
    coef = np.zeros(design.shape[1])
    case_weights = np.ones(len(design)) if case_weights is None else case_weights
    for _ in range(50):
        score, information = 0, 0
        for rows, weights, failures in parts:
            x, own = design[rows], case_weights[rows][failures]
            risk = (case_weights * np.exp(design @ coef + offset))[rows]
            sums = risk @ weights
            means = weights.T @ (risk[:, None] * x) / sums[:, None]
            score = score + own @ (x[failures] - means)
            exposed = risk * (weights @ (own / sums))
            information = information + (x.T * exposed) @ x - (means.T * own) @ means
        step = np.linalg.solve(information, score)
        coef = coef + step
        if np.abs(step).max() < 1e-11:
            return coef, np.sqrt(np.diag(np.linalg.inv(information)))
    raise AssertionError("the dense fit did not converge")


def fit_windows(lower, upper, event, design):
    return fit([(slice(None), *window_weights(lower, upper, event))], design)
