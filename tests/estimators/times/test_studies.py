"""Bias and coverage in simulation. Run with `pytest -m slow -s` to see the tables.

A limit is missed when the result is beyond it by more than twice its Monte Carlo error.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv._cli import registry_example as example
from jaxsurv._estimators.time_likelihood import censoring
from jaxsurv._sampling.random_sample import RandomSample
from tests.estimators.times.simulation import EFFECT, FORMULA, Scenario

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
    Scenario(1, 8, 0.7),
]
NORMAL = [
    Scenario(0.5, 8, error="normal"),
    Scenario(1, 8, error="normal"),
    Scenario(2, 2, error="normal"),
    Scenario(1, 4, 0.7, error="normal"),
    Scenario(2, 4, error="normal"),
    Scenario(2, 4, 0.7, error="normal"),
]
# Normal error several times as wide as the true times hides the shape of their distribution.
SWAMPED = [Scenario(2, 8, error="normal"), Scenario(1.5, 8, error="normal")]

HIDDEN_CENSORING = "the bias is 4%: the error hides the shape of censoring, as a test below shows"


class Result(NamedTuple):
    """Percentages. `noise` is the Monte Carlo error of `bias`."""

    bias: float
    noise: float
    coverage: float
    replicates: int
    failed: int
    warned: int


def summarise(fits, controls):
    """The bias is adjusted for control variates of mean zero, which lowers its noise."""
    coef, se, warned = np.array(fits).T
    good = np.isfinite(se)
    coef, se, controls = coef[good], se[good], np.array(controls)[good]
    # Each half gets the other's slopes, so that estimating them adds no bias.
    first = np.arange(len(coef)) % 2 == 0
    slopes = [
        np.linalg.lstsq(controls[half] - controls[half].mean(axis=0), coef[half])[0]
        for half in (~first, first)
    ]
    explained = np.where(first, controls @ slopes[0], controls @ slopes[1])
    adjusted = 100 * ((coef - explained) / EFFECT - 1)
    coverage = 100 * np.mean(np.abs(coef - EFFECT) < 1.96 * se)
    noise = adjusted.std(ddof=1) / np.sqrt(len(coef))
    return Result(adjusted.mean(), noise, coverage, len(coef), (~good).sum(), int(warned.sum()))


def study(scenario, rows, replicates, variance="model"):
    """The results of the likelihood and the weighted risk sets, printed beside the naive bias."""
    fits, controls = {"naive": [], "weighted": [], "likelihood": []}, []
    cell = (COMPLETE + CENSORED + NORMAL + SWAMPED).index(scenario)
    for replicate in range(replicates):
        data, error = scenario.draw(rows, (rows, cell, replicate)), scenario.description()
        with warnings.catch_warnings(action="ignore", category=js.FitWarning):
            full = js.fit(FORMULA, data, error=error, method="likelihood")
            weighted = js.fit(
                FORMULA, data, error=error, method="weighted-risk-sets", variance=variance
            )
            for name, fit in zip(fits, (full.naive, weighted, full), strict=True):
                fits[name].append((fit.coef.item(), fit.se.item(), bool(fit.warnings)))
        controls.append(scenario.controls(data).ravel())
    naive, weighted, full = (summarise(results, controls) for results in fits.values())
    ends = f"{scenario.censored:.0%} {scenario.ends} {scenario.clock}"
    print(
        f"\nn={rows} | {scenario.shape} | {scenario.error} {scenario.sd} | "
        f"{ends if scenario.censored else 'none'} | {replicates} runs | naive "
        f"{naive.bias:.0f} | weighted {weighted.bias:.1f} ± {weighted.noise:.1f}, covers "
        f"{weighted.coverage:.1f} | likelihood {full.bias:.1f} ± {full.noise:.1f}, covers "
        f"{full.coverage:.1f}, {full.failed} failed, {full.warned} warned",
        flush=True,
    )
    assert weighted.failed == 0
    return full, weighted


def assert_covers(result):
    noise = 100 * np.sqrt(0.95 * 0.05 / result.replicates)
    assert 93 - 2 * noise <= result.coverage <= 97 + 2 * noise


def runs(rows, scenarios, replicates):
    return [
        pytest.param(rows, s, replicates, id=f"{rows}-{s.shape}-{s.error}-{s.sd}-{s.censored}")
        for s in scenarios
    ]


@pytest.mark.parametrize(
    ("rows", "scenario", "replicates"),
    [
        *runs(200, COMPLETE + CENSORED + NORMAL, 1000),
        *runs(100, [COMPLETE[0], COMPLETE[2], COMPLETE[4], CENSORED[0]], 400),
        *runs(2000, COMPLETE, 1000),
        *runs(2000, CENSORED + NORMAL, 400),
    ],
)
def test_bias_and_coverage_of_the_likelihood(rows, scenario, replicates, request):
    result, _ = study(scenario, rows, replicates)
    # Under wide normal error a small group's times can all seem to be zero, which is separation.
    assert result.failed <= (2 if scenario.error == "normal" and rows <= 200 else 0)
    assert_covers(result)
    if (rows, scenario) == (2000, Scenario(2, 4, 0.7, error="normal")):
        # Marked only here, so that the known miss excuses none of the checks above.
        request.applymarker(pytest.mark.xfail(reason=HIDDEN_CENSORING, strict=True))
    assert abs(result.bias) < (3 if rows == 2000 else 6) + 2 * result.noise


@pytest.mark.parametrize(
    ("rows", "scenario", "replicates"),
    [*runs(200, SWAMPED, 400), *runs(2000, SWAMPED, 400)],
)
def test_an_error_that_swamps_the_true_times(rows, scenario, replicates):
    """Here the limits on bias are out of reach: the table shows by how much."""
    result, weighted = study(scenario, rows, replicates)
    assert result.warned > 0.8 * result.replicates or abs(result.bias) < 6 + 2 * result.noise
    assert result.bias > weighted.bias - 2 * result.noise


def test_an_unbiased_estimate_would_be_useless_where_the_error_swamps_the_times():
    """The Cramér-Rao bound, even for one who knows that the baseline is a Weibull."""
    recorded, cumulative = np.linspace(-50, 60, 1101), stats.expon.ppf(np.arange(0.5, 4000) / 4000)

    def density(x, effect, log_scale, log_shape):
        true = np.exp(log_scale) * (cumulative / np.exp(effect * x)) ** np.exp(-log_shape)
        return stats.norm.pdf(recorded[:, None], true, 8).mean(axis=1)

    truth = np.array([EFFECT, np.log(SWAMPED[0]._inverse_hazard(1.0)), np.log(2)])
    information = np.zeros((3, 3))
    for x in (0, 1):
        steps = 1e-5 * np.eye(3)
        slopes = np.array([density(x, *truth + h) - density(x, *truth - h) for h in steps]) / 2e-5
        information += slopes / density(x, *truth) @ slopes.T * (recorded[1] - recorded[0]) / 2
    least = 100 * np.sqrt(np.linalg.inv(information)[0, 0] / np.array([200, 2000])) / EFFECT
    print(f"\nleast sd at n = 200 and 2,000, in percent: {least.round()}")
    assert least[0] > 100


def expected_counts(ends, subjects):
    """Of shape 2, normal error of sd 4 and 70% censoring: data with no sampling error."""
    scenario = Scenario(2, 4, 0.7, error="normal", ends=ends)
    law = (stats.uniform if ends == "uniform" else stats.expon)(0, scenario._follow_up)
    true = (np.arange(4000) + 0.5) / 4000 * min(law.support()[1], 14)
    recorded, parts = np.linspace(-16, 24, 125), []
    for x in (0, 1):
        death = stats.weibull_min(2, scale=scenario._inverse_hazard(np.exp(-EFFECT * x)))
        exits = death.sf(true) * law.pdf(true), death.pdf(true) * law.sf(true)
        for event, density in enumerate(exits):
            count = stats.norm.pdf(recorded[:, None], true, 4) @ density
            parts.append(pd.DataFrame({"time": recorded, "event": event, "x": x, "count": count}))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(count=table["count"] * subjects / table["count"].sum())


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_the_overshoot_under_heavy_censoring_is_from_the_hidden_shape_of_censoring(monkeypatch):
    monkeypatch.setattr(RandomSample, "weight_of_subject", 1.0)  # fractional counts

    def bias(ends, subjects):
        error, table = js.TimeNoise(4, censoring="true"), expected_counts(ends, subjects)
        fit = js.fit(FORMULA, table, error=error, weights="count", method="likelihood")
        percent = 100 * (fit.coef.item() / EFFECT - 1)
        print(f"\n{ends} censoring, {subjects:,} subjects: {percent:.2f}")
        return percent, fit._estimation.solved.params[-3:]

    # Its sign depends on that shape, so no other penalty would remove it.
    assert bias("uniform", 2_000)[0] > 2
    assert bias("exponential", 2_000)[0] < -1
    in_the_limit, shapes = bias("uniform", 2_000_000)
    assert abs(in_the_limit) < 0.2

    def told_the_shape(*arguments, usual=censoring.add_to):
        chosen = usual(*arguments)
        chosen.precision[-3:, -3:] = 1e4 * np.eye(3)
        centre = np.append(chosen.centre[:-3], shapes)
        return dataclasses.replace(chosen, centre=centre)

    monkeypatch.setattr(censoring, "add_to", told_the_shape)
    assert abs(bias("uniform", 2_000)[0]) < 1


@pytest.mark.parametrize("scenario", COMPLETE + CENSORED + NORMAL + SWAMPED)
def test_the_control_variates_have_mean_zero(scenario):
    found = np.array([scenario.controls(scenario.draw(20_000, seed)) for seed in range(1, 201)])
    assert (abs(found.mean(axis=0)) < 4 * found.std(axis=0) / np.sqrt(len(found))).all()


def test_the_true_weibull_model_misses_the_limit_where_events_are_sparse():
    scenario = js.scenarios.TimeError(shape=2, sd=8, censoring_rate=0.45)
    found = js.sweep(scenario, None, ["likelihood"], replicates=320).summary().iloc[0]
    print(f"\nWeibull: {100 * found.bias / EFFECT:.0f} ± {100 * found.bias_mc_se / EFFECT:.0f}")
    assert found.bias - 3 * found.bias_mc_se > 0.06 * EFFECT


def test_the_bootstrap_of_the_weighted_risk_sets_covers():
    assert_covers(study(COMPLETE[2], 200, 400, js.Bootstrap(96))[1])


def check_other_design(name, fit_one, truth=EFFECT, replicates=200):
    """For 500 subjects: `fit_one(random)` draws and fits one data set."""
    fits = [fit_one(np.random.default_rng((500, replicate))) for replicate in range(replicates)]
    coef, se = np.array([(fit.coef.item(), fit.se.item()) for fit in fits]).T
    relative, coverage = 100 * (coef / truth - 1), 100 * np.mean(abs(coef - truth) < 1.96 * se)
    bias, noise = relative.mean(), relative.std() / np.sqrt(replicates)
    print(f"\n{name} | {replicates} runs | {bias:.1f} ± {noise:.1f}, covers {coverage:.1f}")
    assert abs(bias) < 3 + 2 * noise
    assert_covers(Result(bias, noise, coverage, replicates, 0, 0))


def test_other_design_with_visits():
    def fit_one(random):
        data = Scenario("lognormal").draw(500, random)
        visits = random.exponential(3, (500, 3)).cumsum(axis=1)
        passed = visits < data.true.to_numpy()[:, None]
        data["left"] = np.where(passed, visits, 0).max(axis=1)
        data["right"] = np.where(passed, np.inf, visits).min(axis=1)
        return js.fit("Interval(left, right) ~ x", data)

    check_other_design("three visits", fit_one)


def test_other_design_with_validated_times():
    def fit_one(random):
        data = Scenario(1.5, 2, error="normal").draw(500, random)
        return js.fit(FORMULA, data.assign(true=data.true[:60]), error=js.TimeNoise(truth="true"))

    check_other_design("60 validated times", fit_one)


def test_other_design_with_narrow_windows():
    def fit_one(random):
        scenario = Scenario(0.8, 0.3, 0.5)
        return js.fit(FORMULA, scenario.draw(500, random), error=scenario.description())

    check_other_design("narrow windows, half censored", fit_one)


def test_other_design_with_berkson_error():
    def draw(rows, random):
        data = Scenario(2).draw(rows, random)
        data["time"] = data.true
        data["true"] = stats.truncnorm(-data.time / 2, np.inf, data.time, 2).rvs(
            random_state=random
        )
        return data

    # Such true times do not have proportional hazards, so the target is the fit to them.
    options = {"method": "likelihood", "baseline": "weibull"}
    target = js.fit("Surv(true, event) ~ x", draw(500_000, np.random.default_rng(0)), **options)

    def fit_one(random):
        return js.fit(FORMULA, draw(500, random), error=js.TimeNoise(2, berkson=True), **options)

    check_other_design("Berkson error", fit_one, target.coef.item())


def test_the_registry_example(capsys):
    example.run()
    printed = capsys.readouterr().out
    print(printed)
    row = next(line for line in printed.splitlines() if line.startswith("not spread"))
    true, naive, weighted, full = map(float, row.split()[2:])
    assert naive > 1.15 * true
    assert weighted == pytest.approx(true, rel=0.05)
    assert full == pytest.approx(true, rel=0.03)
