"""Nakamura's corrected score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.mismeasured import cohorts, dense
from tests.estimators.mismeasured.cohorts import FORMULA

ORDERS = {"corrected-score": 1, "corrected-score-2": 2}


@pytest.mark.parametrize("method", ORDERS)
def test_the_root_solves_the_published_equation(method):
    """(4.24) and (4.25) of Hirst (1998), with exp(b z) in the squared sum."""
    cohort = cohorts.classical(1, 100, share=0.9).assign(site=0)
    b = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.5), method=method).coef.to_numpy()
    design, total = cohort[["x", "z"]].to_numpy(), np.zeros(2)
    for row in np.flatnonzero(cohort["event"]):
        at_risk = design[cohort["time"] >= cohort["time"][row]]
        risks = np.exp(at_risk @ b)
        factor = 1 - (ORDERS[method] - 1) * (risks**2).sum() / risks.sum() ** 2
        total += design[row] - risks @ at_risk / risks.sum() + np.array([0.25 * b[0], 0]) * factor
    assert_allclose(total, 0, atol=1e-7)


@pytest.mark.parametrize("method", ORDERS)
def test_replicates_ties_and_strata_match_dense(cohort, method):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", replicates=["x2", "x3"]), method=method)

    def estimate(weights):
        readings = dense.replicate_means(cohort, weights)
        return dense.nakamura(cohort, *readings, ORDERS[method], weights)

    assert fit.loglik is None
    assert_allclose(fit.coef, estimate(np.ones(len(cohort))), rtol=1e-7)
    assert_allclose(fit.cov, dense.sandwich(estimate, len(cohort)), rtol=1e-5)


def test_the_baseline_divides_out_the_mean_of_the_error(cohort):
    fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.5), method="corrected-score")
    sets, b = dense.RiskSets(cohort), fit.coef.to_numpy()
    steps = 1 / (sets.members @ np.exp(cohort[["x", "z"]] @ b - 0.125 * b[0] ** 2))
    hazard = steps[(sets.times <= 5) & (cohort["site"][sets.events] == 1)].sum()
    found = fit.predict_survival(cohort.head(1).assign(x=1.0, z=0.0, site=1), 5)
    assert found.iloc[0, 0] == pytest.approx(np.exp(-hazard * np.exp(b[0])), rel=1e-9)


def test_no_root_gives_no_estimate():
    cohort = cohorts.classical(2, 300, sd=1.0, effect=3.0, share=1.0)
    # The profile of the first-order score stays positive, so there is no root to miss.
    design, sets = cohort[["x", "z"]].to_numpy(), dense.RiskSets(cohort)
    for b in np.linspace(0, 3, 13):
        other = dense.cox(cohort, design[:, 1:], offset=b * design[:, 0])
        score = sets.score(design, np.exp(design @ [b, *other]), design)[0]
        assert score + 300 * 1.1**2 * b > 0
    with pytest.warns(js.FitWarning) as caught:
        fit = js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=1.1), method="corrected-score")
    assert any("has no root" in str(own.message) for own in caught)
    assert not fit.converged
    assert fit.coef.isna().all()
    assert fit.se.isna().all()
    assert fit.summary().startswith("NOT CONVERGED")
    with pytest.warns(js.FitWarning, match="rests on the second-order term"):
        js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=1.1), method="corrected-score-2")
