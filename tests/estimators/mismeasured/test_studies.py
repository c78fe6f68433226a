"""Seeded simulation studies of bias and coverage. Run them with `pytest -m slow -s`."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.mismeasured import cohorts

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x + z"
EFFECT = 0.7
DRAWS = 10  # few, for speed; the standard errors allow for them
# With one sd and a linear term, "induced" gives the coefficients of "calibration".
METHODS = {
    "naive": "naive",
    "calibration": "calibration",
    "risk-set-calibration": "risk-set-calibration",
    "corrected-score": "corrected-score",
    "corrected-score-2": "corrected-score-2",
    "simex": js.Simex(DRAWS),
    "simex, rational": js.Simex(DRAWS, extrapolation="rational"),
}


def study(title, replicates, fits, truth, position=0):
    """`fits(seed)` maps labels to fits. Figures are percentages, over the fits that converged."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        for seed in range(replicates):
            for label, fit in fits(seed).items():
                own = fit.coef.iloc[position], fit.se.iloc[position], fit.converged
                rows.append((label, *own, bool(fit.warnings)))
    results = pd.DataFrame(rows, columns=["method", "coef", "se", "converged", "warned"])

    def summarize(own):
        found = own[own["converged"]]
        return pd.Series(
            {
                "bias": found["coef"].mean() / truth - 1,
                "median bias": found["coef"].median() / truth - 1,
                "sd": found["coef"].std() / abs(truth),
                "se/sd": np.sqrt((found["se"] ** 2).mean()) / found["coef"].std(),
                "coverage": ((found["coef"] - truth).abs() < 1.96 * found["se"]).mean(),
                "failed": 1 - own["converged"].mean(),
                "warned": found["warned"].mean(),
            }
        )

    table = 100 * results.groupby("method", sort=False)[list(results)[1:]].apply(summarize)
    print(f"\n{title}, {replicates} replicates\n{table.round(1).to_string()}")
    return table.assign(chance=3 * table["sd"] / np.sqrt(replicates))


def assert_sound(table, bias=3):
    """Bias under `bias` percent beyond chance, and coverage within chance of 95%."""
    assert (table["bias"].abs() < bias + table["chance"]).all()
    assert table["coverage"].between(90, 99).all()
    assert table["se/sd"].between(85, 115).all()
    assert (table["failed"] == 0).all()


# Effect, error variance and attenuation, from Table 4.1 of Hirst (1998). The last six were read
# from a figure, to two digits.
ATTENUATION = [
    (0.5, 0.1, 0.983),
    (0.5, 0.5, 0.625),
    (0.5, 1, 0.452),
    (1, 0.1, 0.855),
    (1, 0.5, 0.546),
    (1, 1, 0.379),
    (0.5, 2.5, 0.25),
    (1, 2.5, 0.19),
    (1.5, 1, 0.30),
    (1.5, 2.5, 0.16),
    (2, 1, 0.25),
    (2, 2.5, 0.13),
]


def test_naive_attenuation_without_censoring():
    generator, rows, found = np.random.default_rng(0), 1_000_000, []
    for effect, variance, _ in ATTENUATION:
        true, noise = generator.standard_normal((2, rows))
        time = generator.exponential(np.exp(-effect * true)).argsort().argsort()
        cohort = pd.DataFrame({"time": time, "event": 1, "x": true + np.sqrt(variance) * noise})
        fit = js.fit("Surv(time, event) ~ x", cohort)
        found.append((fit.coef["x"] / effect, fit.se["x"] / effect))
    table = pd.DataFrame(np.c_[ATTENUATION, found])
    table.columns = ["effect", "variance", "printed", "found", "se"]
    print(f"\nNaive attenuation, n = {rows:,}\n{table.round(3).to_string()}")
    gaps = (table["found"] - table["printed"]).abs()
    assert (gaps[1:6] < 0.002 + 3 * table["se"][1:6]).all()
    assert (gaps[6:] < 0.02).all()
    # No effect is attenuated less than by the reliability, 1 / 1.1, so 0.983 is a misprint.
    assert abs(table["found"][0] - 0.893) < 3 * table["se"][0] < 1 / 1.1 - 0.893


@pytest.mark.parametrize("sd", [0.5, 1.0])
@pytest.mark.parametrize(("rows", "share"), [(2000, 0.08), (1000, 0.8)])
def test_bias_and_coverage_by_method(rows, share, sd):
    def fits(seed):
        cohort = cohorts.classical(seed, rows, sd=sd, effect=EFFECT, share=share)
        options = {"error": js.Mismeasured("x", sd=sd), "seed": seed + 10**6}
        return {
            label: js.fit(FORMULA, cohort, method=method, **options)
            for label, method in METHODS.items()
        }

    table = study(f"n = {rows}, {share:.0%} events, error sd {sd}", 200, fits, EFFECT)
    bias, coverage = table["bias"], table["coverage"]
    assert bias["naive"] < -20
    assert (table["median bias"].drop("naive").abs() < -bias["naive"] * 0.7).all()
    assert coverage["naive"] < 60
    if share < 0.1:
        assert_sound(table.loc[["calibration", "risk-set-calibration"]])
    else:
        assert bias["calibration"] < bias["risk-set-calibration"] - 2
        assert table["warned"]["calibration"] > 95
        assert abs(bias["risk-set-calibration"]) < 5
    if sd == 0.5:
        assert_sound(table.loc[["corrected-score", "corrected-score-2"]])
        assert abs(bias["simex"]) < 10
    else:
        assert bias["simex"] < -20
        assert abs(table["median bias"]["corrected-score-2"]) < 10


def test_an_estimated_error_keeps_its_coverage():
    """Few rows inform the error, so leaving out its uncertainty would show."""
    sd = 0.5

    def fits(seed):
        cohort = cohorts.classical(seed, 2000, effect=EFFECT, share=0.5, further=0.05)
        outside = cohorts.classical(seed + 10**6, 100)
        guess = sd + 0.05 * np.random.default_rng(seed + 2 * 10**6).standard_normal()
        errors = {
            "Estimate": js.Mismeasured("x", sd=js.Estimate(guess, se=0.05)),
            "replicates": js.Mismeasured("x", replicates=["x2", "x3"]),
            "internal": js.Mismeasured("x", truth="truth"),
            "external": js.Mismeasured("x", truth="true", validation=outside),
            "taken as known": js.Mismeasured("x", sd=guess),
        }
        found = {
            f"corrected-score, {label}": js.fit(
                FORMULA, cohort, error=own, method="corrected-score"
            )
            for label, own in errors.items()
        }
        for label in ("replicates", "internal", "external"):
            found[f"calibration, {label}"] = js.fit(FORMULA, cohort, error=errors[label])
        found["simex, external"] = js.fit(
            FORMULA, cohort, error=errors["external"], method=js.Simex(4), seed=seed + 3 * 10**6
        )
        return found

    table = study("Estimated error, n = 2000, 50% events, error sd 0.5", 200, fits, EFFECT)
    assert table["se/sd"].pop("corrected-score, taken as known") < 85
    table = table.drop("corrected-score, taken as known")
    assert_sound(table[table.index.str.startswith("corrected-score")])
    assert table["se/sd"].between(85, 115).all()


def test_berkson_error_proportional_to_the_dose():
    error = js.Mismeasured("x", sd=0.4, berkson=True, relative=True)

    def fits(seed):
        rare, common = (
            cohorts.doses(seed, 4000, sd=0.4, risk=lambda dose: np.exp(EFFECT * dose), share=share)
            for share in (0.03, 0.6)
        )
        bounded = cohorts.doses(
            seed, 4000, sd=0.4, risk=lambda dose: np.exp(EFFECT * 3 * np.tanh(dose)), share=0.03
        )
        curved = "Surv(time, event) ~ I(3 * np.tanh(x)) + z"
        return {
            "naive, 3% events": js.fit(FORMULA, rare),
            "induced, 3% events": js.fit(FORMULA, rare, error=error),
            "induced, 60% events": js.fit(FORMULA, common, error=error),
            "quadrature, 3% events": js.fit(curved, bounded, error=error),
        }

    table = study("Relative Berkson error 0.4, n = 4000", 200, fits, EFFECT)
    assert table["bias"]["naive, 3% events"] > 10
    assert_sound(table.loc[["induced, 3% events", "quadrature, 3% events"]])
    assert table["warned"]["induced, 60% events"] == 100


def misread(generator, true, sensitivity, specificity):
    return (generator.random(len(true)) < np.where(true, sensitivity, 1 - specificity)) * 1


def test_mc_simex():
    def fits(seed):
        generator = np.random.default_rng(seed)
        z = generator.standard_normal(1000)
        true = generator.standard_normal(1000) + 0.5 * z > 0.3
        outcome = cohorts.follow_up(generator, np.exp(EFFECT * true - 0.3 * z), 0.5)
        found = {}
        for rate in (0.9, 0.8):
            cohort = pd.DataFrame({**outcome, "x": misread(generator, true, rate, rate), "z": z})
            error = js.Misclassified("x", sensitivity=rate, specificity=rate)
            found[f"naive, {rate}"] = js.fit(FORMULA, cohort)
            found[f"simex, {rate}"] = js.fit(
                FORMULA, cohort, error=error, method=js.Simex(40), seed=seed + 10**6
            )
        return found

    table = study("MC-SIMEX, n = 1000, 50% events, by sensitivity = specificity", 200, fits, EFFECT)
    assert_sound(table.loc[["simex, 0.9"]])
    assert table["bias"]["naive, 0.8"] / 2 < table["bias"]["simex, 0.8"] < 0
    assert 85 < table["se/sd"]["simex, 0.8"] < 115


def test_score_test_size_and_power_when_the_rates_change():
    predictive = {0: [[0.95, 0.05], [0.05, 0.95]], 1: [[0.6, 0.4], [0.4, 0.6]]}
    error = js.Misclassified("x", predictive=predictive, by="period")
    formula, rejected = "Surv(start, time, event) ~ x", {}
    for effect, replicates in ((0.0, 1000), (0.5, 300)):
        p_values = []
        for seed in range(replicates):
            generator = np.random.default_rng(seed)
            true = generator.random(250) < 0.5
            outcome = cohorts.follow_up(generator, np.exp(effect * true), 0.8)
            rows = cohorts.split(pd.DataFrame({**outcome, "true": true}), 0.3)
            rate = np.where(rows["period"], 0.6, 0.95)
            rows["x"] = misread(generator, rows["true"], rate, rate)
            p_values.append(
                [js.score_test(formula, rows, error=own).p_value for own in (None, error)]
            )
        rejected[effect] = (np.array(p_values) < 0.05).mean(axis=0)
        print(f"\nEffect {effect}: log-rank, Prentice reject {rejected[effect].round(3)}")
    assert 0.03 < rejected[0.0][1] < 0.07
    assert rejected[0.5][1] > rejected[0.5][0] + 0.05


@pytest.mark.parametrize(("share", "methods"), [(0.1, list(METHODS)[1:]), (0.8, list(METHODS)[2:])])
def test_predicted_survival_is_that_of_the_true_values(share, methods):
    cohort = cohorts.classical(0, 30_000, effect=EFFECT, share=share)
    new, time = pd.DataFrame({"x": [0.0, 1.0], "z": 0.0}), cohort["time"].max()
    # Against the fit to the true values, most of the sampling error cancels.
    target = -np.log(js.fit(FORMULA, cohort.assign(x=cohort["true"])).predict_survival(new, time))
    print(f"\nPredicted over true cumulative hazard at x = 0 and 1, {share:.0%} events")
    for label in ["naive", *methods]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.FitWarning)
            fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.5), method=METHODS[label])
        ratios = (-np.log(fit.predict_survival(new, time)) / target).to_numpy().ravel()
        print(f"{label:<22}{ratios.round(3)}")
        assert (np.abs(ratios - 1).max() < (0.08 if label == "simex" else 0.03)) == (
            label != "naive"
        )
