"""Tables as they come, and the messages for those that cannot be used."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.estimators.visits.cohorts import FORMULA, IGNORE_FIRST_VISIT, simulate

pytestmark = IGNORE_FIRST_VISIT
TEST = js.ImperfectTest(0.8, 0.95)
START = pd.Timestamp("2024-01-01")


def assert_same(data, fit, formula=FORMULA):
    found = js.fit(formula, data, error=TEST)
    assert_allclose([*found.coef, *found.se, found.loglik], [*fit.coef, *fit.se, fit.loglik], 1e-8)
    assert (found.n, found.n_events) == (fit.n, fit.n_events)
    return found


def test_unsorted_rows_and_text_ids(data, fit):
    data = data.sample(frac=1, random_state=0).assign(id=lambda rows: "p" + rows["id"].astype(str))
    posterior = assert_same(data, fit).posterior()
    assert_allclose(posterior.loc["p" + fit.posterior().index.astype(str)], fit.posterior())


@pytest.mark.parametrize("as_text", [False, True])
def test_dates(data, fit, as_text):
    dates = START + pd.to_timedelta(30 * data["visit"] ** 2, "D")
    found = assert_same(data.assign(visit=dates.astype(str) if as_text else dates), fit)
    assert found.baseline_hazards()["time"].tolist() == sorted(set(dates))
    assert found.baseline_cumulative_hazard()["time"].tolist() == sorted(set(dates))
    assert found.posterior()["time"].tolist() == dates.groupby(data["id"]).max().tolist()
    asked = ["2020-01-01", "2024-01-30", "2024-01-31", "2024-05-01"]
    expected = fit.predict_survival(data.head(), [0, 0, 1, 2])
    assert_allclose(found.predict_survival(data.head(), asked), expected)
    new = pd.DataFrame({"x": [1, 0], "z": [-1, 3]})
    median = START + pd.to_timedelta(30 * fit.predict_median(new) ** 2, "D")
    assert found.predict_median(new).tolist() == [median[0], pd.NaT]
    with pytest.raises(js.DataError, match="times must be too"):
        found.predict_survival(data.head(), [1, 2])


def test_durations_and_float_noise(data, fit):
    assert_same(data.assign(visit=pd.to_timedelta(data["visit"], "W")), fit)
    assert_same(data.assign(visit=data["visit"] * (0.1 + data["id"] % 2 * 1e-16)), fit)


def test_dates_of_subjects_who_enrol_later_get_a_warning():
    data = simulate(1, missed=0.05)
    data = data[(data["visit"] > 2) | (data["id"] % 2 == 0)]
    with pytest.warns(js.FitWarning, match="no row on the first date"):
        js.fit(FORMULA, data.assign(visit=START + pd.to_timedelta(data["visit"], "D")), error=TEST)


def test_a_missing_result_is_a_missed_visit_even_in_a_comparison(data, fit):
    subjects = data.drop_duplicates("id")[["id", "x", "z"]]
    rows = subjects.merge(pd.DataFrame({"visit": range(1, 6)}), "cross").merge(data, "left")
    rows["result"] = rows["result"].map({0: "negative", 1: "positive"})
    found = assert_same(rows, fit, "Visits(id, visit, result == 'positive') ~ x + z")
    assert f"Taken as missed visits: {len(rows) - len(data):,} rows with no result." in found.notes


def test_time_zero_is_the_entry_unless_someone_is_positive(data, fit):
    entry = data.drop_duplicates("id").assign(visit=0, result=0)
    assert "Time 0 is the entry" in assert_same(pd.concat([entry, data]), fit).summary()
    assert "counts as a visit" in assert_same(data.eval("visit = visit - 1"), fit).summary()


def test_an_entry_test_that_counts_as_a_visit_gets_a_warning(data):
    data.loc[data["visit"] == 1, "result"] = 0
    with pytest.warns(js.FitWarning, match="Nobody is positive at the first visit"):
        js.fit(FORMULA, data, error=js.ImperfectTest(0.8, 0.95, negative_predictive=0.95))


def test_times_can_be_rounded_to_the_planned_visits(data, fit):
    data["day"] = 120 * data["visit"] + np.random.default_rng(0).uniform(-9, 9, len(data))
    assert_same(data, fit, "Visits(id, 30 * np.round(day / 30), result, day) ~ x + z")


def test_validating_only_positives_gets_a_warning():
    data = simulate(1, stop=False)
    data["truth"] = data["ill"].where((data["result"] == 1) & (data["visit"] == 4))
    data.loc[data.groupby("id")["result"].transform("min") == 0, "truth"] = np.nan
    data.loc[data[(data["visit"] == 1) & (data["result"] > data["ill"])].index, "truth"] = 0
    test = js.ImperfectTest(sensitivity_by_lag=[None, None], truth="truth")
    with pytest.warns(js.FitWarning) as caught:
        js.fit(FORMULA, data, error=test)
    assert any("No negative result was validated" in str(w.message) for w in caught)


def change(column, value, **others):
    """Set one cell of the first subject, whose rows are 0 to 3."""

    def changed(data):
        data = data.assign(**others).astype({column: float})
        data.loc[1, column] = value
        return data

    return changed


def unchanged(data):
    return data


BAD_DATA = [
    (lambda data: pd.concat([data, data.loc[[2]]]), {}, r"Duplicated rows.*rows 2, 2\..*test\)"),
    (change("visit", 1), {}, "Duplicated rows.*rows 0, 1"),
    (change("visit", -1), {}, "negative in row 1"),
    (change("result", 7), {}, r"takes the values 0 \(.*\), 1 \(.*\), 7 \(1 row\)"),
    (lambda data: data.assign(result=0), {}, "no positive results"),
    (change("result", 1), {"error": js.ImperfectTest(0.8, 1.0, truth="ill")}, "impossible"),
    (change("result", 1), {"error": js.ImperfectTest(1, 1)}, r"impossible.*subject 0 \(rows 0, 1"),
    (change("result", 1), {"error": js.ImperfectTest(js.Estimate(1, se=0.1), 1)}, "impossible"),
    (change("ill", 1), {"error": js.ImperfectTest(truth="ill")}, "must stay true"),
    (change("t", 0, t=np.nan), {"error": js.ImperfectTest(truth="t")}, "cannot be estimated"),
    (change("t", np.nan, t=np.nan), {"error": js.ImperfectTest(truth="t")}, "every row"),
    (change("s", 80, s=0.8), {"error": js.ImperfectTest("s", 0.9)}, "between 0 and 1 in row 1"),
    (change("s", np.nan, s=0.8), {"error": js.ImperfectTest("s", 0.9)}, "missing in row 1"),
    (change("s", 0.1, s=0.8), {"error": js.ImperfectTest("s", 0.9)}, "1 or less in row 1"),
    (
        change("s", 0.9, s=0.8),
        {"error": js.ImperfectTest(0.8, 0.9, negative_predictive="s")},
        "changes within a subject",
    ),
    (unchanged, {"error": js.ImperfectTest(0.3, 0.7)}, "no better than chance"),
    (unchanged, {"error": js.ImperfectTest("sens", 0.9)}, "no column 'sens'"),
    (unchanged, {"error": js.ImperfectTest({"north": 0.8}, 0.9, by="site")}, "also takes 'south'"),
    (unchanged, {"error": [TEST, TEST]}, "Give one ImperfectTest"),
    (change("w", 2, w=1), {"weights": "w"}, "weight changes within a subject in rows 0, 1"),
    (change("w", 0, w=1), {"weights": "w"}, "weight is zero.*row 1"),
    (unchanged, {"cluster": "visit"}, "cluster changes within a subject"),
    (unchanged, {"baseline": "breslow"}, "baseline must be one of 'discrete'"),
    (unchanged, {"ties": "breslow"}, "Leave out ties"),
    (unchanged, {"method": "simex"}, "'likelihood'"),
    (unchanged, {"formula": f"{FORMULA} + strata(visit)"}, "stratum changes within a subject"),
    (unchanged, {"formula": f"{FORMULA} + strata(x)"}, "'x' is constant within each stratum"),
    (unchanged, {"formula": f"{FORMULA} + visit"}, "'visit' is constant within each visit"),
    (unchanged, {"formula": f"{FORMULA} + strata(id)"}, "Merge strata"),
    (unchanged, {"formula": "Surv(visit, result) ~ x"}, r"Visits\(id, time, result\)"),
    (
        lambda data: pd.concat([data.assign(test=1), data.head(1).assign(test=2, z=9)]),
        {"formula": "Visits(id, visit, result, test) ~ x + z"},
        "another test of the subject at the same visit",
    ),
]


@pytest.mark.parametrize(("edit", "options", "message"), BAD_DATA)
def test_bad_data(data, edit, options, message):
    first = pd.DataFrame({"id": 0, "visit": [1, 2, 3, 4], "result": 0, "ill": 0, "x": 0, "z": 0.0})
    data = pd.concat([first.assign(site="south"), data[data["id"] > 0]], ignore_index=True)
    with pytest.raises(js.DataError, match=message):
        js.fit(**{"formula": FORMULA, "data": edit(data), "error": TEST, **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"specificity": None}, "needs the specificity"),
        ({"sensitivity": 80}, "write 0.8"),
        ({"sensitivity": [0.5, 0.8]}, "cannot be a list"),
        ({"sensitivity": {"north": 0.8}}, "keys as by"),
        ({"sensitivity": {"north": 8}, "by": "site"}, "for 'north' is 8"),
        ({"by": "site"}, "by has no effect"),
        ({"sensitivity_by_lag": [0.5]}, "not both"),
        ({"sensitivity": None, "sensitivity_by_lag": 0.5}, "is a list of rates"),
        ({"sensitivity": None, "sensitivity_by_lag": [0.5, -1]}, "lag 1 is -1"),
        ({"negative_predictive": 0}, "nobody would be at risk"),
        ({"truth": [0, 1]}, "names a column"),
    ],
)
def test_bad_descriptions(arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.ImperfectTest(**{"sensitivity": 0.8, "specificity": 0.9, **arguments})
