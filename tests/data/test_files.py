"""A file as people really save it gives the same table as a clean one, or a clear refusal."""

import gzip
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

FORMULA = "Surv(time, died) ~ dose + site"


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(13)
    columns = {
        "time": rng.integers(1, 3000, 80),
        "died": rng.binomial(1, 0.8, 80),
        "dose": rng.uniform(0, 2500, 80).round(2),
        "site": rng.choice(["Basel", "Zürich", "None"], 80),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def grouped(table, group, mark):
    def write(value):
        return f"{value:,}".translate({ord(","): group, ord("."): mark})

    return table.assign(time=table.time.map(write), dose=table.dose.map(write))


def csv(table, **options):
    return table.to_csv(index=False, **options)


TEXTS = {
    "byte-order mark": lambda table: csv(table).encode("utf-8-sig"),
    "UTF-16": lambda table: csv(table, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda table: csv(table).encode("utf-16-be"),
    "gzip": lambda table: gzip.compress(csv(table).encode()),
    "decimal commas": lambda table: csv(table, sep=";", decimal=","),
    "quoted decimal commas": lambda table: csv(table, decimal=","),
    "commas for thousands": lambda table: csv(grouped(table, ",", ".")),
    "points for thousands": lambda table: csv(grouped(table, ".", ","), sep=";"),
    "spaces for thousands": lambda table: csv(grouped(table, "\u202f", ","), sep=";"),
    "carriage returns": lambda table: csv(table, lineterminator="\r"),
    "Windows line ends": lambda table: csv(table, lineterminator="\r\n"),
    "titles": lambda table: "Cohort export,,,\nMade on,2020-01-01\n\n" + csv(table),
    "blank rows": lambda table: csv(table).replace("\n", "\n\n,,,\n", 9),
    "spaces": lambda table: csv(table).replace(",", " , "),
    "trailing separators": lambda table: csv(table).replace("\n", ",\n").replace(",\n", "\n", 1),
    "capital headings": lambda table: csv(table.rename(columns=str.upper)),
    "full-width digits": lambda table: csv(table).replace("1", "\uff11"),
    "row names": lambda table: table.set_axis(range(1, 81)).to_csv(sep=" ", index_label=False),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(clean, saved, form):
    found = js.fit(FORMULA, saved(TEXTS[form](clean)))
    pd.testing.assert_series_equal(found.coef, js.fit(FORMULA, clean).coef, rtol=1e-10)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "sav", "xpt"])
def test_other_formats(clean, tmp_path, suffix):
    path = str(tmp_path / f"data.{suffix}")
    {
        "parquet": lambda: clean.to_parquet(path),
        "xlsx": lambda: clean.to_excel(path, startrow=2),
        "dta": lambda: clean.to_stata(path, version=118),
        "sav": lambda: pyreadstat.write_sav(clean, path),
        "xpt": lambda: pyreadstat.write_xport(clean, path),
    }[suffix]()
    pd.testing.assert_series_equal(js.fit(FORMULA, path).coef, js.fit(FORMULA, clean).coef)


def test_standard_input(clean, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(csv(clean).encode())))
    assert_allclose(js.read("-").dose, clean.dose)


def test_a_guessed_code_page_is_reported(clean, saved):
    path = saved(csv(clean).encode("cp1252"))
    with pytest.warns(js.FitWarning, match="Windows-1252.*--encoding"):
        assert "site[T.Zürich]" in js.fit(FORMULA, path).coef
    assert "site[T.Zürich]" in js.fit(FORMULA, js.read(path, encoding="cp1252")).coef


def test_levels_in_another_case_are_merged_with_a_warning(clean, saved):
    path = saved(csv(clean).replace("Basel", " BASEL", 3))
    with pytest.warns(js.FitWarning, match="'BASEL' joined"):
        assert_allclose(js.fit(FORMULA, path).coef, js.fit(FORMULA, clean).coef)
    assert js.read(path, keep_case=True).site.nunique() == 4
    assert js.read(saved("id,gene\n1,AA\n2,Aa\n3,aa\n")).gene.nunique() == 3


def test_marks_of_missing_values(clean, saved):
    table = clean.astype({"dose": object})
    table.loc[:3, "dose"] = ["NA", ".", "N/A", ""]
    with pytest.warns(js.FitWarning, match="rows 2, 3, 4, 5 of the file"):
        found = js.fit(FORMULA, saved(csv(table)))
    assert_allclose(found.coef, js.fit(FORMULA, clean[4:]).coef)


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"])
def test_follow_up_as_two_dates(clean, saved, style):
    table = clean.assign(first=pd.date_range("2001-01-01", periods=80, freq="11D"))
    table["last"] = table["first"] + pd.to_timedelta(table.time, "D")
    path = saved(csv(table, date_format=style))
    for left in ("first, last", "last - first"):
        found = js.fit(FORMULA.replace("time", left), path)
        assert_allclose(found.coef, js.fit(FORMULA, clean).coef)


def test_ambiguity_names_the_option_that_settles_it(saved):
    path = saved('a,b,died,dose\n03/04/2020,05/06/2020,1,"1,234"\n01/02/2020,01/03/2020,1,7\n')
    with pytest.raises(js.DataError, match=r"'03/04/2020'.* rows 2, 3 of the file.*--day-first"):
        js.fit("Surv(a, b, died) ~ 1", path)
    with pytest.raises(js.DataError, match=r"'1,234' in row 2 of the file.*--decimal"):
        js.fit("Surv(dose, died) ~ 1", path)
    assert js.read(path, day_first=True).a.dt.month.tolist() == [4, 2]
    assert js.read(path, day_first=False).a.dt.month.tolist() == [3, 1]
    assert js.read(path, decimal=",").dose.tolist() == [1.234, 7]
    assert js.read(path, decimal=".").dose.tolist() == [1234, 7]


def test_a_stray_word_names_its_cell(clean, saved):
    table = clean.astype({"dose": object})
    table.loc[10, "dose"] = "unknown"
    with pytest.raises(js.DataError, match="'unknown' in row 12 of the file"):
        js.fit(FORMULA, saved(csv(table)))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        ("time,died\n", "a.csv", "no rows"),
        ("time,died\n1,1\n2,5,0\n3,1\n", "a.csv", "more cells than the header's 2 in row 3"),
        ("time,died\n1,1\n", "a.dta", "Cannot read"),
        (b"PAR1\0\1\2", "a.csv", "Cannot read"),
    ],
)
def test_damaged_files(saved, content, name, message):
    with pytest.raises(js.DataError, match=message):
        js.read(saved(content, name))


def test_dates_saved_as_serial_numbers_get_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("seen,left,died\n43831,43900,1\n43850,44000,0\n43870,43999,1\n")
    with pytest.warns(js.FitWarning, match=r"write Surv\(left - seen"):
        js.kaplan_meier("Surv(seen, left, died) ~ 1", tmp_path / "a.csv")
