"""Simulated cohorts. The default tests share one size and formula, and so share compiled code."""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, event) ~ x + z + strata(site)"
CLASSICAL = (
    "calibration",
    "risk-set-calibration",
    "induced",
    "corrected-score",
    "corrected-score-2",
    "simex",
)


def follow_up(generator, risk, share):
    """Exponential times, censored when `share` of the rows have failed. Also that time."""
    failure = generator.exponential(1 / risk)
    end = np.quantile(failure, share)
    return {"time": np.minimum(failure, end), "event": (failure <= end) * 1}


def classical(seed, rows=200, *, sd=0.5, effect=0.4, share=0.3, further=0.4):
    """`x` is `true` with error; `x2`, `x3` and `truth` are known for a share `further` of rows."""
    generator = np.random.default_rng(seed)
    z = generator.standard_normal(rows)
    true = 0.4 * z + np.sqrt(1 - 0.4**2) * generator.standard_normal(rows)
    x, x2, x3 = true + sd * generator.standard_normal((3, rows))
    chance = generator.random(rows)
    return pd.DataFrame(
        {
            **follow_up(generator, np.exp(effect * true - 0.3 * z), share),
            "x": x,
            "z": z,
            "true": true,
            "x2": np.where(chance < further, x2, np.nan),
            "x3": np.where(chance < further / 2, x3, np.nan),
            "truth": np.where(chance < further, true, np.nan),
            "site": np.arange(rows) % 2,
            "spread": sd * generator.uniform(0.5, 1.4, rows),
            "weight": generator.uniform(0.5, 2, rows),
            "count": generator.integers(1, 4, rows),
            "family": np.arange(rows) // 2,
            "shift": 0.2 * generator.standard_normal(rows),
        }
    )


def with_ties(cohort, times=8):
    """The same cohort with at most `times` distinct times."""
    return cohort.assign(time=np.ceil(cohort["time"] / cohort["time"].max() * times))


def doses(seed, rows=200, *, sd=0.3, risk=lambda dose: np.exp(0.4 * dose), share=0.25):
    """Assigned doses `x`, some zero, around which the true ones scatter in proportion."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 3, rows) * (generator.random(rows) > 0.1)
    true = x * (1 + sd * generator.standard_normal(rows))
    z = generator.standard_normal(rows)
    outcome = follow_up(generator, risk(true), share)
    return pd.DataFrame({**outcome, "x": x, "z": z, "true": true, "site": np.arange(rows) % 2})


def split(cohort, at):
    """Each subject's follow-up as rows before and after the time `at`."""
    cohort = cohort.assign(subject=np.arange(len(cohort)), start=0.0, period=0)
    later = cohort[cohort["time"] > at].assign(start=at, period=1)
    earlier = cohort.assign(
        event=cohort["event"] * (cohort["time"] <= at), time=np.minimum(cohort["time"], at)
    )
    return pd.concat([earlier, later], ignore_index=True)
