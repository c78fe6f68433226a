"""Bias and coverage with delayed entry. Run with `pytest -m slow -s` to see the tables.

A limit is missed when the result is beyond it by more than twice its Monte Carlo error.
"""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.times.late_entry import BASELINES, EFFECT, FORMULA, INTERVALS, Cohort

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")]

MISREAD = js.Misclassified("w", sensitivity=0.85, specificity=0.85)
UNEXPOSED = pd.DataFrame({"x": [0], "w": [0]})


def replicate(cohort, fit_to, rows, runs):
    """A row for each run. The true model's scores have means of zero, and serve as controls."""
    cumulative, found = BASELINES[cohort.baseline], []
    for seed in range(runs):
        data = cohort.draw(rows, seed)
        fit = fit_to(data, np.random.default_rng([seed, 1]))
        exposure = np.exp(EFFECT * data.x) * (cumulative(data.true) - cumulative(data.entry))
        residuals = data.event - exposure
        survival = np.exp(cumulative(data.entry.min()) - cumulative(65.0))
        curve = fit.predict(UNEXPOSED, [65.0]).iloc[0]
        found.append(
            {
                "converged": fit.converged,
                "warned": bool(fit.warnings),
                "objected": any("usual risk" in warning for warning in fit.warnings),
                "likely": fit.checks.effect.iloc[-1] / EFFECT if len(fit.checks) else 0,
                "bias": fit.coef.item() / EFFECT - 1,
                "naive": fit.naive.coef.item() / EFFECT - 1,
                "covers": abs(fit.coef.item() - EFFECT) < 1.96 * fit.se.item(),
                "curve": curve.survival_lower < survival < curve.survival_upper,
                "level": residuals.sum(),
                "slope": residuals @ data.x,
            }
        )
    table = pd.DataFrame(found)
    controls = np.column_stack([np.ones(runs), table.level, table.slope])
    lines = np.linalg.lstsq(controls, table[["bias", "naive"]])[0]
    means = table.mean()
    means[["bias", "naive"]] = lines[0]
    means["error"] = np.std(table.bias - controls @ lines[:, 0], ddof=3) / np.sqrt(runs)
    print(f"\n{cohort}, {runs} runs:", (100 * means.drop(["level", "slope"])).round(1).to_dict())
    return means


def assert_sound(found, runs):
    assert found.converged == 1
    assert abs(found.bias) < 0.03 + 2 * found.error
    assert abs(found.covers - 0.95) < 0.02 + 2 * np.sqrt(0.95 * 0.05 / runs)


@pytest.mark.parametrize(
    ("cohort", "options", "runs"),
    [
        (Cohort("rising", "ten years", "floor"), {}, 600),
        (Cohort("rising", "staggered", "normal"), {}, 400),
        (Cohort("falling", "age 78", "normal"), {}, 400),
        (Cohort("level", "ten years", "late"), {}, 400),
        (Cohort("humped", "either", "late"), {}, 400),
        (Cohort("level", "staggered", "late", clock="recorded"), {"censoring": "recorded"}, 400),
        (Cohort("level", "by group", "late"), {}, 150),
    ],
)
def test_uncertain_times(cohort, options, runs):
    error = cohort.description(**options)
    found = replicate(cohort, lambda data, _: js.fit(FORMULA, data, error=error), 500, runs)
    assert_sound(found, runs)


@pytest.mark.parametrize("baseline", ["rising", "falling", "humped"])
def test_intervals(baseline):
    assert_sound(
        replicate(Cohort(baseline), lambda data, _: js.fit(INTERVALS, data), 500, 600), 600
    )


@pytest.mark.parametrize(
    ("cohort", "formula", "is_uncertain", "runs"),
    [
        (Cohort("rising"), "Surv(entry, true, event) ~ w", False, 400),
        (Cohort("level"), "Interval(left, right, entry=entry) ~ w", False, 400),
        (Cohort("level", error="late"), "Surv(entry, time, event) ~ w", True, 150),
    ],
)
def test_beside_a_misclassified_covariate(cohort, formula, is_uncertain, runs):
    errors = [MISREAD, cohort.description()][: 1 + is_uncertain]

    def fit_to(data, _):
        return js.fit(formula, data, error=errors, method="likelihood")

    assert_sound(replicate(cohort, fit_to, 500, runs), runs)


FAULTS = {
    "shared": lambda data, _: data.assign(entry=data.entry + data.time - data.true),
    "left out": lambda data, _: data[data.time > data.entry],
    "rounded": lambda data, _: data.assign(entry=np.floor(data.entry)),
    "noisy": lambda data, random: data.assign(entry=data.entry + random.normal(0, 2, len(data))),
}


@pytest.mark.parametrize(
    ("fault", "error", "is_seen"),
    [
        ("shared", "late", True),
        ("shared", "normal", False),
        ("noisy", "normal", False),
        ("rounded", "floor", True),
        ("left out", "floor", True),
        ("left out", "normal", True),
    ],
)
def test_a_faulty_entry_is_seen_or_costs_under_a_standard_error(fault, error, is_seen):
    cohort = Cohort("level", error=error)

    def fit_to(data, random):
        faulty = FAULTS[fault](data, random)
        return js.fit(FORMULA, faulty, error=cohort.description(), method="likelihood")

    found = replicate(cohort, fit_to, 2_000, 40)
    assert found.objected > 0.8 if is_seen else abs(found.bias) < 0.1
