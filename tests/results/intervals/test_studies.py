"""Coverage, size and power. `python -m tests.results.intervals.test_studies` prints the tables."""

import numpy as np
import pytest

import jaxsurv as js
from tests.results.intervals.cohorts import FORMULA, cohort, survival

TIMES = [0.5, 1.0, 1.5]
CURVES = {
    "shared dates, some missed": {"visits": "shared"},
    "own dates": {},
    "own dates, 2,000 subjects": {"n": 2000},
    "own dates, a tenth exact": {"exact": 0.1},
    "one visit each": {"visits": "current"},
    "one visit each, 2,000 subjects": {"visits": "current", "n": 2000},
}
TESTS = {
    "own dates": {},
    "shared dates, one arm comes four times as often": {"visits": "shared", "gaps": (1.0, 0.25)},
    "own dates, a fifth come five times as often": {"gaps": (1.0, 0.2), "treated": 0.2},
    "one visit each": {"visits": "current"},
    "40 subjects": {"n": 40},
    "own dates, hazard ratio 1.5": {"effect": np.log(1.5)},
}


def coverage(design, replicates):
    def covers(seed):
        found = js.kaplan_meier("Interval(left, right) ~ 1", cohort(seed, **design)).at(TIMES)
        return (found.survival_lower <= survival(TIMES)) & (survival(TIMES) <= found.survival_upper)

    return 100 * np.mean([covers(seed) for seed in range(replicates)], axis=0)


def rejections(design, replicates):
    """By the test for intervals, and by the ordinary one with each event at its right end."""

    def p_values(seed):
        table = cohort(seed, **design)
        table = table.assign(event=table.right < np.inf)
        table = table.assign(time=table.right.where(table.event, table.left))
        return [
            js.log_rank_test(each, table).p_value for each in (FORMULA, "Surv(time, event) ~ arm")
        ]

    return 100 * np.mean(np.array([p_values(seed) for seed in range(replicates)]) < 0.05, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shared dates, some missed", "own dates"])
def test_coverage(name):
    assert (abs(coverage(CURVES[name], 300) - 95) < 3 * np.sqrt(95 * 5 / 300)).all()


@pytest.mark.slow
def test_size_when_one_arm_comes_more_often():
    ours, ordinary = rejections(TESTS["own dates, a fifth come five times as often"], 300)
    assert abs(ours - 5) < 3 * np.sqrt(95 * 5 / 300)
    assert ordinary > 30


@pytest.mark.slow
def test_power():
    assert rejections(TESTS["own dates, hazard ratio 1.5"], 100)[0] > 50


if __name__ == "__main__":
    for name, design in CURVES.items():
        print(name, coverage(design, 500), flush=True)
    for name, design in TESTS.items():
        print(name, rejections(design, 1000), flush=True)
