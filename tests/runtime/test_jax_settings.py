"""The caller's JAX settings change no result, and what follows a fit runs on its device."""

import os
import pickle
import subprocess
import sys

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.scenarios import ImperfectTests, MeasurementError, Misclassification, TimeError
from tests import ROOT

SCENARIO = MeasurementError(n=100)
RELEASED = [-0.24294163848584832, 0.9853216563103151]  # its first two x with the seed 1
UNUSUAL = {
    "jax_threefry_partitionable": False,
    "jax_default_prng_impl": "rbg",
    "jax_random_seed_offset": 5,
    "jax_legacy_prng_key": "error",
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_default_matmul_precision": "bfloat16",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_debug_key_reuse": True,
    "jax_disable_jit": True,
    # With these, any array that is made outside the standard settings is an error.
    "jax_transfer_guard_host_to_device": "disallow_explicit",
    "jax_transfer_guard_device_to_host": "disallow_explicit",
}


def usual_work():
    data = js.simulate(SCENARIO, seed=1)
    fit = js.fit(SCENARIO.formula, data, variance=js.Bootstrap(8))
    swept = js.sweep(SCENARIO, None, {"a": "naive", "b": {"error": None}}, replicates=2)
    return [data, fit.se, fit.predict(data[:2], 1), swept.replicates]


def all_work():
    found = []
    for scenario, methods in {
        MeasurementError(n=300): [None, js.Simex(draws=4), "likelihood"],
        Misclassification(n=300): [None, "weighted-km"],
        TimeError(n=100): [None, "weighted-risk-sets"],
        ImperfectTests(n=300): [None],
    }.items():
        data = js.simulate(scenario, seed=1)
        for method in methods:
            fit = js.fit(scenario.formula, data, error=scenario.error, method=method)
            found += [pickle.loads(pickle.dumps(fit)).predict_median(data[:2]), fit.naive.coef]
            found += [fit.predict(data[:2], 1), fit.baseline_cumulative_hazard()]
            found += [own for own in fit.details.values() if isinstance(own, pd.DataFrame)]
            if method is None:
                found += [fit.test(kind="score"), fit.residuals("dfbeta"), fit.error_gradient]
        if isinstance(scenario, Misclassification):
            fit = js.fit(scenario.formula, data, error=scenario.error)
            found += [fit.bias_grid(sensitivity=[0.85, 0.95]).table, fit.concordance()]
            found += [fit.test_proportional_hazards()]
            found += [js.score_test(scenario.formula, data, error=scenario.error).score]
    return [*found, fit.survival_curve(data[:1]), fit.posterior()]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize("work", [usual_work, pytest.param(all_work, marks=pytest.mark.slow)])
def test_global_settings_change_nothing(work):
    expected, before = work(), jax.config.values
    try:
        for name, value in UNUSUAL.items():
            jax.config.update(name, value)
        unusual = jax.config.values
        found = work()
        assert jax.config.values == unusual
    finally:
        for name in UNUSUAL:
            jax.config.update(name, before[name])
    for own, other in zip(found, expected, strict=True):
        assert own.equals(other)


def test_the_random_streams_are_those_of_the_first_release():
    with jax.threefry_partitionable(False):
        assert_allclose(js.simulate(SCENARIO, seed=1)["x"][:2], RELEASED, rtol=1e-12)


ON_THE_SECOND_DEVICE = """
import pickle, sys
import jax
import jaxsurv as js
from jaxsurv._runtime import program_cache
from jaxsurv.scenarios import MeasurementError

find, used = program_cache.find, set()


def watched(function, *rest):
    def call(*arguments):
        result = find(function, *rest)(*arguments)
        arrays = [own for own in jax.tree.leaves(result) if isinstance(own, jax.Array)]
        used.update((function.__name__, own.id) for array in arrays for own in array.devices())
        return result

    return call


program_cache.find = watched
scenario = MeasurementError(n=100)
data = js.simulate(scenario)
used.clear()
fit = js.fit(scenario.formula, data, device="cpu:1")
fit.predict(data[:2], 1), fit.predict_median(data[:2]), fit.concordance()
if sys.argv[1] == "all":
    fit.residuals(), fit.test(kind="score"), fit.test_proportional_hazards()
    for method in (js.Simex(draws=4), "likelihood", None):
        fit = js.fit(scenario.formula, data, error=scenario.error, method=method, device="cpu:1")
        pickle.loads(pickle.dumps(fit)).predict_quantiles(data[:2])
        fit.summary(), dict(fit.details), fit.error_gradient
    fit.bias_grid(sd=[0.1, 0.2])
    js.sweep(scenario, None, {"mine": {"device": "cpu:1"}}, replicates=1)
assert len(used) > 1, used  # the fit, and what follows it
assert {name for name, device in used if device != 1} <= {"_replicate"}, used
"""


@pytest.mark.parametrize("extent", ["predictions", pytest.param("all", marks=pytest.mark.slow)])
def test_what_follows_a_fit_runs_on_its_device(extent):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", ON_THE_SECOND_DEVICE, extent],
        cwd=ROOT,
        env=os.environ | flags | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
