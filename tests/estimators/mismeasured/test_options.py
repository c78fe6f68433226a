"""The no-error limit, and the options of `fit`, for every method."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.mismeasured import cohorts, dense
from tests.estimators.mismeasured.cohorts import CLASSICAL, FORMULA

pytestmark = pytest.mark.filterwarnings("ignore:The method .* assumes that events are rare")
slow = pytest.mark.slow  # each of these compiles a program of its own


def assert_same(fit, other, cohort, tolerance=1e-6):
    assert fit.converged
    assert_allclose(fit.coef, other.coef, rtol=tolerance)
    assert_allclose(fit.se, other.se, rtol=10 * tolerance)
    times = cohort["time"].quantile([0.1, 1.0])
    ours, theirs = (own.predict_survival(cohort.head(4), times) for own in (fit, other))
    assert_allclose(ours, theirs, rtol=tolerance)


@pytest.mark.parametrize("sd", [0, 1e-7])
@pytest.mark.parametrize(
    "method", [pytest.param(own, marks=[pytest.mark.slow] * (own[-1] == "2")) for own in CLASSICAL]
)
def test_every_method_is_cox_without_error(cohort, method, sd):
    cohort = cohort.assign(time=np.ceil(cohort["time"] / 2))
    options = {"weights": "weight", "cluster": "family"}
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=sd), method=method, **options)
    assert_same(fit, js.fit(FORMULA, cohort, **options), cohort)


@slow
@pytest.mark.parametrize("method", CLASSICAL)
def test_no_error_with_offset_interaction_delayed_entry_and_breslow(cohort, method):
    cohort = cohort.assign(start=cohort["time"] * cohort["spread"] / 2)
    formula = "Surv(start, time, event) ~ z * x + offset(shift) + strata(site)"
    options = {"ties": "breslow", "variance": "robust"}
    fit = js.fit(formula, cohort, error=js.Mismeasured("x", sd=1e-7), method=method, **options)
    assert_same(fit, js.fit(formula, cohort, **options), cohort)


@slow
@pytest.mark.parametrize("method", ["calibration", "risk-set-calibration", "induced", "simex"])
@pytest.mark.parametrize(
    "relative_risk", ["linear", lambda x, b: jnp.exp(x[0] * b[0]) * (1 + x[1] * b[1])]
)
def test_no_error_with_other_relative_risks(method, relative_risk):
    cohort = cohorts.doses(1, 300).assign(z=lambda own: (own["z"] > 0) * 1)
    options = {"relative_risk": relative_risk, "variance": "robust"}
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=1e-7), method=method, **options)
    assert_same(fit, js.fit(FORMULA, cohort, **options), cohort)


@slow
def test_mc_simex_is_cox_without_error(cohort):
    cohort = cohort.assign(x=(cohort["x"] > 0) * 1)
    error = js.Misclassified("x", sensitivity=1, specificity=1)
    fit = js.fit(FORMULA, cohort, error=error, method="simex", weights="weight")
    assert_same(fit, js.fit(FORMULA, cohort, weights="weight"), cohort)


@pytest.mark.parametrize(
    "method", [pytest.param(own, marks=[slow] * (own != "induced")) for own in CLASSICAL]
)
@pytest.mark.slow
def test_splitting_follow_up_changes_nothing(cohort, method):
    error = js.Mismeasured("x", sd="spread")
    formula, rows = FORMULA.replace("Surv(", "Surv(start, "), cohorts.split(cohort, 4)
    whole = js.fit(FORMULA, cohort, error=error, method=method)
    assert_same(js.fit(formula, rows, error=error, method=method, cluster="subject"), whole, cohort)
    with pytest.raises(js.DataError, match="identifies subjects in cluster"):
        js.fit(formula, rows, error=error, method=method)


def test_a_mean_and_a_variance_that_change_over_time(cohort):
    rows = cohorts.split(cohort, 4)
    rows = rows.assign(
        x=rows["x"] + rows["period"] * rows["shift"], spread=rows["spread"] * (1 + rows["period"])
    )
    error = js.Mismeasured("x", sd="spread", berkson=True)
    fit = js.fit(FORMULA.replace("Surv(", "Surv(start, "), rows, error=error)
    expected = dense.induced(rows, rows["x"].to_numpy(), rows["spread"].to_numpy() ** 2)
    assert_allclose(fit.coef, expected, rtol=1e-8)


@pytest.mark.slow
def test_two_columns_with_a_covariance(cohort):
    cohort = cohort.assign(site=0, v=0.25, c=0.1)
    cov = np.array([[0.25, 0.1], [0.1, 0.16]])
    values = cohort[["x", "z"]].to_numpy()
    centred = values - values.mean(axis=0)
    expected = dense.cox(cohort, centred - centred @ np.linalg.solve(np.cov(values.T), cov))
    labelled = pd.DataFrame(cov, ["x", "z"], ["x", "z"])
    for error in (
        js.Mismeasured(["x", "z"], cov=cov),
        js.Mismeasured(["z", "x"], cov=labelled),
        js.Mismeasured(["x", "z"], cov=[["v", "c"], ["c", 0.16]]),
    ):
        assert_allclose(
            js.fit(FORMULA, cohort, error=error, variance="model").coef, expected, rtol=1e-8
        )


@slow
@pytest.mark.parametrize("method", ["calibration", "induced", "corrected-score"])
def test_two_columns_described_together_or_apart(cohort, method):
    sds = [js.Estimate(0.5, se=0.1), js.Estimate(0.3, se=0.05)]
    # d(variance) = 2 sd d(sd), and the covariance is known to be zero.
    cov = js.Estimate(np.diag([0.25, 0.09]), se=np.diag([0.1, 0.03]))
    first, *rest = (
        js.fit(FORMULA, cohort, error=error, method=method)
        for error in (
            js.Mismeasured(["x", "z"], sd=sds),
            js.Mismeasured(["x", "z"], cov=cov),
            [js.Mismeasured("z", sd=sds[1]), js.Mismeasured("x", sd=sds[0])],
        )
    )
    for other in rest:
        assert_same(first, other, cohort)


@slow
def test_correlated_errors_from_replicates_outside_the_cohort(cohort):
    generator = np.random.default_rng(0)
    errors = generator.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.15]], (2, 80))
    outside = pd.DataFrame(
        np.hstack(errors + generator.standard_normal((80, 2))), columns=["x", "z", "x2", "z2"]
    )
    error = js.Mismeasured(["x", "z"], replicates={"z": "z2", "x": "x2"}, validation=outside)
    differences = errors[0] - errors[1]
    squares = np.einsum("nk,nl->nkl", differences, differences).reshape(80, 4) / 2
    stated = js.Estimate(squares.mean(axis=0).reshape(2, 2), cov=np.cov(squares.T, ddof=0) / 80)
    fit, expected = (
        js.fit(FORMULA, cohort, error=own, method="corrected-score")
        for own in (error, js.Mismeasured(["x", "z"], cov=stated))
    )
    assert_same(fit, expected, cohort)


@slow
@pytest.mark.parametrize("method", ["calibration", "corrected-score", "simex"])
def test_classical_relative_error_is_additive_on_the_log_scale(cohort, method):
    variance = np.log(1 + 0.5**2)
    relative = js.fit(
        "Surv(time, event) ~ np.log(dose) + z + strata(site)",
        cohort.assign(dose=np.exp(cohort["x"] - variance / 2)),
        error=js.Mismeasured("dose", sd=0.5, relative=True),
        method=method,
    )
    additive = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=variance**0.5), method=method)
    assert_allclose(relative.coef, additive.coef, rtol=1e-7)
    assert_allclose(relative.cov, additive.cov, rtol=1e-6)
    ours, theirs = (
        own.baseline_cumulative_hazard(5)["cumulative_hazard"] for own in (relative, additive)
    )
    assert_allclose(ours, theirs, rtol=1e-7)


@slow
@pytest.mark.parametrize("method", ["calibration", "induced"])
def test_closed_forms_equal_quadrature_for_two_columns_with_estimated_error(
    cohort, method, monkeypatch
):
    formula = "Surv(time, event) ~ x * z + I(x**2)"
    error = [js.Mismeasured("x", truth="truth"), js.Mismeasured("z", sd=js.Estimate(0.3, se=0.1))]
    closed = js.fit(formula, cohort, error=error, method=method)
    monkeypatch.setattr("jaxsurv._errors.mismeasured.expansion._find_polynomial", lambda *_: None)
    numeric = js.fit(formula, cohort, error=error, method=method)
    assert any("quadrature" in note for note in numeric.notes)
    assert_same(numeric, closed, cohort)


@slow
@pytest.mark.parametrize("method", CLASSICAL[:-1])
def test_the_bootstrap_agrees_with_the_sandwich(method):
    cohort = cohorts.with_ties(cohorts.classical(8, 1000, effect=0.7, further=0.15), times=4)
    error = js.Mismeasured("x", replicates=["x2"])
    sandwich = js.fit(FORMULA, cohort, error=error, method=method)
    resampled = js.fit(FORMULA, cohort, error=error, method=method, variance=js.Bootstrap(400))
    # An sd from 400 resamples has a relative standard error of 3.5%.
    assert_allclose(resampled.se, sandwich.se, rtol=0.12)
