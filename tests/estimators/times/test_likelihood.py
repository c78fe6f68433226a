"""The full likelihood of times recorded with error."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxsurv as js
from jaxsurv._engine.full_likelihood import parts, quadrature
from jaxsurv._estimators.time_likelihood import fitting as likelihood
from jaxsurv._estimators.time_likelihood import noise
from jaxsurv.core._baselines import WeibullCurve
from jaxsurv.core._uncertain_times import ClassicalError, Exits, RecordedTimes
from tests.estimators.times.simulation import FORMULA, Scenario

WINDOWS = js.TimeWindow(earlier="window", later=1)


def error_law(distribution, size):
    if distribution == "uniform":
        return stats.uniform(-size[1], size[0] + size[1])
    return stats.norm(*size)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("distribution", "size"), [("uniform", (6, 1)), ("normal", (1, 2))])
def test_each_integral_against_adaptive_quadrature(distribution, size):
    error = error_law(distribution, size)
    death, end = stats.weibull_min(0.7, scale=3 / 1.5 ** (1 / 0.7)), stats.weibull_min(2, scale=5)

    @jax.jit
    def contribution(time, event, recorded_clock, size):
        curves = WeibullCurve(0.0, np.log(0.7), 3.0), WeibullCurve(0.0, np.log(2), 5.0)
        row = RecordedTimes(time, event, size, None)
        model = ClassicalError(distribution, 64)
        return model(Exits(*curves, recorded_clock), np.log(1.5), None, row)[0]

    def integral(density, time):
        ends = np.maximum(time - error.ppf([1 - 1e-14, 1e-14]), 0)
        return integrate.quad(lambda t: density(t) * error.pdf(time - t), *ends)[0]

    for time in (-0.5, 2.0, 9.0):
        expected = {
            (True, False): integral(lambda t: death.pdf(t) * end.sf(t), time),
            (False, False): integral(lambda t: death.sf(t) * end.pdf(t), time),
            (True, True): integral(death.pdf, time),
            (False, True): integral(death.sf, time) + error.sf(time),
        }
        for case, value in expected.items():
            found = contribution(time, *case, np.array(size, float))
            assert np.exp(found) == pytest.approx(value, rel=1e-6)
    for event, exact in ((True, death.logpdf(2)), (False, death.logsf(2))):
        assert contribution(2.0, event, False, np.zeros(2)) == pytest.approx(exact)


def weibull(params, x):
    return stats.weibull_min(
        np.exp(params[2]), scale=np.exp(params[1] - params[0] * x / np.exp(params[2]))
    )


def maximise(loglik):
    """The estimate of `weibull`'s parameters, and the first one's se from finite differences."""
    best = optimize.minimize(lambda p: -loglik(p), [0.5, 1.5, 0], jac="3-point", tol=1e-6).x
    steps = 1e-3 * np.eye(3)

    def second(a, b):
        return sum(i * j * loglik(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    hessian = np.array([[second(a, b) for a in steps] for b in steps])
    return best, np.sqrt(np.linalg.inv(-hessian)[0, 0])


def test_windows_against_a_direct_maximisation():
    data = Scenario(1.5, 2).draw(300, 0)
    width, time = 2 * np.sqrt(12), data.time.to_numpy()

    def loglik(params):
        law = weibull(params, data.x.to_numpy())
        return np.log((law.sf(time - width) - law.sf(time)) / width).sum()

    best, se = maximise(loglik)
    fit = js.fit(FORMULA, data, error=js.TimeWindow(width), baseline="weibull")
    np.testing.assert_allclose([fit.coef.item(), fit.se.item()], [best[0], se], atol=1e-5)
    assert fit.loglik == pytest.approx(loglik(best))
    new = pd.DataFrame({"x": [0, 1]})
    law = weibull(best, new.x.to_numpy())
    np.testing.assert_allclose(fit.predict_survival(new, 2.0)[2.0], law.sf(2.0), atol=1e-5)
    np.testing.assert_allclose(fit.predict_median(new), law.median(), atol=1e-4)


@pytest.mark.parametrize("berkson", [False, True])
def test_noise_against_a_direct_maximisation(berkson):
    data = Scenario(1.5, 1.5, error="normal").draw(300, 0)
    assert data.time.min() < 0
    root = (np.arange(600) + 0.5) / 100
    kernel = stats.norm.pdf(data.time.to_numpy()[:, None] - 0.2 - root**2, scale=1.5) * root / 50
    x = data.x.to_numpy()

    def loglik(params):
        log_density = weibull(params, np.array([[0], [1]])).logpdf(root**2)[x]
        if berkson:
            return ((kernel * log_density).sum(axis=1) / kernel.sum(axis=1)).sum()
        return np.log((kernel * np.exp(log_density)).sum(axis=1)).sum()

    best, se = maximise(loglik)
    fit = js.fit(FORMULA, data, error=js.TimeNoise(1.5, 0.2, berkson=berkson), baseline="weibull")
    assert fit.coef.item() == pytest.approx(best[0], abs=1e-3)
    if berkson:
        assert (fit.loglik, fit.variance) == (None, "robust (sandwich)")
    else:
        assert fit.se.item() == pytest.approx(se, rel=1e-3)


@pytest.mark.parametrize("width", [0, 1e-7])
def test_no_error_gives_the_fit_to_exact_times(cohort, width):
    formula = "Surv(true, event) ~ x"
    fit = js.fit(formula, cohort, error=js.TimeWindow(width))
    exact = js.fit(formula, cohort, method="likelihood")
    np.testing.assert_allclose([fit.coef, fit.se], [exact.coef, exact.se], atol=1e-6)


@pytest.mark.slow
def test_neither_the_unit_of_time_nor_the_order_of_rows_matters(cohort):
    fit = js.fit(FORMULA, cohort, error=WINDOWS)
    years = cohort.assign(time=cohort.time / 365, window=cohort.window / 365).iloc[::-1]
    other = js.fit(FORMULA, years, error=js.TimeWindow("window", 1 / 365))
    np.testing.assert_allclose([fit.coef, fit.se], [other.coef, other.se], atol=1e-6)


def test_counts_are_repeated_rows(cohort):
    fit = js.fit(FORMULA, cohort, error=WINDOWS, weights="count")
    other = js.fit(FORMULA, cohort.loc[cohort.index.repeat(cohort["count"])], error=WINDOWS)
    np.testing.assert_allclose([fit.coef, fit.se], [other.coef, other.se], atol=1e-6)


@pytest.mark.slow
def test_the_scale_of_sampling_weights_does_not_matter(cohort):
    fit = js.fit(FORMULA, cohort, error=WINDOWS, weights="share")
    other = js.fit(FORMULA, cohort.assign(share=77 * cohort.share), error=WINDOWS, weights="share")
    np.testing.assert_allclose([fit.coef, fit.se], [other.coef, other.se], atol=1e-6)
    assert "robust" in fit.variance


def test_an_offset_shifts_its_coefficient(cohort):
    fit = js.fit(FORMULA, cohort, error=WINDOWS)
    shifted = js.fit(f"{FORMULA} + offset(0.25 * x)", cohort, error=WINDOWS)
    assert shifted.coef.item() == pytest.approx(fit.coef.item() - 0.25, abs=1e-6)


def test_strata_have_their_own_baselines():
    fast, slow = Scenario(0.7, 1).draw(250, 1), Scenario(2, 1).draw(250, 2)
    data = pd.concat([fast.assign(site="a"), slow.assign(site="b")], ignore_index=True)
    options = {"error": Scenario(sd=1).description(), "baseline": "weibull"}
    fit = js.fit(f"{FORMULA}:C(site) + strata(site)", data, **options)
    for index, (site, rows) in enumerate(data.groupby("site")):
        alone = js.fit(FORMULA, rows, **options)
        assert fit.coef.iloc[index] == pytest.approx(alone.coef.item(), abs=1e-6)
        assert fit.details["shape"][site] == pytest.approx(alone.details["shape"].item(), abs=1e-6)


@pytest.mark.slow
def test_an_estimated_sd_adds_its_delta_method_variance():
    data = Scenario(1.5, 1.5, error="normal").draw(300, 0)
    low, known, high, fit = (
        js.fit(FORMULA, data, error=js.TimeNoise(sd), baseline="weibull")
        for sd in (1.499, 1.5, 1.501, js.Estimate(1.5, se=0.3))
    )
    added = 0.3 * (high.coef - low.coef) / 0.002
    assert added.item() > 0.02
    np.testing.assert_allclose(fit.se, np.hypot(known.se, added), rtol=1e-3)


@pytest.mark.slow
def test_validated_rows_give_the_error_and_keep_their_true_times():
    data = Scenario(1.5, 1.5, error="normal").draw(300, 0)
    data["checked"] = data.true[:100]
    fit = js.fit(FORMULA, data, error=js.TimeNoise(truth="checked"), baseline="weibull")
    errors, unchecked = (data.time - data.checked).dropna(), data.checked.isna()
    by_hand = data.assign(
        time=data.checked.fillna(data.time),
        sd=errors.std() * unchecked,
        mean=errors.mean() * unchecked,
    )
    known = js.fit(FORMULA, by_hand, error=js.TimeNoise("sd", "mean"), baseline="weibull")
    assert fit.coef.item() == pytest.approx(known.coef.item(), abs=1e-7)
    assert fit.se.item() > known.se.item()
    assert fit.naive.coef.item() == js.fit(FORMULA, data.assign(time=data.time + 99)).coef.item()


@pytest.mark.parametrize("clock", ["true", "recorded"])
def test_the_data_choose_the_clock_of_censoring(clock):
    scenario = Scenario(1, 4, 0.5, ends="exponential", clock=clock)
    data = scenario.draw(500, 0)
    fit = js.fit(FORMULA, data, error=scenario.description())
    told = js.fit(FORMULA, data, error=scenario.description(censoring=clock))
    assert fit.details["censoring"] == clock
    assert fit.coef.item() == pytest.approx(told.coef.item(), abs=1e-6)


def test_a_large_cohort_starts_from_a_sample(monkeypatch):
    data = Scenario(1.5, 2).draw(2100, 0)
    options = {"error": Scenario(sd=2).description(), "baseline": "weibull"}
    whole = js.fit(FORMULA, data, **options)
    monkeypatch.setattr(parts, "LARGE", 2048)
    monkeypatch.setattr(parts, "_SAMPLE_ROWS", (512, 512))
    sampled = js.fit(FORMULA, data, **options)
    np.testing.assert_allclose([sampled.coef, sampled.se], [whole.coef, whole.se], atol=1e-7)


def test_nodes_are_doubled_up_to_a_limit_that_is_reported(monkeypatch):
    data = Scenario(1.5, 1.5, error="normal").draw(300, 0)
    options = {"error": js.TimeNoise(1.5), "baseline": "weibull"}
    usual = js.fit(FORMULA, data, **options)
    monkeypatch.setattr(likelihood, "_first_outcome", lambda *_: ClassicalError("normal", 16))
    monkeypatch.setattr(quadrature, "_INTEGRATION_ERROR", 0)
    monkeypatch.setattr(quadrature, "_MOST_NODES", {"outcome": 32})
    with pytest.warns(js.FitWarning, match="imprecise"):
        doubled = js.fit(FORMULA, data, **options)
    assert doubled.coef.item() == pytest.approx(usual.coef.item(), abs=1e-8)


@pytest.mark.slow
def test_an_error_larger_than_the_spread_of_the_times_is_reported():
    data = Scenario(1.5, 1.5, error="normal").draw(300, 0)
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, data, error=js.TimeNoise(6), baseline="weibull")
    assert any("unit of the times" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_an_error_that_hides_the_spread_of_the_times_is_reported():
    data = Scenario(2, 30, error="normal").draw(300, 0)
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, data, error=js.TimeNoise(30))
    assert any("hardly more than their error" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_spike_of_density_on_a_node_does_not_pass_for_a_maximum():
    # By chance, one group's recorded times have a mean of 0.01: it might all have died at once.
    data = Scenario(1, 8, error="normal").draw(200, (200, 16, 503))
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(FORMULA, data, error=js.TimeNoise(8))
    assert any("integral over the true time" in str(warning.message) for warning in caught)
    assert not fit.converged
    assert fit.se.isna().all()


def test_a_fit_that_leans_on_its_penalty_is_reported(cohort, monkeypatch):
    monkeypatch.setattr(noise, "OVERSHOOT", 150.0)
    with pytest.warns(js.FitWarning, match="its penalty moves the coefficient of 'x'"):
        js.fit(FORMULA, cohort, error=WINDOWS)


@pytest.mark.parametrize("clock", ["true", "recorded"])
@pytest.mark.slow
def test_the_rule_for_narrow_windows_agrees_with_many_nodes(cohort, clock, monkeypatch):
    cohort["window"] = cohort.window / 10
    cohort["time"] = cohort.true + cohort.window * np.linspace(0, 1, len(cohort))
    error = js.TimeWindow("window", censoring=clock)
    fits = []
    for nodes in (2, 16):
        outcome = ClassicalError("uniform", nodes)
        monkeypatch.setattr(likelihood, "_first_outcome", lambda *_, rule=outcome: rule)
        fits.append(js.fit(FORMULA, cohort, error=error))
    assert 0 < abs(fits[0].coef - fits[1].coef).item() < 1e-3
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=0.1)


@pytest.mark.slow
def test_the_curve_with_no_covariates(cohort):
    cohort["time"] = cohort.true + np.linspace(0, 60, len(cohort))
    fit = js.fit("Surv(time, event) ~ 1", cohort, error=js.TimeWindow(60), baseline="piecewise")
    true = js.fit("Surv(true, event) ~ 1", cohort)
    curves = [one.predict_survival(cohort[:1], [15, 30, 50]) for one in (fit, true, fit.naive)]
    # Two standard errors of a proportion among 300 are about 0.06.
    np.testing.assert_allclose(curves[0], curves[1], atol=0.06)
    assert (curves[2] > curves[1] + 0.15).all(axis=None)


def test_separation_is_reported():
    data = Scenario(1.5, 0.1).draw(300, 0)
    data["time"] = np.where(data.x == 1, 0.3, data.time + 1)
    with pytest.warns(js.FitWarning, match="did not converge"):
        fit = js.fit(FORMULA, data, error=js.TimeWindow(0.5), baseline="weibull")
    assert not fit.converged
