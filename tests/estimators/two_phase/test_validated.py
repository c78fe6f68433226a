"""Two-phase studies, against R's survey and against fits to the true values."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import ROOT
from tests.estimators.two_phase import cohorts
from tests.estimators.two_phase.cohorts import COLUMNS, FORMULA

R = json.loads((ROOT / "tests/reference/two_phase.json").read_text())
METHODS = ("weighted", "raking", "imputed-raking")
BY_EVENT = js.Validated(COLUMNS, strata="event")
RANDOM = np.random.default_rng(3)
RECORDS = cohorts.records(RANDOM, 1000)
DRAWN = cohorts.draw(RANDOM, RECORDS, 130, ["event"])
DATA = cohorts.reviewed(RECORDS, DRAWN)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(("case", "strata"), [("rel", "rel"), ("cell", ["rel", "instit"])])
def test_it_equals_survey(wilms, method, case, strata):
    true = wilms.histol.where(wilms["in.subcohort"] | (wilms.rel == 1))
    fit = js.fit(
        "Surv(edrel, rel) ~ C(stage) + C(instit) + age",
        wilms.assign(histol=true, age=wilms.age / 12),
        error=js.Validated({"instit": "histol"}, strata=strata),
        method=None if method == "raking" else method,
    )
    expected = R[f"{method} {case}"]
    assert_allclose(fit.coef, expected["coef"], atol=1e-7)
    # R's variance of the first phase has the factor N / (N - 1).
    assert_allclose(fit.se, expected["se"], rtol=0.5 / 4027)
    assert (fit.method, fit.n, fit.warnings) == (method, 4028, ())


@pytest.mark.parametrize("method", METHODS)
def test_with_everyone_validated_it_is_the_robust_fit_to_the_truth(method):
    fit = js.fit(FORMULA, RECORDS, error=BY_EVENT, method=method)
    true = js.fit(FORMULA, cohorts.as_true(RECORDS), variance="robust")
    assert_allclose([fit.coef, fit.se], [true.coef, true.se])
    assert_allclose(fit.predict(RECORDS[:2], 1), true.predict(RECORDS[:2], 1), rtol=1e-6)
    assert fit.naive.coef.equals(js.fit(FORMULA, RECORDS).coef)


def test_without_error_raking_nearly_gives_the_whole_cohorts_fit():
    data = cohorts.reviewed(cohorts.as_true(RECORDS), DRAWN)
    weighted, raked = (js.fit(FORMULA, data, error=BY_EVENT, method=name) for name in METHODS[:2])
    assert_allclose(raked.coef, raked.naive.coef, atol=0.2 * raked.se.min())
    dfbeta = raked.residuals("dfbeta")
    weights = np.asarray(raked.problem().weights)[: len(dfbeta)]
    assert_allclose(raked.se, np.sqrt(1 / weights @ dfbeta**2), rtol=0.02)  # the first phase alone
    assert (weighted.se > 1.1 * raked.se).all()


def test_known_probabilities_give_the_fit_with_sampling_weights():
    chance = np.where(RECORDS.event, 0.7, 0.2) + 0.05 * np.tanh(RECORDS.x)
    is_drawn = np.random.default_rng(4).random(len(chance)) < chance
    data = cohorts.reviewed(RECORDS, is_drawn).assign(chance=chance, weight=1 / chance)
    error = js.Validated(COLUMNS, probability="chance")
    fit = js.fit(FORMULA, data, error=error, method="weighted")
    by_hand = js.fit(FORMULA, cohorts.as_true(data)[is_drawn], weights="weight")
    assert_allclose([fit.coef, fit.se], [by_hand.coef, by_hand.se])


@pytest.mark.parametrize("method", METHODS[1:])
def test_labels_order_and_split_rows_change_nothing(method):
    whole = js.fit(FORMULA, DATA, error=BY_EVENT, method=method)
    words = {name: DATA[name].map({0: "no", 1: "yes"}) for name in ("exposed", "exposed_true")}
    shuffled = DATA.assign(**words).sample(frac=1, random_state=0).set_axis(["a"] * len(DATA))
    other = js.fit(FORMULA, shuffled, error=BY_EVENT, method=method)
    assert_allclose([other.coef, other.se], [whole.coef, whole.se])
    if method == "raking":
        data = DATA.assign(id=DATA.index, group=DATA.event, start=DATA.time / 9)
        first = data.assign(start=0.0, time=data.start, event=False)
        first = first.assign(time_true=first.time.where(DRAWN), event_true=0 * first.event_true)
        rows = pd.concat([first, data]).sample(frac=1, random_state=0)
        error = js.Validated(COLUMNS, strata="group")
        split = js.fit(FORMULA.replace("(time", "(start, time"), rows, error=error, cluster="id")
        assert_allclose([split.coef, split.se], [whole.coef, whole.se])


def test_clusters_that_were_not_drawn_whole_widen_the_first_phase():
    twice = pd.concat([RECORDS, RECORDS]).rename_axis("pair").reset_index()
    data = cohorts.reviewed(twice, twice.index > 0)
    fit = js.fit(FORMULA, data, error=js.Validated(COLUMNS), cluster="pair", method="weighted")
    true = js.fit(FORMULA, cohorts.as_true(twice), cluster="pair")
    assert_allclose(fit.se, true.se, rtol=0.01)


def test_what_follows_a_fit(tmp_path):
    fit = js.fit(FORMULA, DATA, error=BY_EVENT)
    fit.save(tmp_path / "fit.json", exact=True)
    for copy in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.predict(DATA[:2], 1), fit.predict(DATA[:2], 1))
    assert fit.residuals("dfbeta").index.equals(DATA.index[DRAWN])
    assert fit.details["validation"].validated.tolist() == [130, 130]
    with pytest.raises(js.DataError, match="two phases of sampling"):
        fit.test(kind="likelihood-ratio")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("records", [RECORDS, cohorts.as_true(RECORDS)], ids=["wrong", "right"])
def test_the_bootstrap_agrees_with_the_sandwich(records, method):
    fits = (
        js.fit(
            FORMULA,
            cohorts.reviewed(
                records, cohorts.draw(np.random.default_rng(3), records, 200, ["event"])
            ),
            error=BY_EVENT,
            method=method,
            variance=kind,
        )
        for kind in (None, js.Bootstrap(1000))
    )
    assert_allclose(*(fit.se for fit in fits), rtol=0.1)


def test_strata_that_were_not_declared_are_noticed():
    with pytest.warns(js.FitWarning, match="assumes that the validated rows were drawn as desc"):
        js.fit(FORMULA, DATA, error=js.Validated(COLUMNS), method="weighted")


def test_a_subset_of_the_validated_keeps_probabilities_but_not_strata():
    data = DATA.assign(chance=130 / DATA.groupby("event").z.transform("size"))
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, data, error=BY_EVENT, subset="x_true > -9")
    assert any("left only validated rows" in str(each.message) for each in caught)
    with pytest.warns(js.FitWarning, match="undefined"):
        part = js.fit(
            FORMULA, data, error=js.Validated(COLUMNS, probability="chance"), subset="x_true > -9"
        )
    assert_allclose(part.coef, js.fit(FORMULA, DATA, error=BY_EVENT, method="weighted").coef)


def test_a_stratum_of_one_may_be_a_slip():
    group = DATA.event.map({True: "yes", False: "no"}).mask(DATA.index == DRAWN.idxmax(), "no.")
    with pytest.warns(js.FitWarning, match="'no.' has one subject"):
        js.fit(FORMULA, DATA.assign(group=group), error=js.Validated(COLUMNS, strata="group"))


def test_extreme_weights_warn():
    few = cohorts.reviewed(RECORDS, DRAWN & (RECORDS.event | (RECORDS.index < 60)))
    with pytest.warns(js.FitWarning, match="Some weights are extreme"):
        js.fit(FORMULA, few, error=BY_EVENT, method="weighted")


@pytest.mark.parametrize(
    ("changes", "arguments", "options", "message"),
    [
        ({"site": np.where(DRAWN, "a", "b")}, {"strata": "site"}, {}, r"'site': 'b' \(0 of 740\)"),
        ({"x_true": DATA.x_true.mask(DATA.index < 50)}, {}, {}, "Only some of"),
        (dict.fromkeys(COLUMNS.values(), np.nan), {}, {}, "No row was validated"),
        ({"event_true": DATA.event_true + 1}, {}, {}, "'event_true' has 2"),
        ({"event": DATA.event * 1, "event_true": DATA.event_true + 1}, {}, {}, "coded as the rec"),
        ({"time_true": -DATA.time_true}, {}, {}, "validated rows, with 'time_true'.* negative"),
        ({"exposed_true": 0 * DATA.exposed_true}, {}, {}, "validated rows.*'exposed' is constant"),
        ({"p": 1.0}, {"probability": "p"}, {}, "is 1, but there is no true value"),
        ({"p": 0.5 * DRAWN}, {"probability": "p"}, {}, "is zero"),
        ({"p": 26}, {"probability": "p"}, {}, "not between 0 and 1"),
        ({}, {"probability": 26}, {}, "at most 1"),
        ({}, {"probability": 0.2, "strata": "event"}, {}, "not both"),
        ({}, {"strata": "event_true"}, {}, "a column of its own"),
        ({"s": 1.0}, {"predictors": "s"}, {}, "'imputed-raking' does"),
        ({"w": 2}, {}, {"weights": "w"}, "cannot take weights as counts"),
        ({}, {}, {"variance": "model"}, "no likelihood"),
        ({}, {}, {"method": "calibration"}, "'raking', 'imputed-raking', 'weighted'"),
        ({}, {"columns": {"x_true": "x"}}, {}, "'x_true' is not in the formula"),
        ({}, {"columns": ["x"]}, {}, "needs a dictionary"),
    ],
)
def test_bad_input(changes, arguments, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(
            FORMULA,
            DATA.assign(**changes),
            error=js.Validated(**{"columns": COLUMNS} | arguments),
            **options,
        )


def test_it_takes_no_other_description():
    with pytest.raises(js.DataError, match="no other description"):
        js.fit(FORMULA, DATA, error=[BY_EVENT, js.Mismeasured("z", sd=0.1)])
