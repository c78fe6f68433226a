"""No option of an estimator is ignored, and one that cannot be sent to a cluster is named."""

import threading

import pytest
from distributed import Client

import jaxsurv as js
from jaxsurv._simulation.sweeps.through_fit import _DEFAULTS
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
