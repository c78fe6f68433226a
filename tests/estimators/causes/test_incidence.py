"""Aalen-Johansen curves, against R and against a dense form."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import ROOT
from tests.estimators.causes import dense
from tests.estimators.causes.cohorts import MATRIX, RATES, cohort, true_incidence, with_unknown

R = json.loads((ROOT / "tests/reference/causes.json").read_text())
TIMES = [1, 30, 120, 240]
BY_SEX = "Surv(time, cause) ~ sex"
WORDS = {0: "alive", 1: "cancer", 2: "other"}


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("plain", "Surv(time, cause) ~ 1", {}),
        ("groups", BY_SEX, {}),
        ("weights", BY_SEX, {"weights": "weight"}),
        ("entry", "Surv(entry, time, cause) ~ sex", {}),
        ("clusters", BY_SEX, {"cluster": "family"}),
    ],
)
def test_curves_and_standard_errors_are_those_of_survfit(mgus, name, formula, options):
    found = js.cumulative_incidence(formula, mgus, **options).at(TIMES)
    assert_allclose(found.incidence, R[name]["incidence"], rtol=1e-9, atol=1e-12)
    assert_allclose(found.incidence_se, R[name]["se"], rtol=1e-8, atol=1e-12)


def test_cmprsk_has_the_same_curves_and_nearly_the_same_errors(mgus):
    found = js.cumulative_incidence(BY_SEX, mgus).at(TIMES)
    assert_allclose(found.incidence, R["cmprsk"]["incidence"], rtol=1e-9, atol=1e-12)
    assert_allclose(found.incidence_se, R["cmprsk"]["se"], rtol=0.01)


def test_one_cause_is_the_kaplan_meier_curve(mgus):
    found = js.cumulative_incidence("Surv(futime, death) ~ sex", mgus).at(TIMES)
    usual = js.kaplan_meier("Surv(futime, death) ~ sex", mgus).at(TIMES)
    assert_allclose(
        found[["incidence", "incidence_upper"]], 1 - usual[["survival", "survival_lower"]]
    )
    assert_allclose(found[["at_risk", "incidence_se"]], usual[["at_risk", "survival_se"]])


def test_whole_weights_are_counts_and_split_rows_change_nothing(mgus):
    counted = mgus.assign(count=1 + mgus.id % 3)
    found = js.cumulative_incidence(BY_SEX, counted, weights="count")
    repeated = js.cumulative_incidence(BY_SEX, counted.loc[counted.index.repeat(counted["count"])])
    pd.testing.assert_frame_equal(found.table, repeated.table)
    halves = [mgus.assign(a=0, b=mgus.time / 2, cause=0), mgus.assign(a=mgus.time / 2, b=mgus.time)]
    split = js.cumulative_incidence("Surv(a, b, cause) ~ sex", pd.concat(halves), cluster="id")
    assert_allclose(split.at(TIMES).incidence_se, R["groups"]["se"], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "options", "causes"),
    [
        (lambda cause: cause.map(WORDS), {}, ("cancer", "other")),
        (lambda cause: cause.map(WORDS).astype("category"), {}, ("cancer", "other")),
        (lambda cause: cause.map(WORDS | {0: "lost"}), {"censored": "lost"}, ("cancer", "other")),
        (lambda cause: cause.map(WORDS | {0: None}), {"censored": None}, ("cancer", "other")),
        (lambda cause: cause + 1.0, {"censored": 1}, (2, 3)),
        (
            lambda cause: cause.mask((cause == 0) & (cause.index % 2 == 0), 8),
            {"censored": [0, 8]},
            (1, 2),
        ),
    ],
)
def test_codes(mgus, change, options, causes):
    found = js.cumulative_incidence(BY_SEX, mgus.assign(cause=change(mgus.cause)), **options)
    assert found.causes == causes
    assert_allclose(found.at(TIMES).incidence, R["groups"]["incidence"], atol=1e-12)


def test_other_tables_pictures_and_pickles(mgus):
    table = pl.DataFrame({name: mgus[name].tolist() for name in ("time", "cause", "sex")})
    found = pickle.loads(pickle.dumps(js.cumulative_incidence(BY_SEX, table, subset="sex == 'M'")))
    assert_allclose(found.at(TIMES).incidence, R["groups"]["incidence"][8:], atol=1e-12)
    assert found.at([0, 1000]).incidence.tolist()[::2] == [0, 0]
    assert len(found.plot().axes[0].lines) == 2
    assert "Censored: 0." in repr(found)


def test_past_follow_up_a_curve_is_unknown_unless_all_have_failed():
    table = pd.DataFrame({"time": [1, 2, 1, 2], "cause": [1, 0, 1, 2], "arm": [1, 1, 2, 2]})
    found = js.cumulative_incidence("Surv(time, cause) ~ arm", table).at(3)
    assert_allclose(found.incidence, [np.nan, np.nan, 0.5, 0.5])


def test_a_missing_cause_is_left_out_with_a_warning(mgus):
    with pytest.warns(js.FitWarning, match="Left out 14 rows with missing values"):
        js.cumulative_incidence(BY_SEX, mgus.assign(cause=mgus.cause.mask(mgus.id % 100 == 1)))


@pytest.mark.parametrize("clusters", [None, "family"])
@pytest.mark.parametrize("matrix", [MATRIX, None], ids=["stated", "reviewed"])
@pytest.mark.filterwarnings("ignore:Only")
def test_corrected_curves_equal_the_dense_form(small, matrix, clusters):
    rates = {"truth": "review", "sampling": "random"} if matrix is None else {"matrix": matrix}
    options = {"error": js.MisclassifiedCause("cause", **rates), "weights": "weight"}
    curves = js.cumulative_incidence(
        "Surv(entry, time, cause) ~ x", small, **options, cluster=clusters
    )

    def estimate(weights):
        shares = dense.cause_weights(small, weights, matrix)
        groups = (small.x.to_numpy() == x for x in (0, 1))
        return np.ravel(
            [dense.incidence(small[own], weights[own], shares[own], 4) for own in groups]
        )

    value, se = dense.jackknife(
        estimate, small.weight.to_numpy(), clusters and small[clusters].to_numpy()
    )
    assert_allclose(curves.at(4).incidence, value, rtol=1e-10)
    assert_allclose(curves.at(4).incidence_se, se, rtol=1e-5)
    assert_allclose(curves.at(4).naive_incidence, curves.naive.at(4).incidence)


def test_an_uncertain_rate_adds_its_slope_squared(small):
    def at(specificity):
        error = js.MisclassifiedCause("cause", sensitivity=0.8, specificity=specificity)
        return js.cumulative_incidence("Surv(time, cause) ~ 1", small, error=error).at(4)

    known, slope = at(0.85), (at(0.85 + 1e-6).incidence - at(0.85).incidence) / 1e-6
    expected = np.hypot(known.incidence_se, 0.03 * slope)
    assert_allclose(at(js.Estimate(0.85, se=0.03)).incidence_se, expected, rtol=1e-5)


def test_without_error_the_corrected_curves_are_the_naive_ones(mgus):
    error = js.MisclassifiedCause("cause", matrix=np.eye(2))
    table = js.cumulative_incidence(BY_SEX, mgus, error=error).table
    naive = table.filter(like="naive")
    assert_allclose(table[naive.columns.str.removeprefix("naive_")], naive, atol=1e-12)


def test_corrected_curves_stay_in_bounds_and_add_up_to_all_deaths(small):
    error = js.MisclassifiedCause("cause", sensitivity=0.6, specificity=0.85)
    table = js.cumulative_incidence("Surv(time, cause) ~ 1", small, error=error).table
    assert table.incidence.min() == 0
    assert (
        (table.incidence_lower <= table.incidence) & (table.incidence < table.incidence_upper)
    ).all()
    survival = js.kaplan_meier("Surv(time, cause > 0) ~ 1", small).table.survival
    assert_allclose(table.groupby("time").incidence.sum(), 1 - survival)


@pytest.mark.slow
def test_unknown_causes_are_shared_out():
    table, error = with_unknown(cohort(2, 30_000), 2), js.MisclassifiedCause("cause", **RATES)
    found = js.cumulative_incidence("Surv(time, cause) ~ x", table, error=error).at(5)
    truth = [true_incidence(cause, 5, x) for x in (0, 1) for cause in (1, 2)]
    assert (abs(found.incidence - truth) < 3 * found.incidence_se).all()
    assert (found.naive_incidence < truth - 3 * found.incidence_se).all()


def test_rates_that_the_deaths_contradict_are_warned_of():
    error = js.MisclassifiedCause("cause", sensitivity=0.7, specificity=0.85)
    with pytest.warns(js.FitWarning, match="negative number of deaths from"):
        js.cumulative_incidence("Surv(time, cause) ~ 1", cohort(3, 5000), error=error)


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        ("Surv(time, word) ~ 1", {}, "Give that code as censored="),
        ("Surv(time, cause) ~ 1", {"censored": 7}, "code for censoring, 7"),
        ("Surv(time, z) ~ 1", {"censored": []}, "the limit is 50"),
        ("Surv(time, true) ~ cause", {}, "their own column"),
        ("Surv(time, cause) ~ x", {"error": js.Misclassified("x", **RATES)}, "use fit_causes"),
        (
            "Surv(time, true) ~ x",
            {"error": js.MisclassifiedCause("cause", **RATES)},
            "write it as it is",
        ),
        ("Interval(entry, time) ~ x", {}, "Write the formula as"),
    ],
)
def test_refusals(small, formula, options, complaint):
    table = small.assign(word=small.cause.map(WORDS | {0: "lost"}))
    with pytest.raises(js.DataError, match=complaint):
        js.cumulative_incidence(formula, table, **options)
