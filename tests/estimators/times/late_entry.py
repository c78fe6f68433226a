"""Cohorts on the scale of age, who enter between 50 and 75 and have a hazard ratio of 2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxsurv as js

EFFECT = np.log(2)
FORMULA = "Surv(entry, time, event) ~ x"
INTERVALS = "Interval(left, right, entry=entry) ~ x"
AGES = np.linspace(40, 140, 4001)

#: Cumulative hazards.
BASELINES = {
    "rising": lambda age: 0.4 * np.exp(0.09 * (age - 65)),
    "level": lambda age: 0.06 * age,
    "falling": lambda age: 0.8 * np.sqrt(age - 40),
    "humped": lambda age: 0.01 * age + 0.8 * np.tanh((age - 68) / 9),
}
#: The age at which follow-up ends, from `(random, entry, x)`.
ENDS = {
    "staggered": lambda random, entry, x: entry + random.uniform(4, 12, len(x)),
    "ten years": lambda random, entry, x: entry + 10,
    "age 78": lambda random, entry, x: np.minimum(78, entry + random.exponential(40, len(x))),
    "either": lambda random, entry, x: np.minimum(78, entry + 10),
    "never": lambda random, entry, x: np.inf,
    "by group": lambda random, entry, x: entry + random.uniform(1, np.where(x, 5, 14)),
}


@dataclass(frozen=True)
class Cohort:
    """The exposed are commoner among those who enter old, so age confounds the effect.

    `error` is "late" (uniform, and never early), "normal" or "floor" (to whole years).
    """

    baseline: str = "rising"
    ends: str = "staggered"
    error: str = "normal"
    sd: float = 2.0
    clock: str = "true"

    def description(self, **options):
        if self.error == "late":
            return js.TimeWindow(self.sd * np.sqrt(12), **options)
        if self.error == "floor":
            return js.TimeWindow(later=1, **options)
        return js.TimeNoise(self.sd, **options)

    def draw(self, rows, seed):
        random, cumulative = np.random.default_rng(seed), BASELINES[self.baseline]
        entry = random.uniform(50, 75, rows)
        x = (random.random(rows) < (entry - 42.5) / 40) * 1
        reached = cumulative(entry) + random.exponential(size=rows) / np.exp(EFFECT * x)
        failure = np.interp(reached, cumulative(AGES), AGES)
        error = random.normal(0, self.sd, rows)
        if self.error == "late":
            error = random.uniform(0, self.sd * np.sqrt(12), rows)
        end = ENDS[self.ends](random, entry, x) - error * (self.clock == "recorded")
        true = np.minimum(failure, end)
        time = np.floor(true) if self.error == "floor" else true + error

        visits = entry[:, None] + random.uniform(1, 5, (rows, 3)).cumsum(axis=1)
        visits = np.column_stack([entry, visits, np.full(rows, np.inf)])
        passed = (visits < failure[:, None]).sum(axis=1).clip(min=1)
        left, right = visits[np.arange(rows), [passed - 1, passed]]
        w = np.where(random.random(rows) < 0.85, x, 1 - x)
        columns = {"entry": entry, "time": time, "event": failure <= end, "x": x, "w": w}
        return pd.DataFrame(columns | {"true": true, "left": left, "right": right})
