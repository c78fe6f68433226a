"""Checks on the columns that a description of an error reads."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._data.formula import parse_formula
from jaxsurv._data.validation import read_validation

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "time": RNG.exponential(size=60) + 1,
        "died": np.arange(60) % 3 > 0,
        "x": RNG.integers(1, 4, 60),
        "z": RNG.normal(size=60),
    }
)


@pytest.mark.parametrize(
    "term", ["C(x)", "factor(x)", "as.factor(x)", "relevel(factor(x), ref='2')", "z:factor(x)"]
)
def test_a_factor_is_not_mismeasured(term):
    with pytest.raises(js.DataError, match=r"'x' is categorical.*Misclassified"):
        js.fit(f"Surv(time, died) ~ {term}", DATA, error=js.Mismeasured("x", sd=0.1))


@pytest.mark.parametrize("term", ["cut(x, 3)", "factor(x > 1)", "C(x > 1)", "I(x * 2)", "x"])
def test_a_function_of_a_number_leaves_it_a_number(term):
    assert not parse_formula(f"Surv(time, died) ~ {term}", DATA.columns, {}).factor_columns


@pytest.mark.parametrize("term", ["C(`a b`)", "factor(`a b`)", "relevel(factor(`a b`), ref='1')"])
def test_levels_stay_whole_beside_a_product(term):
    fit = js.fit(f"Surv(time, died) ~ {term} + I(`a b` * z)", DATA.rename(columns={"x": "a b"}))
    assert list(fit.coef.index[:2]) == [f"{term}[T.2]", f"{term}[T.3]"]


def test_a_likely_code_in_validation_data_is_named():
    outside = pd.DataFrame({"z": DATA.z, "true": DATA.z + 0.2 * RNG.normal(size=60)})
    outside.loc[[3, 7], "true"] = 999
    error = js.Mismeasured("z", truth="true", validation=outside)
    with pytest.warns(js.FitWarning) as caught:
        js.fit("Surv(time, died) ~ z", DATA, error=error, missing=999)
    (message,) = (str(item.message) for item in caught if "looks like a code" in str(item.message))
    assert "'true' of the validation data has 999 in rows 3, 7" in message
    assert "table.replace({'true': [999]}, np.nan)" in message
    mended = outside.replace({"true": [999]}, np.nan)
    assert read_validation(mended, ["z", "true"], ["z"])[2] == ()
