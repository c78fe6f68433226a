"""`fit` on data without error: what it accepts, and what it returns."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsurv as js
from tests import dense

FORMULA = "Surv(time, died) ~ dose + arm"


@pytest.fixture
def data():
    rng = np.random.default_rng(7)
    dose, treated = rng.uniform(0, 3, 300), rng.random(300) < 0.5
    time = np.ceil(30 * rng.exponential(1 / (1 + dose + treated)))
    arm = np.where(treated, "treated", "control")
    return pd.DataFrame({"time": time, "died": rng.binomial(1, 0.8, 300), "dose": dose, "arm": arm})


def test_every_kind_of_table_gives_the_same_fit(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    expected = js.fit(FORMULA, data).coef
    tables = [
        polars.from_pandas(data),
        polars.from_pandas(data).lazy(),
        pyarrow.table(data),
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype(object),
        data.set_index("arm", drop=False),
        data.assign(arm=pd.Categorical(data.arm, ["unused", "control", "treated"])),
        data.assign(time=pd.to_timedelta(data.time, "D")),
        data.sample(frac=1, random_state=0),
        tmp_path / "data.csv",
    ]
    assert list(expected.index) == ["dose", "arm[T.treated]"]
    for table in tables:
        pd.testing.assert_series_equal(js.fit(FORMULA, table).coef, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("coding", "said"),
    [
        ((0, 1), "died = 1"),
        ((False, True), "died is true"),
        (("No", "Yes"), "died = Yes"),
        (("false", "true"), "died = true"),
        ((1, 2), "died = 2"),
    ],
)
def test_event_codings(data, coding, said):
    fit = js.fit(FORMULA, data.assign(died=np.array(coding)[data.died]))
    assert fit.n_events == data.died.sum()
    assert f"Event: {said}." in fit.summary()


def test_the_coding_does_not_flip_when_the_events_are_left_out(data):
    data = data.assign(dose=data.dose.where(data.died == 0), died=data.died + 1)
    with pytest.raises(js.DataError, match="no events"):
        js.fit(FORMULA, data)


def test_rows_with_missing_values_are_counted(data):
    data.loc[[3, 5], "dose"], data.loc[8, "arm"], data["unused"] = np.nan, None, np.nan
    with pytest.warns(js.FitWarning, match=r"3 rows .*dose: 2, arm: 1.*rows 3, 5, 8"):
        fit = js.fit(FORMULA, data)
    assert (fit.n, fit.n_missing) == (297, 3)
    assert "3 rows left out" in fit.summary()
    assert_allclose(fit.coef, js.fit(FORMULA, data.drop([3, 5, 8])).coef)


def test_whole_numbers_keep_their_labels_and_do_not_overflow(data, tmp_path):
    data = data.assign(
        stage=pd.array([None, *(data.index[1:] % 2)], "Int64"), big=data.index * 10**9
    )
    data.to_csv(tmp_path / "data.csv")
    for table in (data, polars.from_pandas(data), tmp_path / "data.csv"):
        with pytest.warns(js.FitWarning, match="missing"):
            fit = js.fit("Surv(time, died) ~ C(stage) + I(big**2)", table)
        assert fit.coef.index[0] == "C(stage)[T.1]"
    expected = js.fit("Surv(time, died) ~ C(stage) + I(big**2)", data[1:].astype({"big": float}))
    assert_allclose(fit.coef, expected.coef)


def test_a_weight_of_zero_is_the_same_as_no_row(data):
    fit = js.fit(FORMULA, data.assign(weight=data.index >= 40), weights="weight")
    assert_allclose(fit.se, js.fit(FORMULA, data[40:]).se)
    assert "40 rows of weight zero" in fit.summary()


def test_times_in_tiny_units_are_not_all_tied(data):
    assert_allclose(
        js.fit(FORMULA, data.assign(time=data.time * 1e-12)).coef, js.fit(FORMULA, data).coef
    )


def test_a_shifted_covariate_changes_neither_fit_nor_curves(data):
    shifted = data.assign(dose=data.dose + 1e7)
    fit, moved = js.fit(FORMULA, data), js.fit(FORMULA, shifted)
    assert_allclose(moved.cov, fit.cov, rtol=1e-7)
    assert_allclose(
        moved.predict_survival(shifted[:3], [5, 20]),
        fit.predict_survival(data[:3], [5, 20]),
        rtol=1e-7,
    )


def test_odd_names_and_the_callers_own_functions(data):
    def halve(values):
        return values / 2

    odd = data.rename(columns={"time": "days at risk", "died": "lambda", "dose": "in.dose"})
    fit = js.fit("Surv(`days at risk`, lambda) ~ halve(in.dose) + arm - 1", odd)
    assert_allclose(fit.coef, js.fit(FORMULA, data).coef * [2, 1])


def test_the_linear_relative_risk_maximises_its_likelihood(data):
    design = np.column_stack([data.dose, data.arm == "treated"])

    def loss(beta):
        times = data.time.to_numpy(), data.died.to_numpy()
        return -dense.log_partial_likelihood(np.log1p(design @ beta), np.ones(300), *times)

    expected = minimize(loss, [1, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    fit = js.fit(FORMULA, data, relative_risk="linear")
    assert_allclose(fit.coef, expected.x, rtol=1e-5)
    information = dense.slopes(lambda beta: dense.slopes(loss, beta, 1e-3), expected.x, 1e-3)
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-3)
    assert "hazard ratio" not in fit.summary()


def test_the_linear_relative_risk_stays_positive(data):
    data.loc[0, ["dose", "died"]] = -3, 0
    with pytest.warns(js.FitWarning, match="boundary"):
        fit = js.fit(
            FORMULA,
            data.assign(arm=data.arm.mask(data.index == 0, "control")),
            relative_risk="linear",
        )
    assert not fit.converged
    assert 1 - 3 * fit.coef["dose"] >= 0
    assert fit.se.isna().all()


def test_a_users_relative_risk(data):
    fit = js.fit(FORMULA, data, relative_risk=lambda x, b: jnp.exp(2 * x @ b))
    assert_allclose(2 * fit.coef, js.fit(FORMULA, data).coef, rtol=1e-9)


@pytest.mark.slow
def test_the_bootstrap_is_seeded_and_resamples_subjects(data):
    def bootstrap(table, seed):
        return js.fit(FORMULA, table, cluster="id", variance=js.Bootstrap(400), seed=seed).se

    data = data[:250].assign(id=range(250))
    robust = js.fit(FORMULA, data, variance="robust").se
    # Repeating every subject adds no information.
    assert_allclose(bootstrap(pd.concat([data, data]), 0), robust, rtol=0.15)
    assert bootstrap(data, 1).equals(bootstrap(data, 1))
    assert not bootstrap(data, 1).equals(bootstrap(data, 2))


@pytest.mark.parametrize("variance", ["model", "robust"])
@pytest.mark.parametrize("kind", ["no events", "perfect order", "one early death"])
def test_separation_names_the_coefficient(data, kind, variance):
    data.loc[0, ["time", "died"]] = 0, 1
    marker = {
        "no events": data.died == 0,
        "perfect order": -data.time,
        "one early death": data.index == 0,
    }[kind]
    with pytest.warns(js.FitWarning, match="coefficient of 'marker' has no finite estimate"):
        fit = js.fit(
            "Surv(time, died) ~ dose + marker", data.assign(marker=marker), variance=variance
        )
    assert not fit.converged
    assert fit.se["marker"] == np.inf
    assert fit.summary().startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in repr(fit)


def test_a_fit_cannot_be_changed(data):
    fit = js.fit(FORMULA, data)
    before, handed = fit.summary(), fit.coef
    handed.iloc[0] = 99.0
    data["time"] = 1.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.n = 1
    assert fit.summary() == before == pickle.loads(pickle.dumps(fit)).summary()
    assert fit.baseline_cumulative_hazard().time.max() > 1
    assert len(repr(fit)) < 80
    assert not jax.config.jax_enable_x64


def test_new_rows_are_read_in_the_fitted_types(data):
    data["arm"] = data.arm == "treated"
    expected = js.fit(FORMULA, data).predict_survival(
        pd.DataFrame({"arm": [False, True], "dose": 1}), [9]
    )
    new = pd.DataFrame({"arm": [0, 1], "dose": 1})
    for table in (data, data.assign(arm=pd.Categorical(data.arm * 1))):
        fit = js.fit("Surv(time, died) ~ dose + C(arm)", table)
        assert_allclose(fit.predict_survival(new, [9]), expected)
        with pytest.raises(js.DataError, match="'arm' has 2 in row 1"):
            fit.predict_survival(new * 2, [9])
    copied = pickle.loads(pickle.dumps(js.fit(FORMULA, data)))
    assert_allclose(copied.predict_survival(new, [9]), expected, rtol=1e-13)
    assert_allclose(
        js.fit("Surv(time, died) ~ center(dose) + arm", data).predict_survival(new, [9]), expected
    )
    centred = js.fit("Surv(time, died) ~ I(dose - dose.mean()) + arm", data)
    assert_allclose(centred.predict_survival(new, [9]), expected)


def test_intervals(data):
    fit = js.fit(FORMULA, data)
    assert_allclose(fit.conf_int(0.9).upper, fit.coef + 1.6448536 * fit.se)
    with pytest.raises(js.DataError, match="between 0 and 1"):
        fit.conf_int(95)


def test_without_covariates_the_baseline_is_nelson_aalen():
    data = pd.DataFrame(
        {"time": [1, 2, 2, 3, 1, 4], "died": [1, 1, 0, 1, 0, 1], "site": list("aaaabb")}
    )
    fit = js.fit("Surv(time, died) ~ strata(site)", data)
    baseline = fit.baseline_cumulative_hazard()
    assert baseline.stratum.tolist() == ["a", "a", "a", "b"]
    assert_allclose(baseline.cumulative_hazard, [1 / 4, 1 / 4 + 1 / 3, 1 / 4 + 1 / 3 + 1, 1])
    curves = fit.predict_survival(pd.DataFrame({"site": ["b", "a"]}), [0, 1])
    assert_allclose(curves, [[1, 1], [1, np.exp(-1 / 4)]])
