"""The warning for an infinite coefficient names the terms that cause it."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.visits.cohorts import simulate

FORMULA = "Surv(time, event) ~ x + a + b"
slow = pytest.mark.slow


def cohort(case):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 200))
    failure, end = random.exponential(np.exp(-x / 2)), random.exponential(2, 200)
    time, event = np.minimum(failure, end), failure <= end
    spared, other = (~event & (np.arange(200) % 3 == rest) for rest in (0, 1))
    a, b = {
        "order": (noise, time),
        "order on other scales": (1e7 * noise, 1e-8 * time),
        "no events": (noise, 1e6 * spared),
        "two groups": (1.0 * other, 1.0 * spared),
        "combined groups": (1e5 * noise, 1e-4 * (noise + spared)),
        "combined order": (noise, noise + time),
    }[case]
    return pd.DataFrame({"time": time, "event": event, "x": x, "a": a, "b": b})


def blamed(formula, data, **options):
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(formula, data, **options)
    assert not fit.converged
    text = next(str(own.message) for own in caught if "no finite estimate" in str(own.message))
    return "".join(name for name in fit.coef.index if repr(name) in text), fit


@pytest.mark.parametrize(
    ("case", "terms"),
    [
        ("order", "b"),
        ("order on other scales", "b"),
        ("no events", "b"),
        ("two groups", "ab"),
        ("combined groups", "ab"),
        ("combined order", "ab"),
    ],
)
def test_the_cox_model_names_the_cause(case, terms):
    names, fit = blamed(FORMULA, cohort(case))
    assert names == terms
    assert (fit.se[list(terms)] == np.inf).all()
    # Once all times are in order, nothing is left to inform the other coefficients.
    assert np.isnan(fit.se["x"]) == ("order" in case)


@pytest.mark.parametrize(
    ("method", "case", "terms"),
    [
        ("simex", "no events", "b"),
        pytest.param("simex", "combined groups", "ab", marks=slow),
        pytest.param("corrected-score", "order", "b", marks=slow),
        pytest.param("risk-set-calibration", "combined order", "ab", marks=slow),
        pytest.param("likelihood", "combined groups", "ab", marks=slow),
    ],
)
def test_a_correction_does_not_blame_the_mismeasured_term(method, case, terms):
    error = js.Mismeasured("x", sd=0.3)
    assert blamed(FORMULA, cohort(case), error=error, method=method)[0] == terms


@pytest.mark.parametrize("error", [None, js.ImperfectTest(0.8, 0.95)])
def test_visits_name_a_combination(error):
    data = simulate(0)
    data.loc[data["x"] == 0, "result"] = 0
    data["u"] = np.sin(data["id"])
    data["v"] = 1e4 * (data["u"] + data["x"])
    assert blamed("Visits(id, visit, result) ~ z + u + v", data, error=error)[0] == "uv"
