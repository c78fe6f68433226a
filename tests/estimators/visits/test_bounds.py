"""A hazard is held at zero or one only where that is best."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._engine.problem import Problem
from jaxsurv._estimators.visit_likelihood import shared_grid
from tests.estimators.visits.cohorts import simulate
from tests.estimators.visits.enumeration import Enumeration, constant, estimates
from tests.estimators.visits.sparse import (
    SENSITIVITY,
    SPECIFICITY,
    as_table,
    best_of_starts,
    sparse_cohort,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
FORMULA = "Visits(id, visit, result) ~ x"
TEST = js.ImperfectTest(SENSITIVITY, SPECIFICITY)


def early_certainty():
    """The search first holds a hazard at one too early."""
    texts = [".0001.1110", "000110.11", "1.0", ".0", ".000....000001.1", "0.0"]
    results = [[{"0": 0, "1": 1}.get(mark, np.nan) for mark in text.ljust(16)] for text in texts]
    return np.array([1.1, 0.1, -1.2, -1.4, -0.3, 0.1]), np.array(results)


@pytest.mark.parametrize("weight", [1, 1e-6])
def test_a_hazard_of_one_is_released(weight):
    cohort = early_certainty()
    loglik, coefficient = best_of_starts(*cohort, starts=4)
    fit = js.fit(FORMULA, as_table(*cohort).assign(w=weight), weights="w", error=TEST)
    assert fit.converged
    assert fit.loglik / weight == pytest.approx(loglik, abs=1e-6)
    assert fit.coef["x"] == pytest.approx(coefficient, abs=1e-4)
    assert fit.baseline_hazards().set_index("time")["hazard"][[13, 14]].tolist() == [0, 1]


def test_the_compiled_search_ends_where_the_steps_on_the_host_do(monkeypatch):
    table = as_table(*early_certainty())
    on_host = js.fit(FORMULA, table, error=TEST)

    def without_host(*given, on_host, **more):
        return Problem(*given, **more)

    monkeypatch.setattr(shared_grid, "Problem", without_host)
    compiled = js.fit(FORMULA, table, error=TEST)
    pd.testing.assert_frame_equal(compiled.baseline_hazards(), on_host.baseline_hazards())


def test_the_bounds_are_checked_only_if_a_hazard_is_in_doubt(monkeypatch):
    monkeypatch.setattr(shared_grid, "_compiled_release", None)
    scenario = js.scenarios.ImperfectTests()
    assert js.fit(scenario.formula, js.simulate(scenario), error=scenario.error).converged


@pytest.mark.slow
def test_each_stratum_is_released():
    table = as_table(*early_certainty())
    twice = pd.concat([table.assign(g=0), table.assign(g=1, id=table["id"] + 10)])
    fit = js.fit(FORMULA + " + strata(g)", twice, error=TEST)
    assert fit.converged
    assert fit.loglik == pytest.approx(2 * best_of_starts(*early_certainty())[0], abs=1e-6)


@pytest.mark.parametrize("seed", [51, 145])  # the first search ends at a lower peak
def test_a_higher_peak_at_another_coefficient_is_found(seed):
    cohort = sparse_cohort(seed)
    fit = js.fit(FORMULA, as_table(*cohort), error=TEST)
    assert fit.converged
    assert fit.loglik >= best_of_starts(*cohort, starts=6)[0] - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [15, 40])
def test_sparse_cohorts_agree_with_a_general_optimiser(subjects):
    lower, failed = [], 0
    for seed in range(150):
        cohort = sparse_cohort(seed, subjects)
        fit = js.fit(FORMULA, as_table(*cohort), error=TEST)
        failed += not fit.converged
        if fit.converged and fit.loglik < best_of_starts(*cohort, starts=6)[0] - 1e-4:
            lower.append(" ".join(fit.warnings))
    print(f"{subjects} subjects: {len(lower)} at a lower peak, {failed} not converged, of 150")
    assert all("other maxima" in text or "only a local maximum" in text for text in lower)
    assert len(lower) + failed <= 3


@pytest.mark.slow
def test_no_estimated_rate_or_hazard_gains_by_leaving_its_bound():
    at_bound = 0
    for seed in range(20):
        data = simulate(seed, 120, hazards=(0.3, 0, 0.6, 0.9), sensitivity=0.97, specificity=0.99)
        data["truth"] = data["ill"].where(data["id"] < 40)
        fit = js.fit(FORMULA + " + z", data, error=js.ImperfectTest(truth="truth"))
        assert fit.converged
        point = np.append(np.nan_to_num(estimates(fit)), fit.details["rates"]["value"][:2])

        def loglik(point, data=data):
            return Enumeration(data, 4, *map(constant, point[6:])).at(point[:6]).sum()

        assert loglik(point) == pytest.approx(fit.loglik, abs=1e-6)
        at_bound += (point[6:] == 1).any()
        for place in np.flatnonzero(np.isin(point, (0, 1))):
            moved = np.where(np.arange(8) == place, np.abs(point - 1e-3), point)
            assert loglik(moved) <= fit.loglik + 1e-6
    assert at_bound >= 5
