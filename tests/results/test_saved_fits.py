"""Saved fits: what they keep, what they leave out, and what they refuse."""

import functools
import json
import os
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv._data.files.table_formats import as_csv
from jaxsurv._results.saving.fits import _as_texts, _checksum
from tests import REFERENCE
from tests.results import stored
from tests.results.test_against_r import PATIENTS, VET, VETERAN, model

STORED = REFERENCE / "stored"
CUTOFF = 60


def round_trip(fit, folder, exact=False, **options):
    fit.save(folder / "fit.json", exact=exact)
    return js.load(folder / "fit.json", **options)


def assert_same_curves(loaded, fit, new, times):
    """A file holds the slopes of a step baseline only as averages."""
    ours, theirs = (own.predict(new, times) for own in (loaded, fit))
    assert_frame_equal(ours[["row", "time", "survival"]], theirs[["row", "time", "survival"]])
    assert_allclose(ours["cumulative_hazard_se"], theirs["cumulative_hazard_se"], rtol=0.05)


@pytest.mark.parametrize("name", stored.FITS)
def test_files_of_format_version_1_still_open(name):
    fit, expected = (
        js.load(STORED / f"{name}.json"),
        json.loads((STORED / "expected.json").read_text())[name],
    )
    assert_allclose(stored.results(name, fit), expected, rtol=1e-9)
    assert fit.formula in fit.summary()


def test_a_file_of_format_version_2_still_opens():
    fit = js.load(STORED / "version-2.json")
    assert_allclose(
        fit.predict_survival(VET[:3], [100]),
        js.fit(fit.formula, VET).predict_survival(VET[:3], [100]),
    )


def test_version_1_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    """There & came before ==, and the second scale() took the first one's mean."""
    fit, new = js.load(STORED / "python-operators.json"), VET[:20]
    named = new.rename(columns={"karno": "CD4+", "age": "CD4%"})
    both = (new[["karno", "age"]] - VET.karno.mean()) / VET.karno.std()
    expected = np.c_[new.trt == 2, both.karno * both.age]
    for own in (fit, round_trip(fit, tmp_path)):
        assert_allclose(own._predictor.design.evaluate(named), expected)


def test_a_changed_digit_is_refused(tmp_path):
    text, path = (STORED / "version-2.json").read_text(), tmp_path / "fit.json"
    places = [own.start(1) for own in re.finditer(r"\d\.(\d)", text)]
    for at in [*places[::20], text.index('"version": 2') + len('"version": ')]:
        path.write_text(text[:at] + ("1" if text[at] != "1" else "2") + text[at + 1 :])
        with pytest.raises(js.DataError, match="checksum"):
            js.load(path)
    path.write_text(json.dumps(json.loads(text), indent=1, sort_keys=True))
    assert js.load(path).n == len(VET)


@pytest.mark.parametrize(
    ("name", "place", "at", "value", "message"),
    [
        ("cox", "cov", 0, -0.1, "variance of the coefficients is negative"),
        ("cox", "cov", 1, 0.01, "not symmetric"),
        ("cox", "cov", 0, 1e-9, "some contrast a negative variance"),
        ("cox", "cov", 0, {"float": "inf"}, "infinite"),
        ("cox", "coef", 1, {"float": "nan"}, "coefficient is not finite"),
        ("cox", "baseline.log_values", 1, -50.0, "hazard falls"),
        ("cox", "baseline.log_values", 1, {"float": "nan"}, "hazard is missing"),
        ("cox", "baseline.times", 1, 1e6, "times are out of order"),
        ("cox", "baseline.strata", -1, 2, "strata are out of order"),
        ("cox", "baseline.variance", 0, -1.0, "negative variance"),
        ("cox", "baseline.centre", 0, {"float": "nan"}, "not finite"),
        ("weibull", "baseline.params", 0, {"float": "inf"}, "not finite"),
        ("visits", "baseline.covariance", -1, -1.0, "variance of the baseline is negative"),
    ],
)
def test_version_1_is_checked_for_sense(name, place, at, value, message, tmp_path):
    content = json.loads((STORED / f"{name}.json").read_text())
    functools.reduce(dict.get, place.split("."), content["fit"])["array"][2][at] = value
    (tmp_path / "fit.json").write_text(json.dumps(content))
    with pytest.raises(js.DataError, match=message):
        js.load(tmp_path / "fit.json")


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.FITS)
def test_a_round_trip_changes_nothing(name, tmp_path):
    fit = stored.make(name)
    loaded = round_trip(fit, tmp_path, exact=True)
    assert type(loaded) is type(fit)
    assert loaded.summary() == fit.summary()
    assert_allclose(stored.results(name, loaded), stored.results(name, fit), rtol=1e-12)
    for key, value in fit.details.items():
        if isinstance(value, pd.DataFrame) and key not in ("P", "C"):
            assert_frame_equal(
                loaded.details[key],
                value,
                check_dtype=False,
                check_index_type=False,
                check_column_type=False,
            )
    first = (tmp_path / "fit.json").read_bytes()
    pickle.loads(pickle.dumps(loaded)).save(tmp_path / "fit.json")
    assert (tmp_path / "fit.json").read_bytes() == first


@pytest.mark.parametrize(
    "right",
    [
        "bs(age, df=3) + strata(celltype, prior > 0)",
        "poly(age, 2) + scale(np.log(karno)) + offset(age / 100)",
        "celltype",
        "C(celltype, contr.sum)",
        "C(celltype, Treatment('large'))",
        "I(age > CUTOFF) * center(`in.days`)",
        "cr(age, df=2, constraints='center') + celltype.isin(['large', 'adeno'])",
        "band + is_old",
        "log(lambda) + C(class) + lambda",
    ],
)
def test_transforms_survive(right, tmp_path):
    data = VET.assign(band=pd.cut(VET.karno, [0, 40, 70, 100]), is_old=VET.age > 60)
    data["in.days"], data["lambda"], data["class"] = data.diagtime * 30, data.age, data.trt
    fit = js.fit(f"Surv(time, status) ~ {right}", data)
    loaded = round_trip(fit, tmp_path, exact=True)
    for rows in (data[::9], data[:1]):
        assert_frame_equal(loaded.predict(rows, [30, 200]), fit.predict(rows, [30, 200]))


def test_no_row_can_be_worked_out_from_the_baseline(tmp_path):
    def rows_found(hazard, slopes):
        """Two successive risk sets differ by whoever left between them."""
        cumulative = np.exp(hazard.log_values)
        totals = 1 / np.diff(cumulative, prepend=0)
        sums = -np.diff(cumulative[:, None] * slopes, axis=0, prepend=0) * totals[:, None] ** 2
        rows = np.diff(sums, axis=0) / np.diff(totals)[:, None] + VET[fit.coef.index].mean().values
        return (np.abs(rows - rows.round()) < 1e-6).all(axis=1).sum()

    fit = model("plain")
    exact, saved = (own._predictor.baseline for own in (fit, round_trip(fit, tmp_path)))
    assert rows_found(exact.hazard, exact.variances(0).slopes) > 40
    assert rows_found(saved.hazard, saved.variances(0).slopes) == 0
    assert_same_curves(js.load(tmp_path / "fit.json"), fit, VET, [5, 30, 100, 300])


def test_the_file_has_no_rows_and_no_row_labels(tmp_path):
    data = VET.set_axis([f"patient's no. {own}" for own in range(137)]).astype({"age": float})
    data.iloc[:7, data.columns.get_loc("age")] = np.nan
    with pytest.warns(js.FitWarning, match="patient"):
        loaded = round_trip(js.fit(VETERAN, data), tmp_path)
    assert "patient" not in (tmp_path / "fit.json").read_text()
    assert loaded.warnings == (
        "Left out 7 rows with missing values (age: 7): rows not named here. To keep rows that "
        "lack a covariate, add Incomplete('age') to error.",
    )
    assert_frame_equal(loaded.test(), js.fit(VETERAN, data[7:]).test())
    with pytest.raises(js.DataError, match="holds no data"):
        loaded.residuals()


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{marker}', 'w').close() or age)",
        "I(__import__('os').mkdir('{marker}'))",
        "np.save('{marker}', age)",
        "age.to_csv('{marker}')",
        "strata(age.to_csv('{marker}'))",
        "offset(np.ctypeslib.os.mkdir('{marker}'))",
        "{{[open('{marker}', 'w') for age in [1]]}}",
        "I((lambda: open('{marker}', 'w'))())",
        "I(f'{{age.to_csv}}')",
        "center(age, _state=np)",
        "I(age.__class__)",
        "I(age.dt.to_csv('{marker}'))",
        "pd.to_pickle(age, '{marker}')",
        "tt(age, lambda x, t: x.to_csv('{marker}'))",
        "I(pd.Timestamp('2020', tz='dateutil/{marker}'))",
        "I(age + 9**9**9)",
        "I(I([0]) * 99999999999)",
        "C(age, levels=[1] * 99999999999)",
        "bs(age, df=99999999999)",
        "(trt + karno + age)**99999",
    ],
)
@pytest.mark.parametrize("name", ["cox", "version-2"])
def test_a_formula_outside_the_grammar_is_refused(name, term, tmp_path):
    content = json.loads((STORED / f"{name}.json").read_text())
    marker = tmp_path / "marker"
    content["design"]["formula"] = f"Surv(time, event) ~ {term.format(marker=marker)}"
    content["design"]["columns"] += ["age", "trt", "karno", "event"]
    content["checksum"] = _checksum(_as_texts(content))
    (tmp_path / "fit.json").write_text(json.dumps(content))
    with pytest.raises(js.DataError, match=r"cannot hold|unknown function|too large"):
        js.load(tmp_path / "fit.json")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


def test_a_function_in_the_formula_is_refused_when_saving(tmp_path):
    def half(values):
        return values / 2

    with pytest.raises(js.DataError, match=r"cannot hold 'half\(age\)'"):
        js.fit("Surv(time, status) ~ trt + karno + half(age)", VET).save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_a_loaded_fit_with_a_function_of_time_gives_no_predictions(tmp_path):
    fit = js.fit("Surv(time, status) ~ karno + tt(karno, log)", VET[:30])
    loaded = round_trip(fit, tmp_path)
    assert loaded.summary() == fit.summary()
    with pytest.raises(js.DataError, match="gives no predictions"):
        loaded.predict(VET[:1], 10)


def test_a_term_that_remembers_rows_is_refused_when_saving(tmp_path):
    fit = js.fit("Surv(time, status) ~ trt + karno + age.isin(age[prior > 0])", VET)
    with pytest.raises(js.DataError, match=r"cannot hold 'age\[prior > 0\]'"):
        fit.save(tmp_path / "fit.json")


@pytest.mark.slow
def test_a_relative_risk_function_is_given_again(tmp_path):
    def risk(x, b):
        return 1 + jnp.tanh(x @ b)

    fit = js.fit("Surv(time, status) ~ trt", VET, relative_risk=risk)
    loaded = round_trip(fit, tmp_path, relative_risk=risk)
    assert_same_curves(loaded, fit, PATIENTS, 50)
    for other, message in (
        (None, "Give that function"),
        (lambda x, b: jnp.exp(x @ b), "not the one"),
    ):
        with pytest.raises(js.DataError, match=message):
            js.load(tmp_path / "fit.json", relative_risk=other)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-99], "cut short"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "checksum"),
        (lambda text: text.replace('"coef"', '"other"'), "damaged"),
        (lambda text: text.replace('"float64"', '"object"'), "damaged"),
    ],
)
def test_damaged_files(damage, message, tmp_path):
    (tmp_path / "fit.json").write_text(damage((STORED / "cox.json").read_text()))
    with pytest.raises(js.DataError, match=message):
        js.load(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(js.DataError, match="No space"):
        model("plain").save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_in_a_csv_cannot_become_a_formula():
    table = pd.DataFrame(
        {"=a": ["=1+1", " @x", "a;-2", "a-b"], "b": -1.5, "c": pd.Categorical(["+1"] * 4)}
    )
    lines = ["'=a,b,c", *(f"{own},-1.5,'+1" for own in ("'=1+1", "' @x", "a;'-2", "a-b"))]
    assert as_csv(table).splitlines() == lines
