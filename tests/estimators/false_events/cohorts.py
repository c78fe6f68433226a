"""Cohorts in which some recorded events are false."""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, event) ~ x + z"
EFFECTS = np.array([0.7, 0.4])


def cohort(
    seed,
    n=600,
    *,
    risk=0.2,
    false_risk=0.13,
    false_shape=1.0,
    false_effects=(0.0, 0.0),
    effects=EFFECTS,
    sensitivity=1.0,
    reviewed=0.3,
):
    """Follow-up ends by time 1, when the cumulative hazards at x = z = 0 are the two risks.

    `reviewed` is each event's chance of review, or a function of the table that gives it.
    """
    random = np.random.default_rng(seed)
    design = np.column_stack([random.random(n) < 0.4, random.normal(size=n)])
    true = random.exponential(size=n) / (risk * np.exp(design @ effects))
    true[random.random(n) > sensitivity] = np.inf
    false = random.exponential(size=n) / (false_risk * np.exp(design @ false_effects))
    false **= 1 / false_shape
    time = np.minimum.reduce([true, false, np.minimum(random.uniform(0, 4, n), 1)])
    table = pd.DataFrame({"x": design[:, 0], "z": design[:, 1], "time": time})
    table = table.assign(event=time == np.minimum(true, false), true=time == true)
    chance = reviewed(table) if callable(reviewed) else reviewed
    return table.assign(review=(table.true * 1.0).where(table.event & (random.random(n) < chance)))
