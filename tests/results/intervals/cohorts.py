"""Events that are seen only at visits."""

import numpy as np
import pandas as pd

FORMULA = "Interval(left, right) ~ arm"


def survival(times):
    return np.exp(-(np.asarray(times) ** 1.5))


def cohort(seed, n=200, *, visits="own", effect=0.0, exact=0.0, treated=0.5, gaps=(0.4, 0.4)):
    """Follow-up ends by time 2. Visits are "own" dates, "shared" ones, or one ("current" status).

    `gaps` are the mean times between visits in the two arms.
    """
    random = np.random.default_rng(seed)
    arm = (random.random(n) < treated) * 1
    time = (random.exponential(size=n) / np.exp(effect * arm)) ** (1 / 1.5)
    gap = np.take(gaps, arm)[:, None]
    if visits == "own":
        dates = np.cumsum(random.exponential(gap, (n, 40)), axis=1)
    elif visits == "shared":
        dates = np.where(random.random((n, 8)) < 0.25 / gap, np.arange(1, 9) / 4, np.inf)
    else:
        dates = random.uniform(0, 2, (n, 1))
    dates[dates > 2] = np.inf
    left = np.where(dates < time[:, None], dates, 0).max(axis=1)
    right = np.where(dates >= time[:, None], dates, np.inf).min(axis=1)
    # Those who are watched throughout are censored when follow-up ends.
    is_watched = random.random(n) < exact
    left[is_watched] = np.minimum(time, 2)[is_watched]
    right[is_watched] = np.where(time < 2, time, np.inf)[is_watched]
    return pd.DataFrame(
        {"left": left, "right": right, "arm": arm, "site": random.integers(3, size=n)}
    )
