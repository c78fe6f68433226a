"""Bad descriptions and data get a message that names the cause; doubtful ones get a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.estimators.mismeasured import cohorts
from tests.estimators.mismeasured.cohorts import CLASSICAL, FORMULA

STATED = js.Mismeasured("x", sd=0.5)
REPLICATED = js.Mismeasured("x", replicates=["x2", "x3"])


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ("x", {}, "needs the size of its error"),
        ([], {"sd": 1}, "needs the name"),
        ("x", {"sd": 1, "truth": "t"}, "twice, as sd and truth"),
        ("x", {"sd": -1}, "cannot be negative"),
        ("x", {"sd": np.nan}, "sd must be a number"),
        ("x", {"sd": True}, "sd must be a number"),
        ("x", {"sd": np.ones(9)}, "put the values in a column"),
        ("x", {"sd": 1, "berkson": "yes"}, "True or False"),
        ("x", {"sd": 1, "validation": "file.csv"}, "validation only with"),
        ("x", {"replicates": ["x"]}, "names a column twice"),
        ("x", {"replicates": []}, "one or more"),
        ("x", {"replicates": ["y"], "berkson": True}, "Berkson error from replicates"),
        (["x", "z"], {"truth": "t"}, "one truth column for each"),
        (["x", "z"], {"replicates": [["a", "b"], ["c"]]}, "same number of replicates"),
        (["x", "z"], {"replicates": {"x": "a"}}, "same number of replicates"),
        (["x", "z"], {"cov": np.eye(3)}, "2 by 2"),
        (["x", "z"], {"cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        (["x", "z"], {"cov": [[1, "a"], ["b", 1]]}, "symmetric"),
        (["x", "z"], {"cov": pd.DataFrame(np.eye(2))}, "labelled 'x', 'z'"),
    ],
)
def test_bad_descriptions(column, arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.Mismeasured(column, **arguments)


@pytest.mark.parametrize("method", CLASSICAL)
def test_an_error_as_large_as_the_variance_is_refused_with_both_figures(cohort, method):
    cohort = cohort.assign(site=0)
    with pytest.raises(js.DataError, match=rf"'x', 4, is at or above .* {cohort['x'].var():.4g} "):
        js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=2), method=method)
    with pytest.raises(js.DataError, match="at or above"):
        js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=cohort["x"].std()), method=method)


def test_the_variance_that_counts_is_the_one_the_other_covariates_leave(cohort):
    with pytest.raises(js.DataError, match=r"0\.25, is at or above .* given the other covariates"):
        js.fit(FORMULA, cohort.assign(x=cohort["z"] + cohort["shift"]), error=STATED)
    opposed = js.Mismeasured(["x", "z"], cov=[[0.6, -0.55], [-0.55, 0.6]])
    with pytest.raises(js.DataError, match=r"variance of the combination .* x .* z"):
        js.fit(FORMULA, cohort, error=opposed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hybrid"}, "'calibration', 'risk-set-calibration', 'induced'"),
        ({"method": "simex", "variance": "model"}, "Use variance='robust'"),
        ({"method": "simex", "variance": "bootstrap"}, "Use variance='robust'"),
        ({"method": "corrected-score", "variance": "model"}, "no likelihood"),
        ({"method": "corrected-score", "relative_risk": "linear"}, "needs relative_risk='exp'"),
        ({"baseline": "weibull"}, "does not model the baseline"),
        ({"error": [STATED, STATED]}, "described twice"),
        ({"error": [STATED, js.Mismeasured("z", sd=1, berkson=True)]}, "Berkson and classical"),
        ({"error": js.Mismeasured("x", sd=1, berkson=True), "method": "simex"}, "'induced', 'cal"),
        ({"error": js.Mismeasured("shift", sd=0.1)}, "not in the formula"),
        ({"error": js.Mismeasured("site", sd=0.1)}, "can only be a covariate"),
        ({"error": js.Mismeasured("x", sd="sprad")}, "Did you mean 'spread'"),
        ({"error": js.Mismeasured("x", sd="shift")}, "'shift' is negative in rows"),
        ({"error": js.Mismeasured("x", sd=0.1, relative=True)}, "negative in rows .*berkson"),
        ({"error": js.Mismeasured(["x", "z"], replicates=["x2", "x3"])}, "Only some of 'x2', 'x3'"),
        ({"error": js.Mismeasured(["x", "z"], cov=[[0.01, "z"], ["z", 0.01]])}, "definite in rows"),
        (
            {"error": js.Mismeasured("x", truth="t", validation=pd.DataFrame({"x": [1]}))},
            "no column 't' in the validation data",
        ),
    ],
)
def test_bad_options(cohort, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(FORMULA, cohort, **{"error": STATED, **options})


@pytest.mark.parametrize(
    ("right", "method", "message"),
    [
        ("x.rank() + z", None, "depends on other rows"),
        ("C(x) + z", None, "Use Misclassified"),
        ("np.maximum(x, 0) + z", "corrected-score", "linear in 'x'"),
        ("x + site + strata(site)", "corrected-score", "'site' is constant within every risk set"),
    ],
)
def test_bad_formulas(cohort, right, method, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(f"Surv(time, event) ~ {right}", cohort.round(), error=STATED, method=method)


def test_too_little_evidence(cohort):
    with pytest.raises(js.DataError, match="Only 0 rows have replicates"):
        js.fit(FORMULA, cohort.assign(x2=np.nan, x3=np.nan), error=REPLICATED)
    with pytest.raises(js.DataError, match="constant, collinear or unrelated"):
        js.fit(FORMULA, cohort.assign(truth=0.1), error=js.Mismeasured("x", truth="truth"))
    with pytest.raises(js.DataError, match="needs a risk set of 30"):
        js.fit(FORMULA, cohort.head(25), error=STATED, method="risk-set-calibration")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own["x2"].where(own.index < 20), "Only .* rows have replicates"),
        (lambda own: own["x2"] + 0.7, "'x2' differs from 'x' by 0.[67]"),
    ],
)
@pytest.mark.slow
def test_doubtful_replicates(change, message):
    cohort = cohorts.classical(9, 300, effect=0.0).assign(x3=np.nan, x2=change)
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, cohort, error=REPLICATED)
    assert pd.Series([str(own.message) for own in caught]).str.contains(message).any()


@pytest.mark.slow
def test_replicates_of_the_cases_alone_only_inform_the_error():
    cohort = cohorts.classical(9, 300, effect=0.0)
    cohort = cohort.assign(x3=np.nan, x2=cohort["true"].where(cohort["event"] == 1))
    fit = js.fit(FORMULA, cohort, error=REPLICATED)
    stated = js.Mismeasured("x", sd=np.sqrt(np.mean((cohort.x - cohort.x2) ** 2) / 2))
    assert "100% of the rows with an event" in fit.summary()
    np.testing.assert_allclose(fit.coef, js.fit(FORMULA, cohort, error=stated).coef)


def test_an_error_nearly_as_large_as_the_variance_gets_a_warning(cohort):
    cohort = cohort.assign(x=cohort["shift"] / cohort["shift"].std())
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, cohort, error=js.Mismeasured("x", sd=0.9))
    assert any("hard to tell from zero" in str(own.message) for own in caught)


@pytest.mark.slow
def test_validation_by_recorded_value_suits_only_the_calibration():
    cohort = cohorts.classical(9, 300, effect=0.0)
    cohort = cohort.assign(truth=cohort["true"].where(cohort["x"] > 0), site=0)
    error = js.Mismeasured("x", truth="truth")
    assert js.fit(FORMULA, cohort, error=error).warnings == ()
    with pytest.warns(js.FitWarning, match="chosen by their 'x'.*'calibration'"):
        js.fit(FORMULA, cohort, error=error, method="corrected-score")
    cohort = cohort.assign(truth=cohort["true"].where(cohort.index % 2 == 0), z=cohort.index % 2)
    with pytest.warns(js.FitWarning, match="constant or collinear in the validated rows"):
        js.fit(FORMULA, cohort, error=error)
