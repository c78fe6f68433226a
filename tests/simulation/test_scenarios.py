"""The generators follow their descriptions, and the batched estimators equal `fit`."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.scenarios import (
    ImperfectTests,
    MeasurementError,
    Misclassification,
    TimeError,
    TwoPhase,
)

pytestmark = pytest.mark.filterwarnings("ignore:The induced relative risk assumes")

SLOW = pytest.mark.slow
# P(true | recorded) at a prevalence of 0.25, with 10% misread.
KNOWN = js.Misclassified("x", predictive=[[27 / 28, 1 / 28], [0.25, 0.75]])


@dataclass(frozen=True, kw_only=True)
class Rounded(Misclassification):
    def draw(self, key):
        columns, truth = super().draw(key)
        return {**columns, "time": jnp.ceil(4 * columns["time"]) / 4}, truth


BINARY = {
    "naive": {"error": None},
    "corrected-score": {"method": "corrected-score"},
    "weighted-km": {"error": KNOWN, "method": "weighted-km"},
}
OTHERS = {
    "induced": {"error": KNOWN, "method": "induced"},
    "likelihood": {"error": KNOWN, "method": "likelihood", "baseline": "weibull"},
}
NAIVE, WEIBULL = {"naive": {"error": None}}, {"likelihood": {"baseline": "weibull"}}
WEIGHTED = {"weighted-risk-sets": {"method": "weighted-risk-sets", "variance": "model"}}


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (Misclassification(n=500), BINARY),
        pytest.param(Misclassification(n=500), OTHERS, marks=SLOW),
        pytest.param(Rounded(n=500, incidence=0.99), BINARY, marks=SLOW),
        pytest.param(
            MeasurementError(n=300),
            NAIVE | {name: {"method": name} for name in ("calibration", "corrected-score")},
            marks=SLOW,
        ),
        pytest.param(
            ImperfectTests(n=400), NAIVE | {"likelihood": {"method": "likelihood"}}, marks=SLOW
        ),
        pytest.param(
            TwoPhase(n=500, validated=150),
            NAIVE | {name: {"method": name} for name in ("weighted", "raking")},
            marks=SLOW,
        ),
        pytest.param(TimeError(), NAIVE | WEIBULL | WEIGHTED, marks=SLOW),
        pytest.param(TimeError(distribution="normal", sd=1), WEIBULL | WEIGHTED, marks=SLOW),
    ],
)
def test_batched_estimators_equal_fit(scenario, options):
    # With an option that no batched estimator knows, `fit` itself must run.
    estimators = {name: name for name in options} | {
        f"{name} by fit": given | {"timefix": True} for name, given in options.items()
    }
    table = js.sweep(scenario, None, estimators, replicates=3).replicates
    batched, by_fit = np.moveaxis(table[["estimate", "se"]].to_numpy().reshape(3, 2, -1), 1, 0)
    assert_allclose(batched, by_fit, rtol=1e-6, atol=1e-8, equal_nan=False)
    direct = js.fit(
        scenario.formula,
        js.simulate(scenario, replicate=2),
        **{"error": scenario.error} | next(iter(options.values())),
    )
    assert direct.coef.item() == pytest.approx(by_fit[2, 0])


@SLOW
def test_the_cells_of_a_two_phase_sweep_run_side_by_side():
    result = js.sweep(
        TwoPhase(n=500, validated=150), {"validated": [100, 200]}, ["raking"], replicates=60
    )
    errors = result.replicates.groupby("validated")["se"].mean()
    assert errors[200] < errors[100]


def near(values, expected):
    values = np.asarray(values, float)
    return abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


def test_misclassification():
    data = js.simulate(Misclassification(n=50_000, sensitivity=0.8, hazard_ratio=2))
    unexposed, exposed = (own for _, own in data.groupby("x_true"))
    assert near(data.x_true, 0.25)
    assert near(exposed.x, 0.8)
    assert near(unexposed.x, 0.1)
    assert near(unexposed.time == 5, 0.75 * np.exp(-0.05))
    assert near(exposed.time > 4, 0.75 ** (2 * 0.8**5) * np.exp(-0.04))


def test_measurement_error():
    data = js.simulate(MeasurementError(n=50_000, censoring_rate=0, shape=2))
    assert near((data.x - data.x_true) ** 2, 0.25)
    assert near((data.time > 3) - 0.75 ** (0.36 * 1.5**data.x_true), 0)
    assert near(data.x_true * (data.event - 1 + 0.75 ** (1.5**data.x_true)), 0)


def test_imperfect_tests():
    data = js.simulate(ImperfectTests(n=50_000))
    assert near(data.query("ill").result, 0.8)
    assert near(data.query("not ill").result, 0.05)
    assert near(data.query("visit == 1 and x == 1").ill, 1 - 0.95**2)
    assert data.groupby("id").result.sum().max() == 1
    healthy = js.simulate(ImperfectTests(n=50_000, hazard=1e-9, specificity=1))
    assert all(near(healthy.groupby("id").visit.max() == last, 0.0125) for last in (1, 4))


def test_time_error():
    data = js.simulate(TimeError(n=50_000, shape=1.5, hazard_ratio=3))
    assert near(data.time_true < 3, 0.5)
    assert near(data.query("x == 0").time_true > 3, 0.6823)  # H in section 5.3.1 of the thesis
    assert near(data.time - data.time_true, np.sqrt(12))
    assert near((data.time - data.time_true - np.sqrt(12)) ** 2, 4)


@SLOW
@pytest.mark.parametrize(
    ("scenario", "estimators"),
    [
        (TimeError(n=500, censoring_rate=0.1), ["oracle", "likelihood"]),
        (ImperfectTests(shape=1.5), ["oracle"]),
    ],
)
def test_estimators_that_fit_lacks_are_unbiased_and_cover(scenario, estimators):
    summary = js.sweep(scenario, None, estimators, replicates=256).summary()
    assert (summary["bias"].abs() < 4 * summary["bias_mc_se"]).all()
    assert ((summary["coverage"] - 0.95).abs() < 3 * np.sqrt(0.05 * 0.95 / 256)).all()
