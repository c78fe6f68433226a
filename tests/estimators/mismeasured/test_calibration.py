"""Regression calibration and risk-set calibration against dense transcriptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from bench.startup import compilations
from tests.estimators.mismeasured import cohorts, dense
from tests.estimators.mismeasured.cohorts import FORMULA

# These small cohorts have common events on purpose; that warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore:The method .* assumes that events are rare")


def calibrated_cox(cohort, values, variances, weights=None):
    means, _ = dense.calibrate(cohort, values, variances, weights)
    return dense.cox(cohort, np.column_stack([means, cohort["z"]]), weights)


@pytest.mark.parametrize("sd", [0.5, "spread"])
def test_estimate_and_sandwich_match_dense(cohort, sd):
    variances = (cohort[sd].to_numpy() if isinstance(sd, str) else sd) ** 2
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=sd))

    def estimate(weights):
        return calibrated_cox(cohort, cohort["x"].to_numpy(), variances, weights)

    assert fit.method == "calibration"
    assert_allclose(fit.coef, estimate(None), rtol=1e-8)
    assert_allclose(fit.cov, dense.sandwich(estimate, len(cohort)), rtol=1e-5)


def test_an_estimated_sd_adds_its_delta_method_term(cohort):
    known = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.5))
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=js.Estimate(0.5, se=0.1)))
    slope = dense.slopes(
        lambda sd: calibrated_cox(cohort, cohort["x"].to_numpy(), sd[0] ** 2), np.array([0.5])
    )
    assert_allclose(fit.coef, known.coef, rtol=1e-10)
    assert_allclose(fit.cov - known.cov, 0.1**2 * slope.T @ slope, rtol=1e-5)


def test_replicates_on_some_rows_enter_the_estimate_and_its_variance(cohort):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", replicates=["x2", "x3"]))

    def estimate(weights):
        return calibrated_cox(cohort, *dense.replicate_means(cohort, weights), weights)

    ones = np.ones(len(cohort))
    assert_allclose(fit.coef, estimate(ones), rtol=1e-8)
    assert_allclose(fit.cov, dense.sandwich(estimate, len(cohort)), rtol=1e-5)
    one_reading = dense.replicate_means(cohort, ones)[1].max() ** 0.5
    assert fit.details["measurement_error"].loc["x", "sd"] == pytest.approx(one_reading)


def test_internal_validation_is_the_regression_of_truth_on_what_was_recorded(cohort):
    cohort = cohort.assign(x=3 + 2 * cohort["x"] + 0.5 * cohort["z"], site=0)
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", truth="truth"))
    validated = cohort["truth"].notna().to_numpy()
    known = np.column_stack([np.ones(len(cohort)), cohort[["x", "z"]]])

    def estimate(weights):
        roots = np.sqrt(weights[validated])
        line = np.linalg.lstsq(known[validated] * roots[:, None], cohort["true"][validated] * roots)
        means = np.where(validated, cohort["true"], known @ line[0])
        return dense.cox(cohort, np.column_stack([means, cohort["z"]]), weights)

    assert_allclose(fit.coef, estimate(np.ones(len(cohort))), rtol=1e-8)
    assert_allclose(fit.cov, dense.sandwich(estimate, len(cohort)), rtol=1e-5)


@pytest.mark.slow
def test_external_validation_carries_over_the_line_and_the_error(cohort):
    outside = cohorts.classical(2, 60)[["x", "true"]]
    cohort, outside = (own.assign(x=3 + 2 * own["x"]) for own in (cohort, outside))
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", truth="true", validation=outside))

    def estimate(weights, theirs):
        slope, level = np.polyfit(outside["true"], outside["x"], 1, w=np.sqrt(theirs))
        residuals = outside["x"] - level - slope * outside["true"]
        variance = np.average(residuals**2, weights=theirs) * 60 / 59 / slope**2
        return calibrated_cox(cohort, (cohort["x"].to_numpy() - level) / slope, variance, weights)

    inside = dense.sandwich(lambda weights: estimate(weights, np.ones(60)), len(cohort))
    assert_allclose(fit.coef, estimate(None, np.ones(60)), rtol=1e-8)
    assert_allclose(fit.cov, inside + dense.sandwich(lambda w: estimate(None, w), 60), rtol=1e-5)


def test_risk_set_calibration_matches_a_refit_at_every_event_time():
    cohort = cohorts.with_ties(cohorts.classical(3, 120, share=0.9), times=4)
    error = js.Mismeasured("x", sd=0.5)
    fit = js.fit(FORMULA, cohort, error=error, method="risk-set-calibration")
    periods = fit.details["calibration_periods"]
    assert periods["at_risk"].tolist() == [(cohort["time"] >= time).sum() for time in range(1, 5)]
    assert periods["refitted"].tolist() == (periods["at_risk"] >= 32).tolist()
    assert not periods["refitted"].all()
    assert any("too small" in note for note in fit.notes)

    def estimate(weights):
        pieces = []
        for time, refitted in zip(periods["time"], periods["refitted"], strict=True):
            own = cohort.assign(weight=weights)[cohort["time"] >= time]
            # Within a stratum only differences count, so the means need not be put back.
            by_site = own[["x", "z"]].mul(own["weight"], axis=0).groupby(own["site"])
            totals = own.groupby("site")["weight"].transform("sum")
            x, z = (own[["x", "z"]] - by_site.transform("sum").div(totals, axis=0)).to_numpy().T
            if refitted:
                slope = own["weight"] @ (x * z) / (own["weight"] @ z**2)
                seen = np.average((x - slope * z) ** 2, weights=own["weight"])
                reliability = 1 - 0.25 / (seen * len(own) / (len(own) - 2))
            x = slope * z + reliability * (x - slope * z)
            event = own["event"] * (own["time"] == time)
            pieces.append(own.assign(x=x, event=event, site=own["site"] + 2 * time))
        pieces = pd.concat(pieces)
        return dense.cox(pieces, pieces[["x", "z"]].to_numpy(), pieces["weight"])

    ones = np.ones(len(cohort))
    assert_allclose(fit.coef, estimate(ones), rtol=1e-8)
    # One cluster for each of ten groups keeps the dense jackknife short.
    group = np.arange(len(cohort)) % 10
    moves = dense.slopes(lambda weights: estimate(weights[group]), np.ones(10))
    grouped = js.fit(
        FORMULA, cohort.assign(group=group), error=error, method=fit.method, cluster="group"
    )
    assert_allclose(grouped.cov, moves.T @ moves, rtol=1e-5)


def test_counts_equal_repeated_rows_and_sampling_weights_have_no_unit():
    cohort = cohorts.classical(4, 150)
    error = js.Mismeasured("x", replicates=["x2", "x3"])
    # Only censored rows are repeated, since R's rule for ties treats a counted event as one.
    cohort["count"] = np.where(cohort["event"], 1, cohort["count"])
    counted = js.fit(FORMULA, cohort, error=error, weights="count")
    repeated = js.fit(FORMULA, cohort.loc[cohort.index.repeat(cohort["count"])], error=error)
    assert_allclose(counted.coef, repeated.coef, rtol=1e-9)
    assert_allclose(counted.cov, repeated.cov, rtol=1e-8)
    first, second = (
        js.fit(
            FORMULA, cohort.assign(weight=unit * cohort["weight"]), error=error, weights="weight"
        )
        for unit in (1, 77)
    )
    assert_allclose(first.coef, second.coef, rtol=1e-9)
    assert_allclose(first.cov, second.cov, rtol=1e-8)


def test_nhanes_reference(outside_data):
    nhanes = outside_data("nhanes.csv")
    formula = "Surv(round(12 * t), d) ~ sbp1 + sex + age + smoke + diabetes"
    with pytest.warns(js.FitWarning, match="Left out 766 rows"):
        fit = js.fit(formula, nhanes, error=js.Mismeasured("sbp1", sd=0.57), ties="breslow")
    assert_allclose(fit.coef, [0.11599, 0.49545, 0.90932, 0.27573, 0.51699], atol=5e-6)


@pytest.mark.slow
def test_nhanes_with_replicates(outside_data):
    nhanes = outside_data("nhanes.csv").dropna(subset="sbp1")
    formula = "Surv(round(12 * t), d) ~ sbp1 + sex + age + smoke + diabetes"
    error = js.Mismeasured("sbp1", replicates=["sbp2"])
    fits = {name: js.fit(formula, nhanes, error=error, method=name) for name in cohorts.CLASSICAL}
    fit = fits["calibration"]
    print(fit.summary())
    for name, own in fits.items():
        print(f"{name:<22}{own.coef['sbp1']:.4f} ({own.se['sbp1']:.4f})")
        assert abs(own.coef["sbp1"] - fit.coef["sbp1"]) < fit.se["sbp1"] / 4

    others = ["sex", "age", "smoke", "diabetes"]
    plain = nhanes.assign(
        x=nhanes["sbp1"], x2=nhanes["sbp2"], x3=np.nan, site=0, event=nhanes["d"]
    ).assign(time=(12 * nhanes["t"]).round())
    readings = dense.replicate_means(plain, np.ones(len(plain)))
    means, _ = dense.calibrate(plain, *readings, others=others)
    assert_allclose(fit.coef, dense.cox(plain, np.column_stack([means, plain[others]])), rtol=1e-7)


def test_another_term_or_strata_compile_nothing(cohort):
    error = js.Mismeasured("x", sd=0.5)
    js.fit("Surv(time, event) ~ x", cohort, error=error)
    with compilations() as counts:
        for terms in ("z + x", "x + z + spread", "x + z + strata(site)"):
            assert js.fit(f"Surv(time, event) ~ {terms}", cohort, error=error).converged
    assert not counts
