"""Hazards of zero and one, and data that do not bind the coefficients."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.visits.cohorts import FORMULA, IGNORE_FIRST_VISIT, simulate
from tests.estimators.visits.enumeration import (
    Enumeration,
    constant,
    estimates,
    score_and_covariance,
)

pytestmark = IGNORE_FIRST_VISIT
TEST = js.ImperfectTest(0.8, 0.95)
#: Such a test does not give everyone at a visit the same result.
RATES_CONTRADICTED = pytest.mark.filterwarnings("ignore:.*assumes that (the test|a subject)")


def assert_maximises_at_limit(fit, data, visit, limit, rates=(0.8, 0.95)):
    """The other parameters are at a maximum, and moving off the limit costs likelihood."""
    reference = Enumeration(data, 4, *map(constant, rates))
    point = estimates(fit)
    assert fit.converged
    assert point[1 + visit] == limit
    free = np.isfinite(point) & (np.arange(6) != 1 + visit)

    def logs(params, hazard=limit):
        full = np.nan_to_num(point)
        full[free], full[1 + visit] = params, hazard
        return reference.at(full)

    score, covariance = score_and_covariance(logs, point[free])
    assert_allclose(covariance @ score, 0, atol=1e-6)
    assert_allclose(fit.cov, covariance[:2, :2], rtol=1e-4, atol=1e-7)
    assert fit.loglik == pytest.approx(logs(point[free]).sum(), abs=1e-8)
    assert logs(point[free], abs(limit - 1e-3)).sum() < fit.loglik


@RATES_CONTRADICTED
@pytest.mark.parametrize("rates", [(0.8, 0.95), (1, 1)])
@pytest.mark.parametrize("visit", [1, 3, 4])
def test_a_hazard_of_zero_is_an_ordinary_result(data, visit, rates):
    data.loc[data["visit"] == visit, "result"] = 0
    fit = js.fit(FORMULA, data, error=js.ImperfectTest(*rates))
    assert_maximises_at_limit(fit, data, visit, 0, rates)
    assert f"hazard is zero at time {visit}" in fit.summary().replace("\n  ", " ")
    hazard = fit.baseline_hazards().iloc[visit - 1]
    assert hazard["lower"] == 0 < hazard["upper"] < 0.05
    ratios = fit.hazard_ratios().query("time == @visit")
    assert_allclose(ratios["hazard_ratio"], np.exp(fit.coef))
    assert_allclose(ratios[["lower", "upper"]], np.exp(fit.conf_int()))


def test_the_upper_limit_of_a_zero_is_the_likelihood_ratios():
    data = simulate(0, missed=0)
    data.loc[data["visit"] == 1, "result"] = 0
    first = js.fit("Visits(id, visit, result) ~ 1", data).cumulative_incidence().iloc[0]
    assert first[["incidence", "lower"]].tolist() == [0, 0]
    assert -2 * 400 * np.log1p(-first["upper"]) == pytest.approx(1.959964**2, rel=1e-6)


@RATES_CONTRADICTED
@pytest.mark.parametrize("rates", [(0.8, 0.95), (1, 1)])
def test_a_hazard_of_one_at_the_last_visit(data, rates):
    data.loc[data["visit"] == 4, "result"] = 1
    fit = js.fit(FORMULA, data, error=js.ImperfectTest(*rates))
    assert_maximises_at_limit(fit, data, 4, 1, rates)
    assert "The estimated hazard is one at the last visit, time 4." in fit.notes
    assert (fit.predict_survival(data.head(1), [4, 9]) == 0).all(axis=None)
    curve = fit.cumulative_incidence(data.head(1))
    assert curve.iloc[3, 2:].tolist() == [1, curve["lower"][:3].max(), 1]


@RATES_CONTRADICTED
def test_a_hazard_of_one_leaves_the_later_visits_without_hazards():
    data = simulate(1, stop=False)
    data.loc[data["visit"] >= 3, "result"] = 1
    with pytest.warns(js.FitWarning, match="hazard is one at time 3"):
        fit = js.fit(FORMULA, data, error=TEST)
    assert_maximises_at_limit(fit, data, 3, 1)
    assert np.isnan(fit.baseline_hazards()["hazard"][3])
    assert_allclose(fit.posterior([3])["probability"], 1)


def test_a_visit_that_no_result_informs_has_no_hazard():
    data = simulate(2, sensitivity=lambda data, lag: 0.9 * (lag > 0), specificity=1)
    fit = js.fit(FORMULA, data, error=js.ImperfectTest(sensitivity_by_lag=[0, 0.9], specificity=1))
    assert fit.converged
    assert fit.baseline_hazards()["time"].tolist() == [1, 2, 3]
    assert any("No result tells whether a failure came by time 4" in note for note in fit.notes)


@pytest.mark.parametrize("changing", [False, True])
def test_small_cohorts_with_hazards_at_both_limits_converge(changing):
    limits = set()
    for seed in range(12):
        data = simulate(seed, 120, hazards=(0.3, 0, 0.6, 0.95), changing=changing)
        fit = js.fit(FORMULA, data, error=TEST)
        assert fit.converged
        limits |= set(fit.baseline_hazards()["hazard"])
    assert {0, 1} <= limits


def test_separation_names_the_coefficient(data):
    data.loc[data["x"] == 0, "result"] = 0
    with pytest.warns(js.FitWarning, match="'x' has no finite estimate"):
        assert not js.fit(FORMULA, data, error=TEST).converged
    with pytest.warns(js.FitWarning, match="'x' has no finite estimate"):
        naive = js.fit(FORMULA, data)
    assert naive.se["x"] == np.inf
    with pytest.warns(js.FitWarning, match="did not converge"):
        assert naive.baseline_hazards()["upper"].isna().all()


def test_results_that_false_positives_explain_are_not_an_estimate(data):
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(FORMULA, data, error=js.ImperfectTest(0.8, 0.5))
    assert not fit.converged
    assert any("false positives alone" in str(warning.message) for warning in caught)


def test_a_fit_that_the_data_hardly_bind_is_doubtful():
    # A general optimiser finds a higher maximum than the search does for these data.
    data = simulate(48, 150, hazards=(0.05,) * 4, sensitivity=0.4, specificity=0.85)
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, data, error=js.ImperfectTest(0.4, 0.85))
    for text in ("may have other maxima", "only a local maximum"):
        assert any(text in str(warning.message) for warning in caught)


@pytest.mark.parametrize("test", [TEST, None])
@pytest.mark.slow
def test_the_bootstrap_survives_a_visit_that_one_subject_attends(test):
    data = simulate(3, missed=0)
    last = data[data["visit"] == 4]
    data = pd.concat([data[data["visit"] < 4], last[last["result"] == 1].head(1)])
    fit = js.fit(FORMULA, data, error=test, variance=js.Bootstrap(200))
    assert_allclose(fit.se, js.fit(FORMULA, data, error=test).se, rtol=0.25)
