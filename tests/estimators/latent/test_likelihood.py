"""The likelihood for one kind of covariate error, against its dense transcription."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsurv as js
from tests.estimators.latent import cohorts, dense
from tests.estimators.latent.dense import GRID, STEP, normal

DATA = cohorts.subjects(1, 200)
LATE = cohorts.entering_late(cohorts.subjects(2, 400))
OUTSIDE = cohorts.subjects(3, 200).dropna()
WEIBULL = {"method": "likelihood", "baseline": "weibull"}
FORMULA = "Surv(time, event) ~ x + z"
LATE_FORMULA = "Surv(entry, time, event) ~ x + z"
slow = pytest.mark.slow


def classical(data, readings, index=lambda x, b: b * x):
    """`readings(true values, *its parameters)` is their density."""
    (z,) = dense.columns(data, "z")

    def loglik(b, g, level, log_shape, mean, slope, log_sd, *own):
        shift, own = dense.by_entry(data, own)
        prior = normal(GRID, mean + slope * z + shift, np.exp(log_sd)) * STEP
        outcome, entering = dense.weibull(data, level, log_shape, index(GRID, b) + g * z)
        return dense.total(prior * readings(GRID, *own) * outcome / entering)

    return loglik


def stated(data):
    (x,) = dense.columns(data, "x")
    return lambda true: normal(x, true, 0.6)


def test_a_stated_error_with_delayed_entry():
    fit = js.fit(LATE_FORMULA, LATE, error=cohorts.VALUES, **WEIBULL)
    params, _, value = dense.assert_same(fit, classical(LATE, stated(LATE)), [0] * 6)
    assert fit.loglik == pytest.approx(value, abs=1e-4)
    variance = np.exp(2 * params[-2])
    reliability = fit.details["measurement_error"].loc["x", "reliability"]
    assert reliability == pytest.approx(variance / (variance + 0.36), abs=1e-4)


def test_replicates_enter_the_same_likelihood():
    x, again = dense.columns(DATA, "x", "x2")

    def readings(true, log_sd):
        second = np.nan_to_num(normal(again, true, np.exp(log_sd)), nan=1.0)
        return normal(x, true, np.exp(log_sd)) * second

    fit = js.fit(FORMULA, DATA, error=js.Mismeasured("x", replicates="x2"), **WEIBULL)
    params, _, _ = dense.assert_same(fit, classical(DATA, readings), [0] * 6)
    assert fit.details["measurement_error"].loc["x", "sd"] == pytest.approx(
        np.exp(params[-1]), 1e-4
    )


@slow
def test_validated_rows_enter_the_same_likelihood():
    x, z, checked, entry = dense.columns(LATE, "x", "z", "x_checked", "entry")
    is_checked = ~np.isnan(checked)
    true = np.where(is_checked, checked, GRID)
    width = np.where(is_checked, 1 / len(GRID), STEP)

    def loglik(b, g, level, log_shape, mean, slope, log_sd, shift, scale, on_z, log_error, late):
        prior = normal(true, mean + slope * z + late * entry, np.exp(log_sd))
        read = normal(x, shift + scale * true + on_z * z, np.exp(log_error))
        outcome, entering = dense.weibull(LATE, level, log_shape, b * true + g * z)
        return dense.total(prior * width * read * outcome / entering)

    fit = js.fit(LATE_FORMULA, LATE, error=js.Mismeasured("x", truth="x_checked"), **WEIBULL)
    dense.assert_same(fit, loglik, [0, 0, 0, 0, 0, 0, 1, 0, 0, 0])


@slow
@pytest.mark.parametrize("source", ["replicates", "truth"])
def test_an_outside_study_enters_the_same_likelihood(source):
    (x,) = dense.columns(DATA, "x")
    if source == "replicates":
        start, own = [0], {"replicates": "x2"}
        cohort = classical(DATA, lambda true, log_sd: normal(x, true, np.exp(log_sd)))

        def outside(log_sd):
            return normal(OUTSIDE["x"], OUTSIDE["x2"], np.sqrt(2) * np.exp(log_sd))
    else:
        start, own = [0, 1, 0], {"truth": "true_x"}
        cohort = classical(DATA, lambda true, a, b, log_sd: normal(x, a + b * true, np.exp(log_sd)))

        def outside(a, b, log_sd):
            return normal(OUTSIDE["x"], a + b * OUTSIDE["true_x"], np.exp(log_sd))

    def loglik(*params):
        return cohort(*params) + np.log(outside(*params[7:])).sum()

    error = js.Mismeasured("x", validation=OUTSIDE, **own)
    fit = js.fit(FORMULA, DATA, error=error, **WEIBULL)
    dense.assert_same(fit, loglik, [0] * 5 + start)
    robust = js.fit(FORMULA, DATA, error=error, variance="robust", **WEIBULL)
    assert_allclose(robust.se, fit.se, rtol=0.2)


@slow
def test_berkson_error_with_validated_rows_and_delayed_entry():
    data = LATE.assign(dose=LATE["true_x"], received=LATE["x"].where(LATE["x2"].notna()))
    dose, z, received = dense.columns(data, "dose", "z", "received")
    is_checked = ~np.isnan(received)
    true = np.where(is_checked, received, GRID)

    def loglik(b, g, level, log_shape, log_sd):
        outcome = dense.weibull(data, level, log_shape, b * true + g * z)[0]
        entering = dense.weibull(data, level, log_shape, b * GRID + g * z)[1]
        joint = normal(true, dose, np.exp(log_sd)) * outcome
        return dense.total(joint, normal(GRID, dose, np.exp(log_sd)) * entering)

    error = js.Mismeasured("dose", truth="received", berkson=True)
    fit = js.fit("Surv(entry, time, event) ~ dose + z", data, error=error, **WEIBULL)
    dense.assert_same(fit, loglik, [0, 0, -0.5])


@slow
@pytest.mark.parametrize(
    ("term", "index"),
    [
        ("I(x + x**2 / 8)", lambda x, b: b * (x + x**2 / 8)),
        ("np.tanh(x)", lambda x, b: b * np.tanh(x)),
    ],
)
def test_a_transform_is_taken_of_the_true_value(term, index):
    fit = js.fit(f"Surv(entry, time, event) ~ {term} + z", LATE, error=cohorts.VALUES, **WEIBULL)
    dense.assert_same(fit, classical(LATE, stated(LATE), index), [0] * 6, 1e-4)


@slow
def test_relative_error_is_additive_on_the_log_scale():
    plain = js.fit(FORMULA, DATA, error=cohorts.VALUES, **WEIBULL)
    error = js.Mismeasured("dose", sd=np.sqrt(np.expm1(0.36)), relative=True)
    data = DATA.assign(dose=np.exp(DATA["x"]))
    logged = js.fit("Surv(time, event) ~ np.log(dose) + z", data, error=error, **WEIBULL)
    assert_allclose(logged.cov, plain.cov, rtol=1e-6)
    assert_allclose(logged.coef, plain.coef, rtol=1e-6)


@slow
def test_two_columns_whose_errors_lie_along_one_line():
    """Mixing a noisy and an exact column changes nothing but the coordinates."""
    plain = js.fit(FORMULA, DATA, error=cohorts.VALUES, **WEIBULL)
    data = DATA.assign(u=DATA["x"] + DATA["z"], v=DATA["x"] - DATA["z"])
    error = js.Mismeasured(["u", "v"], cov=np.full((2, 2), 0.36))
    mixed = js.fit("Surv(time, event) ~ u + v", data, error=error, **WEIBULL)
    back = np.array([[1, 1], [1, -1]])
    assert_allclose(back @ mixed.coef, plain.coef, atol=1e-5)
    assert_allclose(back @ mixed.cov.to_numpy() @ back.T, plain.cov, rtol=1e-4)


@slow
def test_a_vanishing_error_gives_the_ordinary_likelihood():
    formula, options = f"{FORMULA} + strata(c)", {"method": "likelihood"}
    ordinary = js.fit(formula, DATA, **options)
    for sd in (0, 1e-7):
        fit = js.fit(formula, DATA, error=js.Mismeasured("x", sd=sd), **options)
        assert_allclose(fit.coef, ordinary.coef, rtol=1e-8)
        assert_allclose(fit.cov, ordinary.cov, rtol=1e-6)


@slow
def test_counts_are_repeated_rows_and_an_estimated_sd_widens_the_intervals():
    data = DATA.assign(count=1 + DATA.index % 2)
    error = js.Mismeasured("x", replicates="x2")
    counted = js.fit(FORMULA, data, error=error, weights="count", **WEIBULL)
    repeated = js.fit(FORMULA, data.loc[data.index.repeat(data["count"])], error=error, **WEIBULL)
    assert_allclose(counted.cov, repeated.cov, rtol=1e-6)

    def fit(sd):
        return js.fit(FORMULA, DATA, error=js.Mismeasured("x", sd=sd), **WEIBULL)

    slope = (fit(0.6001).coef - fit(0.5999).coef) / 0.0002
    assert_allclose(fit(js.Estimate(0.6, 0.1)).se ** 2, fit(0.6).se ** 2 + (0.1 * slope) ** 2, 1e-5)


def levels(data, rates):
    """`rates(sensitivity, specificity)` is the log-likelihood of further evidence outside."""
    z, *readings, checked = dense.columns(data, "z", "c", "c2", "c3", "c_checked")
    true = np.array([0, 1])[:, None]

    def loglik(b, g, level, log_shape, intercept, slope, *logits):
        shift, logits = dense.by_entry(data, logits)
        prior = dense.prevalence(intercept + shift, slope, z)
        read = np.prod([dense.reading(own, *expit(logits)) for own in readings], axis=0)
        outcome, entering = dense.weibull(data, level, log_shape, b * true + g * z)
        joint = prior * read * (np.isnan(checked) | (checked == true)) * outcome
        return dense.total(joint / entering) + rates(*expit(logits))

    return loglik


@pytest.mark.parametrize(
    ("own", "unused"),
    [
        ({"truth": "c_checked"}, ["c2", "c3"]),
        pytest.param({"replicates": ["c2", "c3"]}, ["c_checked"], marks=slow),
    ],
)
def test_rates_are_estimated_in_the_same_likelihood(own, unused):
    error = js.Misclassified("c", sampling="random", **own)
    fit = js.fit("Surv(entry, time, event) ~ c + z", LATE, error=error, **WEIBULL)
    loglik = levels(LATE.assign(**dict.fromkeys(unused, np.nan)), lambda *_: 0)
    params, errors, value = dense.assert_same(fit, loglik, [0, 0, 0, 0, 1.5, 2, 0])
    assert fit.loglik == pytest.approx(value, abs=1e-6)
    sensitivity, rate = fit.details["error_rates"].iloc[-1], expit(params[-3])
    assert sensitivity["probability"] == pytest.approx(rate, abs=1e-5)
    assert sensitivity["se"] == pytest.approx(errors[-3] * rate * (1 - rate), rel=1e-3)


@slow
def test_an_outside_study_of_the_rates_enters_the_same_likelihood():
    counts = pd.crosstab(OUTSIDE["true_c"], OUTSIDE["c"]).to_numpy()

    def outside(sensitivity, specificity):
        rates = [[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]
        return (counts * np.log(rates)).sum()

    error = js.Misclassified("c", truth="true_c", validation=OUTSIDE)
    fit = js.fit("Surv(time, event) ~ c + z", DATA, error=error, **WEIBULL)
    loglik = levels(DATA.assign(c2=np.nan, c3=np.nan, c_checked=np.nan), outside)
    dense.assert_same(fit, loglik, [0, 0, 0, 0, 1.5, 2])
