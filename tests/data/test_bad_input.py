"""Bad input gets a `DataError` that names the column, the rows and the remedy."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js


@pytest.fixture
def data():
    rng = np.random.default_rng(8)
    columns = {
        "start": 0.0,
        "time": rng.uniform(1, 9, 60),
        "status": rng.binomial(1, 0.7, 60),
        "age": rng.normal(50, 9, 60),
        "sex": rng.binomial(1, 0.5, 60),
        "weight": 1.0,
    }
    return pd.DataFrame(columns, index=range(100, 160))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1, "'time' is negative in rows 103, 107. Correct"),
        ("time", np.inf, "'time' is infinite in rows 103, 107. Give"),
        ("time", "soon", "'time' must be a number, but it is 'soon' in rows 103, 107"),
        ("start", 9.5, "'time' is before the start time 'start' in rows 103, 107"),
        ("start", -2, "'start' is negative in rows 103, 107"),
        ("status", 2, r"0 \(\d+ rows\), 1 \(\d+ rows\), 2 \(2 rows\).*103, 107.*status == CODE"),
        ("status", "dead", r"'dead' \(2 rows\)"),
        ("weight", -1, "'weight' is negative in rows 103, 107"),
        ("weight", np.inf, "'weight' is infinite in rows 103, 107"),
        ("age", np.inf, "'age' is infinite or undefined in rows 103, 107"),
        ("age", "unknown", "'age' holds numbers, but also 'unknown' in rows 103, 107"),
    ],
)
def test_bad_cells(data, column, value, message):
    data[column] = data[column].astype(object).mask(data.index.isin([103, 107]), value)
    with pytest.raises(js.DataError, match=message):
        js.fit("Surv(start, time, status) ~ age + sex", data, weights="weight")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(tiem, status) ~ age", "no column 'tiem'.*Did you mean 'time'"),
        ("Surv(time, status) ~ Age", "no column 'Age'.*Did you mean 'age'"),
        ("Surv(time, status) ~ log(aeg)", "no column 'aeg'"),
        ("Surv(time, status) ~ age + strata(sxe)", "no column 'sxe'"),
        ("Surv(time, status == 7) ~ age", "no events"),
        ("Surv(time, time, status) ~ age", "No event has any time at risk"),
        ("Surv(time, status) ~ age + weight", "'weight' is constant"),
        ("Surv(time, status) ~ age + C(weight)", "'weight' is constant"),
        (
            "Surv(time, status) ~ age + sex + I(age - sex)",
            r"'I\(age - sex\)' is collinear with 'age', 'sex'",
        ),
        ("Surv(time, status) ~ age + sex + strata(sex)", "'sex' is constant within every risk set"),
        ("Surv(time, status) ~ log(sex)", r"'log\(sex\)' is infinite or undefined in rows"),
        ("Surv(time, status) ~ age + offset(log(sex))", "offset 'log.sex.' is infinite"),
        ("Surv(time, status = 1) ~ age", "compare with =="),
        (
            "Surv(time, status) ~ sex + strata(age.where(age < 60))",
            "stratum .* is undefined in rows",
        ),
        ("Surv(time, status) ~ C(sex.where(age < 60))", "has no level in rows"),
        ("Surv(time) ~ age", "must have the form"),
        ("Life(time, status) ~ age", "must be Surv"),
        ("time ~ age", "Cannot read the formula"),
        ("Surv(time, status) ~ age + (sex", "Cannot read the right side"),
        ("Surv(time, status) ~ age | sex", "more than two parts"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "efrom"}, "Did you mean 'efron'"),
        ({"variance": "huge"}, "variance must be one of"),
        ({"method": "corrected-score"}, "methods that work are 'naive', 'likelihood'"),
        ({"baseline": "weibull"}, "does not model the baseline"),
        ({"weights": "wieght"}, "Did you mean 'weight'"),
        ({"weights": "start"}, "zero in every row"),
        ({"weights": np.ones(60)}, "names a column"),
        ({"cluster": "weight"}, "has one value"),
        ({"error": "sex"}, "must be a description"),
        ({"relative_risk": lambda x, b: x * b}, "returns one positive number"),
        ({"timefix": "no"}, "timefix must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit("Surv(time, status) ~ age + sex", data, **options)


def test_clusters_are_given_once(data):
    with pytest.raises(js.DataError, match="given twice"):
        js.fit("Surv(time, status) ~ age + cluster(sex)", data, cluster="age")


def test_bad_tables(data, tmp_path):
    tables = {
        "no rows": data[:0],
        "Every row has a missing value": data.assign(age=np.nan),
        "several columns named 'age'": pd.concat([data, data.age], axis=1),
        "must be a pandas, polars or Arrow table": data.to_numpy(),
        "No such file": tmp_path / "absent.csv",
    }
    for message, table in tables.items():
        with pytest.raises(js.DataError, match=message):
            js.fit("Surv(time, status) ~ age", table)
    assert issubclass(js.DataError, ValueError)
