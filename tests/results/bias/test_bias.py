"""Bias analysis, against whole fits made at each assumed error."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv._engine.parameters import restated, stated_parameters
from tests.estimators.latent import cohorts
from tests.estimators.latent.cohorts import LEVELS, NOISE, TEST, VALUES, WINDOW

WILMS = "Surv(edrel, rel) ~ instit + C(stage) + age"
FORMULA = "Surv(time, event) ~ c + x + z"
VISITS = "Visits(id, visit, result) ~ c + x + z"
DATA = cohorts.subjects(7, 400).assign(site=lambda own: own.index % 2)
slow = pytest.mark.slow


def on_wilms(wilms, sensitivity=0.72, specificity=0.98):
    error = js.Misclassified("instit", sensitivity=sensitivity, specificity=specificity)
    return js.fit(WILMS, wilms, error=error, ties="breslow")


@pytest.fixture(scope="module")
def fit(wilms):
    return on_wilms(wilms)


def test_the_gradient_is_that_of_a_dense_transcription(fit):
    assert list(fit.error_gradient) == ["sensitivity", "specificity"]
    assert_allclose(fit.error_gradient.loc["instit"], [-0.717212, -11.076285], atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bias_grid(sensitivity=0.72).table["se"], fit.se)


def test_a_grid_is_the_fit_at_each_point_and_marks_what_fit_refuses(fit, wilms):
    grid = fit.bias_grid(sensitivity=[0.6, 0.9, 1.2], specificity=[0.85, 0.97, 1])
    assert (grid.n_infeasible, grid.n_failed) == (5, 0)
    for rates, own in grid.table.groupby(["sensitivity", "specificity"]):
        if (own["status"] == "infeasible").all():
            assert own["coef"].isna().all()
            with pytest.raises(js.DataError):
                on_wilms(wilms, *rates)
        else:
            expected = on_wilms(wilms, *rates)
            assert_allclose(own["coef"], expected.coef, rtol=1e-7)
            assert_allclose(own[["lower", "upper"]], expected.conf_int(), rtol=1e-6)
    assert grid.summary().loc["instit", "above_zero"] == 1
    assert grid.plot().axes[0].get_ylabel() == "specificity"


def test_a_large_grid_has_the_same_values(fit):
    rates = {"sensitivity": np.linspace(0.6, 0.9, 17), "specificity": np.linspace(0.95, 1, 17)}
    large = fit.bias_grid(rates).table
    small = fit.bias_grid({name: values[[3, 9]] for name, values in rates.items()}).table
    both = small.merge(large, on=[*rates, "term"])
    assert_allclose(both[["coef_x", "se_x"]], both[["coef_y", "se_y"]], rtol=1e-6)


def test_a_fit_at_the_tipping_point_has_its_limit_on_the_null(fit, wilms):
    null = np.log(5)
    down, up = fit.tipping_point("instit", "specificity", null=null).itertuples()
    assert on_wilms(wilms, specificity=down.tipping_point).conf_int().loc[
        "instit", "lower"
    ] == pytest.approx(null, abs=1e-6)
    assert np.isnan(up.tipping_point)
    assert up.searched_to == 1
    crossing = fit.tipping_point("instit", "specificity", null=null, conclusion="estimate").iloc[1]
    assert on_wilms(wilms, specificity=crossing["tipping_point"]).coef["instit"] == pytest.approx(
        null
    )


def test_draws_count_the_infeasible_ones(fit):
    with pytest.warns(js.FitWarning, match="infeasible"):
        draws = fit.bias_draws(specificity=js.Estimate(0.98, 0.02), draws=100)
    table = draws.table.query("term == 'instit'")
    impossible = (table["specificity"] > 1) | (table["specificity"] < 1 - 406 / 4028)
    assert draws.n_infeasible == impossible.sum() > 0
    assert draws.summary().loc["instit", "median"] == pytest.approx(table["coef"].median())
    assert draws.plot().axes[0].get_xlabel() == "hazard ratio of instit"


def test_narrow_draws_agree_with_the_delta_method(fit):
    rates = {"sensitivity": stats.norm(0.72, 0.01), "specificity": stats.norm(0.98, 0.002)}
    table = fit.bias_draws(rates, draws=250).table.query("term == 'instit'")
    moves = (table[list(rates)] - [0.72, 0.98]) @ fit.error_gradient.loc["instit"]
    assert_allclose(table["coef"], fit.coef["instit"] + moves, atol=0.005)
    assert stats.kstest((table["total"] - table["coef"]) / table["se"], "norm").pvalue > 0.001
    again = fit.bias_draws(dict(reversed(rates.items())), draws=250).table.query("term == 'instit'")
    assert_allclose(again["total"], table["total"])


MATRIX = pd.DataFrame([[0.1, 0.9], [0.8, 0.2]], index=[0, 1], columns=[1, 0])
UNSURE = js.Misclassified(
    "c", sensitivity=js.Estimate(0.8, 0.03), specificity=js.Estimate(0.9, 0.02)
)
BY_SITE = js.Misclassified("c", sensitivity={0: 0.8, 1: 0.7}, specificity=0.9, by="site")
WEIBULL = {"baseline": "weibull"}
CASES = {
    "estimates": ([UNSURE], {}, ["sensitivity", "specificity"]),
    "groups": ([BY_SITE], {}, ["sensitivity[0]", "sensitivity[1]", "specificity"]),
    "matrix": ([js.Misclassified("c", matrix=MATRIX)], {}, ["matrix[0, 1]", "matrix[1, 0]"]),
    "calibration": ([VALUES], {}, ["sd"]),
    "covariance": (
        [js.Mismeasured(["x", "z"], cov=[[0.3, 0.02], [0.02, 0.1]])],
        {"method": "corrected-score"},
        ["cov[0, 0]", "cov[0, 1]", "cov[1, 1]"],
    ),
    "test": ([TEST], {}, ["sensitivity", "specificity"]),
    "window": ([WINDOW], WEIBULL, ["earlier", "later"]),
    "noise": ([NOISE], WEIBULL, ["sd", "mean"]),
    "joint": (
        [LEVELS, VALUES, TEST],
        {},
        ["c.sensitivity", "c.specificity", "sd", "test.sensitivity", "test.specificity"],
    ),
}


@slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_error_agrees_with_whole_fits(case):
    errors, options, names = CASES[case]
    formula, data = FORMULA, DATA
    if options is WEIBULL:
        # With censoring there is a spline, whose knots a new fit moves and a derivative does not.
        blur = cohorts.in_windows if case == "window" else cohorts.with_noise
        data = blur(DATA.assign(time=DATA["failure"], event=1))
    if TEST in errors:
        formula, data = VISITS, cohorts.at_visits(DATA, 7)
    fit, parameters = js.fit(formula, data, error=errors, **options), stated_parameters(errors)

    def at(name, change):
        moved = restated(errors, {parameters[name]: parameters[name].value + change})
        return js.fit(formula, data, error=moved, **options)

    assert list(fit.error_gradient) == names
    for name in names:
        slope = (at(name, 1e-6).coef - at(name, -1e-6).coef) / 2e-6
        assert_allclose(fit.error_gradient[name], slope, rtol=2e-3, atol=2e-4)
    table, expected = fit.bias_grid({name: parameters[name].value + 0.02}).table, at(name, 0.02)
    assert_allclose(table["coef"], expected.coef, atol=1e-7)
    assert_allclose(table["se"], expected.se, rtol=1e-5)


@slow
@pytest.mark.filterwarnings("ignore:Left out")
def test_where_events_are_left_out_a_grid_is_still_the_fit_and_says_so():
    fit = js.fit(FORMULA, DATA, error=LEVELS)
    with pytest.warns(js.FitWarning, match="unreliable"):
        grid = fit.bias_grid(
            sensitivity=np.linspace(0.55, 1, 15), specificity=np.linspace(0.7, 1, 15)
        )
    for point in grid.table.query("term == 'c' and status == 'unreliable'").iloc[::7].itertuples():
        error = js.Misclassified("c", sensitivity=point.sensitivity, specificity=point.specificity)
        with pytest.warns(js.FitWarning, match="unreliable"):
            assert js.fit(FORMULA, DATA, error=error).coef["c"] == pytest.approx(point.coef)


@slow
@pytest.mark.filterwarnings("ignore:Left out")
def test_rates_that_a_validated_row_contradicts_are_infeasible():
    error = dataclasses.replace(LEVELS, truth="c_checked", sampling="random")
    assert js.fit(FORMULA, DATA, error=error).bias_grid(sensitivity=[0.9, 1]).n_infeasible == 1


def test_every_stated_number_has_its_own_name_and_keeps_its_container():
    twins = [js.Mismeasured("time", sd=1), js.TimeNoise(2)]
    assert list(stated_parameters(twins)) == ["`time`.sd", "time.sd", "mean"]
    model = [js.Misclassified("c", matrix=np.diag, parameters=pd.Series([0.1]))]
    assert list(
        restated(model, {stated_parameters(model)["parameters[0]"]: 0.2})[0].parameters
    ) == [0.2]


def test_other_values_change_only_what_is_named():
    (matrix,) = restated(
        errors := [js.Misclassified("c", matrix=MATRIX)],
        {stated_parameters(errors)["matrix[1, 0]"]: 0.3},
    )
    assert_allclose(matrix.matrix.loc[[0, 1], [0, 1]].astype(float), [[0.9, 0.1], [0.3, 0.7]])
    (grouped,) = restated([BY_SITE], {stated_parameters([BY_SITE])["sensitivity[1]"]: 0.5})
    assert (grouped.sensitivity, grouped.specificity) == ({0: 0.8, 1: 0.5}, 0.9)
    lags = [dataclasses.replace(TEST, sensitivity=None, sensitivity_by_lag=[0.4, 0.9])]
    (moved,) = restated(lags, {stated_parameters(lags)["sensitivity_by_lag[0]"]: 0.5})
    assert moved.sensitivity_by_lag == (0.5, 0.9)


@slow
@pytest.mark.filterwarnings("ignore:.*assumes that events are rare")
def test_an_error_as_large_as_the_spread_is_infeasible_and_none_is_the_naive_fit():
    fit = js.fit(FORMULA, DATA, error=VALUES)
    grid = fit.bias_grid(sd=[-0.1, 0, 0.5, 5])
    table = grid.table.query("term == 'x'")
    assert list(table["status"]) == ["infeasible", "converged", "converged", "infeasible"]
    assert_allclose(table[["coef", "se"]].iloc[1], [fit.naive.coef["x"], fit.naive.se["x"]])
    assert grid.plot("x").axes[0].get_xlabel() == "sd"


@slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_far_from_the_stated_window_the_knots_and_nodes_are_chosen_again():
    data = cohorts.in_windows(DATA.assign(time=DATA["time"] + 0.6))
    fit = js.fit(FORMULA, data, error=js.TimeWindow(0.01, 0.01))
    table = fit.bias_grid(earlier=1.5).table
    expected = js.fit(FORMULA, data, error=js.TimeWindow(1.5, 0.01))
    assert (np.abs(table["coef"].to_numpy() - expected.coef) < 0.1 * expected.se).all()


@slow
@pytest.mark.filterwarnings("ignore:.*depends on the curve")
def test_a_method_without_a_batch_is_refitted():
    options = {"method": js.Simex(20)}
    fit = js.fit(FORMULA, DATA, error=VALUES, **options)
    low, high = (
        js.fit(FORMULA, DATA, error=js.Mismeasured("x", sd=sd), **options) for sd in (0.57, 0.63)
    )
    assert_allclose(fit.bias_grid(sd=0.57).table["se"], low.se)
    assert_allclose(fit.error_gradient["sd"], (high.coef - low.coef) / 0.06)


@pytest.mark.parametrize(
    ("ask", "complaint"),
    [
        (lambda fit: fit.bias_grid(), "by its name"),
        (lambda fit: fit.bias_grid(sensitivty=[0.7]), "Did you mean 'sensitivity'"),
        (lambda fit: fit.bias_grid(sensitivity=[0.7, np.nan]), "finite numbers"),
        (lambda fit: fit.bias_grid(sensitivity=[0.7, 0.7]), "repeat"),
        (lambda fit: fit.bias_grid(sensitivity=[70, 80]), "No value of sensitivity is feasible"),
        (lambda fit: fit.bias_draws(sensitivity=0.7), "needs a distribution"),
        (lambda fit: fit.bias_draws(sensitivity=[0.7], specificity=[0.9, 1]), "one length"),
        (lambda fit: fit.bias_draws(sensitivity=stats.beta, draws=5), "Cannot draw"),
        (lambda fit: fit.tipping_point("insti"), "Did you mean 'instit'"),
        (
            lambda fit: fit.tipping_point("age", "sensitivity", between=(0.8, 1)),
            "around its stated",
        ),
        (lambda fit: fit.naive.error_gradient, "this fit has none"),
    ],
)
def test_refusals(fit, ask, complaint):
    with pytest.raises(js.DataError, match=complaint):
        ask(fit)
