"""Bias and coverage, the scenario, the worked study, and lowering for a GPU."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._runtime import program_cache
from jaxsurv.scenarios import CauseMisclassification
from tests import ROOT
from tests.estimators.causes import study
from tests.estimators.causes.cohorts import ALL, FORMULA, cohort
from tests.runtime.test_devices import lowered_program

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("design", ["reviewed", "unknown", "misclassified x", "mismeasured z"])
def test_estimates_are_unbiased_and_cover(design):
    count = 25
    table = study.summarize([study.replicate(design, 2000, number) for number in range(count)])
    assert (table["bias"].abs() < 4 * table["its se"]).all()
    assert table["coverage"].mean() > 0.89
    assert table["naive bias"].abs().max() > 0.5


def test_the_scenario_follows_its_description():
    data = js.simulate(CauseMisclassification(n=50_000, censoring_rate=0))
    right = (data.cause == data.cause_true).groupby(data.cause_true).mean()
    assert_allclose(right, [1, 0.8, 0.85], atol=0.012)
    alive = (data.cause == 0).groupby(data.x).mean()
    assert_allclose(alive, [0.75 * 0.6, 0.75**2 * 0.6], atol=0.012)


def test_its_batched_estimators_equal_fit():
    options = {"naive": {"error": None}, "corrected-score": {"method": "corrected-score"}}
    # With an option that no batched estimator knows, `fit` itself must run.
    by_fit = {f"{name} by fit": given | {"timefix": True} for name, given in options.items()}
    result = js.sweep(CauseMisclassification(n=500), None, options | by_fit, replicates=3)
    found = result.replicates[["estimate", "se"]].to_numpy().reshape(3, 2, -1)
    assert_allclose(found[:, 0], found[:, 1], rtol=1e-6, equal_nan=False)


def test_its_corrected_score_covers():
    result = js.sweep(CauseMisclassification(), None, ["naive", "corrected-score"], replicates=1024)
    naive, corrected = (row for _, row in result.summary().iterrows())
    assert abs(corrected["bias"]) < 4 * corrected["bias_mc_se"]
    assert 0.93 < corrected["coverage"] < 0.97
    assert naive["bias"] < -10 * naive["bias_mc_se"]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_the_worked_study_recovers_the_real_records():
    table = runpy.run_path(str(ROOT / "examples" / "mgus_causes.py"))["study"](15)
    errors = table.sub(table["real records"], axis=0).abs()
    assert (errors[["stated rates", "reviews"]].max(axis=1) < errors["naive"] / 2).all()


def test_large_fits_curves_and_risks_lower_for_cuda(monkeypatch):
    lowered = set()

    def lower(function, constants, traced, build):
        if function.__name__ not in lowered:
            lowered.add(function.__name__)
            lowered_program(function, constants[1], traced)

    monkeypatch.setattr(program_cache, "find", lower)
    table, options = cohort(0, 70_000), {"error": study.REVIEWED, "method": "corrected-score"}
    js.fit(FORMULA, table.assign(time=np.ceil(200 * table.time)), **options)
    js.fit_causes(ALL, table[:500], **options).predict(study.ROW, 4)
    js.cumulative_incidence("Surv(time, cause) ~ 1", table[:500], error=study.REVIEWED)
    assert {"_score_by_event_weight", "_influences", "_slopes", "hazard_steps"} <= lowered
