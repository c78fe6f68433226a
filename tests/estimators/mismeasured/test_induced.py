"""Prentice's induced relative risk: closed forms, quadrature, and the warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsurv as js
from jaxsurv import core
from jaxsurv._errors.mismeasured import expansion
from jaxsurv.core._normal_risks import NormalRisk, Normals
from tests.estimators.mismeasured import cohorts, dense
from tests.estimators.mismeasured.cohorts import FORMULA

RARE = "ignore:The method .* assumes that events are rare"
QUADRATIC = "Surv(time, event) ~ x + I(x**2) + strata(site)"
RELATIVE = js.Mismeasured("x", sd=0.3, berkson=True, relative=True)


@pytest.mark.filterwarnings(RARE)
def test_berkson_error_with_an_sd_for_each_row(cohort):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd="spread", berkson=True))
    x, variances = cohort["x"].to_numpy(), cohort["spread"].to_numpy() ** 2
    assert (fit.method, fit.variance) == ("induced", "model-based")
    assert_allclose(fit.coef, dense.induced(cohort, x, variances), rtol=1e-8)


def test_constant_berkson_error_changes_only_the_baseline(cohort):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.3, berkson=True))
    assert_allclose(fit.coef, fit.naive.coef, rtol=1e-9)
    assert_allclose(fit.cov, fit.naive.cov, rtol=1e-6)
    ours, naive = (
        own.baseline_cumulative_hazard()["cumulative_hazard"] for own in (fit, fit.naive)
    )
    assert_allclose(ours, naive * np.exp(-((0.3 * fit.coef["x"]) ** 2) / 2), rtol=1e-9)


@pytest.mark.filterwarnings(RARE)
def test_relative_error_stated_and_from_validated_rows():
    cohort = cohorts.doses(1)
    x = cohort["x"].to_numpy()
    fit = js.fit(FORMULA, cohort, error=RELATIVE)
    assert_allclose(fit.coef, dense.induced(cohort, x, (0.3 * x) ** 2), rtol=1e-8)

    validated = np.arange(len(x)) < 60
    cohort["truth"] = cohort["true"].where(validated)
    fit = js.fit(
        FORMULA, cohort, error=js.Mismeasured("x", truth="truth", berkson=True, relative=True)
    )
    variance = np.mean((cohort["true"] / x - 1)[validated & (x > 0)] ** 2)
    means = np.where(validated, cohort["true"], x)
    assert_allclose(fit.coef, dense.induced(cohort, means, variance * x**2 * ~validated), rtol=1e-8)


@pytest.mark.filterwarnings(RARE)
def test_classical_error_uses_the_calibrated_mean_and_variance(cohort):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd="spread"), method="induced")
    normals = dense.calibrate(cohort, cohort["x"].to_numpy(), cohort["spread"].to_numpy() ** 2)
    assert_allclose(fit.coef, dense.induced(cohort, *normals), rtol=1e-8)


@pytest.mark.filterwarnings(RARE)
@pytest.mark.slow
def test_quadratic_dose_matches_section_6_and_quadrature(monkeypatch):
    cohort = cohorts.doses(2, risk=lambda dose: np.exp(dose - 0.2 * dose**2))
    error = js.Mismeasured("x", sd=js.Estimate(0.3, se=0.1), berkson=True, relative=True)
    closed = js.fit(QUADRATIC, cohort, error=error)
    x, sets = cohort["x"].to_numpy(), dense.RiskSets(cohort)

    def loss(b):
        first, second = 0.3 * x * (b[0] + 2 * x * b[1]), 0.09 * x**2 * b[1]
        logs = x * b[0] + x**2 * b[1] + (first**2 / (1 - 2 * second) - np.log(1 - 2 * second)) / 2
        return np.log(sets.members @ np.exp(logs)).sum() - logs[sets.events].sum()

    best = minimize(
        loss, [0.5, -0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    assert_allclose(closed.coef, best.x, atol=1e-6)
    assert closed.loglik == pytest.approx(-best.fun, abs=1e-9)

    monkeypatch.setattr(expansion, "_find_polynomial", lambda *_: None)
    numeric = js.fit(QUADRATIC, cohort, error=error)
    assert [any("quadrature" in note for note in own.notes) for own in (closed, numeric)] == [0, 1]
    assert_allclose(numeric.coef, closed.coef, rtol=1e-7)
    assert_allclose(numeric.cov, closed.cov, rtol=1e-6)
    new = cohort.head(3)
    assert_allclose(
        numeric.predict_survival(new, 0.1), closed.predict_survival(new, 0.1), rtol=1e-8
    )


@pytest.mark.filterwarnings(RARE)
def test_another_transform_matches_a_fine_trapezoid_rule():
    cohort = cohorts.doses(3)
    formula = "Surv(time, event) ~ np.tanh(x) + np.tanh(x):z + strata(site)"
    fit = js.fit(formula, cohort, error=RELATIVE)
    grid = np.linspace(-8, 8, 401)
    values = np.tanh(np.outer(cohort["x"], 1 + 0.3 * grid))
    design = np.stack([values, values * cohort[["z"]].to_numpy()], axis=-1)
    sets = dense.RiskSets(cohort)

    def score(b):
        parts = np.exp(design @ b - grid**2 / 2)
        slopes = np.einsum("nk,nkp->np", parts, design) / parts.sum(axis=1, keepdims=True)
        return sets.score(slopes, parts.sum(axis=1), slopes)

    assert_allclose(fit.coef, dense.solve(score), rtol=1e-6)


def test_quadrature_refuses_or_warns_where_it_cannot_be_trusted():
    cohort = cohorts.doses(3).assign(x=lambda own: own["x"] + 0.1)
    additive = js.Mismeasured("x", sd=0.5, berkson=True)
    with pytest.raises(js.DataError, match=r"undefined at likely true values of 'x' in rows"):
        js.fit("Surv(time, event) ~ np.log(x) + z", cohort, error=additive)
    with pytest.raises(js.DataError, match="extrapolation='extend'"):
        js.fit("Surv(time, event) ~ bs(x, df=3)", cohort, error=additive)
    with pytest.warns(js.FitWarning) as caught:
        js.fit("Surv(time, event) ~ np.exp(x) + z + strata(site)", cohort, error=RELATIVE)
    assert any("quadrature is inaccurate" in str(own.message) for own in caught)


@pytest.mark.filterwarnings(RARE)
def test_linear_relative_risk_rescales_only_the_quadratic_term():
    """As in Prentice's Table 1, where -0.314 becomes -0.271 at a relative error of 0.4."""
    cohort = cohorts.doses(4, 400, risk=lambda dose: 1 + np.abs(dose) + dose**2 / 4)
    error = js.Mismeasured("x", sd=0.4, berkson=True, relative=True)
    fit = js.fit(QUADRATIC, cohort, error=error, relative_risk="linear")
    x, sets = cohort["x"].to_numpy(), dense.RiskSets(cohort)
    design = np.column_stack([x, x**2])
    risks = 1 + design @ (fit.coef * [1, 1.16])
    assert fit.converged
    assert_allclose(
        sets.score(design / risks[:, None], risks, design / risks[:, None]), 0, atol=1e-8
    )


def test_closed_form_for_two_correlated_columns_matches_a_grid(float64):
    mean, covariance = np.array([0.3, -0.2]), np.array([[0.5, 0.2], [0.2, 0.3]])
    # The columns are u, v, u * v and v**2.
    polynomial = np.zeros((7, 4))
    polynomial[[1, 2, 4, 5, 6], [0, 1, 2, 2, 3]] = [1, 1, 0.5, 0.5, 1]
    row = core.Rows(jnp.zeros(0), None, polynomial, 0)
    risk = jax.jit(lambda b: NormalRisk()(b, Normals(mean[None], covariance[None]), row).event_term)

    axis = np.linspace(-12, 12, 121)
    standard = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    u, v = (mean + standard @ np.linalg.cholesky(covariance).T).T
    density = np.exp(-(standard**2).sum(axis=1) / 2)
    expected = np.average(np.exp(0.5 * u - 0.4 * v + 0.3 * u * v + 0.2 * v**2), weights=density)
    assert risk(np.array([0.5, -0.4, 0.3, 0.2])) == pytest.approx(np.log(expected), abs=1e-10)
    assert np.isnan(risk(np.array([0.5, -0.4, 0.3, 2.0])))


@pytest.mark.parametrize("method", ["induced", "calibration"])
def test_common_events_get_a_warning_that_names_a_method(method):
    common, rare = (cohorts.classical(5, 500, sd=0.7, effect=0.7, share=own) for own in (0.9, 0.06))
    error = js.Mismeasured("x", sd=0.7)
    with pytest.warns(js.FitWarning, match="events are rare.*'risk-set-calibration'"):
        js.fit(FORMULA, common, error=error, method=method)
    assert js.fit(FORMULA, rare, error=error, method=method).warnings == ()
