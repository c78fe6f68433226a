"""Visits on each subject's own dates, late entry and death, against independent values."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from jaxsurv.core._visits import Evidence
from jaxsurv.core._visits_smooth import Common, History, Predictors
from jaxsurv.core._visits_smooth import tests_on_own_dates as own_dates_model
from tests import ROOT
from tests.estimators.visits import cohorts
from tests.estimators.visits.enumeration import slopes
from tests.estimators.visits.own_dates import (
    BY_AGE,
    FORMULA,
    WITH_BOTH,
    WITH_DEATH,
    as_intervals,
    dense_logs,
    simulate,
)

TEST = js.ImperfectTest(0.8, 0.95)
NEW = pd.DataFrame({"x": [0, 1], "z": [0.0, 0.5]})
MSM = json.loads((ROOT / "tests/reference/msm.json").read_text())
slow = pytest.mark.slow
pytestmark = [
    pytest.mark.filterwarnings("ignore:With latent_class"),
    # By chance, the exposed have more false positives in msm's cohort.
    pytest.mark.filterwarnings("ignore:.*errors do not depend on the covariates"),
]
AS_MSM = {"baseline": "exponential", "method": "likelihood"}


def msm_table():
    people, tests = pd.DataFrame(MSM["people"]), pd.DataFrame(MSM["tests"])
    return pd.concat([people.assign(time=people["entry"]), tests.merge(people)], ignore_index=True)


@pytest.fixture(scope="module")
def fit():
    return js.fit(FORMULA, simulate(0), error=TEST)


@pytest.fixture(scope="module")
def with_death():
    return js.fit(WITH_BOTH, msm_table(), error=TEST, **AS_MSM)


@slow
@pytest.mark.parametrize(("name", "test"), [("stated", TEST), ("estimated", js.ImperfectTest())])
def test_constant_hazards_agree_with_msm(name, test):
    fit = js.fit(BY_AGE, msm_table(), error=test, **AS_MSM)
    estimates, se = (np.array(MSM[name][key]) for key in ("estimates", "se"))
    assert_allclose(fit.coef, estimates[1:3], atol=1e-5)
    assert_allclose(fit.se, se[1:3], rtol=1e-4)
    assert_allclose(fit.loglik, MSM[name]["loglik"], atol=1e-7)
    hazard = fit.baseline_cumulative_hazard(1)["cumulative_hazard"]
    assert_allclose(np.log(hazard), estimates[0], atol=1e-5)
    if name == "estimated":  # msm has the log odds of a false positive, and of a false negative
        rates, right = fit.details["rates"], 1 / (1 + np.exp(estimates[:2:-1]))
        assert_allclose(rates["value"], right, atol=1e-5)
        assert_allclose(rates["se"], se[:2:-1] * right * (1 - right), rtol=1e-4)


def test_illness_and_death_agree_with_msm(with_death):
    estimates, se = (np.array(MSM["death"][key]) for key in ("estimates", "se"))
    death = with_death.details["death"]
    assert_allclose(with_death.coef, estimates[[3, 5]], atol=1e-5)
    assert_allclose(with_death.se, se[[3, 5]], rtol=1e-4)
    assert_allclose(death["coef"], [*estimates[[4, 6]], estimates[2] - estimates[1]], atol=1e-5)
    assert_allclose(death["se"][:2], se[[4, 6]], rtol=1e-4)
    assert_allclose(with_death.loglik, MSM["death"]["loglik"], atol=1e-7)


def test_death_competes_in_the_cumulative_incidence(with_death, tmp_path):
    estimates = np.array(MSM["death"]["estimates"])
    onset, death = (np.exp(estimates[at] + NEW @ estimates[[at + 3, at + 5]]) for at in (0, 1))
    expected = onset / (onset + death) * -np.expm1(-(onset + death) * 5)
    curve = with_death.cumulative_incidence(NEW, times=7, start=2)
    assert_allclose(curve["incidence"], expected, rtol=1e-4)
    with_death.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.cumulative_incidence(NEW, times=7, start=2), curve)
    pd.testing.assert_frame_equal(loaded.details["death"], with_death.details["death"])


def test_a_huge_hazard_before_entry_does_not_pass_for_a_perfect_fit(float64):
    history = History(Evidence(np.log([1e-9, 0.8, 0.05])), np.array([60.0, 61.0]))
    curve = js.core.Weibull().curve(np.array([160.0, -158.0]), 65.0)
    joint, entry = own_dates_model(curve, Predictors(np.zeros(())), Common(np.zeros(0)), history)
    assert_allclose(joint - entry, np.log(0.05 + 1e-9))


def weibull_of(hazard, coefficients, centre):
    """As `dense_logs` takes it, from the fitted baseline at two times."""
    first, second = hazard.log_cumulative(0, np.array([1.0, np.e]))
    return np.asarray(coefficients), first - centre @ coefficients, second - first


def fitted_weibulls(fit):
    hazard, centre = fit._hazard, fit._predictor.baseline.centre
    illness = weibull_of(hazard, fit.coef.to_numpy(), centre)
    if hazard.death is None:
        return np.hstack(illness)
    death = weibull_of(hazard.death.hazard, hazard.death.coefficients, centre)
    return np.hstack([*illness, *death, fit.details["death"]["coef"].iloc[-1]])


def dense(subjects, point, **options):
    illness, others = (point[:2], *point[2:4]), ()
    if len(point) > 4:
        others = (point[4:6], *point[6:8]), np.exp(point[8])
    return np.array([dense_logs(rows, illness, *others, **options) for rows in subjects])


@slow
@pytest.mark.filterwarnings("ignore:The covariates in rows before")
@pytest.mark.parametrize("formula", [BY_AGE, WITH_BOTH])
def test_the_estimate_is_the_maximum_of_a_dense_likelihood(formula):
    """With covariates that change, illness at entry, missed visits and validated results."""
    data = simulate(1, 120, ages=(1, 4), death=(10, 2.5), ill_at_entry=0.1)
    random = np.random.default_rng(0)
    data["z"] += random.normal(size=len(data)) / 2
    data["result"] = data["result"].where(random.random(len(data)) > 0.1)
    data["truth"] = data["ill"].where(random.random(len(data)) < 0.1)
    test = js.ImperfectTest(0.8, 0.95, negative_predictive=0.9, truth="truth")
    shuffled = data.sample(frac=1, random_state=0)
    fit = js.fit(formula, shuffled, error=test, baseline="weibull", method="likelihood")
    subjects, point = [rows for _, rows in data.groupby("id")], fitted_weibulls(fit)
    logs = dense(subjects, point, well=0.9)
    # The integral over the onset is approximate only with death.
    tolerance = 0.02 if formula == WITH_BOTH else 1e-6
    assert_allclose(fit.loglik, logs.sum(), atol=tolerance)
    scores = slopes(lambda point: dense(subjects, point, well=0.9), point)
    assert (np.abs(scores.sum(axis=0)) < tolerance * np.linalg.norm(scores, axis=0)).all()

    posterior = fit.posterior([0.5, 4.5, 12.0])["probability"].to_numpy().reshape(-1, 3)
    assert np.isnan(posterior[:, 0]).all()
    for found, time in zip(posterior.T[1:], (4.5, 12.0), strict=True):
        expected = np.exp(dense(subjects, point, well=0.9, until=time) - logs)
        assert_allclose(found, expected, atol=tolerance / 10)


@slow
def test_the_incidence_beside_death_is_its_integral():
    data = simulate(2, illness=(12, 0.8), death=(10, 3))
    fit = js.fit(WITH_DEATH, data, error=TEST, baseline="weibull", method="likelihood")
    (level, shape), (of_death, its_shape) = fitted_weibulls(fit)[[[2, 3], [6, 7]]]

    def density(time):
        onset = np.exp(level) * time**shape
        return shape / time * onset * np.exp(-onset - np.exp(of_death) * time**its_shape)

    found = fit.cumulative_incidence(NEW[:1], times=[0, 2, 6])["incidence"]
    assert_allclose(found, [0, quad(density, 0, 2)[0], quad(density, 0, 6)[0]], rtol=1e-5)


@slow
@pytest.mark.parametrize("baseline", ["spline", "piecewise", "weibull"])
@pytest.mark.parametrize("design", [{}, {"ages": (55, 75), "illness": (70, 6)}])
def test_a_perfect_test_gives_the_fit_of_intervals(baseline, design):
    data, entry = simulate(3, rates=(1, 1), **design), ", entry=entry" * bool(design)
    expected = js.fit(
        f"Interval(left, right{entry}) ~ x + z", as_intervals(data), baseline=baseline
    )
    formula, times = BY_AGE if design else FORMULA, data["time"].quantile([0.3, 0.8])
    perfect = js.fit(formula, data, error=js.ImperfectTest(1, 1), baseline=baseline)
    for fit in (perfect, perfect.naive):
        assert_allclose(fit.coef, expected.coef, rtol=1e-7)
        assert_allclose(fit.cov, expected.cov, rtol=1e-5)
        assert_allclose(fit.loglik, expected.loglik)
        pd.testing.assert_frame_equal(fit.predict(NEW, times), expected.predict(NEW, times))


@slow
def test_a_weibull_through_two_shared_visits_is_the_discrete_model():
    data = cohorts.simulate(0, hazards=(0.2, 0.3))
    test = js.ImperfectTest(js.Estimate(0.8, se=0.03), 0.95, negative_predictive=0.97)
    discrete, smooth = (
        js.fit(cohorts.FORMULA, data, error=test, baseline=name, method="likelihood")
        for name in (None, "weibull")
    )
    assert_allclose(smooth.coef, discrete.coef, rtol=1e-7)
    assert_allclose(smooth.cov, discrete.cov, rtol=1e-5)
    assert_allclose(smooth.survival_curve(NEW), discrete.survival_curve(NEW), rtol=1e-5)
    assert_allclose(smooth.posterior(), discrete.posterior(), atol=1e-7)
    assert "Baseline: weibull." in smooth.naive.notes
    # The checks take their scores from autodiff, and on the grid from formulas.
    both = smooth.checks.merge(discrete.checks, on="assumption")
    assert len(both) == len(discrete.checks) > 0
    assert_allclose(both["statistic_x"], both["statistic_y"], rtol=1e-3)


def test_results(fit, tmp_path):
    assert "Baseline: spline, 4 knots." in fit.notes
    assert (fit.n, fit.method, fit.naive.method) == (400, "likelihood", "naive")
    assert "illness does not bring a visit forward or put it off" in fit.checks["assumption"].values
    curve, predicted = fit.survival_curve(NEW, times=[1, 4]), fit.predict(NEW, [1, 4])
    names = ["survival", "survival_lower", "survival_upper"]
    assert_allclose(curve[["survival", "lower", "upper"]], predicted[names])
    later = fit.survival_curve(NEW[:1], times=4, start=1)["survival"]
    assert_allclose(later, curve["survival"][1] / curve["survival"][0])
    fit.save(tmp_path / "fit.json")
    for copy in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.survival_curve(NEW, times=[1, 4]), curve)
    with pytest.raises(js.DataError, match="holds no subjects"):
        js.load(tmp_path / "fit.json").posterior()
    with pytest.raises(js.DataError, match="no hazard ratio at each visit"):
        fit.hazard_ratios()
    with pytest.raises(js.DataError, match="none may be before the start"):
        fit.survival_curve(NEW, times=1, start=2)


def test_the_command_line(with_death, tmp_path):
    msm_table().to_csv(table := tmp_path / "tests.csv", index=False)
    rates = ["--sensitivity", "0.8", "--specificity", "0.95"]
    model = ["--baseline", "exponential", "--method", "likelihood"]
    result = CliRunner().invoke(app, ["fit", str(table), WITH_BOTH, *rates, *model, "--json"])
    assert json.loads(result.stdout)["coef"] == pytest.approx(with_death.coef.to_dict())


def test_dates_count_from_each_entry(fit):
    data = simulate(0)
    data["enrolled"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"], "D")
    data["date"] = data["enrolled"] + pd.to_timedelta(data["time"] * 100, "D")
    data["enrolled"] = data["enrolled"].dt.strftime("%Y-%m-%d").where(data["time"] == 0)
    dated = js.fit("Visits(id, date, result, entry=enrolled) ~ x + z", data, error=TEST)
    assert_allclose(dated.coef, fit.coef, rtol=1e-6)
    assert_allclose(dated.predict_survival(NEW, 300), fit.predict_survival(NEW, 3), rtol=1e-6)
    with pytest.raises(js.DataError, match="date of enrolment as entry="):
        js.fit("Visits(id, date, result) ~ x + z", data, error=TEST)


@slow
def test_weights_clusters_and_strata():
    data = simulate(4, 200, death=(10, 2)).assign(two=2, site=lambda rows: rows["id"] % 2)
    twice = pd.concat([data, data.assign(id=data["id"] + 200)]).assign(pair=lambda d: d["id"] % 200)
    options = {"error": TEST, "baseline": "weibull", "method": "likelihood"}
    formula = f"{WITH_DEATH} + strata(site)"
    counted, copied = (
        js.fit(formula, data, weights="two", **options),
        js.fit(formula, twice, **options),
    )
    assert_allclose(counted.coef, copied.coef, rtol=1e-7)
    assert_allclose(counted.cov, copied.cov, rtol=1e-5)
    robust = js.fit(formula, data, variance="robust", **options)
    assert_allclose(js.fit(formula, twice, cluster="pair", **options).cov, robust.cov, rtol=1e-5)
    curves = counted.cumulative_incidence(NEW[:1].merge(pd.DataFrame({"site": [0, 1]}), "cross"))
    assert curves.groupby("stratum")["incidence"].last().nunique() == 2


@slow
def test_bias_analysis_equals_refits(with_death):
    grid = with_death.bias_grid(specificity=[0.93, 0.97]).table
    for specificity, rows in grid.groupby("specificity"):
        refit = js.fit(WITH_BOTH, msm_table(), error=js.ImperfectTest(0.8, specificity), **AS_MSM)
        assert_allclose(rows[["coef", "se"]], np.column_stack([refit.coef, refit.se]), rtol=1e-5)


@slow
def test_a_covariate_in_error_beside_death():
    data = simulate(5, 3000, death=(10, 2), ages=(0, 2))
    is_wrong = (np.random.default_rng(0).random(3000) < 0.15)[data["id"]]
    errors = [TEST, js.Misclassified("x", sensitivity=0.85, specificity=0.85)]
    fit = js.fit(WITH_BOTH, data.assign(x=data["x"] ^ is_wrong), error=errors, baseline="weibull")
    death = fit.details["death"]
    assert (np.abs(fit.coef - [0.7, -0.4]) < 3 * fit.se).all()
    assert (np.abs(death["coef"] - [0.5, 0.3, np.log(4)]) < 3 * death["se"]).all()


@slow
@pytest.mark.parametrize(
    ("formula", "design", "finding"),
    [
        (FORMULA, {"hurry": 0.2}, "found after short gaps"),
        (WITH_DEATH, {"death": (12, 2), "rise": (1, 12)}, "that factor rises with 'x'"),
    ],
)
def test_a_fault_gets_a_warning(formula, design, finding):
    assert finding in warnings_of(formula, simulate(0, 4000, **design), error=TEST)


def test_rows_that_should_have_been_left_out_or_added_get_a_warning():
    entry_as_test = simulate(0).fillna({"result": 0}).eval("time = time + 1")
    assert "give its time as entry=" in warnings_of(FORMULA, entry_as_test)
    only_tests, options = msm_table().dropna(), {"error": TEST, "baseline": "exponential"}
    assert "Nobody died before a first test" in warnings_of(WITH_BOTH, only_tests, **options)


def warnings_of(formula, data, **options):
    with pytest.warns(js.FitWarning):
        return " ".join(js.fit(formula, data, **options).warnings)


@slow
@pytest.mark.filterwarnings("ignore:.*bring a visit forward")  # by chance, p = 0.008
def test_those_positive_at_entry_are_not_at_risk_in_the_naive_fit():
    data = simulate(6, rates=(1, 1), ill_at_entry=0.1, tests_at_entry=True)
    was_ill = data.groupby("id")["ill"].transform("first") == 1
    fit, without = (js.fit(FORMULA, rows, baseline="weibull") for rows in (data, data[~was_ill]))
    assert_allclose(fit.coef, without.coef, rtol=1e-7)
    perfect = js.fit(FORMULA, data, error=js.ImperfectTest(1, 1), baseline="weibull")
    assert_allclose(perfect.coef, without.coef, rtol=1e-6)
    share = 1 - data["id"][was_ill].nunique() / 400
    assert_allclose(perfect.details["rates"]["value"].iloc[-1], share, rtol=1e-6)


@slow
def test_positives_at_entry_may_all_be_false():
    data, test = simulate(0, tests_at_entry=True), js.ImperfectTest(0.8, 0.9)
    found = warnings_of(FORMULA, data, error=test, method="likelihood")
    assert "negative predictive value is estimated as exactly 1" in found


def changed(column, value, rows=slice(None)):
    """In these rows of the subject 7."""

    def change(data):
        data = data.astype({"died": float})
        data.loc[data.index[data["id"] == 7][rows], column] = value
        return data

    return change


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (changed("exit", 0.1), {}, "follows the exit or death: subject 7 "),
        (changed("entry", 3.0), {}, "precedes the entry: subject 7 "),
        (changed("entry", 99.0), {}, "exit is before the entry: subject 7 "),
        (changed("exit", np.nan), {}, "exit=exit is missing: subject 7 "),
        (changed("died", np.nan), {}, "died=died is missing: subject 7 "),
        (changed("entry", 0.1, slice(1)), {}, "changes within a subject: subject 7 "),
        (lambda data: data.assign(died=0), {}, "Nobody died"),
        (lambda data: data.assign(exit="2020-01-01"), {}, "either all are dates"),
        (lambda data: pd.concat([data, data[5:6]]), {}, "Duplicated rows"),
        (None, {"error": js.ImperfectTest(1, 1)}, "impossible under the stated rates: subjects"),
        (None, {"baseline": "discrete"}, "cannot take entry="),
        (None, {"baseline": "discrete", "formula": FORMULA}, "allows 250, but 'time' takes"),
        (None, {"formula": "Visits(id, time, result, exit=exit) ~ x"}, "needs both exit="),
        (None, {"formula": "Visits(id, time, result, dead=died) ~ x"}, "has no dead=.*died="),
        (None, {"error": js.ImperfectTest(None, 0.9, sensitivity_by_lag=[0.5, 0.9])}, "by_lag"),
    ],
)
def test_refusals(change, options, message):
    data = simulate(0, 100, death=(12, 2))
    arguments = {"formula": WITH_BOTH, "error": TEST} | options
    with pytest.raises(js.DataError, match=message):
        js.fit(data=change(data) if change else data, **arguments)


def test_rates_that_the_results_cannot_identify_are_refused():
    test, formula = js.ImperfectTest(), "Visits(id, visit, result) ~ 1"
    with pytest.raises(js.DataError, match="no test comes with or after a positive"):
        js.fit(formula, cohorts.simulate(0), error=test)
    # Two tests give four counts, for two hazards and two rates.
    data = cohorts.simulate(0, 500, hazards=(0.2, 0.3), stop=False)
    with pytest.raises(js.DataError, match=r"cannot identify the s.*any value from"):
        js.fit(formula, data, error=test)
    data = pd.concat([data.query("id < 9"), cohorts.until_first_positive(data.query("id >= 9"))])
    with pytest.raises(js.DataError, match=r"after a positive one in only \d subject"):
        js.fit(formula, data, error=test)
