"""Bias and coverage in simulation. Run with `pytest -m slow -s` to see the tables.

A limit is missed when the result is beyond it by more than twice its Monte Carlo error.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv._times import example
from tests.times.simulation import EFFECT, FORMULA, Scenario

pytestmark = pytest.mark.slow

COMPLETE = [
    Scenario(0.5, 8),
    Scenario(1, 4),
    Scenario(1, 8),
    Scenario(1.5, 2),
    Scenario(2, 4),
    Scenario(2, 8),
    Scenario("lognormal", 4),
    Scenario("bathtub", 4),
]
CENSORED = [
    Scenario(0.5, 8, 0.7),
    Scenario(1, 4, 0.3),
    Scenario(2, 8, 0.3),
    Scenario(2, 8, 0.7, ends="exponential"),
    Scenario(2, 2, 0.3, ends="fixed"),
    Scenario(1, 4, 0.5, ends="exponential", clock="recorded"),
]
NORMAL = [
    Scenario(0.5, 8, error="normal"),
    Scenario(1, 8, error="normal"),
    Scenario(2, 2, error="normal"),
    Scenario(1, 4, 0.7, error="normal"),
]
# Normal error several times as wide as the true times hides the shape of their distribution.
SWAMPED = [Scenario(2, 4, error="normal"), Scenario(2, 8, error="normal")]


class Result(NamedTuple):
    """Percentages. `noise` is the Monte Carlo error of `bias`."""

    bias: float
    noise: float
    coverage: float
    replicates: int
    failed: int
    warned: int


def summarise(fits, controls):
    """The bias is adjusted for a control variate of mean zero, which lowers its noise."""
    coef, se, warned = np.array(fits).T
    good = np.isfinite(se)
    coef, se, controls = coef[good], se[good], np.array(controls)[good]
    adjusted = 100 * ((coef - np.polyfit(controls, coef, 1)[0] * controls) / EFFECT - 1)
    coverage = 100 * np.mean(np.abs(coef - EFFECT) < 1.96 * se)
    noise = adjusted.std(ddof=2) / np.sqrt(len(coef))
    return Result(adjusted.mean(), noise, coverage, len(coef), (~good).sum(), int(warned.sum()))


def study(scenario, rows, replicates, variance="model"):
    """The results of the likelihood and the weighted risk sets, printed beside the naive bias."""
    fits, controls = {"naive": [], "weighted": [], "likelihood": []}, []
    cell = (COMPLETE + CENSORED + NORMAL + SWAMPED).index(scenario)
    for replicate in range(replicates):
        data, error = scenario.draw(rows, (rows, cell, replicate)), scenario.description()
        with warnings.catch_warnings(action="ignore", category=js.FitWarning):
            full = js.fit(FORMULA, data, error=error)
            weighted = js.fit(
                FORMULA, data, error=error, method="weighted-risk-sets", variance=variance
            )
            for name, fit in zip(fits, (full.naive, weighted, full), strict=True):
                fits[name].append((fit.coef.item(), fit.se.item(), bool(fit.warnings)))
        controls.append(scenario.control(data))
    naive, weighted, full = (summarise(results, controls) for results in fits.values())
    censoring = f"{scenario.censored:.0%} {scenario.ends} {scenario.clock}"
    print(
        f"\nn={rows} | {scenario.shape} | {scenario.error} {scenario.sd} | "
        f"{censoring if scenario.censored else 'none'} | {replicates} runs | naive "
        f"{naive.bias:.0f} | weighted {weighted.bias:.1f} ± {weighted.noise:.1f}, covers "
        f"{weighted.coverage:.1f} | likelihood {full.bias:.1f} ± {full.noise:.1f}, covers "
        f"{full.coverage:.1f}, {full.failed} failed, {full.warned} warned",
        flush=True,
    )
    assert weighted.failed == 0
    return full, weighted


def assert_coverage(results):
    replicates = sum(result.replicates for result in results)
    coverage = sum(result.coverage * result.replicates for result in results) / replicates
    noise = 100 * np.sqrt(0.95 * 0.05 / replicates)
    assert 93 - 2 * noise <= coverage <= 97 + 2 * noise
    return coverage


@pytest.mark.parametrize(
    ("rows", "limit", "scenarios", "replicates"),
    [
        pytest.param(2000, 3, COMPLETE, 400, id="large-complete"),
        pytest.param(2000, 3, CENSORED, 100, id="large-censored"),
        pytest.param(2000, 3, NORMAL, 100, id="large-normal"),
        pytest.param(200, 6, COMPLETE, 400, id="small-complete"),
        pytest.param(200, 6, CENSORED, 150, id="small-censored"),
        pytest.param(200, 6, NORMAL, 150, id="small-normal"),
    ],
)
def test_bias_and_coverage_of_the_likelihood(rows, limit, scenarios, replicates):
    results = [study(scenario, rows, replicates)[0] for scenario in scenarios]
    print(f"pooled coverage {assert_coverage(results):.1f}")
    for result in results:
        assert result.failed == 0
        assert abs(result.bias) < limit + 2 * result.noise
        if rows == 2000:
            assert_coverage([result])


@pytest.mark.xfail(
    reason="the data hardly identify the baseline, and its penalty shows", strict=True
)
def test_normal_error_that_swamps_the_true_times():
    results = [
        (study(s, rows, 80)[0], limit) for rows, limit in ((2000, 3), (200, 6)) for s in SWAMPED
    ]
    assert all(abs(result.bias) < limit + 2 * result.noise for result, limit in results)


def test_the_default_baseline_is_stable_with_a_hundred_subjects():
    for scenario in (COMPLETE[0], COMPLETE[2], COMPLETE[4], CENSORED[0], NORMAL[2]):
        result, _ = study(scenario, 100, 100)
        assert result.failed == 0
        assert abs(result.bias) < 6 + 2 * result.noise
        assert_coverage([result])


def test_the_bootstrap_of_the_weighted_risk_sets_covers():
    assert_coverage([study(COMPLETE[2], 200, 200, js.Bootstrap(96))[1]])


def test_the_registry_example(capsys):
    example.run()
    printed = capsys.readouterr().out
    print(printed)
    row = next(line for line in printed.splitlines() if line.startswith("not spread"))
    true, naive, weighted, full = map(float, row.split()[2:])
    assert naive > 1.15 * true
    assert weighted == pytest.approx(true, rel=0.05)
    assert full == pytest.approx(true, rel=0.03)
