"""Hazards, hazard ratios, curves and posterior probabilities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.visits.cohorts import FORMULA, IGNORE_FIRST_VISIT, simulate
from tests.estimators.visits.enumeration import (
    Enumeration,
    constant,
    estimates,
    score_and_covariance,
    slopes,
)

pytestmark = IGNORE_FIRST_VISIT
NEW = pd.DataFrame({"x": [1, 0], "z": [0.5, -1.0]}, index=["a", "b"])


def with_limits(fit, log_quantity):
    """The estimate and its 90% limits, from the enumerated likelihood."""
    reference, point = Enumeration(simulate(0), 4, constant(0.8), constant(0.95)), estimates(fit)
    moves = slopes(log_quantity, point)
    se = np.sqrt((moves @ score_and_covariance(reference.at, point)[1] * moves).sum(axis=1))
    return np.exp(log_quantity(point)[:, None] + np.outer(se, [0, -1.6448536, 1.6448536]))


def test_baseline_hazards(fit):
    table = fit.baseline_hazards(level=0.9)
    steps = with_limits(fit, lambda params: np.log(-np.log1p(-params[2:])))
    assert_allclose(table[["hazard", "lower", "upper"]], 1 - np.exp(-steps), rtol=1e-4)
    assert_allclose(table["survival"], np.cumprod(1 - table["hazard"]))
    totals = fit.baseline_cumulative_hazard()["cumulative_hazard"]
    assert_allclose(np.exp(-totals), table["survival"])


def test_cumulative_incidence_and_survival(fit):
    def log_totals(params):
        baseline = np.log(np.cumsum(-np.log1p(-params[2:])))
        return np.add.outer(NEW.to_numpy() @ params[:2], baseline).ravel()

    survival = np.exp(-with_limits(fit, log_totals))
    table = fit.cumulative_incidence(NEW, level=0.9)
    assert table["row"].tolist() == [*"aaaabbbb"]
    assert_allclose(table[["incidence", "lower", "upper"]], 1 - survival, rtol=1e-4)
    curve = fit.survival_curve(NEW, level=0.9)
    assert_allclose(curve[["survival", "upper", "lower"]], survival, rtol=1e-4)
    predicted = fit.predict_survival(NEW, [0.5, 1, 2.9, 3, 40])
    assert_allclose(predicted.iloc[:, 1:], survival[:, 0].reshape(2, 4))
    assert (predicted[0.5] == 1).all()
    with pytest.raises(js.DataError, match="depends on the covariates"):
        fit.cumulative_incidence()


@pytest.mark.parametrize("new", [None, NEW.head(1)])
def test_exact_hazard_ratios(fit, new):
    def log_ratios(params):
        risk = 1 if new is None else np.exp(new.to_numpy()[0] @ params[:2])
        hazard = 1 - (1 - params[2:]) ** risk
        return np.log((1 - (1 - hazard) ** np.exp(params[:2, None])) / hazard).ravel()

    table = fit.hazard_ratios(new, level=0.9)
    assert table["term"].tolist() == [*"xxxxzzzz"]
    expected = with_limits(fit, log_ratios)
    assert_allclose(table[["hazard_ratio", "lower", "upper"]], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*assumes that illness at entry does not depend")
def test_posterior_probabilities_follow_bayes_rule(data):
    test = js.ImperfectTest(0.8, 0.95, negative_predictive=0.97)
    fit = js.fit(FORMULA, data, error=test, method="likelihood")
    reference = Enumeration(data, 4, constant(0.8), constant(0.95), constant(0.97))
    joint = reference.joint(fit.coef, fit.baseline_hazards()["hazard"].to_numpy())
    failed = joint @ (reference.onset[:, None] <= np.arange(5)) / joint.sum(axis=1, keepdims=True)
    assert_allclose(fit.posterior(range(5))["probability"], failed.ravel(), rtol=1e-9)
    last, table = data.groupby("id")["visit"].max(), fit.posterior()
    assert table.index.equals(last.index)
    assert_allclose(table["time"], last)
    assert_allclose(table["probability"], failed[np.arange(len(last)), last], rtol=1e-9)


def test_without_covariates_a_perfect_test_gives_kaplan_meier_and_greenwood():
    data = simulate(1, missed=0)
    curve = js.fit("Visits(id, visit, result) ~ 1", data).survival_curve()
    events, at_risk = data.groupby("visit")["result"].agg(["sum", "size"]).to_numpy().T
    survival = np.cumprod(1 - events / at_risk)
    se = np.sqrt(np.cumsum(events / at_risk / (at_risk - events))) / -np.log(survival)
    expected = survival[:, None] ** np.exp(np.outer(se, [0, 1.959964, -1.959964]))
    assert_allclose(curve[["survival", "lower", "upper"]], expected, rtol=1e-6)


def test_one_test_each_gives_the_rogan_gladen_prevalence():
    # At visit j, 10 (j + 1) of 100 are positive: (share - 0.1) / (0.8 - 0.1) have failed.
    subject = np.arange(400)
    visit = subject // 100 + 1
    data = pd.DataFrame({"id": subject, "visit": visit, "result": subject % 100 < 10 * visit + 10})
    fit = js.fit("Visits(id, visit, result) ~ 1", data, error=js.ImperfectTest(0.8, 0.9))
    assert_allclose(fit.cumulative_incidence()["incidence"], np.arange(1, 5) / 7, rtol=1e-8)
    lines = fit.summary().splitlines()
    row = lines[lines.index("Survival, with 95% limits") + 2].split()
    assert (row[0], row[1], row[-1]) == ("1", "0.8571", "0.8000")


def test_a_pickled_fit_keeps_its_tables(fit):
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.posterior(), fit.posterior())
    pd.testing.assert_frame_equal(copy.baseline_hazards(), fit.baseline_hazards())
