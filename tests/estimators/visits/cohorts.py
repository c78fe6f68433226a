"""Simulated cohorts with one row for each test."""

import numpy as np
import pandas as pd
import pytest

FORMULA = "Visits(id, visit, result) ~ x + z"
#: By chance, `z` has a stronger effect at the first visit of the shared cohort (p = 0.003).
IGNORE_FIRST_VISIT = pytest.mark.filterwarnings("ignore:.*assumes that nobody was ill at entry")


def simulate(
    seed,
    subjects=400,
    *,
    hazards=(0.1, 0.15, 0.1, 0.2),
    coefficients=(0.7, -0.4),
    sensitivity=0.8,
    specificity=0.95,
    ill_at_entry=0.0,
    missed=0.1,
    dropout=0.1,
    stop=True,
    changing=False,
):
    """A binary `x` and a normal `z`, which may be `changing`; `ill` is the true status.

    `sensitivity` may be a function of the table and the lag, and `specificity` of the table.
    """
    random = np.random.default_rng(seed)
    shape = (subjects, len(hazards))
    x = np.broadcast_to(random.integers(0, 2, (subjects, 1)), shape)
    z = np.broadcast_to(random.normal(size=shape if changing else (subjects, 1)), shape)
    risk = np.exp(coefficients[0] * x + coefficients[1] * z)
    fails = random.random(shape) < 1 - (1 - np.array(hazards)) ** risk
    onset = np.where(fails.any(axis=1), fails.argmax(axis=1) + 1, shape[1] + 1)
    onset[random.random(subjects) < ill_at_entry] = 0
    last = np.where(random.random(subjects) < dropout, random.integers(1, shape[1], subjects), 999)

    subject, visit = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "visit": visit + 1, "x": x.ravel(), "z": z.ravel()})
    data["site"] = np.where(subject % 2, "north", "south")
    lag = data["visit"].to_numpy() - onset[subject]
    data["ill"] = (lag >= 0).astype(int)
    if_ill = sensitivity(data, np.maximum(lag, 0)) if callable(sensitivity) else sensitivity
    if_well = 1 - (specificity(data) if callable(specificity) else specificity)
    data["result"] = (random.random(len(data)) < np.where(lag >= 0, if_ill, if_well)).astype(int)
    data = data[(random.random(len(data)) >= missed) & (data["visit"] <= last[subject])]
    return (until_first_positive(data) if stop else data).reset_index(drop=True)


def until_first_positive(data):
    return data[data.groupby("id")["result"].cumsum() == data["result"]]


def by_lag(*rates):
    return lambda data, lag: np.array(rates)[np.minimum(lag, len(rates) - 1)]
