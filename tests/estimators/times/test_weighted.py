"""The weighted risk sets, through `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv._engine import covariance
from tests.estimators.times import dense
from tests.estimators.times.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore:Censored rows are kept at risk")

FORMULA = "Surv(time, event) ~ x + z"
WINDOWS = js.TimeWindow(earlier="window", later=1)


def weighted(data, error=WINDOWS, formula=FORMULA, variance="model", **options):
    return js.fit(
        formula, data, error=error, method="weighted-risk-sets", variance=variance, **options
    )


def windows_of(data):
    lower = np.maximum(data.time - data.window, 0.0)
    return lower.to_numpy(), data.time.to_numpy() + 1, data.event.to_numpy()


def design_of(data):
    return data[["x", "z"]].to_numpy()


def assert_same(fit, coef, se):
    np.testing.assert_allclose(fit.coef, coef, atol=1e-8)
    np.testing.assert_allclose(fit.se, se, atol=1e-7)


def test_the_registry_sample(outside_data):
    fit = weighted(outside_data("registry.csv"), formula="Surv(days, dead) ~ age + sex")
    np.testing.assert_allclose(fit.coef, [0.0203826, -0.1154785], atol=5e-8)
    np.testing.assert_allclose(fit.se, [0.004579, 0.091843], atol=5e-7)


def test_against_the_dense_fit(cohort):
    fit = weighted(cohort)
    assert_same(fit, *dense.fit_windows(*windows_of(cohort), design_of(cohort)))
    assert "too small" in fit.variance
    assert "too small" in " ".join(fit.summary().split())


def test_p_and_c_can_be_asked_for(cohort):
    cohort.index += 1000
    details = weighted(cohort).details
    weights, failures = dense.window_weights(*windows_of(cohort))
    np.testing.assert_allclose(details["C"], weights, atol=1e-10)
    assert list(details["C"].columns) == list(cohort.index[failures])
    order = dense.uniform_order(*windows_of(cohort)[:2])
    np.fill_diagonal(order, np.nan)
    np.testing.assert_allclose(
        details["P"].iloc[failures], order[failures][:, failures], atol=1e-12
    )


def test_strata_offset_and_sampling_weights(cohort):
    # Distinct times, so that each risk set's own failure, and so its weight, is beyond doubt.
    cohort["time"] += np.linspace(0, 0.5, len(cohort))
    parts = [
        (rows, *dense.window_weights(*windows_of(cohort[rows])))
        for rows in (cohort.site.to_numpy() == site for site in ("north", "south"))
    ]
    offset = cohort["count"].to_numpy()
    expected = dense.fit(parts, design_of(cohort), cohort.share.to_numpy(), offset)
    fit = weighted(cohort, formula=f"{FORMULA} + strata(site) + offset(count)", weights="share")
    assert_same(fit, *expected)


def test_counts_are_repeated_rows_in_any_order(cohort):
    repeated = weighted(cohort.loc[cohort.index.repeat(cohort["count"])].iloc[::-1])
    assert_same(weighted(cohort, weights="count"), repeated.coef, repeated.se)


@pytest.mark.parametrize("weights", [None, "count", "share"])
@pytest.mark.parametrize("later", [0, 0.1])
def test_no_error_gives_cox_and_pure_rounding_gives_efron(cohort, later, weights):
    cohort["time"] *= 0.1  # so that ends that touch differ by rounding
    options = {"formula": f"{FORMULA} + strata(site)", "weights": weights, "variance": "model"}
    fit, cox = weighted(cohort, js.TimeWindow(0, later), **options), js.fit(data=cohort, **options)
    assert_same(fit, cox.coef, cox.se)
    assert fit.loglik == pytest.approx(cox.loglik)
    times = np.array([0.07, 1.57, 4.07])
    np.testing.assert_allclose(
        fit.predict_survival(cohort[:5], times), cox.predict_survival(cohort[:5], times), atol=1e-9
    )


@pytest.mark.slow
def test_breslow_ties_and_linear_risk(cohort):
    options = {"ties": "breslow", "relative_risk": "linear", "formula": "Surv(time, event) ~ x"}
    fit, cox = weighted(cohort, js.TimeWindow(later=1), **options), js.fit(data=cohort, **options)
    assert_same(fit, cox.coef, cox.se)


def test_classical_noise_uses_the_window_of_section_5_4_12(cohort):
    cohort["time"] = cohort.true + np.random.default_rng(1).normal(2, 15, len(cohort))
    cohort.loc[0, "time"] = -40
    ends = [np.maximum(cohort.time.to_numpy() - 2 + side * 1.96 * 15, 0) for side in (-1, 1)]
    fit = weighted(cohort, js.TimeNoise(sd=15, mean=2))
    assert_same(fit, *dense.fit_windows(*ends, cohort.event.to_numpy(), design_of(cohort)))
    assert any("time zero" in note for note in fit.notes)
    assert fit.naive.n == fit.n == len(cohort)


def test_berkson_noise_is_exact(cohort):
    time = cohort.time.to_numpy()
    order = stats.norm.cdf((time[:, None] - time) / (20 * np.sqrt(2)))
    part = dense.weights_from_order(order, cohort.event.to_numpy(), time[:, None], bounded=False)
    fit = weighted(cohort, js.TimeNoise(sd=20, berkson=True))
    assert_same(fit, *dense.fit([(slice(None), *part)], design_of(cohort)))
    exact, cox = weighted(cohort, js.TimeNoise(sd=0, berkson=True)), js.fit(FORMULA, cohort)
    assert_same(exact, cox.coef, cox.se)


def test_empty_risk_sets_are_mended_and_counted(cohort):
    cohort["window"], cohort["event"] = 200, True
    fit = weighted(cohort)
    assert fit.converged
    assert fit.details["empty_risk_sets"] > 0
    assert f"{fit.details['empty_risk_sets']} risk sets had" in " ".join(fit.notes)
    assert_same(fit, *dense.fit_windows(*windows_of(cohort), design_of(cohort)))


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, event) ~ 1"])
def test_the_baseline_and_median_of_section_5_5(cohort, formula):
    fit = weighted(cohort, formula=formula, variance="model" if "x" in formula else None)
    lower, upper, event = windows_of(cohort)
    weights, failures = dense.window_weights(lower, upper, event)
    risk = np.exp(design_of(cohort)[:, : len(fit.coef)] @ fit.coef.to_numpy())
    steps = pd.Series(1 / (risk @ weights)).groupby((lower + upper)[failures] / 2).sum()
    table = fit.baseline_cumulative_hazard()
    np.testing.assert_allclose(table.time, steps.index)
    np.testing.assert_allclose(table.cumulative_hazard, steps.cumsum(), rtol=1e-8)
    median = steps.index[np.argmax(risk[0] * steps.cumsum() >= np.log(2))]
    assert fit.predict_median(cohort[:1]).item() == pytest.approx(median)


@pytest.mark.slow
def test_the_bootstrap_rebuilds_p_and_c(cohort, float64):
    fit = weighted(cohort, variance=js.Bootstrap(4), seed=3)
    weights = jnp.asarray(np.arange(512) < len(cohort), float)
    draws = js.core.bootstrap(lambda drawn: drawn, jax.random.key(3), weights, replicates=4)
    estimates = []
    for copies in np.asarray(draws, int)[:, : len(cohort)]:
        again = cohort.loc[cohort.index.repeat(copies)]
        estimates.append(dense.fit_windows(*windows_of(again), design_of(again))[0])
    np.testing.assert_allclose(fit.se, np.std(estimates, axis=0, ddof=1), atol=1e-7)


@pytest.mark.slow
def test_counts_are_resampled_one_subject_at_a_time(cohort):
    cohort["time"] = cohort.true
    options = {"weights": "count", "variance": js.Bootstrap(4)}
    fit, cox = weighted(cohort, js.TimeWindow(0), **options), js.fit(FORMULA, cohort, **options)
    assert_same(fit, cox.coef, cox.se)


def test_the_bootstrap_is_the_default(cohort, monkeypatch):
    asked = []

    def record(sources, sampling, variance, seed):
        asked.append(variance)
        return np.eye(sources.size), ()

    monkeypatch.setattr(covariance, "_bootstrap", record)
    assert weighted(cohort, variance=None).variance == "bootstrap, 200 replicates"
    assert asked == [js.Bootstrap(200)]


def test_a_warning_where_the_rule_for_censoring_matters():
    scenario = Scenario(2, 4, 0.3)
    data = scenario.draw(500, 0).assign(z=np.random.default_rng(0).normal(size=500))
    with pytest.warns(js.FitWarning, match="'x' would be .* if they left when expected"):
        weighted(data, scenario.description())


def test_an_estimated_window_widens_the_standard_errors(cohort):
    known, low, high = (weighted(cohort, js.TimeWindow(size, 1)) for size in (30, 20, 40))
    fit = weighted(cohort, js.TimeWindow(js.Estimate(30, se=10), 1))
    assert_same(fit, known.coef, np.hypot(known.se, (high.coef - low.coef) / 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "robust"}, "variance='bootstrap'"),
        ({"baseline": "weibull"}, "does not model the baseline"),
        ({"error": js.TimeWindow(3, 1, censoring="true")}, "Leave out censoring"),
        ({"weights": "huge"}, "divide them"),
    ],
)
def test_options_that_it_cannot_honour(cohort, options, message):
    with pytest.raises(js.DataError, match=message):
        weighted(cohort.assign(huge=10**6), **options)


@pytest.mark.slow
def test_a_warning_gives_the_fit_in_which_censored_rows_leave_when_expected():
    scenario = Scenario(1, 4, 0.3)
    with pytest.warns(js.FitWarning, match="Censored rows are kept at risk") as caught:
        fit = weighted(scenario.draw(2000, 0), scenario.description(), "Surv(time, event) ~ x")
    other = float(str(caught[0].message).split("would be ")[1].split()[0])
    assert abs(other - np.log(2)) < abs(fit.coef["x"] - np.log(2))
