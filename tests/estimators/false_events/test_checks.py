"""Each fault is found, and the default allows for it where it can."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.false_events.cohorts import EFFECTS, FORMULA, cohort

pytestmark = pytest.mark.slow
INDEPENDENT = "false events arise whatever the covariates"
REVIEWED = js.FalseEvents(truth="review")


def predictive(table):
    return table.true.sum() / table.event.sum()


def statuses(fit):
    return dict(zip(fit.checks.assumption, fit.checks.status, strict=True))


def test_sound_data_pass():
    table = cohort(0, 4000)
    error = js.FalseEvents(positive_predictive=predictive(table), truth="review")
    fit = js.fit(FORMULA, table, error=error)
    assert fit.method == "background-hazard"
    assert fit.checks.status.tolist() == ["passed"] * 3
    assert statuses(js.fit(FORMULA, table, error=REVIEWED)) == {INDEPENDENT: "passed"}


def test_dependence_is_found_and_allowed_for():
    table = cohort(0, 4000, false_effects=(1.0, 0.0), reviewed=0.5)
    weighted = js.fit(FORMULA, table, error=REVIEWED)
    assert statuses(weighted) == {INDEPENDENT: "allowed for"}
    assert (abs(weighted.coef - EFFECTS) < 3 * weighted.se).all()
    with pytest.warns(js.FitWarning, match="'x' may be about .* too (high|far from zero)"):
        named = js.fit(FORMULA, table, error=REVIEWED, method="background-hazard")
    assert statuses(named)[INDEPENDENT] == "failed"
    both = js.FalseEvents(positive_predictive=predictive(table), truth="review")
    chosen = js.fit(FORMULA, table, error=both)
    assert "The checks chose method='weighted-events'" in " ".join(chosen.notes)
    assert_allclose(chosen.coef, weighted.coef)


def test_a_review_overrules_a_wrong_value():
    error = js.FalseEvents(positive_predictive=0.9, truth="review")
    fit = js.fit(FORMULA, cohort(0, 4000), error=error)
    assert fit.method == "weighted-events"
    assert statuses(fit)["the positive predictive value is 0.9"] == "allowed for"


def test_another_shape_spares_the_coefficients_but_not_the_risks():
    table = cohort(0, 4000, false_shape=0.2)
    with pytest.warns(js.FitWarning, match="false events take a falling share"):
        fit = js.fit(FORMULA, table, error=js.FalseEvents(positive_predictive=predictive(table)))
    assert fit.warnings[0].startswith("Early predicted risks may be too high")
    assert (abs(fit.coef - EFFECTS) < 3 * fit.se).all()
    assert f"These data cannot test that {INDEPENDENT}." in fit.notes


def test_the_bias_from_missed_events_is_as_forecast():
    table = cohort(0, 60_000, risk=0.4, false_risk=1e-9, sensitivity=0.6)
    with pytest.warns(js.FitWarning, match="missed events are rare"):
        fit = js.fit(FORMULA, table, error=js.FalseEvents(positive_predictive=1, sensitivity=0.6))
    check = fit.checks.iloc[0]
    assert_allclose(check.effect, (fit.coef - EFFECTS)[check.term], rtol=0.4)


def test_a_risk_above_the_sensitivity_warns():
    error = js.FalseEvents(positive_predictive=1, sensitivity=0.2)
    with pytest.warns(js.FitWarning, match="exceeds the sensitivity"):
        fit = js.fit("Surv(time, event) ~ 1", cohort(0), error=error)
    assert fit.predict(cohort(0, 1), 1).survival[0] == 0


def test_a_value_too_low_for_the_data_has_no_estimate():
    error = js.FalseEvents(positive_predictive=0.1)
    with pytest.warns(js.FitWarning, match="did not converge"):
        fit = js.fit("Surv(time, event) ~ x", cohort(0, effects=[1.5, 0]), error=error)
    assert np.isnan(fit.se).all()


def test_a_thin_review_warns():
    with pytest.warns(js.FitWarning, match="found .* false event.*With so few"):
        js.fit(FORMULA, cohort(0, 4000, false_risk=0.005, reviewed=0.05), error=REVIEWED)
    with pytest.warns(js.FitWarning, match="cannot show how .* depends on 'x'"):
        fit = js.fit(FORMULA, cohort(0, 4000, reviewed=lambda own: own.x), error=REVIEWED)
    assert fit.se["x"] > 5 * fit.naive.se["x"]
