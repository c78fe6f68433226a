"""The scenarios' random streams, by which stored sweeps resume, and their batched estimators."""

import warnings
from functools import partial

import jaxsurv as js
from jaxsurv import scenarios

SCENARIOS = {
    "misclassification": scenarios.Misclassification(n=300, incidence=0.5),
    "measurement_error": scenarios.MeasurementError(n=300),
    "imperfect_tests": scenarios.ImperfectTests(n=300),
    "time_error": scenarios.TimeError(n=100, censoring_rate=0.05),
}


def simulate(scenario):
    return {"table": js.simulate(scenario, seed=5, replicate=1)}


def sweep(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)  # each replicate's status is recorded
        result = js.sweep(scenario, {"hazard_ratio": [1.5, 2.5]}, replicates=2, seed=5)
    return {"replicates": result.replicates}


SIMULATIONS = {
    f"{run.__name__}_{name}": partial(run, scenario)
    for run in (simulate, sweep)
    for name, scenario in SCENARIOS.items()
}
