"""Reference values on the Wilms tumour cohort, from independent dense transcriptions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

FULL = "Surv(edrel, rel) ~ instit + C(stage) + age"
PREDICTIVE = js.Misclassified("instit", predictive=[[0.96, 0.04], [0.19, 0.81]])


def test_corrected_score_with_known_rates(wilms):
    error = js.Misclassified("instit", sensitivity=0.72, specificity=0.98)
    fit = js.fit(FULL, wilms, error=error, ties="breslow")
    assert_allclose(fit.coef, [1.6411265, 0.6217027, 0.6768046, 0.9089909, 0.0072437], atol=1e-7)
    assert_allclose(fit.se[:2], [0.121248, 0.127543], atol=1e-6)
    assert (fit.method, fit.naive.method, fit.loglik) == ("corrected-score", "naive", None)
    assert f"{np.exp(fit.naive.coef['instit']):.3f}" in fit.summary()


def test_uncertain_rates_widen_the_standard_errors(wilms):
    rates = {"sensitivity": js.Estimate(0.72, se=0.05), "specificity": js.Estimate(0.98, se=0.006)}
    fit = js.fit(FULL, wilms, error=js.Misclassified("instit", **rates), ties="breslow")
    assert_allclose(fit.se[:2], [0.142841, 0.128232], atol=1e-6)


def test_central_reading_in_the_subcohort(wilms):
    data = wilms.assign(central=wilms.histol.where(wilms["in.subcohort"]))
    fit = js.fit(FULL, data, error=js.Misclassified("instit", truth="central"), ties="breslow")
    assert_allclose(fit.coef, [1.685986, 0.616251, 0.700804, 0.955279, 0.006880], atol=1e-6)
    sensitivity = fit.details["error_rates"].iloc[-1]
    assert sensitivity.probability == pytest.approx(54 / 78)
    assert sensitivity.se == pytest.approx(np.sqrt(54 * 24 / 78**3))
    assert "0.6923" in fit.summary()


@pytest.mark.parametrize(
    ("terms", "method", "coef", "se"),
    [
        ("instit", "weighted-km", [1.746569], [0.121205]),
        ("instit + late", "weighted-km", [1.606818, 0.604586], [0.122140, 0.086714]),
        ("instit + late", "weighted-km-linear", [1.623660, 0.601732], [0.123058, 0.087905]),
    ],
)
def test_weighted_kaplan_meier(wilms, terms, method, coef, se):
    data = wilms.assign(late=wilms.stage > 2)
    fit = js.fit(f"Surv(edrel, rel) ~ {terms}", data, error=PREDICTIVE, method=method)
    assert_allclose(fit.coef, coef, atol=1e-6)
    assert_allclose(fit.se, se, atol=1e-6)


def test_induced_relative_risk(wilms):
    fit = js.fit(
        "Surv(edrel, rel) ~ instit", wilms, error=PREDICTIVE, method="induced", ties="breslow"
    )
    assert fit.coef["instit"] == pytest.approx(1.768543, abs=1e-6)
    # With one binary covariate the model is the naive one with its parameter transformed, so the
    # delta method gives the exact standard error.
    ratio, risk = np.exp(fit.naive.coef["instit"]), np.exp(fit.coef["instit"])
    assert ratio == pytest.approx((0.19 + 0.81 * risk) / (0.96 + 0.04 * risk))
    slope = 0.81 * risk / (0.19 + 0.81 * risk) - 0.04 * risk / (0.96 + 0.04 * risk)
    assert fit.se["instit"] == pytest.approx(fit.naive.se["instit"] / slope, rel=1e-7)
