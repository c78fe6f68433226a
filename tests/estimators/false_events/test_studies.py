"""Bias and coverage. `python -m tests.estimators.false_events.test_studies` prints the table."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.false_events.cohorts import EFFECTS, FORMULA, cohort

SUBJECTS = 4000
EXPOSED, TIME = pd.DataFrame({"x": [1], "z": 0}), 0.5
RARE = {"risk": 0.06, "false_risk": 0.04}
DEPENDENT = {"false_effects": (0.6, -0.3)}


class Design(NamedTuple):
    """`given` is what the user has: the "stated" value, an "estimate" of it, a "review", "both"."""

    given: str
    cohort: dict
    is_sound: bool = True
    method: str | None = None


DESIGNS = {
    "stated value": Design("stated", {}),
    "value from a study of 100": Design("estimate", {}),
    "stated, false events early": Design("stated", {"false_shape": 0.3}),
    "stated, false events late": Design("stated", {"false_shape": 3.0}),
    "stated, false events early, common events": Design(
        "stated", {"false_shape": 0.3, "risk": 0.8, "false_risk": 0.4}, is_sound=False
    ),
    "stated, false events depend on the terms": Design("stated", DEPENDENT, is_sound=False),
    "stated, sensitivity 0.8": Design("stated", RARE | {"sensitivity": 0.8}),
    "stated, sensitivity 0.6, common events": Design(
        "stated", {"risk": 0.6, "sensitivity": 0.6}, is_sound=False
    ),
    "review": Design("review", {}),
    "review, background hazard": Design("review", {}, method="background-hazard"),
    "review, dependent and early": Design("review", DEPENDENT | {"false_shape": 0.3}),
    "review by exposure, dependent": Design(
        "review", DEPENDENT | {"reviewed": lambda table: 0.1 + 0.3 * table.x}
    ),
    "review of 100, dependent": Design("review", DEPENDENT | {"reviewed": 0.08}),
    "review of 100, few false": Design(
        "review", {"false_risk": 0.015, "reviewed": 0.1}, is_sound=False
    ),
    "both": Design("both", {}),
    "both, mildly dependent": Design("both", {"false_effects": (0.3, 0.0)}, is_sound=False),
}


def replicate(design, seed, predictive, with_curve):
    sensitivity = design.cohort.get("sensitivity", 1.0)
    if design.given == "estimate":
        share = np.random.default_rng([seed, 1]).binomial(100, predictive) / 100
        predictive = js.Estimate(share, se=np.sqrt(share * (1 - share) / 100))
    error = js.FalseEvents(
        positive_predictive=None if design.given == "review" else predictive,
        truth="review" if design.given in ("review", "both") else None,
        sensitivity=sensitivity,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        table = cohort(seed, SUBJECTS, **design.cohort)
        fit = js.fit(FORMULA, table, error=error, method=design.method)
    checks = fit.checks.set_index("assumption")
    found = {
        "bias": fit.coef["x"] / EFFECTS[0] - 1,
        "bias of z": fit.coef["z"] / EFFECTS[1] - 1,
        "coverage": abs(fit.coef["x"] - EFFECTS[0]) < 1.96 * fit.se["x"],
        "coverage of z": abs(fit.coef["z"] - EFFECTS[1]) < 1.96 * fit.se["z"],
        "naive": fit.naive.coef["x"] / EFFECTS[0] - 1,
        "warned": bool(fit.warnings),
        "dependence": (checks.filter(like="whatever", axis=0)["p_value"] < 0.01).any(),
    }
    if with_curve:
        curve = fit.predict(EXPOSED, TIME).iloc[0]
        hazard = design.cohort.get("risk", 0.2) * np.exp(EFFECTS[0]) * TIME
        found["hazard"] = curve.cumulative_hazard / hazard - 1
        found["covered"] = curve.cumulative_hazard_lower < hazard < curve.cumulative_hazard_upper
    return {name: float(value) for name, value in found.items()}


def study(design, replicates, curves=0):
    """Means in percent. Only some replicates get `curves`, whose limits cost more than a fit."""
    population = cohort(0, 2_000_000, **design.cohort)
    predictive = population.true.sum() / population.event.sum()
    found = pd.DataFrame(
        [replicate(design, seed + 1, predictive, seed < curves) for seed in range(replicates)]
    )
    return 100 * pd.Series({**found.mean(), "sd": found["bias"].std(), "value": predictive})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, design in DESIGNS.items() if design.is_sound])
def test_bias_and_coverage(name):
    replicates = 150
    found = study(DESIGNS[name], replicates)
    assert abs(found["bias"]) < 2 + 3 * found["sd"] / np.sqrt(replicates)
    assert found["coverage"] > 95 - 3 * np.sqrt(95 * 5 / replicates)


@pytest.mark.slow
def test_common_missed_events_warn():
    found = study(DESIGNS["stated, sensitivity 0.6, common events"], 20)
    assert found["bias"] < -10
    assert found["warned"] == 100


if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        found = study(DESIGNS[name], 500 if DESIGNS[name].is_sound else 150, curves=150)
        print(name, found.round(1).to_dict(), flush=True)
