"""The coverage of predicted curves and the size of tests, by method. Run with `-m slow -s`."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.scenarios import ImperfectTests, MeasurementError, Misclassification, TimeError

pytestmark = pytest.mark.slow

NEW = pd.DataFrame({"x": [0, 1]})
REPLICATES = 200
BINARY = Misclassification(n=500, hazard_ratio=2, prevalence=0.4, incidence=0.4, shape=1.5)
NORMAL = MeasurementError(n=500, hazard_ratio=1.5, sd=0.5)
TIMES = TimeError(n=200, sd=1)
VALIDATED = js.Misclassified("x", truth="truth", sampling="random")
CASES = {
    "corrected-score, validated": (BINARY, {"error": VALIDATED}),
    "weighted-km": (BINARY, {"method": "weighted-km"}),
    "hybrid": (BINARY, {"error": VALIDATED, "method": "hybrid"}),
    "mc-simex": (BINARY, {"method": js.Simex(20)}),
    "calibration": (NORMAL, {}),
    "simex": (NORMAL, {"method": js.Simex(10)}),
    "visits": (ImperfectTests(n=500, hazard=0.1), {}),
    "time likelihood": (TIMES, {}),
    "weighted-risk-sets": (TIMES, {"method": "weighted-risk-sets", "variance": js.Bootstrap(40)}),
}


def true_cumulative_hazard(scenario, time):
    if isinstance(scenario, TimeError):
        return -np.log((np.sqrt(5) - 1) / 2) * time / scenario.median
    if isinstance(scenario, ImperfectTests):
        return -np.log1p(-scenario.hazard) * time
    return -np.log1p(-scenario.incidence) * (time / scenario.duration) ** scenario.shape


def fits(scenario, options):
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        for replicate in range(REPLICATES):
            data = js.simulate(scenario, replicate=replicate)
            if "x_true" in data:
                data["truth"] = data["x_true"][:200]
            yield js.fit(
                scenario.formula, data, seed=replicate, **{"error": scenario.error} | options
            )


@pytest.mark.parametrize("case", CASES)
def test_coverage_of_the_curves_and_size_of_the_test_of_proportional_hazards(case):
    scenario, options = CASES[case]
    truth = true_cumulative_hazard(scenario, 4) * np.array([1, scenario.hazard_ratio])
    has_test = case in ("corrected-score, validated", "calibration", "time likelihood")
    covered, rejected = [], []
    for fit in fits(scenario, options):
        curves = fit.predict(NEW, 4)
        covered.append(
            (curves.cumulative_hazard_lower < truth) & (truth < curves.cumulative_hazard_upper)
        )
        if has_test:
            rejected.append(fit.test_proportional_hazards().loc["x", "p_value"] < 0.05)
    coverage, noise = np.mean(covered, axis=0), np.sqrt(0.05 * 0.95 / REPLICATES)
    print(f"\n| {case} | {100 * coverage} | {100 * np.mean(rejected) if has_test else ''} |")
    assert (np.abs(coverage - 0.95) < 3 * noise).all()
    assert not has_test or abs(np.mean(rejected) - 0.05) < 3 * noise


def test_the_likelihood_finds_hazards_that_cross():
    first, second = (js.simulate(TimeError(n=1000, sd=0.5, shape=own)) for own in (0.8, 1.6))
    data = pd.concat([first.query("x == 0"), second.query("x == 1")])
    fit = js.fit(TIMES.formula, data, error=TimeError(sd=0.5).error)
    assert fit.test_proportional_hazards().loc["x", "p_value"] < 1e-6
