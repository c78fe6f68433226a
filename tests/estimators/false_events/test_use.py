"""Input, refusals, and all that follows a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from tests.estimators.false_events.cohorts import FORMULA
from tests.estimators.false_events.test_estimates import DATA, NEW, REVIEWED, STATED

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "needs positive_predictive"),
        ({"sensitivity": 0.9}, "give positive_predictive=1"),
        ({"positive_predictive": 80}, "write 0.8"),
        ({"positive_predictive": 0}, "no true event"),
        ({"positive_predictive": np.nan}, "between 0 and 1"),
        ({"positive_predictive": "high"}, "must be a number"),
        ({"truth": "review", "sensitivity": 0}, "no true event"),
        ({"truth": "review", "sensitivity": None}, "must be a number"),
        ({"truth": DATA.review}, "names one column"),
    ],
)
def test_bad_descriptions(arguments, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.FalseEvents(**arguments)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"data": DATA.assign(review=np.nan)}, "No event was reviewed"),
        ({"data": DATA.assign(review=0 * DATA.review)}, "No reviewed event was true"),
        ({"data": DATA.assign(review=2 - DATA.review)}, "Code a true event as 1"),
        ({"data": DATA.assign(review=DATA.review.fillna(9))}, "Code a true event as 1"),
        ({"error": js.FalseEvents(truth="event")}, "is in the formula"),
        ({"error": js.FalseEvents(truth="reveiw")}, "Did you mean 'review'"),
        ({"formula": "Interval(entry, time) ~ x"}, "FalseEvents needs Surv"),
        ({"error": STATED, "method": "weighted-events"}, "that work are 'background-hazard'"),
        ({"error": [STATED, STATED]}, "Give one FalseEvents"),
        ({"error": [STATED, js.Mismeasured("z", sd=0.3)]}, "FalseEvents and Mismeasured"),
        ({"variance": "model"}, "no likelihood"),
        ({"ties": "discrete"}, "has no ties='discrete'"),
        ({"relative_risk": "linear"}, "needs relative_risk='exp'"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.fit(**{"formula": FORMULA, "data": DATA, "error": REVIEWED} | options)


@slow
@pytest.mark.parametrize("error", [STATED, REVIEWED])
def test_a_term_that_the_strata_fix_is_refused(error):
    with pytest.raises(js.DataError, match="'site' is constant within every risk set"):
        js.fit("Surv(time, event) ~ x + site + strata(site)", DATA, error=error)


def test_codes_of_the_truth():
    expected = js.fit(FORMULA, DATA, error=REVIEWED).coef
    for table in (
        DATA.assign(review=DATA.review.map({0: "no", 1: "Yes"})),
        DATA.assign(review=DATA.review.astype("boolean")),
        DATA.assign(review=DATA.review.astype("category")),
        DATA.assign(review=DATA.review.where(DATA.event, 0)),
        DATA.assign(review=DATA.review + 1, event=DATA.event + 1),
    ):
        assert_allclose(js.fit(FORMULA, table, error=REVIEWED).coef, expected)


def test_a_review_that_found_missed_events_warns():
    table = DATA.assign(review=DATA.review.where(DATA.event | (DATA.index % 50 > 0), 1))
    with pytest.warns(js.FitWarning, match="with no recorded event as true"):
        js.fit(FORMULA, table, error=REVIEWED)


@slow
def test_bias_analysis_equals_refitting():
    def refitted(value):
        error = js.FalseEvents(positive_predictive=value, sensitivity=0.99)
        return js.fit(FORMULA, DATA, error=error)

    fit, values = refitted(0.7), [0.6, 0.85, 1.0]
    grid = fit.bias_grid(positive_predictive=values).table.query("term == 'x'")
    expected = [(each.coef["x"], each.se["x"]) for each in map(refitted, values)]
    assert_allclose(grid[["coef", "se"]], expected, rtol=1e-6)
    secant = (refitted(0.7001).coef - refitted(0.6999).coef) / 0.0002
    assert_allclose(fit.error_gradient, np.column_stack([secant, [0, 0]]), rtol=1e-5)
    point = fit.tipping_point(
        "x", "positive_predictive", null=fit.coef["x"] + 0.1, conclusion="estimate"
    )
    assert_allclose(refitted(point.tipping_point.iloc[0]).coef["x"], fit.coef["x"] + 0.1, 1e-5)


@slow
@pytest.mark.parametrize("given", [{"positive_predictive": 0.7}, {"truth": "review"}])
def test_what_follows_a_fit(given, tmp_path):
    fit = js.fit(FORMULA, DATA, error=js.FalseEvents(**given, sensitivity=js.Estimate(0.97, 0.01)))
    fit.save(tmp_path / "fit.json", exact=True)
    for copy in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(copy.predict(NEW, 0.5), fit.predict(NEW, 0.5))
        pd.testing.assert_frame_equal(copy.checks, fit.checks)
    assert_allclose(fit.test(kind="score").statistic, fit.test().statistic, rtol=0.5)
    assert_allclose(np.linalg.norm(fit.residuals("dfbeta"), axis=0), fit.se, rtol=0.01)
    assert (fit.test_proportional_hazards().p_value > 0.001).all()
    with pytest.raises(js.DataError, match="has no likelihood"):
        fit.test(kind="likelihood-ratio")


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        (
            "--positive-predictive 0.7+-0.05 --sensitivity 0.97",
            {"positive_predictive": js.Estimate(0.7, 0.05), "sensitivity": 0.97},
        ),
        ("--false-events --truth review", {"truth": "review"}),
    ],
)
def test_the_command(flags, given, tmp_path):
    DATA.to_csv(tmp_path / "a.csv", index=False)
    run = CliRunner().invoke(app, ["fit", str(tmp_path / "a.csv"), FORMULA, *flags.split()])
    assert run.exit_code == 0, run.output
    assert run.output.strip() == js.fit(FORMULA, DATA, error=js.FalseEvents(**given)).summary()
