"""What a file says about itself is used: value labels, missing values, and date formats."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

SMOKING = {1: "never", 2: "former", 3: "current"}


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(5)
    columns = {
        "time": rng.integers(1, 3000, 80).astype(float),
        "vital": rng.integers(1, 3, 80),
        "age": rng.integers(40, 80, 80),
        "smoking": rng.integers(1, 4, 80),
    }
    return pd.DataFrame(columns)


@pytest.fixture
def labelled(tmp_path, monkeypatch):
    def save(table, suffix="dta", **labels):
        path = tmp_path / f"cohort.{suffix}"
        if suffix == "dta":
            table.to_stata(path, write_index=False, value_labels=labels)
        elif suffix == "sav":
            pyreadstat.write_sav(table, path, variable_value_labels=labels)
        else:
            # pyreadstat cannot write a catalogue.
            formats = {name: f"{name.upper()}F." for name in labels}
            pyreadstat.write_xport(table, path, variable_format=formats)
            (tmp_path / "formats.sas7bcat").touch()
            about = SimpleNamespace(value_labels={formats[name]: labels[name] for name in labels})
            monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, about))
        return path

    return save


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_labels_are_shown_and_checked(cohort, labelled, suffix):
    path = labelled(cohort, suffix, vital={1: "Dead", 2: "Alive"}, smoking=SMOKING)
    with pytest.warns(js.FitWarning, match=r"2 \(Alive\) is taken as the event.*vital == 1"):
        js.fit("Surv(time, vital) ~ C(smoking)", path)
    fit = js.fit("Surv(time, vital == 1) ~ C(smoking)", path)
    assert "Taken as the event: vital = 1 (Dead); not 2 (Alive)." in fit.notes
    assert "Labels of smoking: 1 (never), 2 (former), 3 (current)." in fit.notes
    assert list(fit.coef.index) == ["C(smoking)[T.2]", "C(smoking)[T.3]"]
    with pytest.warns(js.FitWarning, match=r"'smoking' has labelled categories.*C\(smoking\)"):
        js.fit("Surv(time, vital == 1) ~ age + smoking", path)


@pytest.mark.parametrize(
    ("name", "no_event", "event"),
    [
        ("status", "Alive", "Dead"),
        ("status", "0. censored", "1. died"),
        ("status", "No relapse", "Relapse"),
        ("status", "Event-free", "Alive with disease"),
        ("status", "Not dead", "Not censored"),
        ("died", "No", "Yes"),
        ("alive", "Yes", "No"),
    ],
)
def test_the_meaning_of_event_labels(cohort, labelled, name, no_event, event):
    table = cohort.assign(**{name: cohort.vital - 1})
    path = labelled(table, **{name: {0: event, 1: no_event}})
    js.kaplan_meier(f"Surv(time, {name} == 0) ~ 1", path)
    for wrong in (name, f"{name} != 0"):
        with pytest.warns(js.FitWarning, match=f"contradict.*{name} == 0"):
            js.kaplan_meier(f"Surv(time, {wrong}) ~ 1", path)


def test_labels_of_test_results_are_checked(labelled):
    rng = np.random.default_rng(1)
    visits = pd.DataFrame({"id": np.repeat(np.arange(40), 2), "time": np.tile([1, 2], 40)})
    visits["result"] = 1 + (visits.time > np.repeat(rng.uniform(0, 3, 40), 2))
    visits["x"] = np.repeat(rng.normal(size=40), 2)
    path = labelled(visits, result={1: "Positive", 2: "Negative"})
    with pytest.warns(js.FitWarning, match=r"2 \(Negative\) is taken as positive"):
        js.fit("Visits(id, time, result) ~ x", path)


def test_harmless_labels_raise_no_warning(cohort, labelled):
    table = cohort.assign(sex=cohort.age % 2 + 1, cause=cohort.time % 3)
    causes = {0: "Alive", 1: "Transplant", 2: "Dead"}
    labels = {"sex": {1: "male", 2: "female"}, "age": {79: "79 or more"}, "cause": causes}
    path = labelled(table, smoking=SMOKING, vital={1: "Dead", 2: "Alive"}, **labels)
    assert not js.fit("Surv(time, cause == 1) ~ age + sex", path).warnings
    assert not js.fit("Surv(time, cause == 2) ~ I(smoking) + I(smoking == 3)", path).warnings
    recoded = js.read(path).assign(vital=lambda own: own.vital - 1)
    assert "Dead" not in " ".join(js.fit("Surv(time, vital) ~ age + sex", recoded).notes)


def test_a_label_can_reveal_a_missing_code(cohort, labelled):
    path = labelled(cohort.assign(age=cohort.age.mask(cohort.index == 4, 0)), age={0: "Refused"})
    with pytest.warns(js.FitWarning, match=r"0 \(Refused\) in row 5 .*--missing age=0") as caught:
        js.fit("Surv(time, vital) ~ age", path)
    assert len(caught) == 1


def test_declared_missing_values(tmp_path):
    table = pd.DataFrame({"age": [50, 999, 998, 60.0]})
    ranges = {"age": [{"lo": 998, "hi": 999}]}
    pyreadstat.write_sav(table, tmp_path / "a.sav", missing_ranges=ranges)
    table = pd.DataFrame({"age": [50, "a", "z", 60]})
    pyreadstat.write_dta(table, tmp_path / "a.dta", missing_user_values={"age": ["a", "z"]})
    for name in ("a.sav", "a.dta"):
        assert_allclose(js.read(tmp_path / name).age, [50, np.nan, np.nan, 60])


def test_a_damaged_catalogue_is_reported(cohort, tmp_path):
    pyreadstat.write_xport(cohort, tmp_path / "a.xpt")
    (tmp_path / "a.sas7bcat").write_text("not one")
    with pytest.warns(js.FitWarning, match="Cannot read the catalogue 'a.sas7bcat'"):
        js.kaplan_meier("Surv(time, vital) ~ 1", tmp_path / "a.xpt")


DAY, MOMENT = pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-01 06:30:15")
HOURS = pd.Timedelta(hours=362)
SAS_DAY = (DAY - pd.Timestamp("1960-01-01")).days
SAS_MOMENT = SAS_DAY * 86_400 + 23_415
SPSS_DAY = (DAY.toordinal() - pd.Timestamp("1582-10-14").toordinal()) * 86_400
FORMATS = {
    "xpt": [
        ("MMDDYY10. WORDDATE18. DATE9. YYMMDDN8. E8601DA10. MONYY7. NLDATE20.", SAS_DAY, DAY),
        ("DATETIME22.3 E8601DT19. DTDATE9. DATEAMPM. TOD8.", SAS_MOMENT, MOMENT),
        ("TIME8. HHMM5. MMSS8.", 362 * 3600, HOURS),
        ("BEST12. COMMA8.2 DAYSF.", 362, 362),
    ],
    "sav": [
        ("DATE11 ADATE10 EDATE10 SDATE10 JDATE7 MOYR8 QYR8", SPSS_DAY, DAY),
        ("DATETIME20 YMDHMS19", SPSS_DAY + 23_415, MOMENT),
        ("TIME8 DTIME11 TIME11.2", 362 * 3600, HOURS),
        ("F8.2 WKDAY9 MONTH9", 3, 3),
    ],
    "dta": [
        ("%td %-td %d %tdCCYY-NN-DD", SAS_DAY, DAY),
        ("%tc %tC", SAS_MOMENT * 1000, MOMENT),
        ("%tcHH:MM", 362 * 3_600_000, HOURS),
        ("%tm", 60 * 12 + 2, DAY),
        ("%tq", -1, pd.Timestamp("1959-10-01")),
        ("%th", 121, pd.Timestamp("2020-07-01")),
        ("%tw", 60 * 52 + 2, pd.Timestamp("2020-01-15")),
        ("%ty", 2020, pd.Timestamp("2020-01-01")),
        ("%9.0g %tg", 362, 362),
    ],
}
WRITERS = {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}


@pytest.mark.parametrize("suffix", FORMATS)
def test_types_come_from_formats(tmp_path, suffix):
    cases = [(form, *rest) for forms, *rest in FORMATS[suffix] for form in forms.split()]
    table = pd.DataFrame({f"v{at}": [np.nan, case[1]] for at, case in enumerate(cases)})
    formats = {name: case[0] for name, case in zip(table, cases, strict=True)}
    WRITERS[suffix](table, tmp_path / f"a.{suffix}", variable_format=formats)
    found = js.read(tmp_path / f"a.{suffix}")
    assert found.iloc[0].isna().all()
    assert dict(zip(formats.values(), found.iloc[1], strict=True)) == {
        form: expected for form, _, expected in cases
    }


@pytest.mark.parametrize(("suffix", "form"), [("xpt", "DATE9."), ("sav", "DATE11"), ("dta", "%td")])
def test_an_impossible_date_matters_only_if_used(cohort, tmp_path, suffix, form):
    path = tmp_path / f"a.{suffix}"
    table = cohort.assign(seen=np.where(cohort.index == 2, 1e15, 20_000))
    WRITERS[suffix](table, path, variable_format={"seen": form})
    assert js.fit("Surv(time, vital) ~ age", path).n == 80
    with pytest.raises(js.DataError, match="in row 3 of the file is out of its range"):
        js.fit("Surv(seen - seen, vital) ~ age", path)
