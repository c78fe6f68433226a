"""Choosing devices, sharing rows among them, and lowering for a GPU that is not here."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
import jaxsurv_kernels as kernels
from jaxsurv import core
from jaxsurv._runtime import program_cache
from jaxsurv_kernels import _labels, _scans
from jaxsurv_kernels._double_sums import log_sum_of_decays
from jaxsurv_kernels._platform import traced_for
from tests import ROOT
from tests.estimators.latent import cohorts
from tests.estimators.latent.cohorts import LEVELS, NOISE, TEST, VALUES, WINDOW
from tests.estimators.mismeasured.cohorts import CLASSICAL
from tests.estimators.visits import own_dates

DATA = cohorts.subjects(8, 600)
FORMULA = "Surv(time, event) ~ c + x + z"
OWN_DATES = own_dates.simulate(0, ages=(0, 2), death=(10, 2))
slow = pytest.mark.slow


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
@pytest.mark.parametrize(
    ("device", "complaint"),
    [
        ("gpu", "JAX finds no GPU here"),
        ("cpu:99", "the last one here is"),
        ("quick", "must be 'cpu' or 'gpu'"),
        (["cpu", "cpu:0"], "different devices"),
        ([], "different devices"),
    ],
)
def test_a_device_that_is_not_there_is_refused(device, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.fit(FORMULA, DATA, device=device)


ON_FOUR_DEVICES = """
import pickle, sys
from numpy.testing import assert_allclose
import jaxsurv as js
from tests.estimators.latent import cohorts

data = cohorts.subjects(8, int(sys.argv[1]))
formula, options = "Surv(time, event) ~ c + x + z", eval(sys.argv[2])
one, four = (js.fit(formula, data, device=own, **options) for own in ("cpu:3", "cpu:all"))
assert_allclose(four.coef, one.coef, rtol=1e-10)
assert_allclose(four.cov, one.cov, rtol=1e-8)
assert_allclose(four.predict_survival(data[:2], 1), one.predict_survival(data[:2], 1), rtol=1e-9)
assert_allclose(pickle.loads(pickle.dumps(four)).coef, one.coef)


def shards(fit):
    data = fit._estimation.solved.data
    design = (data.rows if hasattr(data, "rows") else data.subjects.covariates).design
    return [(own.device.id, len(own.data) / len(design)) for own in design.addressable_shards]


assert shards(one) == [(3, 1)], shards(one)
assert shards(four) == [(index, 0.25) for index in range(4)], shards(four)
"""


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (9000, "{}"),
        pytest.param(70_000, "dict(error=cohorts.LEVELS)", marks=slow),
        pytest.param(70_000, "dict(error=cohorts.LEVELS, method='likelihood')", marks=slow),
    ],
)
def test_rows_shared_among_devices_give_the_same_fit(rows, options):
    settings = {
        "JAX_NUM_CPU_DEVICES": "4",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "kernels")]),
    }
    command = [sys.executable, "-c", ON_FOUR_DEVICES, str(rows), options]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def lowered_for_cuda(function, *arguments):
    with jax.enable_x64(True), traced_for("gpu"):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text
    return text


def lowered_program(function, fixed, traced):
    def whole(*traced):
        rest, count = iter(traced), len(fixed) + len(traced)
        return function(*(fixed[at] if at in fixed else next(rest) for at in range(count)))

    return lowered_for_cuda(whole, *traced)


class Solved(Exception):
    """The search has been lowered, so the fit need not go on."""


LABELLED = js.Misclassified("c", truth="c_checked", sampling="random")
FLEXIBLE = js.Mismeasured("x", sd=0.6, flexible=True)
ESTIMATORS = {
    "cox": (FORMULA, DATA, {}),
    "late entry": ("Surv(entry, time, event) ~ x + strata(c)", cohorts.entering_late(DATA), {}),
    **{
        rule: ("Surv(np.ceil(time * 9), event) ~ x", DATA, {"ties": rule})
        for rule in ("marginal", "discrete")
    },
    **{
        f"misclassified {method}": (
            "Surv(time, event) ~ c",
            DATA,
            {"error": LEVELS, "method": method},
        )
        for method in (
            "corrected-score",
            "weighted-km",
            "weighted-km-linear",
            "induced",
            "simex",
            "likelihood",
        )
    },
    "hybrid": ("Surv(time, event) ~ c", DATA, {"error": LABELLED, "method": "hybrid"}),
    **{
        f"mismeasured {method}": (FORMULA, DATA, {"error": VALUES, "method": method})
        for method in (*CLASSICAL, "likelihood")
    },
    **{
        f"flexible {method}": (FORMULA, DATA, {"error": FLEXIBLE, "method": method})
        for method in ("induced", "likelihood")
    },
    "reference": (FORMULA, DATA, {"error": js.Mismeasured("x", reference=["x2", "x_checked"])}),
    "reliability": (FORMULA, DATA, {"error": js.Mismeasured("x", reliability=0.7)}),
    "misread cause": (
        "Surv(time, cause == 1) ~ c + x + z",
        DATA.assign(cause=(DATA.event * (1 + DATA.index % 2)).mask(DATA.index % 9 == 0)),
        {"error": js.MisclassifiedCause("cause", sensitivity=0.9, specificity=0.9)},
    ),
    "raking": (FORMULA, DATA, {"error": js.Validated({"x": "x_checked"})}),
    "background hazard": (FORMULA, DATA, {"error": js.FalseEvents(positive_predictive=0.8)}),
    "weighted events": (
        FORMULA,
        DATA.assign(review=(DATA.chance < 0.8).where(DATA.z > 0)),
        {"error": js.FalseEvents(truth="review")},
    ),
    "case-cohort": (FORMULA, DATA.assign(member=DATA.z > 0), {"design": js.CaseCohort("member")}),
    "incomplete": (
        FORMULA,
        DATA.assign(x=DATA.x2, c=DATA.c2),
        {"error": js.Incomplete(["x", "c"])},
    ),
    "test": ("Visits(id, visit, result) ~ z", cohorts.at_visits(DATA, 8), {"error": TEST}),
    "entry": (
        "Visits(id, visit, result) ~ z",
        cohorts.at_visits(DATA, 8),
        {"error": js.ImperfectTest(0.75, 0.97, negative_predictive=0.99, entry_covariates=True)},
    ),
    "own dates": (own_dates.BY_AGE, OWN_DATES, {"error": js.ImperfectTest()}),
    "illness and death": (own_dates.WITH_BOTH, OWN_DATES, {"error": TEST}),
    "window": (FORMULA, DATA, {"error": WINDOW}),
    "weighted risk sets": (FORMULA, DATA, {"error": WINDOW, "method": "weighted-risk-sets"}),
    "intervals": ("Interval(time, time + 1) ~ x", DATA, {}),
    "late noise": ("Surv(time / 2, time, event) ~ x", DATA, {"error": NOISE}),
    "late intervals": ("Interval(time, time + 1, entry=time / 2) ~ x", DATA, {}),
    "joint": (FORMULA, DATA, {"error": [LEVELS, VALUES, NOISE]}),
}
QUICK = ("cox", "misclassified corrected-score", "test", "weighted risk sets", "joint")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name not in QUICK)) for name in ESTIMATORS]
)
def test_each_estimator_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    """Every program is lowered, up to the one that solves for the coefficients."""

    def lower(function, constants, traced, build):
        text = lowered_program(function, constants[1], traced)
        if function is core.derivatives:  # one fit steps on the host, but a batch does not
            text = lowered_program(core.maximize, constants[1], traced)
        is_of_error = function.__name__ in ("_evaluate", "_rates_and_slopes", "_weigh_causes")
        if "cusolver_syevd" in text and "stablehlo.while" in text and not is_of_error:
            raise Solved

    monkeypatch.setattr(program_cache, "find", lower)
    formula, data, options = ESTIMATORS[name]
    with pytest.raises(Solved):
        js.fit(formula, data, **options)


def test_the_search_that_holds_hazards_lowers_for_cuda(float64):
    scenario = js.scenarios.ImperfectTests(n=50)
    estimator = scenario.estimators["likelihood"]
    lowered_for_cuda(lambda key: estimator(scenario.draw(key)[0], scenario), jax.random.key(0))


@slow
@pytest.mark.filterwarnings("ignore:.* assumes that events are rare")
@pytest.mark.parametrize(
    ("error", "by_error"), [(LABELLED, "_score_by_error"), (cohorts.VALUES, "_score_by_row_error")]
)
def test_the_passes_over_a_large_cohort_lower_for_cuda(error, by_error, monkeypatch):
    lowered = set()

    def lower(function, constants, traced, build):
        if function.__name__ not in lowered:
            lowered.add(function.__name__)
            lowered_program(function, constants[1], traced)

    monkeypatch.setattr(program_cache, "find", lower)
    data = cohorts.subjects(8, 70_000).assign(event=lambda own: own.time < 1)
    js.fit(FORMULA, data, error=error)
    assert {"_tally", "_score", "_at_rows", by_error, "_squares"} <= lowered


TIME, EVENT = DATA["time"].to_numpy(), DATA["event"].to_numpy()
UNIFORM, NORMAL = kernels.UniformTimes(TIME, TIME + 1), kernels.NormalTimes(TIME, 0 * TIME + 1)
KERNELS = {
    "risk sets": (lambda time: kernels.risk_sets(time, EVENT).sums(time), TIME),
    "late entry": (lambda time: kernels.risk_sets(time, EVENT, start=time / 2).sums(time), TIME),
    "P": (lambda times: times.later_than(jax.tree.map(lambda leaf: leaf[:, None], times)), UNIFORM),
    "uniform": (lambda values: kernels.weighted_risk_sets(UNIFORM, EVENT).sums(values), TIME),
    "normal": (lambda values: kernels.weighted_risk_sets(NORMAL, EVENT).sums(values), TIME),
    "double sum": (lambda values: jax.grad(log_sum_of_decays, 2)(*[values] * 5), TIME),
    "labels": (lambda values: _labels.totals_by_label(values, EVENT * 1, 2), TIME),
}


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_lowers_for_cuda(name):
    text = lowered_for_cuda(*KERNELS[name])
    assert "xf64>" in text
    assert name != "labels" or "scatter" not in text


def test_the_forms_for_a_gpu_give_what_those_for_a_cpu_do(float64):
    def results():
        values, links = np.column_stack([TIME, -TIME]), DATA["chance"].to_numpy()
        return [
            _scans.decayed_suffix_sums(links, values),
            _scans.linked_suffix_maxima(links < 0.98, TIME),
            _labels.totals_by_label(values, EVENT * 1, 2),
        ]

    with traced_for("gpu"):
        for_gpu = results()
    for found, own in zip(for_gpu, results(), strict=True):
        assert_allclose(found, own, rtol=1e-12)
