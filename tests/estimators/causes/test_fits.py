"""Cause-specific fits and absolute risks, against R and against a dense form."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._engine.partial_likelihood import joint_hazards, parts
from tests import ROOT
from tests.estimators.causes import dense
from tests.estimators.causes.cohorts import ALL, FORMULA, MATRIX, RATES, cohort, with_unknown

R = json.loads((ROOT / "tests/reference/causes.json").read_text())
MGUS = "Surv(time, cause) ~ age + sex"
NEW = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"]})
ROW = pd.DataFrame({"x": [1.0], "z": [0.5]})
TIMES = [1, 30, 120, 240]
STATED = js.MisclassifiedCause("cause", **RATES)
REVIEWED = js.MisclassifiedCause("cause", truth="review", sampling="random")
slow = pytest.mark.slow


def same(one, other, rtol=1e-9):
    assert_allclose(one.coef, other.coef, rtol=rtol)
    assert_allclose(one.se, other.se, rtol=rtol)


@pytest.fixture(scope="module")
def fits(small):
    return js.fit_causes(ALL, small, error=STATED)


def test_every_cause_in_one_call_equals_r(mgus):
    words = mgus.assign(cause=mgus.cause.map({0: "censor", 1: "a myeloma", 2: "death"}))
    found = js.fit_causes(MGUS, words)
    assert list(found) == ["a myeloma", "death"]
    assert_allclose(found.coef.T, [R[f"cox {cause}"]["coef"] for cause in (1, 2)], rtol=1e-6)
    assert_allclose(found.se.T, [R[f"cox {cause}"]["se"] for cause in (1, 2)], rtol=1e-6)
    risks = js.fit_causes(MGUS, words, ties="breslow").predict(NEW, TIMES)
    assert_allclose(risks.risk, R["risks"], rtol=1e-6, atol=1e-12)


def test_without_error_it_is_the_robust_cox_fit_with_efrons_ties(mgus):
    error = js.MisclassifiedCause("cause", sensitivity=1, specificity=1)
    fit = js.fit("Surv(time, cause == 1) ~ age + sex", mgus, error=error, variance="robust")
    assert_allclose(fit.coef, R["cox 1"]["coef"], rtol=1e-6)
    assert_allclose(fit.se, R["cox 1"]["robust"], rtol=1e-6)
    pd.testing.assert_frame_equal(
        fit.baseline_cumulative_hazard(), fit.naive.baseline_cumulative_hazard()
    )


@slow
def test_without_error_all_that_follows_is_that_of_the_cox_fit(mgus):
    error = js.MisclassifiedCause("cause", matrix=np.eye(2))
    formula = "Surv(entry, time, cause) ~ age + strata(sex)"
    found = js.fit_causes(formula, mgus, error=error, weights="weight", cluster="family")
    fit, risks = found[2], found.predict(NEW, TIMES)
    for method in ("test_proportional_hazards", "residuals", "concordance"):
        assert_allclose(getattr(fit, method)(), getattr(fit.naive, method)(), rtol=1e-6, atol=1e-9)
    assert_allclose(fit.residuals("dfbeta"), fit.naive.residuals("dfbeta"), atol=1e-10)
    assert_allclose(fit.predict(NEW, TIMES[1:]), fit.naive.predict(NEW, TIMES[1:]), rtol=0.01)
    assert_allclose(risks[["risk", "risk_se"]], risks[["naive_risk", "naive_risk_se"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("error", "matrix", "clusters"),
    [pytest.param(STATED, MATRIX, None, marks=slow), (REVIEWED, None, "family")],
    ids=["stated", "reviewed"],
)
def test_coefficients_and_risks_equal_the_dense_form(small, error, matrix, clusters):
    options = {"error": error, "ties": "breslow", "weights": "weight", "cluster": clusters}
    found = js.fit_causes("Surv(entry, time, cause) ~ x + z", small, **options)

    def estimate(weights):
        shares = dense.cause_weights(small, weights, matrix)
        coef = [dense.coefficients(small, weights, events) for events in shares.T]
        return np.append(coef, dense.risks(small, weights, shares, [1, 0.5], 4))

    value, se = dense.jackknife(
        estimate, small.weight.to_numpy(), clusters and small[clusters].to_numpy()
    )
    risks = found.predict(ROW, 4)
    assert_allclose(np.append(found.coef.T, risks.risk), value, rtol=1e-6)
    assert_allclose(np.append(found.se.T, risks.risk_se), se, rtol=1e-4)


@slow
def test_errors_between_knots_are_near_those_at_every_step(monkeypatch):
    table, times = cohort(4, 1000), np.linspace(0.3, 7, 25)
    new = pd.DataFrame({"x": [0, 1], "z": [-1, 1.5]})
    found = js.fit_causes(ALL, table, error=STATED).predict(new, times)
    monkeypatch.setattr(joint_hazards, "_KNOTS", 1000)
    exact = js.fit_causes(ALL, table, error=STATED).predict(new, times)
    assert_allclose(found.risk_se, exact.risk_se, rtol=0.05)
    assert abs(found.risk_se / exact.risk_se - 1).median() < 0.005


def test_two_rates_are_of_the_formulas_cause_unless_positive_says(small, fits):
    second = "Surv(time, cause == 2) ~ x + z"
    same(fits[1], js.fit(FORMULA, small, error=js.MisclassifiedCause("cause", matrix=MATRIX)))
    swapped = js.MisclassifiedCause("cause", sensitivity=0.85, specificity=0.8)
    same(fits[2], js.fit(second, small, error=swapped))
    same(fits[2], js.fit(second, small, error=js.MisclassifiedCause("cause", **RATES, positive=1)))


def test_text_codes_and_a_labelled_matrix(small, fits):
    words = small.assign(cause=small.cause.map({0: None, 1: "tumour", 2: "other"}))
    matrix = pd.DataFrame(MATRIX, ["tumour", "other"], ["tumour", "other"])
    error = js.MisclassifiedCause("cause", matrix=matrix, censored=None)
    same(js.fit_causes(ALL, words, error=error)["tumour"], fits[1])
    same(js.fit_causes(ALL, words, censored=None)["tumour"], fits.naive[1])


def test_three_causes_by_a_matrix_or_one_against_the_rest(small, fits):
    three = small.assign(cause=small.cause.mask((small.cause == 2) & (small.index % 2 == 0), 3))
    matrix = [[0.8, 0.1, 0.1], [0.15, 0.65, 0.2], [0.15, 0.05, 0.8]]
    same(js.fit(FORMULA, three, error=STATED), fits[1])
    same(js.fit(FORMULA, three, error=js.MisclassifiedCause("cause", matrix=matrix)), fits[1])
    both = "Surv(time, cause %in% c(2, 3)) ~ x + z"
    same(js.fit(both, three, error=js.MisclassifiedCause("cause", matrix=matrix)), fits[2])


@slow
def test_rates_by_period_need_none_for_the_living(small):
    period = pd.Series(np.where(small.time < 3, "early", "late")).where(small.cause > 0)
    rates = {"sensitivity": {"early": 0.9, "late": 0.7}, "specificity": 0.85}
    error = js.MisclassifiedCause("cause", **rates, by="period")
    formula = "Surv(entry, time, cause == 1) ~ x + z"
    fit = js.fit(formula, small.assign(period=period), error=error, ties="breslow")
    early, late = (dense.cause_weights(small, None, [[p, 1 - p], [0.15, 0.85]]) for p in (0.9, 0.7))
    events = np.where(small.time < 3, early[:, 0], late[:, 0])
    assert_allclose(fit.coef, dense.coefficients(small, np.ones(len(small)), events), rtol=1e-6)


@slow
def test_bias_analysis_and_uncertain_rates(small, fits):
    fit = fits[1]
    grid = fit.bias_grid(specificity=[0.85, 1.0]).table
    assert_allclose(
        grid.coef,
        np.append(
            fit.coef,
            js.fit(
                FORMULA, small, error=js.MisclassifiedCause("cause", sensitivity=0.8, specificity=1)
            ).coef,
        ),
        rtol=1e-6,
    )
    assert_allclose(grid.coef[2:], fit.naive.coef, rtol=1e-6)  # missed deaths cost only power
    assert_allclose(grid.se[:2], fit.se, rtol=1e-6)
    uncertain = js.MisclassifiedCause("cause", sensitivity=0.8, specificity=js.Estimate(0.85, 0.03))
    expected = np.hypot(fit.se, 0.03 * fit.error_gradient["specificity"])
    assert_allclose(js.fit(FORMULA, small, error=uncertain).se, expected, rtol=1e-6)


@slow
def test_an_outside_table_gives_its_shares_and_their_errors(small):
    other = cohort(5, 600, reviewed=1.0)
    fit = js.fit(
        FORMULA, small, error=js.MisclassifiedCause("cause", truth="true", validation=other)
    )
    right = (other.cause == other.true).groupby(other.true).agg(["mean", "size"])[1:]
    rates = [js.Estimate(p, np.sqrt(p * (1 - p) / n)) for p, n in right.to_numpy()]
    error = js.MisclassifiedCause("cause", sensitivity=rates[0], specificity=rates[1])
    same(fit, js.fit(FORMULA, small, error=error), 1e-7)


@slow
@pytest.mark.parametrize("differential", [False, True])
def test_errors_with_imputed_causes_are_the_slopes_of_the_whole_fit(differential):
    table = with_unknown(cohort(6, 400), 6).assign(weight=1.5, family=np.arange(400) // 40)
    error = js.MisclassifiedCause(
        "cause", truth="review", sampling="random", differential=differential
    )
    options = {"error": error, "weights": "weight", "cluster": "family"}

    def both(weights):
        some = table.assign(weight=weights)
        fit = js.fit(FORMULA, some, **options, method="corrected-score")
        curves = js.cumulative_incidence("Surv(time, cause) ~ x", some, **options).at(4)
        return np.append(fit.coef, curves.incidence), np.append(fit.se, curves.incidence_se)

    weights = table.weight.to_numpy()
    _, se = dense.jackknife(lambda each: both(each)[0], weights, table.family.to_numpy(), 1e-3)
    # The features of time and the weak prior also move with the weights, a little.
    assert_allclose(both(weights)[1], se, rtol=0.02)


@slow
def test_unknown_causes_may_be_blank_or_have_a_code_and_no_row_is_lost():
    table = with_unknown(cohort(7, 400), 7)
    fit = js.fit(FORMULA, table, error=STATED)
    coded = js.MisclassifiedCause("cause", **RATES, unknown=9)
    assert (fit.n, fit.naive.n, fit.n_missing) == (400, 400, 0)
    same(fit, js.fit(FORMULA, table.fillna({"cause": 9}), error=coded))
    same(fit, js.fit(FORMULA, table.fillna({"cause": 9}), error=STATED, missing={"cause": 9}))
    late = table.assign(cause=table.cause.mask((table.cause > 0) & (table.time > 4)))
    with pytest.warns(js.FitWarning, match="extrapolated"):
        js.fit(FORMULA, late, error=STATED)


@slow
@pytest.mark.parametrize(
    "exact", [js.Misclassified("x", sensitivity=1, specificity=1), js.Mismeasured("z", sd=1e-9)]
)
def test_beside_a_covariate_without_error_nothing_changes(small, fits, exact):
    found = js.fit_causes(ALL, small, error=[STATED, exact])
    same(found, fits, 1e-6)
    assert_allclose(found.predict(ROW, 4), fits.predict(ROW, 4), rtol=1e-5)


@slow
@pytest.mark.parametrize("error", [js.Misclassified("x", **RATES), js.Mismeasured("z", sd=0.3)])
@pytest.mark.filterwarnings("ignore:Left out . events whose corrected")
def test_beside_a_cause_without_error_it_is_the_covariates_corrected_score(small, error):
    exact = js.MisclassifiedCause("cause", matrix=np.eye(2))
    alone = js.fit(FORMULA, small, error=error, method="corrected-score")
    same(js.fit(FORMULA, small, error=[exact, error]), alone, 1e-6)


@slow
@pytest.mark.parametrize(
    "error",
    [STATED, REVIEWED, [REVIEWED, js.Misclassified("x", sensitivity=0.9, specificity=0.95)]],
    ids=["stated", "reviewed", "with a covariate"],
)
@pytest.mark.parametrize("left", ["time", "entry, time"])
@pytest.mark.filterwarnings("ignore:.* assumes that the misreading")
def test_the_route_for_large_cohorts_gives_the_ordinary_fit(error, left, monkeypatch):
    table = cohort(8, 70_000, reviewed=0.05)
    time = np.ceil(table.time * 200)
    table = table.assign(time=time, entry=time // 3 * (table.z > 0), count=1 + table.index % 2)
    formula = f"Surv({left}, cause == 1) ~ x + z"
    options = {"error": error, "weights": "count", "method": "corrected-score"}
    passes, derivatives = [], parts.PartialInParts.derivatives
    monkeypatch.setattr(
        parts.PartialInParts, "derivatives", lambda *own: passes.append(1) or derivatives(*own)
    )
    fit = js.fit(formula, table, **options)
    assert passes
    monkeypatch.setattr(parts.SumOverCohort, "draw", lambda *_: None)
    same(fit, js.fit(formula, table, **options), 1e-5)


def test_saving_and_pickling(fits, tmp_path):
    expected = fits.predict(ROW, [1, 4])
    fits.save(tmp_path / "exact.json", exact=True)
    fits.save(tmp_path / "usual.json")
    for other in (js.load(tmp_path / "exact.json"), pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(other.predict(ROW, [1, 4]), expected)
        assert other.summary() == fits.summary()
    loaded = js.load(tmp_path / "usual.json")
    assert_allclose(loaded.predict(ROW, 4), fits.predict(ROW, 4), rtol=0.05)
    assert len(loaded.plot(ROW).axes[0].lines) == 5
    assert_allclose(loaded[2].predict_survival(ROW, 4), fits[2].predict_survival(ROW, 4))


def test_the_baseline_of_one_fit_never_falls(fits):
    for fit in fits.values():
        assert (np.diff(fit.baseline_cumulative_hazard().cumulative_hazard) > 0).all()
        curve = fit.predict(ROW, np.linspace(0, 8, 30))
        assert (curve.survival_lower <= curve.survival).all()


@slow
def test_the_baselines_errors_equal_the_dense_form(small):
    formula, row = "Surv(entry, time, cause == 1) ~ x + z", np.array([1, 0.5])
    fit = js.fit(formula, small, error=REVIEWED, ties="breslow", cluster="family")
    design, times = small[["x", "z"]].to_numpy(), np.unique(small.time)

    def hazard(weights):
        events = dense.cause_weights(small, weights)[:, 0]
        risks = weights * np.exp((design - row) @ dense.coefficients(small, weights, events))
        steps = (small.time.to_numpy() == times[:, None]) @ (weights * events)
        return np.cumsum(steps / (dense.at_risk(small, times) @ risks))

    value, se = dense.jackknife(hazard, np.ones(len(small)), small.family.to_numpy())
    # Where the plain sum is above all before it and below all after, it needs no smoothing.
    later = np.minimum.accumulate(value[::-1])[::-1]
    is_clear = (np.diff(np.maximum.accumulate(value), prepend=0) > 0) & (value == later)
    found = fit.predict(ROW, times[is_clear])
    assert is_clear.sum() > 10
    assert_allclose(found.cumulative_hazard, value[is_clear], rtol=1e-6)
    assert_allclose(found.cumulative_hazard_se, se[is_clear], rtol=1e-4)
