"""The checks of the methods for uncertain times, and censoring that depends on the covariates."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv._engine.settings import read_settings
from jaxsurv._estimators.time_likelihood.checks import INDEPENDENT, MODELLED, TimeChecks
from jaxsurv._estimators.time_likelihood.working_models import by_pieces
from jaxsurv._fit import read_study
from jaxsurv.core._baselines import Weibull
from jaxsurv.core._censoring import CensoringKnots, WithCensoringByCovariates
from jaxsurv.core._full_likelihood import FullLikelihood, Sample, Subjects
from jaxsurv.core._uncertain_times import ClassicalError, RecordedTimes
from tests.studies import designs_times as designs

FORMULA = "Surv(time, event) ~ x + z"
BY_COVARIATES = js.TimeWindow(3, censoring_covariates=True)


def draw(ends, rows=1000, seed=0, **options):
    return designs.cohort(np.random.default_rng(seed), rows, ends, **options)


def on_true_times(data):
    return js.fit("Surv(true, event) ~ x + z", data).coef


def checks_of(data, error, formula=FORMULA, weights=None, cluster=None):
    """With the working model that needs no fit, and so compiles nothing."""
    study = read_study(formula, data, [error], weights, cluster, {})
    sizes = error._sizes(study, read_settings(None, "efron", "exp", None, None, 0))
    return TimeChecks(
        study, error, sizes, weights is not None, lambda: by_pieces(study, sizes, sizes)
    )


def test_the_check_of_censoring_keeps_its_level():
    found = [checks_of(*draw(designs.alike, 400, seed)).of_censoring() for seed in range(30)]
    assert stats.kstest([check.p_value for check in found], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("ends", "term"), [(designs.shorter_if_exposed, 0), (designs.staggered_entry, 1)]
)
def test_the_check_of_censoring_blames_the_right_term(ends, term):
    check = checks_of(*draw(ends)).of_censoring()
    assert check.p_value < 1e-6
    assert check.bias[term] < -0.05 < check.bias[1 - term]


def test_the_check_takes_counts_as_rows_and_copies_in_a_cluster_as_one():
    data, error = draw(designs.two_waves, 300)
    data["id"], data["count"] = data.index, 2
    twice = pd.concat([data, data], ignore_index=True)
    once, repeated = (checks_of(table, error).of_censoring() for table in (data, twice))
    counted = checks_of(data, error, weights="count").of_censoring()
    clustered = checks_of(twice, error, cluster="id").of_censoring()
    assert [repeated.statistic, counted.statistic] == pytest.approx([2 * once.statistic] * 2)
    assert clustered.statistic == pytest.approx(once.statistic)
    np.testing.assert_allclose([counted.bias, clustered.bias], [once.bias] * 2)


def test_a_sample_depends_on_neither_the_order_of_rows_nor_the_units():
    data, error = draw(designs.two_waves, 3000)
    other = data.assign(time=365 * data.time, z=1e6 * data.z).iloc[::-1]
    one = checks_of(data, error).of_censoring()
    two = checks_of(other, js.TimeWindow(3 * 365)).of_censoring()
    assert one.statistic == pytest.approx(two.statistic)
    np.testing.assert_allclose(one.bias, two.bias * [1, 1e6], rtol=1e-6)


def test_censoring_that_differs_between_strata_alone_passes():
    data, error = draw(designs.shorter_if_exposed)
    data["z"] += 2 * data.x
    assert checks_of(data, error, "Surv(time, event) ~ z").of_censoring().p_value < 1e-4
    assert checks_of(data, error, "Surv(time, event) ~ z + strata(x)").of_censoring().p_value > 0.01


@pytest.mark.parametrize("censored", [0, 3, 12, 297])
def test_degenerate_data_give_a_check_or_none(censored):
    data, error = draw(designs.alike, 300)
    data = data.assign(event=data.index >= censored, site=data.index // 100, time=data.time.round())
    checks = checks_of(data.assign(time=data.time + 1), error, FORMULA + " + strata(site)")
    found = list(checks.of_weighted_risk_sets(checks.sizes.time)(None))
    assert len(found) == 1 + bool(censored)
    assert sum(hasattr(item, "bias") for item in found) == (censored >= 10)


@pytest.mark.parametrize("shift", [0, 0.8])
def test_validated_errors_that_differ_by_group(shift):
    data, _ = draw(designs.alike, 2000, sd=1.0)
    data["time"] += shift * data.x
    check = checks_of(data.assign(known=data.true[:300]), js.TimeNoise(truth="known")).of_error()
    assert (check.p_value < 0.01) == bool(shift)
    assert (check.bias[0] < -0.1) == bool(shift)


def test_delays_may_differ_between_the_groups_that_have_their_own_windows():
    data, _ = draw(designs.alike)
    data["delay"] = (data.time - data.true) * (1 + data.x)
    data = data.assign(time=data.true + data.delay, delay=data.delay[:300])
    assert checks_of(data, js.TimeWindow(delay="delay")).of_error().p_value < 1e-6
    assert checks_of(data, js.TimeWindow(delay="delay", by="x")).of_error().p_value > 0.01


def test_refusals():
    with pytest.raises(js.DataError, match="censoring_covariates must be True or False"):
        js.TimeWindow(3, censoring_covariates="x")
    with pytest.raises(js.DataError, match="Leave out censoring_covariates"):
        js.TimeNoise(1, berkson=True, censoring_covariates=True)
    with pytest.raises(js.DataError, match="Leave out censoring_covariates"):
        js.fit(FORMULA, draw(designs.alike)[0], error=BY_COVARIATES, method="weighted-risk-sets")


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("recorded_clock", [False, True])
def test_the_likelihood_against_adaptive_quadrature(recorded_clock):
    time, event, x = np.array([2.0, 2.0, 5.0, 5.0]), np.array([1, 0, 1, 0], bool), np.arange(4.0)
    knots = 3.0, CensoringKnots(5.0, 4.0, 0.1, np.ones(1), 2 * np.ones(1), -1.0), recorded_clock
    observed = RecordedTimes(time, event, np.tile([3.0, 0], (4, 1)), None)
    form = WithCensoringByCovariates(Weibull(), Weibull(exponential=True), 1)
    params = np.array([0.2, 0, np.log(1.5), 0, 0.4, 1.1, -0.3, -2, 0.5])
    found = jax.jit(FullLikelihood(form, ClassicalError("uniform", 64)).contributions)(
        params, None, Sample(Subjects(js.core.Rows(x[:, None]), observed), knots)
    )

    def by_hand(time, event, x):
        z = (x - 1) / 2
        death = stats.weibull_min(1.5, scale=3 * np.exp(-0.2 * x / 1.5))
        dropout = stats.expon(scale=5 * np.exp(-0.4 * z))
        end = stats.logistic(4 * (1.1 - 0.3 * z), 0.1 + 4 * np.exp(-2 + 0.5 * z))

        def density(true):
            t = time + 1 if recorded_clock else true
            if event:
                return death.pdf(true) * dropout.sf(t) * end.sf(t)
            return death.sf(true) * (dropout.pdf(t) * end.sf(t) + dropout.sf(t) * end.pdf(t))

        start = time - 3 if recorded_clock else max(time - 3, 0)
        return integrate.quad(density, start, time, points=[max(start, 0)])[0] / 3 / end.sf(0)

    np.testing.assert_allclose(np.exp(found), list(map(by_hand, time, event, x)), rtol=1e-6)


@pytest.fixture(scope="module")
def moved():
    data, error = draw(designs.shorter_if_exposed, 2000, effect=0)
    return data, js.fit(FORMULA, data, error=error)


@pytest.mark.slow
def test_the_default_moves_to_censoring_by_covariates(moved):
    data, fit = moved
    assert fit.checks.assumption.tolist() == [INDEPENDENT, MODELLED]
    assert fit.checks.status.tolist() == ["allowed for", "passed"]
    assert "censoring_covariates=True" in fit.summary()
    np.testing.assert_allclose(fit.coef, on_true_times(data), atol=0.05)
    np.testing.assert_array_equal(fit.coef, js.fit(FORMULA, data, error=BY_COVARIATES).coef)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "weighted-risk-sets"])
def test_a_named_method_warns_of_about_its_bias(moved, method):
    data = moved[0]
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(FORMULA, data, error=js.TimeWindow(3), method=method, variance="model")
    assert any(INDEPENDENT in str(warning.message) for warning in caught)
    bias = (fit.coef - on_true_times(data))["x"]
    assert fit.checks.iloc[0].tolist()[5:7] == ["x", pytest.approx(bias, rel=0.4)]


@pytest.mark.slow
def test_what_follows_a_fit(moved, tmp_path):
    data, fit = moved
    fit.save(tmp_path / "fit.jaxsurv")
    curves = fit.predict_survival(data[:2], [1, 3])
    np.testing.assert_allclose(
        js.load(tmp_path / "fit.jaxsurv").predict_survival(data[:2], [1, 3]), curves
    )
    true = js.fit("Surv(true, event) ~ x + z", data, method="likelihood")
    np.testing.assert_allclose(curves, true.predict_survival(data[:2], [1, 3]), atol=0.04)
    np.testing.assert_allclose(fit.bias_grid(earlier=[3.0]).summary().highest, fit.coef, atol=1e-4)
    assert (fit.test_proportional_hazards().p_value > 0.01).all()


@pytest.mark.slow
def test_covariates_change_little_where_censoring_does_not_depend_on_them():
    data, error = draw(designs.alike, 2000)
    usual, fit = (js.fit(FORMULA, data, error=each) for each in (error, BY_COVARIATES))
    assert usual.checks.status.tolist() == ["passed"]
    assert (abs(fit.coef - usual.coef) < 0.2 * usual.se).all()


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["true", "recorded"])
def test_staggered_entry_does_not_sway_the_clock(clock):
    data, error = draw(designs.staggered_entry, 2000)
    if clock == "recorded":
        data, error = draw(lambda *_: np.inf, 2000)
        end = 6 - 1.5 * data.z
        event = data.time < end
        true = np.minimum(data.true, end - (data.time - data.true))
        data = data.assign(time=np.minimum(data.time, end), event=event, true=true)
    fit = js.fit(FORMULA, data, error=error)
    assert fit.details["censoring"] == clock
    np.testing.assert_allclose(fit.coef, on_true_times(data), atol=0.05)


@pytest.mark.slow
def test_censoring_by_the_true_value_of_a_misclassified_covariate():
    data, error = draw(designs.shorter_if_exposed, 4000)
    read = data.assign(x=data.x ^ (np.random.default_rng(1).random(len(data)) < 0.1))
    errors = [
        dataclasses.replace(error, censoring="true"),
        js.Misclassified("x", sensitivity=0.9, specificity=0.9),
    ]
    fit = js.fit(FORMULA, read, error=errors)
    assert fit.checks.status.tolist()[0] == "allowed for"
    assert (abs(fit.coef - on_true_times(data)) < fit.se).all()
