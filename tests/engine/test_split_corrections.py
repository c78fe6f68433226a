"""However follow-up is split, a correction counts each subject once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore:.*(assumes that events are rare|do not assume)")
RATES = {"sensitivity": 0.9, "specificity": 0.85}
CASES = {
    "validated levels": ("g", js.Misclassified("g", truth="true_g"), None),
    "replicates": ("w", js.Mismeasured("w", replicates="w2"), None),
    "prevalence": ("g", js.Misclassified("g", **RATES), "induced"),
    "levels by simex": ("g", js.Misclassified("g", truth="true_g"), js.Simex(draws=4)),
    "validated values": ("w", js.Mismeasured("w", truth="true_w"), None),
    "induced": ("w", js.Mismeasured("w", sd=0.5), "induced"),
    "corrected score": ("w", js.Mismeasured("w", replicates="w2"), "corrected-score"),
    "simex": ("w", js.Mismeasured("w", replicates="w2"), js.Simex(draws=4)),
}
NAMES = [pytest.param(own, marks=[pytest.mark.slow] * (at > 0)) for at, own in enumerate(CASES)]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(15), 400
    z = rng.normal(size=n)
    x, level = 0.6 * z + rng.normal(size=n), rng.random(n) < 1 / (1 + np.exp(-z))
    time = np.ceil(rng.exponential(25 / np.exp(0.4 * x + 0.5 * level + 0.2 * z)))
    end, chosen = rng.integers(1, 7, n), rng.random(n) < 0.4
    columns = {
        "id": np.arange(n),
        "site": np.arange(n) % 20,
        "time": np.minimum(time, end),
        "status": time <= end,
        "z": z,
        "w": x + rng.normal(0, 0.5, n),
        "w2": np.where(chosen, x + rng.normal(0, 0.5, n), np.nan),
        "true_w": np.where(chosen, x, np.nan),
        "g": 1 * (rng.random(n) < np.where(level, 0.9, 0.15)),
        "true_g": np.where(chosen, level, np.nan),
    }
    return pd.DataFrame(columns)


def constant(x, t):
    return x + 0 * t


def late(x, t):
    return x * (t > 3)


def assert_same(first, second):
    assert first.converged
    assert_allclose(first.coef, second.coef, 1e-6)
    assert_allclose(first.se, second.se, 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_pieces_give_the_fit_of_whole_rows(data, name):
    x, error, method = CASES[name]
    options = {"error": error, "method": method}
    whole = js.fit(f"Surv(time, status) ~ {x} + z", data, cluster="id", **options)
    timed = js.fit(f"Surv(time, status) ~ tt({x}, constant) + z", data, **options)
    assert timed.n == len(data)
    assert_same(timed, whole)
    pieces = js.split_follow_up("Surv(time, status)", data, range(1, 6))
    formula = f"Surv(tstart, time, status) ~ {x} + z + strata(period)"
    assert_same(js.fit(formula, pieces, cluster="id", **options), whole)


@pytest.mark.parametrize("name", NAMES[:2])
@pytest.mark.slow
def test_bootstrap_and_wider_clusters(data, name):
    x, error, _ = CASES[name]
    options = {"error": error, "cluster": "site", "variance": js.Bootstrap(10)}
    assert_same(
        js.fit(f"Surv(time, status) ~ tt({x}, constant) + z", data, **options),
        js.fit(f"Surv(time, status) ~ {x} + z", data, **options),
    )


@pytest.mark.parametrize("name", [name for name in CASES if "simex" not in name])
@pytest.mark.slow
def test_a_step_in_time_equals_a_fit_that_ends_at_the_step(data, name):
    x, error, method = CASES[name]
    options = {"error": error, "method": method}
    early = data.assign(time=data.time.clip(upper=3), status=data.status & (data.time <= 3))
    expected = js.fit(f"Surv(time, status) ~ {x} + z", early, cluster="id", **options)
    timed = js.fit(f"Surv(time, status) ~ {x} + z + tt({x}, late) + tt(z, late)", data, **options)
    pieces = js.split_follow_up("Surv(time, status)", data, 3)
    formula = f"Surv(tstart, time, status) ~ {x} + z + ({x} + z):I(period - 1)"
    assert_same(js.fit(formula, pieces, cluster="id", **options), timed)
    assert_allclose(timed.coef[:2], expected.coef, 1e-6)
    assert_allclose(timed.se[:2], expected.se, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["corrected-score", "induced"])
def test_a_bias_analysis_equals_fitting_again(data, method):
    def fit(**changed):
        error = js.Misclassified("g", **RATES | changed)
        return js.fit("Surv(time, status) ~ g + tt(g, log) + z", data, error=error, method=method)

    found, expected = fit().bias_grid(sensitivity=[0.95]).table, fit(sensitivity=0.95)
    assert_allclose(found.coef, expected.coef, 1e-5)
    assert_allclose(found.se, expected.se, 1e-5)
