"""Covariates in the chance of being ill at entry, against the enumerated likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from tests.estimators.visits.cohorts import FORMULA, simulate
from tests.estimators.visits.enumeration import (
    Enumeration,
    constant,
    estimates,
    score_and_covariance,
    slopes,
)
from tests.studies.designs_visits import EFFECT, by_risk, cohort


def with_entry(well=0.9, **rest):
    return js.ImperfectTest(0.8, 0.95, negative_predictive=well, entry_covariates=True, **rest)


def chances(design, weights, stated, point):
    """Of being ill at entry, with the stated mean."""

    def at(intercept):
        return expit(logit(stated) + intercept + design @ point)

    return at(brentq(lambda value: np.sum(weights * (at(value) - stated)), -9, 9, xtol=1e-15))


def penalty(design, weights, point):
    variances = np.diag(np.cov(design.T, aweights=weights, ddof=0))
    return variances @ point**2 / 2.5**2 / 2


def assert_maximises(fit, total):
    point = np.append(estimates(fit), fit.details["entry"]["log_odds_ratio"])
    score, covariance = score_and_covariance(total, point)
    assert fit.loglik == pytest.approx(total(point), abs=1e-7)
    assert_allclose(covariance @ score, 0, atol=1e-6)
    assert_allclose(fit.cov, covariance[:2, :2], rtol=1e-4, atol=1e-7)
    assert_allclose(fit.details["entry"]["se"], np.sqrt(np.diag(covariance))[6:], rtol=1e-4)
    return point


def enumerated(data, stated):
    """The reference, and its log-likelihood at the coefficients, the hazards and the slopes."""
    reference = Enumeration(data, 4, constant(0.8), constant(0.95))
    design = reference.design[:, 0]
    weights = np.array([getattr(row, "w", 1) for row in reference.first])

    def total(params):
        reference.well = 1 - chances(design, weights, stated, params[6:])
        return weights @ reference.at(params[:6]) - penalty(design, weights, params[6:])

    return reference, total


@pytest.fixture(scope="module")
def data():
    return simulate(1, ill_at_entry=0.1)


@pytest.fixture(scope="module")
def fit(data):
    return js.fit(FORMULA, data, error=with_entry())


def test_the_fit_maximises_the_enumerated_likelihood(data, fit):
    assert_maximises(fit, enumerated(data, 0.1)[1])
    assert "Illness at entry" in fit.summary()


@pytest.mark.slow
def test_the_posterior_allows_for_each_subjects_chance(data, fit):
    reference, total = enumerated(data, 0.1)
    point = np.append(estimates(fit), fit.details["entry"]["log_odds_ratio"])
    total(point)
    joint = reference.joint(point[:2], point[2:6])
    at_entry = joint[:, reference.onset == 0].sum(axis=1) / joint.sum(axis=1)
    assert_allclose(fit.posterior([0])["probability"], at_entry, rtol=1e-7)


@pytest.mark.slow
def test_a_column_of_chances_with_counts_and_covariates_that_change():
    data = simulate(2, ill_at_entry=0.1, changing=True).eval("w = 1 + id % 3")
    data["well"] = np.array([1.0, 0.9, 0.85, 0.8])[data["id"] % 4]
    fit = js.fit(FORMULA, data, error=with_entry("well"), weights="w")
    stated = 1 - data.groupby("id")["well"].first().to_numpy()
    assert_maximises(fit, enumerated(data, stated)[1])


@pytest.mark.slow
def test_the_chance_depends_on_the_true_level_of_a_misclassified_covariate(data):
    predictive = np.array([[0.9, 0.1], [0.2, 0.8]])
    fit = js.fit(FORMULA, data, error=[js.Misclassified("x", predictive=predictive), with_entry()])
    shares = predictive[data.groupby("id")["x"].first()].T.ravel()
    both = pd.concat([data.assign(x=0), data.assign(x=1, id=data["id"] + 1000)])
    reference = Enumeration(both, 4, constant(0.8), constant(0.95))
    design = reference.design[:, 0]

    def total(params):
        reference.well = 1 - chances(design, shares, 0.1, params[6:])
        mixed = (shares * np.exp(reference.at(params[:6]))).reshape(2, -1).sum(axis=0)
        return np.log(mixed).sum() - penalty(design, shares, params[6:])

    assert_maximises(fit, total)


@pytest.mark.slow
def test_the_stated_share_has_a_standard_error_and_a_bias_analysis(data, fit):
    def refit(well):
        return js.fit(FORMULA, data, error=with_entry(well))

    move = slopes(lambda well: refit(well[0]).coef.to_numpy(), np.array([0.9]))
    uncertain = refit(js.Estimate(0.9, se=0.02))
    assert_allclose(uncertain.coef, fit.coef, atol=1e-8)
    assert_allclose(uncertain.cov - fit.cov, 0.02**2 * move @ move.T, rtol=1e-4)

    grid = fit.bias_grid(negative_predictive=[0.85, 1.0]).table
    nobody_ill = js.fit(FORMULA, data, error=js.ImperfectTest(0.8, 0.95))
    for name in ("coef", "se"):
        expected = [*getattr(refit(0.85), name), *getattr(nobody_ill, name)]
        assert_allclose(grid[name], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees(data, fit):
    resampled = js.fit(FORMULA, data, error=with_entry(), variance=js.Bootstrap(200))
    # 200 replicates give a standard error to about 5%.
    assert_allclose(resampled.se, fit.se, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "noise"), [(70_000, 0.0), (16_000, 0.6)])
def test_a_large_cohort_is_unbiased(n, noise):
    random = np.random.default_rng(0)
    data = cohort(random, n, ill=by_risk)
    data["z"] += noise * random.standard_normal(n)[data["id"]]
    test = js.ImperfectTest(0.8, 0.98, negative_predictive=0.95)
    fit = js.fit(FORMULA, data, error=[js.Mismeasured("z", sd=noise), test])
    assert "entry_covariates=True" in " ".join(fit.notes)
    assert (np.abs(fit.coef - [EFFECT, 0.3]) < 3 * fit.se).all()


def test_a_group_with_nobody_ill_keeps_the_slopes_finite(data):
    early = (data["x"] == 0) & (data["visit"] == 1) & (data["result"] == 1)
    with pytest.warns(js.FitWarning, match="as stated"):  # it has no false positives either
        fit = js.fit(FORMULA, data[~data["id"].isin(data["id"][early])], error=with_entry())
    assert fit.converged
    assert 2 < fit.details["entry"].loc["x", "log_odds_ratio"] < 10


def test_it_is_saved_and_has_a_flag(data, fit, tmp_path):
    data.to_csv(tmp_path / "tests.csv", index=False)
    flags = "--sensitivity 0.8 --specificity 0.95 --negative-predictive 0.9 --entry-covariates"
    arguments = [str(tmp_path / "tests.csv"), FORMULA, "--save", str(tmp_path / "fit.json")]
    result = CliRunner().invoke(app, ["fit", *arguments, *flags.split(), "--json"])
    assert json.loads(result.stdout)["coef"] == pytest.approx(fit.coef.to_dict())
    loaded = js.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.details["entry"], fit.details["entry"])
    assert_allclose(loaded.predict_survival(data[:3], [2]), fit.predict_survival(data[:3], [2]))


def test_it_needs_something_to_model(data):
    with pytest.raises(js.DataError, match="must be True or False"):
        js.ImperfectTest(0.8, 0.95, entry_covariates="x")
    with pytest.raises(js.DataError, match="needs two visits"):
        js.fit(FORMULA, data[data["visit"] == 1], error=with_entry())
    with pytest.warns(js.FitWarning, match="entry_covariates has no effect"):
        assert "entry" not in js.fit(FORMULA, data, error=with_entry(1)).details
