"""A search that converges with a parameter on its bound has found a maximum."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxsurv import core
from jaxsurv._errors.misclassified.rates import LatentClasses, Patterns


def test_a_loose_tolerance_does_not_take_a_plateau_for_a_maximum():
    def monotone(params, weights, error, data):
        return weights.sum() * jax.nn.log_sigmoid(params[0])

    found = core.maximize(monotone, np.zeros(1), np.ones(3), tolerance=1e-4)
    assert found.status == core.Status.DIVERGING


@pytest.mark.slow
def test_rates_from_three_readings_agree_with_a_bounded_optimiser():
    readings = np.tri(4, 3, -1, dtype=int)  # with 0 to 3 positives
    positives, zeros = readings.sum(axis=1), np.zeros(4, int)

    def chances(prevalence, sensitivity, specificity):
        ill = sensitivity**positives * (1 - sensitivity) ** (3 - positives)
        well = (1 - specificity) ** positives * specificity ** (3 - positives)
        return prevalence * ill + (1 - prevalence) * well

    random = np.random.default_rng(0)
    tables = random.multinomial(60, chances(0.3, 0.96, 0.99) * [1, 3, 3, 1], 100)
    model, patterns = LatentClasses((1, 2, 2)), Patterns(zeros, readings, zeros - 1, zeros)
    start = np.sqrt([0.5, 0.15, 0.15])
    tables = tables[tables[:, 1:3].any(axis=1)]  # the patterns of a fit are those that occur
    found = jax.jit(jax.vmap(lambda own: core.maximize(model, start, own, None, patterns)))(tables)
    # A slope of exactly zero at a bound leaves no information there, which counts as a failure.
    converged = np.asarray(found.status == core.Status.CONVERGED)
    assert converged.mean() > 0.95
    assert (np.abs(found.params).min(axis=1) < 1e-6).sum() > 10

    def loss(point, counts):
        return -counts @ np.log(chances(*point) + 1e-300)

    for counts, value in zip(tables[converged], found.value[converged], strict=True):
        points = random.uniform(0.5, 0.95, (3, 3))
        best = min(minimize(loss, at, (counts,), bounds=[(0, 1)] * 3).fun for at in points)
        assert value >= -best - 1e-6
