"""A fit depends on the values that it uses, and on nothing else about the table."""

import datetime
import decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyarrow import parquet

import jaxsurv as js

FORMULA, ROWS = "Surv(time, died) ~ dose + site", 80
RNG = np.random.default_rng(21)
CLEAN = pd.DataFrame(
    {
        "time": RNG.integers(1, 300, ROWS),
        "died": RNG.binomial(1, 0.8, ROWS),
        "dose": RNG.uniform(0, 25, ROWS).round(2),
        "site": RNG.choice(["Basel", "Bern", "Chur"], ROWS),
    }
)


@pytest.fixture(scope="module")
def expected():
    return js.fit(FORMULA, CLEAN)


def twice(first, second=None):
    return [first, second] * (ROWS // 2)


def odd_polars():
    return pl.DataFrame(CLEAN.to_dict("list")).with_columns(
        pl.Series("record", twice({"a": 1})),
        pl.Series("list", twice([1, 2])),
        pl.Series("array", twice([1, 2]), pl.Array(pl.Int8, 2)),
        pl.Series("object", twice({1}), pl.Object),
        pl.Series("binary", twice(b"\xff\0")),
        pl.Series("decimal", twice(decimal.Decimal("1.5"))),
        pl.Series("unsigned", twice(2**64 - 1), pl.UInt64),
        pl.Series("wide", twice(2**100), pl.Int128),
        pl.Series("far", twice(2**30), pl.Int32).cast(pl.Date),
        pl.Series("clock", twice(datetime.time(3))),
        pl.Series("nothing", twice(None)),
    )


def odd_arrow():
    table = pa.table(CLEAN)
    for name, values in [
        ("record", pa.array(twice({"a": 1}))),
        ("list", pa.array(twice([1, 2]))),
        ("map", pa.array(twice([("a", 1)]), pa.map_(pa.string(), pa.int8()))),
        ("binary", pa.array(twice(b"\xff\0"))),
        ("decimal", pa.array(twice(decimal.Decimal("1.5")))),
        ("unsigned", pa.array(twice(2**64 - 1), pa.uint64())),
        ("half", pa.array(np.ones(ROWS, np.float16))),
        ("far", pa.array(twice(2**30), pa.date32())),
        ("clock", pa.array(twice(1), pa.time64("ns"))),
        ("zone", pa.array(twice(1), pa.timestamp("s", "Nowhere/Land"))),
        ("again", pa.nulls(ROWS)),
        ("again", pa.array(twice("a"))),
    ]:
        table = table.append_column(name, values)
    return table


def odd_pandas():
    odd = {"record": twice({"a": 1}), 7: twice(1j), ("a", 1): twice(b"\xff"), None: twice(2**99)}
    odd = pd.concat([pd.Series(values) for values in odd.values()], axis=1).set_axis(
        pd.Index(list(odd), dtype=object, tupleize_cols=False), axis=1
    )
    return pd.concat([CLEAN, odd, odd.iloc[:, 1:]], axis=1)


@pytest.mark.parametrize("kind", ["polars", "arrow", "parquet", "pandas"])
def test_an_unused_column_stops_nothing(expected, tmp_path, kind):
    data = {"polars": odd_polars, "pandas": odd_pandas}.get(kind, odd_arrow)()
    if kind == "parquet":
        parquet.write_table(data, data := tmp_path / "a.parquet")
    fit = js.fit(FORMULA, data, missing=[-999, "?"])
    assert_allclose(fit.coef, expected.coef)
    assert_allclose(fit.predict_survival(data, [50]), expected.predict_survival(CLEAN, [50]))
    with pytest.raises(js.DataError, match=r"'record' holds .* cannot be used"):
        js.fit(f"{FORMULA} + record", data)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_long_integers_keep_their_values(expected, make):
    steps = (CLEAN.dose * 100).round().to_numpy(np.uint64)
    columns = {**CLEAN.to_dict("list"), "big": steps * np.uint64(2**52) + np.uint64(2**62)}
    columns["id"] = np.arange(ROWS, dtype=np.uint64) + np.uint64(2**63)
    fit = js.fit("Surv(time, died) ~ I(big / 2.0**52 / 100) + site", make(columns), cluster="id")
    assert_allclose(fit.se, js.fit(FORMULA, CLEAN, variance="robust").se, rtol=1e-6)
    assert_allclose(fit.coef, expected.coef, rtol=1e-6)


@pytest.mark.parametrize("left", ["entry, exit", "exit - entry"])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table])
def test_time_zones(left, make):
    entry = pd.Series(pd.date_range("2001-01-01", periods=ROWS, freq="400D"))
    leave = entry + pd.to_timedelta(CLEAN.time, "D")

    def curve(entry, leave):
        table = make(CLEAN.assign(entry=entry, exit=leave))
        return js.fit(f"Surv({left}, died) ~ dose + site", table).predict_survival(CLEAN, times)

    times = np.arange(0, 300, 0.25)
    plain, utc = curve(entry, leave), entry.dt.tz_localize("UTC")
    assert_allclose(curve(entry, leave.dt.tz_localize("Asia/Tokyo")), plain)
    tokyo = leave.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    assert_allclose(curve(utc, tokyo), plain)
    with pytest.raises(js.DataError, match=r"'exit' has a time zone .*'entry' has none"):
        curve(entry, tokyo)


def test_text_dates_with_and_without_a_zone(tmp_path):
    (tmp_path / "a.csv").write_text(
        "a,b,died\n2020-01-01,2020-02-01T10:00+02:00,1\n" + "2020-01-01,2020-02-01T10:00+02:00,1\n"
    )
    with pytest.warns(js.FitWarning, match="'b' has dates with a time zone"):
        js.kaplan_meier("Surv(a, b, died) ~ 1", tmp_path / "a.csv")


def test_durations_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for value in ("stay", datetime.timedelta(hours=362), datetime.time(2)):
        book.active.append([value])
    book.save(tmp_path / "a.xlsx")
    assert_allclose(js.read(tmp_path / "a.xlsx").stay / pd.Timedelta(hours=1), [362, 2])


@pytest.mark.parametrize("units", [",,mg,", "days,,mg,", "days,0/1,mg,town"])
def test_a_row_of_units_is_named(tmp_path, units):
    (tmp_path / "a.csv").write_text(CLEAN.to_csv(index=False).replace("\n", f"\n{units}\n", 1))
    with pytest.raises(js.DataError, match="row 2 of the file"):
        js.fit(FORMULA, tmp_path / "a.csv")


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "dta": lambda table, path: table.to_stata(path, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}
PLAIN_NAMES = ["t", "status", "x1", "x_1", "center", "scale", "C", "np", "Surv", "grp"]
ODD_NAMES = [
    "CD4+",
    "CD4%",
    "age (years)",
    "in.study",
    "lambda",
    "größe",
    "a:b",
    "2nd",
    "x~y",
    "a&b",
]
CELLS = [999, -1.5, "NA", "1,234", "03/04/2020", "31/02/20", "True", "a;b", 'say "no"', "é"]


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(
    form=st.sampled_from(["pandas", "polars", "arrow", *WRITERS]),
    order=st.permutations(range(ROWS)),
    unused=st.lists(st.sampled_from(CELLS), max_size=3),
    data=st.data(),
)
def test_a_fit_ignores_names_order_and_format(
    expected, tmp_path_factory, form, order, unused, data
):
    choices = PLAIN_NAMES + ODD_NAMES * (form not in ("dta", "sav", "xpt"))
    names = data.draw(st.permutations(choices))[:4]
    table = CLEAN.iloc[order].set_axis(names, axis=1)
    for at, cell in enumerate(unused):
        table.insert(data.draw(st.integers(0, 4)), f"unused{at}", twice(cell))
    if form in WRITERS:
        WRITERS[form](table, source := str(tmp_path_factory.mktemp("form") / f"a.{form}"))
    else:
        source = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "arrow": pa.table}[form](table)
    fit = js.fit("Surv(`{}`, `{}`) ~ `{}` + `{}`".format(*names), source)
    assert_allclose(fit.coef, expected.coef, rtol=1e-8)
    assert_allclose(fit.cov, expected.cov, rtol=1e-8)
