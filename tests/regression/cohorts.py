"""The data of the recorded cases. Any change here needs a new record."""

import numpy as np
import pandas as pd


def cohort(n=400, seed=1):
    """A misread `c`, a noisy `x` and an exact `z`, with columns for every design and outcome."""
    random = np.random.RandomState(seed)  # unlike a Generator's, its stream is frozen
    z = random.normal(size=n)
    true_c = (random.rand(n) < 0.4) * 1
    true_x = 0.3 * z + random.normal(size=n)
    failure = 10 * random.weibull(1.3, n) / np.exp((0.7 * true_c + 0.4 * true_x - 0.3 * z) / 1.3)
    end = random.uniform(4, 14, n)
    time, event = np.minimum(failure, end) + 0.001, failure <= end
    is_validated = random.rand(n) < 0.35

    def misread():
        return (random.rand(n) < np.where(true_c, 0.85, 0.08)) * 1

    def noisy():
        return true_x + random.normal(0, 0.5, n)

    def validated(values):
        return np.where(is_validated, values, np.nan)

    columns = {
        "time": time,
        "event": event,
        "start": time * random.uniform(0, 0.5, n) * (random.rand(n) < 0.4),
        "tied": np.ceil(4 * time) / 4,
        "late": time + random.uniform(0, 2, n),
        "blurred": time + random.normal(0, 0.5, n),
        "true_time": validated(time),
        "left": 2 * np.floor(time / 2),
        "right": np.where(event, 2 * np.floor(time / 2) + 2, np.inf),
        "c": misread(),
        "c2": validated(misread()),
        "c3": validated(misread()),
        "true_c": validated(true_c),
        "x": noisy(),
        "x2": validated(noisy()),
        "true_x": validated(true_x),
        "x_sd": random.uniform(0.3, 0.6, n),
        "dose": np.exp(0.4 * true_x),
        "z": z,
        "site": random.choice(["north", "south"], n),
        "family": np.arange(n) // 3,
        "count": random.randint(1, 4, n),
        "share": random.uniform(0.5, 2, n),
        "shift": random.normal(0, 0.2, n),
    }
    return pd.DataFrame(columns).round(4)


def with_gaps():
    table = cohort()
    table.loc[::50, "z"] = np.nan
    return table


def separated():
    return cohort().assign(c=lambda table: 1 * ~table["event"])


def large():
    """Over the 65,536 rows at which a fit starts from a sample."""
    return cohort(70_000, seed=2)


def outside():
    """A validation study of other people."""
    return cohort(500, seed=3).dropna()


def visits():
    """A row for each test of the cohort, at four visits of which some are missed."""
    random = np.random.RandomState(4)
    table = cohort().reset_index(names="id").merge(pd.Series([1, 2, 3, 4], name="visit"), "cross")
    is_ill = table["time"] <= table["visit"]
    table["result"] = random.rand(len(table)) < np.where(is_ill, 0.8, 0.04)
    table["ill"] = (1.0 * is_ill).where(table["true_c"].notna())
    return table[random.rand(len(table)) < 0.9].reset_index(drop=True)
