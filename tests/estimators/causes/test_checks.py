"""Where the deaths break an assumption, the fit is right or it warns."""

import numpy as np
import pytest

import jaxsurv as js
from tests.estimators.causes import study
from tests.estimators.causes.cohorts import (
    ALL,
    COEFFICIENTS,
    FORMULA,
    RATES,
    cohort,
    misread,
    true_incidence,
)

pytestmark = pytest.mark.slow
SIZE = 12_000


@pytest.fixture(scope="module")
def table():
    return cohort(11, SIZE)


def is_near(fits):
    return (abs(fits.coef.T - COEFFICIENTS) < 3.5 * fits.se.T).all(axis=None)


@pytest.mark.parametrize("design", ["worse if exposed", "unknown by true cause"])
def test_reviews_that_show_a_fault_bring_the_differential_model(table, design):
    faulty, error = study.DESIGNS[design](table, np.random.default_rng(1))
    if design.startswith("unknown"):  # or the blanks would only scale each cause's hazard
        faulty = faulty.assign(cause=faulty.cause.where(faulty.x == 1, table.cause))
    fits = js.fit_causes(ALL, faulty, error=error)
    assert "allowed for" in set(fits.checks.status)
    assert is_near(fits)
    with pytest.warns(js.FitWarning, match="Give differential=True"):
        usual = js.fit(FORMULA, faulty, error=error, method="corrected-score")
    failed = usual.checks.query("status == 'failed'").iloc[0]
    bias = (usual.coef - fits[1].coef)[failed.term]
    assert 0.5 < failed.effect / bias < 2
    curves = js.cumulative_incidence("Surv(time, cause) ~ x", faulty, error=error)
    assert "The checks chose differential=True" in curves.notes[-1]
    found, truth = curves.at(5)[2:], [true_incidence(cause, 5, 1) for cause in (1, 2)]
    assert (abs(found.incidence - truth) < 3.5 * found.incidence_se).all()


def test_reviews_chosen_by_the_time_of_death_are_not_taken_to_follow_the_recorded_cause(table):
    is_chosen = np.random.default_rng(2).random(SIZE) < np.where(table.time < 3, 0.6, 0.1)
    chosen = table.assign(review=table.true.where(is_chosen))
    fits = js.fit_causes(ALL, chosen, error=study.REVIEWED)
    assert "sampled by" not in fits.summary()
    assert is_near(fits)


def test_rates_by_period_answer_a_change_in_coding(table):
    is_late = table.time > 4
    cause = misread(np.random.default_rng(3), table.true, np.where(is_late, 0.7, 0.95))
    error = js.MisclassifiedCause("cause", truth="review", by="late")
    fits = js.fit_causes(
        ALL, table.assign(cause=cause, late=is_late), error=error, method="corrected-score"
    )
    assert is_near(fits)
    assert fits[1].details["error_rates"].query(
        "true == recorded"
    ).probability.tolist() == pytest.approx([0.95, 0.95, 0.7, 0.7], abs=0.08)


def test_stated_rates_that_the_reviews_or_the_counts_contradict(table):
    wrong = RATES | {"specificity": 0.7}
    with pytest.warns(js.FitWarning, match="the reviewed deaths have others"):
        js.fit(FORMULA, table, error=js.MisclassifiedCause("cause", **wrong, truth="review"))
    wrong = RATES | {"sensitivity": 0.7}
    with pytest.warns(js.FitWarning, match="negative number of deaths from cause 2"):
        js.fit_causes(ALL, table, error=js.MisclassifiedCause("cause", **wrong))


def test_what_cannot_be_tested_is_said(table):
    blank = table.assign(cause=table.cause.mask((table.cause > 0) & (table.index % 5 == 0)))
    fit = js.fit(FORMULA, blank, error=study.STATED)
    assert set(fit.checks.status) == {"passed"}
    assert "does not depend on the covariates or the time; that deaths of unknown" in fit.notes[-1]
