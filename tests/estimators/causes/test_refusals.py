"""Bad input gets an error that names its cause."""

import numpy as np
import pytest

import jaxsurv as js
from tests.estimators.causes.cohorts import ALL, FORMULA, MATRIX, RATES

Cause = js.MisclassifiedCause
STATED = Cause("cause", **RATES)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "needs its rates"),
        ({"sensitivity": 0.8}, r"MisclassifiedCause\('cause'\) needs both"),
        (RATES | {"matrix": MATRIX}, "twice"),
        (RATES | {"differential": True}, "only with truth in the cohort"),
        ({"truth": ["a", "b"]}, "one column as truth"),
    ],
)
def test_descriptions(arguments, complaint):
    with pytest.raises(js.DataError, match=complaint):
        Cause("cause", **arguments)


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        (ALL, {}, "use fit_causes"),
        ("Surv(time, true == 1) ~ x", {}, "from that column alone"),
        ("Surv(time, cause != 2) ~ x", {}, "from that column alone"),
        ("Surv(time, cause == 1 & x > 0) ~ z", {}, "from that column alone"),
        ("Surv(time, cause > 0) ~ x", {}, "one cause against all the others"),
        ("Interval(entry, time) ~ x", {}, "goes with Surv"),
        (f"{FORMULA} + tt(x, log)", {}, "takes no tt"),
        (FORMULA, {"method": "likelihood"}, "that work are 'corrected-score'"),
        (FORMULA, {"variance": "model"}, "no likelihood"),
        (FORMULA, {"ties": "marginal"}, "has no ties='marginal'"),
        (FORMULA, {"subset": "cause < 2"}, "needs two causes"),
        (FORMULA, {"error": Cause("cause", matrix=np.eye(3))}, "must be 2 by 2"),
        (FORMULA, {"error": Cause("cause", **RATES, positive=3)}, "positive is 3"),
        (FORMULA, {"error": Cause("cause", sensitivity=0.9, specificity=0.3)}, "true prevalence"),
        (FORMULA, {"error": Cause("cause", **RATES, by="review")}, "A death has no 'review'"),
        (FORMULA, {"error": Cause("cause", **RATES, unknown=0)}, "both censored and unknown"),
        (FORMULA, {"error": Cause("cause", truth="x")}, "of a death is none of 1, 2"),
        (FORMULA, {"error": Cause("cause", truth="all")}, "someone who is censored"),
        (FORMULA, {"error": [STATED, STATED]}, "Give one MisclassifiedCause"),
        (FORMULA, {"error": [STATED, js.TimeNoise(sd=0.1)]}, "cannot be corrected together"),
        (FORMULA, {"error": [STATED, js.Misclassified("x", **RATES, by="cause")]}, "cannot depend"),
        (
            FORMULA,
            {"error": [Cause("cause", **RATES, by="x"), js.Misclassified("x", **RATES)]},
            "itself",
        ),
        (FORMULA, {"error": js.Misclassified("cause", **RATES)}, "MisclassifiedCause.*FalseEvents"),
    ],
)
def test_fits(small, formula, options, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.fit(formula, small.assign(all=small.true.clip(1)), **{"error": STATED} | options)


def test_blanks_are_not_taken_for_deaths_if_nobody_is_censored(small):
    with pytest.raises(js.DataError, match="None for an empty cell"):
        js.fit(FORMULA, small.assign(cause=small.cause.mask(small.cause == 0)), error=STATED)


def test_all_causes(small):
    with pytest.raises(js.DataError, match="Give a matrix"):
        js.fit_causes(ALL, small.assign(cause=small.cause * (1 + 2 * small.x)), error=STATED)
    with pytest.raises(js.DataError, match="censored is given as 1 and as 2"):
        js.fit_causes(ALL, small, error=Cause("cause", **RATES, censored=2), censored=1)
    fits = js.fit_causes(ALL, small, baseline="kalbfleisch-prentice")
    with pytest.raises(js.DataError, match=r"no absolute risks .* with baseline="):
        fits.predict(small[:1], 1)
    with pytest.raises(KeyError, match="the causes are 1, 2"):
        fits[3]


def test_a_cause_that_is_called_unknown_is_doubted(small):
    table = small.assign(cause=small.cause.map({0: "alive", 1: "cancer", 2: "Unknown"}))
    with pytest.warns(js.FitWarning, match="give unknown='Unknown'"):
        js.fit("Surv(time, cause == 'cancer') ~ x + z", table, error=STATED)
