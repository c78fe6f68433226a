"""Estimates and standard errors against icensmis, regression, and the enumerated likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.visits.cohorts import (
    FORMULA,
    IGNORE_FIRST_VISIT,
    by_lag,
    simulate,
    until_first_positive,
)
from tests.estimators.visits.enumeration import (
    Enumeration,
    constant,
    estimates,
    score_and_covariance,
    slopes,
)

pytestmark = IGNORE_FIRST_VISIT
TEST = js.ImperfectTest(0.8, 0.95)


def enumeration(data, sensitivity=0.8, specificity=0.95, **rest):
    return Enumeration(data, 4, constant(sensitivity), constant(specificity), **rest)


def assert_maximises(fit, logs, point):
    score, covariance = score_and_covariance(logs, point)
    assert fit.converged
    assert fit.loglik == pytest.approx(logs(point).sum(), abs=1e-8)
    assert_allclose(covariance @ score, 0, atol=1e-6)
    assert_allclose(fit.cov, covariance[:2, :2], rtol=1e-4, atol=1e-7)
    return covariance


def assert_same(one, other):
    assert_allclose(one.coef, other.coef, atol=1e-8)
    assert_allclose(one.cov, other.cov, rtol=1e-6)


def test_icensmis(outside_data):
    formula, data = "Visits(id, visit, result) ~ treated + score", outside_data("visits.csv")
    fit = js.fit(formula, data, error=js.ImperfectTest(0.7, 0.97))
    found = [*fit.coef, *fit.se, fit.loglik]
    assert_allclose(found, [0.686219, -0.332410, 0.140217, 0.069478, -919.644938], 0, 1e-6)
    survival = [0.893671, 0.810478, 0.742887, 0.699261, 0.635463, 0.581096]
    assert_allclose(fit.baseline_hazards()["survival"], survival, 0, 1e-6)
    fit = js.fit(formula, data, error=js.ImperfectTest(0.7, 0.97, negative_predictive=0.95))
    found = [*fit.coef, *fit.se, fit.loglik]
    assert_allclose(found, [0.734200, -0.360487, 0.153941, 0.076403, -920.303989], 0, 1e-6)


@pytest.mark.parametrize("changing", [False, True])
def test_a_perfect_test_is_complementary_log_log_regression(changing):
    data = simulate(2, missed=0, changing=changing)
    design = np.column_stack([data[["x", "z"]], pd.get_dummies(data["visit"])]).astype(float)

    def logs(params):
        step = np.exp(design @ params)
        return np.where(data["result"], np.log(-np.expm1(-step)), -step)

    fit = js.fit(FORMULA, data)
    intercepts = np.log(-np.log1p(-fit.baseline_hazards()["hazard"]))
    assert_maximises(fit, logs, np.append(fit.coef, intercepts))
    assert_same(fit, js.fit(FORMULA, data, error=js.ImperfectTest(1, 1)))


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("stop", [False, True])
def test_the_fit_maximises_the_enumerated_likelihood(stop, changing):
    lags = (0.5, 0.9)
    data = simulate(3, stop=stop, changing=changing, sensitivity=by_lag(*lags), ill_at_entry=0.05)
    test = js.ImperfectTest(sensitivity_by_lag=lags, specificity=0.95, negative_predictive=0.95)
    fit = js.fit(FORMULA, data, error=test)
    reference = Enumeration(data, 4, by_lag(*lags), constant(0.95), constant(0.95))
    assert_maximises(fit, reference.at, estimates(fit))


def test_the_naive_fit_stops_at_the_first_positive():
    data = simulate(4, stop=False)
    fit = js.fit(FORMULA, data, error=TEST)
    stopped = until_first_positive(data)
    assert_maximises(fit.naive, enumeration(stopped, 1, 1).at, estimates(fit.naive))
    assert (fit.naive.n, fit.naive.n_events) == (data["id"].nunique(), stopped["result"].sum())
    assert "naive HR" in fit.summary()
    assert_same(fit.naive, js.fit(FORMULA, data, error=TEST, method="naive"))
    with pytest.warns(js.FitWarning, match="the test is not perfect"):
        assert_same(fit.naive, js.fit(FORMULA, data))


def test_a_confirmation_with_its_own_rates_needs_no_label(data):
    again = data[data["result"] == 1].assign(result=lambda rows: rows["ill"], se=1.0, sp=1.0)
    both = pd.concat([data.assign(se=0.8, sp=0.95), again])
    fit = js.fit(FORMULA, both, error=js.ImperfectTest("se", "sp"))
    reference = Enumeration(both, 4, lambda row, lag: row.se, lambda row: row.sp)
    assert_maximises(fit, reference.at, estimates(fit))
    assert_same(fit.naive, js.fit(FORMULA, data))


def test_a_term_in_time_is_evaluated_at_missed_visits():
    data = simulate(5, missed=0.3)
    fit = js.fit("Visits(id, visit, result) ~ z + z:visit", data, error=TEST)
    reference = enumeration(data, terms="zz")
    reference.design[:, :, 1] *= np.arange(1, 5)
    assert_maximises(fit, reference.at, estimates(fit))


def test_shifted_covariates_hold_for_the_period_after_they_were_measured():
    data = simulate(6, changing=True, missed=0.3)
    entry = data.drop_duplicates("id").assign(visit=0, result=0, z=lambda rows: rows["id"] % 3)
    data = pd.concat([entry, data], ignore_index=True).sort_values(["id", "visit"])
    with pytest.warns(js.FitWarning, match="before the first visit are not used"):
        js.fit(FORMULA, data, error=TEST)
    shifted = data.assign(z=data.groupby("id")["z"].shift().fillna(data["z"]))
    fit = js.fit(FORMULA, shifted, error=TEST)
    reference = enumeration(data[data["visit"] > 0])
    wide = data.pivot(index="id", columns="visit", values="z").ffill(axis=1)
    reference.design[:, :, 1] = wide[[0, 1, 2, 3]]
    assert_maximises(fit, reference.at, estimates(fit))


def test_standard_errors_of_rates_enter_by_the_delta_method(data):
    def refit(rates):
        test = js.ImperfectTest(
            sensitivity_by_lag=rates[:2], specificity=rates[2], negative_predictive=rates[3]
        )
        return js.fit(FORMULA, data, error=test)

    values, errors = np.array([0.7, 0.85, 0.95, 0.97]), np.array([0.05, 0.04, 0.01, 0.01])
    known, moves = refit(values), slopes(lambda rates: refit(rates).coef.to_numpy(), values)
    given = [js.Estimate(value, se=se) for value, se in zip(values, errors, strict=True)]
    fit, spread = refit(given), np.diag(errors**2)
    assert_allclose(fit.coef, known.coef, atol=1e-8)
    assert_allclose(fit.cov - known.cov, moves @ spread @ moves.T, rtol=1e-4)

    def with_lags(lags):
        rest = {"specificity": given[2], "negative_predictive": given[3]}
        return js.fit(FORMULA, data, error=js.ImperfectTest(sensitivity_by_lag=lags, **rest))

    assert_same(fit, with_lags([given[0], given[1], given[1]]))
    spread[0, 1] = spread[1, 0] = 0.0015
    together = with_lags(js.Estimate(values[:2], cov=spread[:2, :2]))
    assert_allclose(together.cov - known.cov, moves @ spread @ moves.T, rtol=1e-4)

    # At a rate of one the slope is one-sided.
    edge = np.array([0.7, 0.85, 0.95, 1.0])
    move = (refit(edge).coef - refit(edge - [0, 0, 0, 1e-7]).coef) / 1e-7
    given = [*(js.Estimate(value, se=1e-12) for value in edge[:3]), js.Estimate(1, se=0.01)]
    assert_allclose(refit(given).cov - refit(edge).cov, 1e-4 * np.outer(move, move), rtol=1e-3)


@pytest.mark.parametrize("variant", ["site", "lag"])
def test_rates_are_estimated_jointly_from_a_validation_subsample(variant):
    data = simulate(7, 200, stop=False, specificity=0.9)
    checked = np.random.default_rng(0).random(len(data)) < np.where(data["result"], 0.7, 0.25)
    data["truth"] = data["ill"].where(checked)
    if variant == "site":
        test = js.ImperfectTest(None, {"north": None, "south": 0.9}, truth="truth", by="site")
    else:
        test = js.ImperfectTest(sensitivity_by_lag=[None, None], truth="truth")
    fit = js.fit(FORMULA, data, error=test)
    rates = fit.details["rates"].query("estimated")
    built = {}

    def logs(params):
        a, b, c = key = tuple(params[6:])
        if key not in built:
            by_site = (
                lambda row, lag: a if row.site == "north" else b,
                lambda row: c if row.site == "north" else 0.9,
            )
            chances = (
                by_site if variant == "site" else (lambda _, lag: b if lag else a, constant(c))
            )
            built[key] = Enumeration(data, 4, *chances)
        return built[key].at(params[:6])

    covariance = assert_maximises(fit, logs, np.append(estimates(fit), rates["value"]))
    assert_allclose(rates["se"], np.sqrt(np.diag(covariance))[6:], rtol=1e-4)


def test_a_rate_estimated_as_one_converges_with_a_warning():
    data = simulate(8, sensitivity=by_lag(0.6, 0.8), specificity=1, missed=0)
    with pytest.warns(js.FitWarning, match="specificity is estimated as exactly 1"):
        fit = js.fit(
            FORMULA, data, error=js.ImperfectTest(sensitivity_by_lag=[None, None], truth="ill")
        )
    # With every status known, the results add nothing about the coefficients.
    assert_same(fit, js.fit(FORMULA, until_first_positive(data.assign(result=data["ill"]))))
    assert fit.details["rates"]["value"].iloc[-1] == 1


def test_strata_have_their_own_visits_and_hazards(data):
    north = data["site"] == "north"
    data = data[north | (data["visit"] < 4)]
    moved = data.assign(visit=data["visit"] + 0.5 * north)
    fit = js.fit(f"{FORMULA} + strata(site)", moved, error=TEST)
    table = fit.baseline_hazards()
    assert table["time"].tolist() == [1.5, 2.5, 3.5, 4.5, 1, 2, 3]
    assert table["stratum"].tolist() == ["north"] * 4 + ["south"] * 3
    reference = enumeration(data)
    in_north = np.array([[row.site == "north"] for row in reference.first])

    def logs(params):
        return reference.logs(params[:2], np.where(in_north, params[2:6], [*params[6:], 0]))

    assert_maximises(fit, logs, estimates(fit))
    new = pd.DataFrame({"x": 0, "z": 0, "site": ["south", "north"]})
    assert_allclose(fit.predict_survival(new, [3])[3], table["survival"][[6, 1]])
    assert_allclose(fit.survival_curve(new)["survival"], table["survival"][[4, 5, 6, 0, 1, 2, 3]])


def test_whole_weights_are_counts(data):
    data["w"] = 1 + data["id"] % 5 // 4
    copies = data[data["w"] == 2].eval("id = id + 1000")
    fit = js.fit(FORMULA, data, error=TEST, weights="w")
    assert_same(fit, js.fit(FORMULA, pd.concat([data, copies]), error=TEST))


@pytest.mark.parametrize("cluster", [None, "family"])
def test_the_sandwich_is_over_subjects_or_clusters(data, cluster):
    data = data.assign(w=0.5 + data["id"] % 7 / 3, family=data["id"] // 4)
    fit = js.fit(FORMULA, data, error=TEST, weights="w", cluster=cluster)
    reference, subjects = enumeration(data), data.drop_duplicates("id")

    def logs(params):
        return subjects["w"].to_numpy() * reference.at(params)

    score, bread = score_and_covariance(logs, estimates(fit))
    scores = pd.DataFrame(slopes(logs, estimates(fit)), subjects[cluster or "id"])
    scores = scores.groupby(level=0).sum().to_numpy()
    assert_allclose(bread @ score, 0, atol=1e-6)
    assert_allclose(fit.cov, (bread @ scores.T @ scores @ bread)[:2, :2], rtol=1e-4)


@pytest.mark.slow
def test_the_bootstrap_resamples_subjects_also_when_a_hazard_is_zero():
    data = simulate(9, hazards=(0.2, 0.2, 0.2, 0.0), stop=False)
    data.loc[(data["visit"] == 4) & (data["ill"] == 0), "result"] = 0
    model = js.fit(FORMULA, data, error=TEST)
    fit = js.fit(FORMULA, data, error=TEST, variance=js.Bootstrap(200))
    assert_allclose(fit.coef, model.coef, atol=1e-10)
    # 200 replicates give a standard error to about 5%.
    assert_allclose(fit.se, model.se, rtol=0.2)
    assert_allclose(fit.baseline_hazards()["upper"], model.baseline_hazards()["upper"], rtol=0.2)


def test_an_offset_is_a_known_coefficient(data, fit):
    data["known"] = 3 + fit.coef["z"] * data["z"]
    moved = js.fit(f"{FORMULA} + offset(known)", data, error=TEST)
    assert_allclose(moved.coef, [fit.coef["x"], 0], atol=1e-8)
    new = data.iloc[::200]
    assert_allclose(moved.predict_survival(new, [1, 4]), fit.predict_survival(new, [1, 4]))
    assert_allclose(moved.cumulative_incidence(new), fit.cumulative_incidence(new), rtol=1e-6)


def test_a_linear_relative_risk(data):
    data["z"] = (data["z"] < 0) * 1.0
    fit = js.fit(FORMULA, data, error=TEST, relative_risk="linear")
    reference = enumeration(data)
    assert_maximises(
        fit, lambda params: reference.logs(params[:2], params[2:], lambda s: 1 + s), estimates(fit)
    )
