"""Cohorts with a misclassified `c`, a noisy `x` and an exact `z`, and any kind of outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv as js

EFFECTS = pd.Series({"c": 0.7, "x": 0.6, "z": -0.3})
LEVELS = js.Misclassified("c", sensitivity=0.8, specificity=0.9)
VALUES = js.Mismeasured("x", sd=0.6)
TEST = js.ImperfectTest(0.75, 0.97)
WINDOW = js.TimeWindow(0.6, 0.6)
NOISE = js.TimeNoise(0.35)
VISITS = 5


def subjects(seed, rows=300, *, effects=EFFECTS, sd=0.6, shape=1.3, spread=None):
    """True values, readings and true failure times. `spread` draws x's residuals."""
    generator = np.random.default_rng(seed)
    z = generator.standard_normal(rows)
    c = (generator.random(rows) < expit(-0.4 + 0.5 * z)) * 1
    residual = generator.standard_normal(rows) if spread is None else spread(generator, rows)
    x = 0.3 * z + 0.5 * c + residual
    risk = np.exp(np.column_stack([c, x, z]) @ effects - 0.5)
    checked = generator.random(rows) < 0.3

    def read_level():
        return (generator.random(rows) < np.where(c, 0.8, 0.1)) * 1

    def read_value():
        return x + sd * generator.standard_normal(rows)

    return pd.DataFrame(
        {
            "failure": (generator.exponential(size=rows) / risk) ** (1 / shape),
            "end": generator.exponential(4, rows),
            "chance": generator.random(rows),
            "normal": generator.standard_normal(rows),
            "z": z,
            "true_c": c,
            "true_x": x,
            "c": read_level(),
            "x": read_value(),
            "c_checked": np.where(checked, c, np.nan),
            "x_checked": np.where(checked, x, np.nan),
            "c2": np.where(checked, read_level(), np.nan),
            "c3": np.where(checked, read_level(), np.nan),
            "x2": np.where(checked, read_value(), np.nan),
        }
    ).eval("time = failure.where(failure < end, end)\nevent = failure < end", engine="python")


def entering_late(cohort):
    entry = cohort["chance"] * 0.6
    return cohort.assign(entry=entry)[entry < cohort["time"]]


def in_windows(cohort):
    return cohort.assign(time=cohort["time"] + 1.2 * (cohort["chance"] - 0.5))


def with_noise(cohort):
    return cohort.assign(time=cohort["time"] + 0.35 * cohort["normal"])


def at_visits(cohort, seed, step=0.25):
    """A row for each of five visits, whose test has the rates of `TEST`."""
    rows = cohort.loc[cohort.index.repeat(VISITS)].rename_axis("id").reset_index()
    visit = np.tile(np.arange(1, VISITS + 1), len(cohort))
    chance = np.where(rows["failure"] <= step * visit, 0.75, 0.03)
    positive = np.random.default_rng([seed, 1]).random(len(rows)) < chance
    return rows.assign(visit=visit, result=positive * 1)
