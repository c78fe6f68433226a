"""SIMEX and MC-SIMEX."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from scipy.optimize import curve_fit

import jaxsurv as js
from jaxsurv._estimators.simex import extrapolation, misclassified, refits
from tests.estimators.mismeasured import cohorts, dense
from tests.estimators.mismeasured.cohorts import FORMULA

LEVELS = np.array([0, 0.5, 1, 1.5, 2])
FEW = js.Simex(4)


def dense_points(cohort, values, variances, weights=None, transform=lambda x: x):
    """The mean refits for `FEW` and seed 0, whose draws are two pairs of opposite sign."""
    noise = refits.noise_generator(0).standard_normal((2, len(cohort)))
    points = []
    for level in LEVELS:
        noisy = values + np.sqrt(level * variances) * np.vstack([noise, -noise])
        fits = [dense.cox(cohort, np.c_[transform(own), cohort["z"]], weights) for own in noisy]
        points.append(np.mean(fits, axis=0))
    return np.array(points)


def at_minus_one(points, degree=2):
    return np.polyval(np.polyfit(LEVELS, points, degree), -1)


def test_points_estimate_and_variance_match_dense_refits(cohort):
    cohort = cohort.assign(group=np.arange(len(cohort)) % 10)
    error = js.Mismeasured("x", replicates=["x2", "x3"])
    fit = js.fit(FORMULA, cohort, error=error, method=FEW, cluster="group")

    def points(by_group):
        weights = by_group[cohort["group"]]
        return dense_points(cohort, *dense.replicate_means(cohort, weights), weights)

    expected = points(np.ones(10))
    assert fit.details["simex_points"].index.tolist() == LEVELS.tolist()
    # Each refit stops within about 1e-4 of a standard error.
    assert_allclose(fit.details["simex_points"], expected, atol=2e-5)
    assert_allclose(fit.coef, at_minus_one(expected), atol=1e-4)
    assert_allclose(fit.details["simex_curve"].loc[-1.0], fit.coef)
    covariance = dense.sandwich(lambda weights: at_minus_one(points(weights)), 10)
    assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=5e-3)

    linear = js.fit(FORMULA, cohort, error=error, method=js.Simex(4, extrapolation="linear"))
    assert_allclose(linear.coef, at_minus_one(expected, 1), atol=1e-4)


def test_the_seed_alone_sets_the_draws(cohort, monkeypatch):
    def points(seed, draws=4):
        error = js.Mismeasured("x", replicates=["x2", "x3"])
        return js.fit(FORMULA, cohort, error=error, method=js.Simex(draws), seed=seed).coef

    first = points(1)
    assert points(1).equals(first)
    assert not np.allclose(points(2), first)
    assert not np.allclose(points(1, draws=3), first)
    monkeypatch.setattr(refits, "_MOST_AT_ONCE", 1)
    monkeypatch.setattr(refits, "_BATCH_CELLS", 1)
    assert_allclose(points(1), first, rtol=1e-12)


def test_the_noise_is_not_what_a_user_simulates_from_the_same_seed():
    assert refits.noise_generator(0).random() != np.random.default_rng(0).random()


@pytest.mark.slow
def test_a_transform_is_evaluated_at_the_noisy_values(cohort):
    error = js.Mismeasured("x", sd=js.Estimate(0.5, se=0.3))
    formula = "Surv(time, event) ~ np.tanh(x) + z + strata(site)"
    fit = js.fit(formula, cohort, error=error, method=FEW)
    known = js.fit(
        formula, cohort, error=js.Mismeasured("x", sd=js.Estimate(0.5, se=1e-9)), method=FEW
    )

    def estimate(sd):
        return at_minus_one(dense_points(cohort, cohort["x"].to_numpy(), sd**2, transform=np.tanh))

    assert_allclose(fit.coef, estimate(0.5), atol=1e-4)
    slope = dense.slopes(estimate, np.array([0.5]))[0, 0]
    assert np.sqrt(fit.se.iloc[0] ** 2 - known.se.iloc[0] ** 2) == pytest.approx(
        0.3 * abs(slope), rel=0.01
    )
    with pytest.raises(js.DataError, match="undefined after noise is added to 'x' in rows"):
        js.fit(
            "Surv(time, event) ~ np.log(x)",
            cohort.assign(x=cohort["x"].abs()),
            error=js.Mismeasured("x", sd=0.3),
            method=FEW,
        )


def test_the_rational_curve_is_least_squares_and_knows_its_slopes():
    def curve(points):
        return extrapolation.fit_curve("rational", LEVELS, points, np.array([-1.0]))

    exact = 0.1 + 1.2 / (2.5 + LEVELS)
    assert curve(exact).values[0] == pytest.approx(0.9, abs=1e-6)
    slopes = dense.slopes(lambda points: curve(points).values, exact, 1e-4)[:, 0]
    assert_allclose(curve(exact).slopes, slopes, atol=5e-3)
    rough = exact + 0.002 * np.array([1, -1, 0.5, 1, -1])
    (a, b, c), _ = curve_fit(lambda level, a, b, c: a + b / (c + level), LEVELS, rough, (0, 1, 2))
    assert curve(rough).values[0] == pytest.approx(a + b / (c - 1), abs=1e-5)
    # A pole between -1 and 0 would give a wild value that looks like any other.
    assert curve(1 / (0.5 + LEVELS)).kind == "quadratic"


@pytest.mark.slow
def test_a_large_error_gets_a_warning_about_the_curve():
    cohort = cohorts.classical(6, 500, sd=1.0, effect=1.0, share=0.8)
    error = js.Mismeasured("x", sd=1.0)
    with pytest.warns(js.FitWarning, match="'x' depends on the curve"):
        quadratic = js.fit(FORMULA, cohort, error=error, method="simex")
    rational = js.fit(FORMULA, cohort, error=error, method=js.Simex(extrapolation="rational"))
    assert rational.coef["x"] > quadratic.coef["x"] > quadratic.naive.coef["x"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 1}, "2 or more"),
        ({"draws": 2.5}, "whole number"),
        ({"levels": [1, 1]}, "different positive"),
        ({"levels": [-1, 1, 2]}, "different positive"),
        ({"levels": "many"}, "different positive"),
        ({"levels": [0, 1]}, "at least 2 positive"),
        ({"extrapolation": "cubic"}, "'rational'"),
    ],
)
def test_bad_settings(arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.Simex(**arguments)


def test_matrix_powers_match_scipy(float64):
    matrix = np.array([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.15, 0.3, 0.55]])
    levels = (0.0, 0.5, 1.0, 1.7)
    powers = jax.jit(misclassified._Powers(levels).of_matrix)(matrix)
    assert_allclose(powers, [fractional_matrix_power(matrix, own) for own in levels], atol=1e-10)


@pytest.mark.filterwarnings("ignore:The estimate of .* depends on the curve")
# Its counts put very many subjects with one time at one recorded level, as no rates would.
@pytest.mark.filterwarnings("ignore:.*no prevalence below zero")
def test_mc_simex_follows_the_expected_score():
    """With large counts a draw is its mean, for which each refit has a plain equation."""
    cohort = cohorts.classical(7, 120, effect=1.0, share=0.6)
    cohort = cohort.assign(x=(cohort["x"] > 0) * 1, count=10**12)
    cohort["event"] *= cohort["time"] < cohort["time"].max()

    def points(rates):
        matrix = np.array([[rates[1], 1 - rates[1]], [1 - rates[0], rates[0]]])
        sets, z, found = dense.RiskSets(cohort), cohort["z"].to_numpy(), []
        for level in LEVELS:
            chance = fractional_matrix_power(matrix, level)[cohort["x"], 1]

            def score(b, chance=chance):
                mixed = 1 - chance + chance * np.exp(b[0])
                slopes = np.c_[chance * np.exp(b[0]) / mixed, z]
                return sets.score(np.c_[chance, z], mixed * np.exp(b[1] * z), slopes)

            found.append(dense.solve(score))
        return np.array(found)

    error = js.Misclassified(
        "x", sensitivity=js.Estimate(0.9, se=0.03), specificity=js.Estimate(0.85, se=0.02)
    )
    fit = js.fit(FORMULA, cohort, error=error, method=FEW, weights="count")
    rates = np.array([0.9, 0.85])
    assert_allclose(fit.details["simex_points"], points(rates), atol=1e-3)
    # So many subjects leave only the uncertainty of the rates.
    moves = dense.slopes(lambda own: at_minus_one(points(own)), rates) * [[0.03], [0.02]]
    assert_allclose(fit.se, np.sqrt((moves**2).sum(axis=0)), rtol=0.02)

    # Single subjects are drawn, and their mean refits scatter around the same curve.
    drawn = js.fit(FORMULA, cohort, error=error, method=FEW)
    assert_allclose(drawn.details["simex_points"].loc[0.0], drawn.naive.coef, atol=1e-8)
    assert (
        np.abs(drawn.details["simex_points"] - points(rates)).to_numpy().max()
        < 2 * drawn.naive.se["x"]
    )


def test_mc_simex_draws_have_the_stated_chances():
    chances = np.broadcast_to([[[1, 0, 0]], [[0.2, 0.5, 0.3]]], (2, 20_000, 3))
    generator, rows = np.random.default_rng(0), np.arange(20_000)
    case = misclassified._draw(
        chances, np.array([0, 1]), rows, None, 20_000, generator, np.array([0, 1])
    )
    assert_allclose(case.shares.mean(axis=2), [chances[:, 0]] * 2, atol=0.012)


def test_a_matrix_without_a_valid_fractional_power_is_explained(cohort):
    cohort = cohort.assign(x=pd.qcut(cohort["x"], 3, labels=False))
    formula = "Surv(time, event) ~ C(x)"
    neighbours = [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]
    with pytest.raises(js.DataError, match=r"no valid fractional power 0.5.*-0\.003.*whole levels"):
        js.fit(formula, cohort, error=js.Misclassified("x", matrix=neighbours), method="simex")
    with pytest.raises(js.DataError, match="which predictive does not give"):
        js.fit(formula, cohort, error=js.Misclassified("x", predictive=neighbours), method="simex")
