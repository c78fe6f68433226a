"""No option of an estimator is ignored, and one that cannot be sent to a cluster is named."""

import threading

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._simulation.sweeps.stand_in import StandIn, has_plain_times
from jaxsurv._simulation.sweeps.through_fit import _DEFAULTS, ThroughFit
from jaxsurv.scenarios import Custom, MeasurementError

SCENARIO = MeasurementError(n=100)


@pytest.mark.parametrize("name", [name for name in _DEFAULTS if name != "missing"])
def test_nonsense_in_any_option_is_noticed(name):
    with pytest.raises((js.DataError, js.FitWarning), match="nonsense"):
        js.sweep(SCENARIO, None, {"mine": {name: "nonsense"}}, replicates=1)


def test_options_that_choose_rows_reach_the_fit():
    data = js.simulate(SCENARIO)
    estimators = {"subset": {"subset": "x > -1"}, "missing": {"missing": {"x": data["x"][0]}}}
    estimators = {label: own | {"error": None} for label, own in estimators.items()}
    found = js.sweep(SCENARIO, None, estimators, replicates=1).replicates["estimate"]
    expected = [js.fit(SCENARIO.formula, rows).coef["x"] for rows in (data[data.x > -1], data[1:])]
    assert found.tolist() == pytest.approx(expected)


def test_only_doubtful_replicates_of_a_batched_method_go_to_fit(monkeypatch):
    run, fitted = ThroughFit.run, []

    def counting(self, *arguments):
        fitted.append(self.options)
        return run(self, *arguments)

    monkeypatch.setattr(ThroughFit, "run", counting)
    estimators = {"batched": {"error": None}, "by fit": {"error": None, "timefix": True}}
    scenario = MeasurementError(n=10, incidence=0.1)  # a third of its tables have no event
    with pytest.warns(js.FitWarning, match="refused"):
        table = js.sweep(scenario, None, estimators, replicates=32).replicates
    batched, by_fit = (table[table["estimator"] == label] for label in estimators)
    assert batched["status"].tolist() == by_fit["status"].tolist()
    assert_allclose(batched[["estimate", "se"]], by_fit[["estimate", "se"]], rtol=1e-6)
    assert fitted.count(estimators["batched"]) == (by_fit["status"] != "converged").sum() < 32


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "simex"}, {"variance": "robust"}, {"error": None, "method": "induced"}],
)
def test_other_options_have_no_stand_in(options):
    assert StandIn.of(ThroughFit(options), SCENARIO) is None


@pytest.mark.slow
def test_empty_options_are_the_default_with_its_checks():
    scenario = MeasurementError(n=2000, incidence=0.9, sd=1.0)
    found = js.sweep(scenario, None, {"default": {}}, replicates=1).replicates["estimate"]
    expected = js.fit(scenario.formula, js.simulate(scenario), error=scenario.error)
    assert expected.method != "calibration"
    assert found.tolist() == pytest.approx([expected.coef["x"]])


@pytest.mark.parametrize(("last", "is_plain"), [(2.0, True), (2 + 1e-9, False), (-1.0, False)])
def test_times_that_fit_would_merge_or_refuse_are_left_to_it(last, is_plain):
    assert has_plain_times({"time": np.array([1.5, 2.0, last])}) == is_plain


class _OnlyHere:
    def __call__(self, data, scenario):
        return data["x"].mean(), 1.0

    def __reduce__(self):
        return __import__, ("a_module_that_workers_lack",)


def test_what_cannot_reach_a_worker_is_named():
    lock = threading.Lock()

    def locked(data, scenario):
        with lock:
            return data["x"].mean(), 1.0

    def guarded(key):
        with lock:
            return SCENARIO.draw(key)

    cases = {
        "The estimator 'locked' cannot be pickled": (SCENARIO, ["naive", locked]),
        "The scenario guarded cannot be pickled": (Custom(guarded), [_OnlyHere()]),
        "The estimator 'mine' cannot be unpickled": (SCENARIO, {"mine": _OnlyHere()}),
    }
    with Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc") as client:
        for complaint, (scenario, estimators) in cases.items():
            with pytest.raises(js.DataError, match=complaint):
                js.sweep(scenario, None, estimators, replicates=2, scheduler=client)
