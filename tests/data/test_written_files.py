"""A file holds the format that its name promises, or the name is refused before the work."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._data.files.output import write_table
from tests.results.stored import NEW
from tests.results.test_output import run
from tests.results.test_saved_fits import STORED

TABLE = pd.DataFrame({"term": ["C(g)[T.b]", "é|a_1 & 5%"], "coef": [-0.5, np.nan], "n": [3, 10**7]})
READERS = {
    "t.csv": pd.read_csv,
    "t": pd.read_csv,
    "t.TSV": lambda path: pd.read_csv(path, sep="\t"),
    "t.xlsx": pd.read_excel,
    "t.parquet": pd.read_parquet,
    "t.json": pd.read_json,
    "t.csv.gz": pd.read_csv,
    "t.csv.bz2": pd.read_csv,
    "t.json.xz": pd.read_json,
    "t.tsv.zip": lambda path: pd.read_csv(path, sep="\t"),
}


@pytest.mark.parametrize("name", READERS)
def test_pandas_reads_back_the_table(name, tmp_path):
    write_table(tmp_path / name, TABLE)
    pd.testing.assert_frame_equal(READERS[name](tmp_path / name), TABLE)


def test_tables_for_reading_escape_their_own_markup(tmp_path):
    def lines(name):
        write_table(tmp_path / name, TABLE)
        return (tmp_path / name).read_text(encoding="utf-8").splitlines()

    assert lines("t.md") == [
        "| term | coef | n |",
        "| --- | ---: | ---: |",
        r"| C(g)\[T.b\] | -0.5 | 3 |",
        r"| é\|a_1 \& 5% |  | 10000000 |",
    ]
    latex = lines("t.tex")
    assert (latex[0], latex[-1]) == (r"\begin{tabular}{lrr}", r"\end{tabular}")
    assert latex[5] == r"é\textbar{}a\_1 \& 5\% &  & 10000000 \\"
    assert "<tr><td>é|a_1 &amp; 5%</td><td></td><td>10000000</td></tr>" in lines("t.html")


def test_a_workbook_holds_no_formula_and_loses_nothing(tmp_path):
    when = pd.Timestamp("2020-01-02", tz="UTC")
    write_table(tmp_path / "t.xlsx", pd.DataFrame({"=a": ["=1+1", "#N/A", 2**60 + 1, when]}))
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows()]
    assert [cell.value for cell in cells] == ["=a", "=1+1", "#N/A", str(2**60 + 1), str(when)]
    assert {cell.data_type for cell in cells} == {"s"}


@pytest.mark.parametrize(
    ("name", "table", "complaint"),
    [
        ("t.xlsx", pd.DataFrame({"a": np.zeros(2**20)}), "A sheet holds"),
        ("t.xlsx", pd.DataFrame({"a": ["\x01"]}), "control code"),
        ("t.json", pd.DataFrame([[1, 2]], columns=["a", "a"]), "two columns called 'a'"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, table, complaint, tmp_path):
    with pytest.raises(js.DataError, match=complaint):
        write_table(tmp_path / name, table)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.docx", "t.xls", "t.tar.gz"])
@pytest.mark.parametrize(
    "command",
    [
        "fit absent.csv Surv(t,e)~x --out",
        "fit absent.csv Surv(t,e)~x --save",
        "fit absent.csv Surv(t,e)~x --plot",
        "predict absent.json absent.csv --out",
        "curves absent.csv Surv(t,e)~x --out",
        "sweep absent.toml --out",
        "sweep absent.toml --replicates-out",
        "reproduce absent --out",
    ],
)
def test_a_name_is_refused_before_any_input_is_read(command, name, tmp_path):
    complaint = run(*command.split(), tmp_path / name, code=2).stderr
    assert name in complaint
    assert "absent" not in complaint


def test_a_fit_is_not_saved_under_the_name_of_another_format(tmp_path):
    with pytest.raises(js.DataError, match="a saved fit is JSON"):
        js.load(STORED / "cox.json").save(tmp_path / "fit.rds")


def test_kept_numbers_stay_numbers_and_kept_text_stays_inert(tmp_path):
    kept = {"z": ["-0.5", "1.50"], "comma": ["-0,5", "+2"], "id": ["007", "8"], "f": ["-1+1", "-2"]}
    NEW.iloc[:2].assign(**kept).to_csv(tmp_path / "new.csv", index=False, sep="\t")
    flags = [part for name in kept for part in ("--keep", name)]
    command = "predict", STORED / "cox.json", tmp_path / "new.csv", *flags, "--out"

    printed = json.loads(run(*command, tmp_path / "t.csv", "--json").stdout)
    assert re.findall(r"(?m)^\d+,((?:[^,]*,){4})", (tmp_path / "t.csv").read_text()) == [
        "-0.5,-0.5,007,'-1+1,",
        "1.50,2,8,-2,",
    ]
    run(*command, tmp_path / "t.xlsx")
    typed = kept | {"z": [-0.5, 1.5], "comma": [-0.5, 2]}
    for table in (pd.DataFrame(printed), pd.read_excel(tmp_path / "t.xlsx", dtype=object)):
        assert table[list(kept)].to_dict("list") == typed
