"""Dates with and without a time zone are refused only where they meet."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._data.formula import parse_expression
from jaxsurv._data.tables import select

ENTRY = pd.Series(pd.to_datetime(["2020-01-01", "2020-02-01"]))
DATA = pd.DataFrame(
    {
        "seen": (ENTRY + pd.Timedelta(hours=1)).dt.tz_localize("America/Lima"),
        "entry": ENTRY,
        "exit": (ENTRY + pd.to_timedelta([2.25, 5.5], "D")).dt.tz_localize("Asia/Tokyo"),
        "day": (ENTRY + pd.Timedelta(days=3)).dt.tz_localize("Asia/Tokyo"),
    }
)


def value_of(text):
    return parse_expression(text, DATA.columns, {}).evaluate(select(DATA, DATA.columns), {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(exit.dt.tz_localize(None) - entry) / 1", [2.25, 5.5]),
        ("(exit - entry.dt.tz_localize('UTC')) * 24", [54 - 9, 132 - 9]),
        ("(exit - seen) * 24 + entry.dt.month", [54 - 15 + 1, 132 - 15 + 2]),
        ("(day - entry) / 1", [3, 3]),
        ("(pmax(seen, exit) - seen) * 24", [54 - 15, 132 - 15]),
        ("(pmax(day, entry) - entry) / 1", [3, 3]),
    ],
)
def test_a_mix_that_is_mended_or_harmless(text, expected):
    assert_allclose(value_of(text), expected)


def test_a_column_keeps_its_local_time_beside_another_zone():
    assert select(DATA, ["seen", "exit"])["exit"].dt.hour.tolist() == [6, 12]


@pytest.mark.parametrize(
    "text",
    [
        "exit - entry",
        "entry < exit",
        "pmin(exit, entry)",
        "ifelse(entry.dt.month == 1, exit, entry)",
        "entry.between(entry, exit)",
        "as.numeric(exit) - as.numeric(entry)",
    ],
)
def test_dates_that_meet_are_refused(text):
    with pytest.raises(js.DataError, match=r"'exit' has a time zone .*'entry' has none"):
        value_of(text)
