"""Descriptions of misclassification that cannot be right."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.misclassified import designs

RATES = {"sensitivity": 0.8, "specificity": 0.9}


@pytest.fixture
def data():
    rng = np.random.default_rng(12)
    data = designs.with_replicates(rng, designs.cohort(rng, 300), 0.9)
    return data.assign(never=np.where(data.true == 0, 0, np.nan), recoded=data.true + 1)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ({}, "needs its rates"),
        ({"sensitivity": 0.8}, "needs both"),
        (RATES | {"matrix": np.eye(2)}, "rates twice"),
        ({"sensitivity": 80, "specificity": 0.9}, "sensitivity of 'x' is 80.*write 0.8"),
        ({"sensitivity": 0.8, "specificity": -0.1}, "between 0 and 1"),
        ({"sensitivity": np.nan, "specificity": 0.9}, "between 0 and 1"),
        ({"sensitivity": 0.4, "specificity": 0.6}, r"sensitivity \+ specificity is 1, but"),
        (
            {"sensitivity": 0.8, "specificity": 0.5},
            r"prevalence of -0\.\d+ for the level 1, outside \(0, 1\)",
        ),
        ({"sensitivity": 0.2, "specificity": 0.99}, "prevalence of .* for the level 0"),
        (RATES | {"positive": 2}, "levels of 'x' are 0, 1"),
        ({"matrix": [[0.9, 0.2], [0.1, 0.8]]}, "do not sum to one.*columns do sum to one"),
        ({"matrix": [[0.9, 0.2], [0.2, 0.8]]}, "level 0 sums to 1.1. It needs"),
        ({"matrix": [[1.1, -0.1], [0.2, 0.8]]}, "between 0 and 1"),
        ({"matrix": [[0.6, 0.4], [0.6, 0.4]]}, "singular"),
        ({"predictive": [[0.2, 0.8], [0.9, 0.1]]}, "worse than a guess"),
        ({"matrix": np.eye(3)}, "must be 2 by 2"),
        ({"matrix": pd.DataFrame(np.eye(2), [1, 2], [1, 2])}, "no row for the level 0"),
        ({"matrix": pd.DataFrame(np.eye(3))}, "row for 2, a level that is never recorded"),
        ({"matrix": lambda own: own, "parameters": [0.1]}, r"shape \(2, 2\)"),
        (
            {"sensitivity": {0: 0.8}, "specificity": 0.9, "by": "second"},
            "no entry for 1 of 'second'",
        ),
        ({"sensitivity": {0: 0.8}, "specificity": 0.9}, "by="),
        ({"matrix": lambda own: designs.symmetric([own[1]]), "parameters": [0.1]}, "out of bounds"),
        ({"truth": "ture"}, "Did you mean 'true'"),
        ({"truth": "never"}, "No validated row has the true level 1"),
        ({"truth": "recoded"}, "'recoded' has 2 in rows .* levels of 'x' in the cohort are 0, 1"),
        (
            {"truth": "true", "validation": pd.DataFrame({"x": [0]})},
            "'true' in the validation data",
        ),
        ({"truth": "true", "sensitivity": 1, "specificity": 0.9}, "rates make impossible"),
        ({"replicates": "x2"}, "not identifiable from 2 readings"),
    ],
)
def test_bad_descriptions(data, error, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(**designs.study(data, **error))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("z", {}, RATES, "'x' is not in the formula"),
        ("z + strata(x)", {}, RATES, "can only be a covariate"),
        ("x.rank()", {}, RATES, "depends on other rows"),
        ("x + z", {}, RATES | {"column": "z"}, "use Mismeasured"),
        ("x", {"method": "calibration"}, RATES, "methods that work are 'corrected-score'"),
        ("x", {"variance": "model"}, RATES, "has no likelihood"),
        ("x", {"baseline": "weibull"}, RATES, "does not model the baseline"),
        ("x", {"method": "hybrid"}, RATES, "come from truth"),
        ("x", {"method": "induced"}, RATES | {"by": "event"}, "does not depend on the outcome"),
        (
            "x",
            {"method": "weighted-km-linear", "relative_risk": "linear"},
            RATES,
            "needs relative_risk",
        ),
    ],
)
def test_bad_combinations(data, formula, options, error, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(**designs.study(data, f"Surv(time, event) ~ {formula}", options, **error))


@pytest.mark.parametrize("spread", [{}, {"se": -1}, {"se": np.nan}, {"cov": [[-1]]}])
def test_an_estimate_needs_a_proper_spread(spread):
    with pytest.raises(js.DataError, match="Estimate"):
        js.Estimate(0.5, **spread)
