"""The quick ways to limits and their quantiles agree with the plain ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv._engine.partial_likelihood import step_sandwich, step_variance
from jaxsurv._runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")


def cohort(size=400, effect=0.7):
    random = np.random.default_rng(0)
    x, true = random.normal(size=size), random.random(size) < 0.4
    time = random.exponential(np.exp(-effect * x - 0.5 * true))
    days = np.ceil(30 * time)
    return pd.DataFrame(
        {
            "x": x,
            "z": 1 * (true ^ (random.random(size) < 0.1)),
            "true": np.where(random.random(size) < 0.4, true, np.nan),
            "time": time,
            "days": days,
            "entry": np.floor(days * random.random(size) ** 3),
            "died": random.random(size) < 0.8,
            "site": random.integers(3, size=size),
            "family": random.integers(40, size=size),
            "count": random.integers(1, 4, size),
        }
    )


def errors_of(fit, data, times):
    return fit.predict(data[:12], times)["cumulative_hazard_se"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(entry, days, died) ~ x + strata(site)", {"cluster": "family", "weights": "count"}),
        ("Surv(days, died) ~ x + z", {"error": js.Mismeasured("x", sd=js.Estimate(0.2, se=0.05))}),
        (
            "Surv(days, died) ~ z + x",
            {"error": js.Misclassified("z", truth="true"), "weights": "count"},
        ),
        pytest.param(  # the calibration has more estimates than two batches of directions
            "Surv(days, died) ~ x + strata(family % 20)",
            {"error": js.Mismeasured("x", sd=0.3), "method": "calibration"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_carried_sandwich_is_that_of_autodiff(formula, options, monkeypatch):
    data, times = cohort(), np.arange(0, 300)
    with monkeypatch.context() as patch:
        patch.setattr(step_variance, "_joint", None)  # no pass over the rows for each step
        carried = errors_of(js.fit(formula, data, **options), data, times)
    monkeypatch.setattr(step_sandwich, "_MOST_CANCELLING", -1)
    assert_allclose(carried, errors_of(js.fit(formula, data, **options), data, times), rtol=1e-8)


@pytest.mark.parametrize("formula", ["Surv(time, died) ~ x", "Surv(time / 2, time, died) ~ x"])
def test_the_sandwich_holds_for_risks_far_apart(formula, monkeypatch):
    data = cohort(effect=6)

    def errors():
        fit = js.fit(formula, data, variance="robust", timefix=False)
        return errors_of(fit, data, np.sort(data.time))

    carried = errors()
    monkeypatch.setattr(step_sandwich, "_MOST_CANCELLING", -1)
    assert_allclose(carried, errors(), rtol=1e-6)


def test_quantiles_are_where_the_curves_first_cross():
    data, probabilities = cohort(), [0.003, 0.1, 0.5, 0.95]
    fit, new = js.fit("Surv(time, died) ~ x + z", data), data[:50].assign(x=2 * data.x)
    times = fit.baseline_cumulative_hazard()["time"].to_numpy()
    curves, found = fit.predict(new, times), fit.predict_quantiles(new, probabilities)
    columns = {"time": "survival", "lower": "survival_lower", "upper": "survival_upper"}
    for name, curve in columns.items():
        past = 1 - curves[curve].to_numpy().reshape(50, 1, -1) >= np.c_[probabilities]
        assert_array_equal(
            found[name], np.where(past.any(2), times[past.argmax(2)], np.nan).ravel()
        )


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    data = cohort()
    fit = js.fit("Surv(time, died) ~ x + z", data, variance="robust")
    monkeypatch.setattr(memory, "memory_limit", lambda: 10_000)
    for call, what in [
        (lambda: fit.predict_survival(data, range(100)), "400 curves at 100 times"),
        (lambda: fit.predict(data, 1), "400 curves at 1 time"),
        (lambda: fit.predict(data[:1], 1), "of the baseline hazard"),
        (lambda: fit.residuals("dfbeta"), "dfbeta residuals"),
    ]:
        with pytest.raises(js.DataError, match=f"{what} would need about .* MB"):
            call()
