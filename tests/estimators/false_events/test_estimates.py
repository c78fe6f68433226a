"""Both methods against dense forms, Cox regression, and their own derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._estimators.false_events import weighted
from tests.dense import slopes
from tests.estimators.false_events import dense
from tests.estimators.false_events.cohorts import FORMULA, cohort

slow = pytest.mark.slow
DATA = cohort(1, 400, risk=0.4, false_risk=0.25, reviewed=0.5)
DATA = DATA.assign(
    time=np.ceil(DATA.time * 50) / 50,
    count=1 + DATA.index % 2,
    site=DATA.index % 3,
    family=DATA.index % 10,
    entry=np.where(DATA.index % 4, 0, DATA.time / 2),
)
COLUMNS = DATA[["x", "z"]].to_numpy(), DATA.time.to_numpy(), DATA.event.to_numpy()
STATED, REVIEWED = js.FalseEvents(positive_predictive=0.7), js.FalseEvents(truth="review")
NEW = pd.DataFrame({"x": [0, 1], "z": 0.0})


def hazards(fit):
    return fit.predict(NEW, [0.3, 0.8])


def test_a_stated_value_gives_the_dense_estimate():
    expected = dense.background_hazard(*COLUMNS, np.ones(400), COLUMNS[2], 0.7)
    fit = js.fit(FORMULA, DATA, error=STATED)
    assert fit.method == "background-hazard"
    assert_allclose(fit.coef, expected, rtol=1e-6)


def test_a_review_gives_the_dense_estimate():
    pieces = (DATA.review == 0).sum() // 10
    expected = dense.weighted_events(*COLUMNS, np.ones(400), DATA.review.to_numpy(), pieces)
    fit = js.fit(FORMULA, DATA, error=REVIEWED, ties="breslow")
    assert fit.method == "weighted-events"
    assert_allclose(fit.coef, expected, rtol=1e-7)


@slow
def test_dense_estimates_with_counts_and_late_entry():
    formula, counts = "Surv(entry, time, event) ~ x + z", DATA["count"].to_numpy()
    options = {"error": REVIEWED, "weights": "count", "ties": "breslow"}
    start, review = DATA.entry.to_numpy(), DATA.review.to_numpy()
    pieces = min(counts @ (review == 0) // 10, 6)
    expected = dense.weighted_events(*COLUMNS, counts, review, pieces, start=start)
    assert_allclose(js.fit(formula, DATA, **options).coef, expected, rtol=1e-7)
    matched = ~np.isnan(review)
    share = counts @ (review == 1) / (counts @ matched)
    sets = {"start": start, "strata": DATA.site.to_numpy(), "ties": "breslow"}
    expected = dense.background_hazard(*COLUMNS, counts, matched, share, **sets)
    fit = js.fit(f"{formula} + strata(site)", DATA, method="background-hazard", **options)
    assert_allclose(fit.coef, expected, rtol=1e-6)


@slow
def test_two_groups_by_hand():
    """Of 10 + 30 events among equal numbers at risk, a quarter are false: 5 in each group."""
    table = pd.DataFrame(
        {"x": [0, 0, 1, 1], "event": [1, 0, 1, 0], "n": [10, 90, 30, 70], "time": 1}
    )
    error = js.FalseEvents(positive_predictive=0.75)
    fit = js.fit("Surv(time, event) ~ x", table, error=error, weights="n", ties="breslow")
    assert_allclose(np.exp(fit.coef["x"]), 25 / 5)
    assert_allclose(fit.baseline_cumulative_hazard().cumulative_hazard, 5 / 100)


@pytest.mark.parametrize("event", ["event", pytest.param("true", marks=slow)])
def test_without_doubt_it_is_cox_regression(event):
    """No event is false, or every one was reviewed."""
    error = REVIEWED if event == "true" else js.FalseEvents(positive_predictive=1)
    fit = js.fit(FORMULA, DATA.assign(review=DATA.true), error=error)
    cox = js.fit(f"Surv(time, {event}) ~ x + z", DATA, variance="robust")
    assert_allclose(fit.coef, cox.coef, rtol=1e-9)
    assert_allclose(fit.cov, cox.cov, rtol=1e-7)
    pd.testing.assert_frame_equal(hazards(fit), hazards(cox), rtol=1e-7)


@pytest.mark.parametrize(
    ("error", "method"),
    [
        (STATED, None),
        pytest.param(REVIEWED, "background-hazard", marks=slow),
        pytest.param(REVIEWED, None, marks=slow),
    ],
)
def test_standard_errors_are_those_of_the_jackknife(error, method, monkeypatch):
    # The sandwich takes the scale of time as given, and the jackknife knows nothing of the prior.
    monkeypatch.setattr(weighted, "time_ranks", lambda study: COLUMNS[1][COLUMNS[2]])
    monkeypatch.setattr(weighted, "_PRIOR_SD", 1e4)

    def fitted(factors):
        table = DATA.assign(weight=factors[DATA.family])
        return js.fit(
            FORMULA, table, error=error, method=method, weights="weight", cluster="family"
        )

    def estimates(factors):
        fit = fitted(factors)
        return np.append(fit.coef, -np.log(fit.predict_survival(NEW, [0.3, 0.8])))

    fit = fitted(np.ones(10))
    expected = np.linalg.norm(slopes(estimates, np.ones(10), 1e-3), axis=1)
    assert_allclose([*fit.se, *hazards(fit).cumulative_hazard_se], expected, rtol=1e-5)


def test_estimated_rates_add_their_variance():
    def fitted(rates):
        error = js.FalseEvents(positive_predictive=rates[0], sensitivity=rates[1])
        return js.fit(FORMULA, DATA[DATA.index < 300], error=error)

    def estimates(rates):
        fit = fitted(rates)
        return np.append(fit.coef, hazards(fit).cumulative_hazard)

    def variances(fit):
        return np.append(fit.se, hazards(fit).cumulative_hazard_se) ** 2

    rates, errors = [0.7, 0.97], [0.05, 0.02]
    added = variances(fitted(list(map(js.Estimate, rates, errors)))) - variances(fitted(rates))
    assert_allclose(added, slopes(estimates, rates, 1e-4) ** 2 @ np.square(errors), rtol=1e-5)


@slow
def test_sensitivity_divides_the_risk():
    error = js.FalseEvents(positive_predictive=1, sensitivity=0.8)
    fit = js.fit("Surv(time, event) ~ 1", DATA, error=error)
    risks = (1 - each.predict_survival(NEW, [0.3, 0.8]) for each in (fit, fit.naive))
    assert_allclose(0.8 * next(risks), next(risks))


@slow
@pytest.mark.parametrize("error", [STATED, REVIEWED])
def test_the_bootstrap_agrees_with_the_sandwich(error):
    table = cohort(2, 1500, reviewed=0.5)
    sandwich = js.fit(FORMULA, table, error=error)
    assert_allclose(js.fit(FORMULA, table, error=error, variance="bootstrap").se, sandwich.se, 0.2)


@slow
@pytest.mark.parametrize("error", [STATED, REVIEWED])
def test_split_rows_and_a_whole_subcohort_change_nothing(error):
    whole = js.fit(FORMULA, DATA, error=error)
    late = DATA.assign(id=DATA.index, start=DATA.time / 2)
    split = pd.concat([late.assign(start=0, time=late.start, event=False), late])
    for other in (
        js.fit("Surv(start, time, event) ~ x + z", split, error=error, cluster="id"),
        js.fit(FORMULA, DATA.assign(member=True), error=error, design=js.CaseCohort("member")),
    ):
        assert_allclose(other.coef, whole.coef, rtol=1e-8)
        assert_allclose(other.cov, whole.cov, rtol=1e-6)
