"""Cohorts whose records are wrong in several related ways, and samples of them."""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, event) ~ x + exposed + z"
TRUE = np.array([0.5, 0.7, -0.3])
COLUMNS = {name: f"{name}_true" for name in ("time", "event", "x", "exposed")}


def records(rng, n=2000, wrong=1.0, rate=0.12):
    """One slip spoils a record's time, event and exposure together; `wrong` scales all errors."""
    z = rng.normal(size=n)
    x = 0.4 * z + rng.normal(size=n)
    exposed = rng.random(n) < 1 / (1 + np.exp(0.8 - 0.5 * z))
    failure = rng.exponential(1 / (rate * np.exp(np.column_stack([x, exposed, z]) @ TRUE)))
    end = rng.uniform(0.5, 2, n)
    time, event = np.minimum(failure, end), failure <= end
    slip = rng.random(n) < 0.25 * wrong
    return pd.DataFrame(
        {
            "time": time * np.exp(slip * rng.normal(0.1 * x, 0.3)),
            "event": event ^ (slip & (rng.random(n) < np.where(event, 0.4, 0.1 + 0.2 * exposed))),
            "x": x + wrong * (0.3 * event + 0.2 * z + 0.6 * rng.normal(size=n)),
            "exposed": (exposed ^ (slip & (rng.random(n) < 0.4))) * 1,
            "z": z,
            "time_true": time,
            "event_true": event * 1.0,
            "x_true": x,
            "exposed_true": exposed * 1.0,
        }
    )


def as_true(table):
    return table.assign(**{name: table[true] for name, true in COLUMNS.items()})


def reviewed(table, is_drawn):
    return table.assign(**{true: table[true].where(is_drawn) for true in COLUMNS.values()})


def draw(rng, table, size, strata=()):
    """`size` at random from each stratum."""
    order = pd.Series(rng.random(len(table)), table.index)
    ranks = order.groupby([table[name] for name in strata]).rank() if strata else order.rank()
    return ranks <= size
