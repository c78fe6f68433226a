"""A row's prediction does not depend on the rows beside it, before or after saving."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.data.test_formulas import DATA, design_of

SUMMARIES = (
    *("{}.mean()", "{}.median()", "{}.quantile(0.3)", "np.median({})", "np.percentile({}, 70)"),
    *("mean({})", "quantile({}, 0.6)", "({0}.min() + max({0})) / 2", "{}[trt == 1].mean()"),
)
TERMS = (
    *("I({x} > {at})", "pmax({x}, {at})", "I(({x} - {at})^2 / sd({x}))", "scale({x})"),
    *("cut({x}, c(-Inf, {at}, Inf))", "pd.qcut({x}, 2)", "pd.cut({x}, 2)", "cut({x}, 2)"),
    *("ns({x}, 1)", "prior + strata({x} > {at})", "prior + strata(pd.qcut({x}, 3))"),
    *("prior + offset(({x} - {at}) / 50)", "prior + offset(scale({x}))"),
)


@functools.cache
def fitted(right):
    return js.fit(f"Surv(time, status) ~ trt + {right}", DATA)


@pytest.mark.parametrize("term", TERMS)
@settings(derandomize=True, database=None, deadline=None, max_examples=4)
@given(
    column=st.sampled_from(["karno", "age"]),
    summary=st.sampled_from(SUMMARIES),
    rows=st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=5),
)
def test_a_prediction_is_the_same_among_any_rows(tmp_path_factory, term, column, summary, rows):
    fit = fitted(term.format(x=column, at=summary.format(column)))
    path = tmp_path_factory.getbasetemp() / "among.json"
    fit.save(path)
    expected = fit.predict_survival(DATA, [100]).iloc[rows]
    for model in (fit, js.load(path)):
        assert_allclose(model.predict_survival(DATA.iloc[rows], [100]), expected, rtol=1e-12)


def test_what_is_remembered_comes_from_the_fitted_rows():
    design, _ = design_of("I(karno - karno.median()):pd.qcut(age, 2)")
    is_old = DATA.age[:3] > DATA.age.median()
    expected = (95 - DATA.karno.median()) * np.c_[~is_old, is_old]
    assert_allclose(design.evaluate(DATA[:3].assign(karno=95)), expected)
    assert_allclose(design.evaluate_with(DATA[:3], {"karno": 95}), expected)


def above_median(values):
    return values > values.median()


def capped(values):
    return values.clip(upper=values.quantile(0.995))


def within_sight(values):
    """Row-wise on the fitted ages, but not beyond them."""
    return values - values.min() * (values.max() > 100)


def banded(values):
    return np.where(values > 60, "old", "young")


@pytest.mark.parametrize(
    "right",
    [
        "above_median(karno)",
        "capped(karno)",
        "age.rank()",
        "age.cumsum()",
        "age.shift(1).fillna(0)",
        "I(age - age.groupby(prior).transform('mean'))",
        "age.isin(karno)",
        "prior + strata(above_median(age))",
        "prior + offset(age.rank() / 100)",
    ],
)
def test_a_term_that_cannot_remember_is_always_refused(right):
    fit = js.fit(f"Surv(time, status) ~ trt + {right}", DATA)
    for rows in (DATA, DATA[:1], DATA.nlargest(1, "karno")):
        with pytest.raises(js.DataError, match="depends on other rows"):
            fit.predict_survival(rows, [100])


def test_a_function_of_the_callers_is_checked_with_each_new_table():
    design, matrix = design_of("f(age) + C(g(age))", f=within_sight, g=banded)
    assert_allclose(design.evaluate(DATA[5:6]), matrix[5:6])
    with pytest.raises(js.DataError, match="depends on other rows"):
        design.evaluate(pd.DataFrame({"age": [50, 110]}))
