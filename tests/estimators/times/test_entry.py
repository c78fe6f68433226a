"""Delayed entry, with times in error and with intervals."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv._cli import app
from jaxsurv.core._baselines import WeibullCurve
from jaxsurv.core._uncertain_times import ClassicalError, Exits, RecordedTimes
from tests import ROOT
from tests.estimators.latent import dense
from tests.estimators.times.late_entry import BASELINES, EFFECT, FORMULA, INTERVALS, Cohort

slow = pytest.mark.slow
YEARS = js.TimeWindow(later=1)
ROUNDED = Cohort(error="floor").draw(400, 0)
NEW = pd.DataFrame({"x": [0, 1]})


@pytest.fixture(scope="module")
def fit():
    return js.fit(FORMULA, ROUNDED, error=YEARS)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("distribution", "size", "error"),
    [("uniform", (6, 1), stats.uniform(-1, 7)), ("normal", (1, 2), stats.norm(1, 2))],
)
def test_each_integral_against_adaptive_quadrature(distribution, size, error):
    death, end = stats.weibull_min(3, scale=9 / 1.5 ** (1 / 3)), stats.weibull_min(2, scale=5)
    entry, model = 4.0, ClassicalError(distribution, 64)

    @jax.jit
    def contributions(time, event, recorded_clock, start):
        curves = WeibullCurve(0.0, np.log(3), 9.0), WeibullCurve(0.0, np.log(2), 5.0)
        exits = Exits(*curves, recorded_clock)
        row = RecordedTimes(time, event, np.array(size, float), None, entry, start)
        mixed = model.log_mixture(exits, np.array([0.3, 0.7]), np.log([1.5, 1.5]), None, row)
        return *model(exits, np.log(1.5), None, row), mixed

    def integral(density, time):
        ends = np.maximum(time - error.ppf([1 - 1e-14, 1e-14]), entry)
        return integrate.quad(lambda t: density(t) * error.pdf(time - t), *ends)[0]

    def expected(time, start):
        shift, followed = start - entry, end.sf(start)
        return {
            (True, False): integral(lambda t: death.pdf(t) * end.sf(t + shift), time) / followed,
            (False, False): integral(lambda t: death.sf(t) * end.pdf(t + shift), time) / followed,
            (True, True): integral(death.pdf, time),
            (False, True): integral(death.sf, time) + error.sf(time - entry) * death.sf(entry),
        }

    for time, start in ((3.5, 0.0), (6.0, 2.5), (12.0, 0.0)):
        for case, value in expected(time, start).items():
            joint, enters, mixed = np.exp(contributions(time, *case, start))
            assert_allclose([joint, enters], [value, death.sf(entry)], rtol=1e-6)
            assert mixed == pytest.approx(value / death.sf(entry), rel=1e-6)


def survival(ages, level, log_shape, index):
    return np.exp(-np.exp(level + index) * (ages / 65) ** np.exp(log_shape))


def test_intervals_against_a_direct_maximisation():
    left, right, entry, x = ROUNDED[["left", "right", "entry", "x"]].to_numpy().T

    def loglik(b, *baseline):
        ends = survival(np.array([left, right, entry]), *baseline, b * x)
        return np.log((ends[0] - ends[1]) / ends[2]).sum()

    # A left end that is open, or before the entry, means the entry.
    data = ROUNDED.assign(left=ROUNDED.left.mask((left == entry) & np.isfinite(right)))
    fit = js.fit(INTERVALS, data, baseline="weibull")
    assert fit.loglik == pytest.approx(dense.assert_same(fit, loglik, [-1, 2])[2])
    assert "extrapolated before the first entry" in str(fit.summary())


@slow
@pytest.mark.parametrize("kind", ["window", "noise", "berkson"])
def test_uncertain_times_against_a_direct_maximisation(kind):
    data = Cohort(ends="never", error="late" if kind == "window" else "normal").draw(200, 1)
    entry, time, x = (data[name].to_numpy()[:, None] for name in ("entry", "time", "x"))
    error = {"window": js.TimeWindow(7, 1), "noise": js.TimeNoise(2)}.get(
        kind, js.TimeNoise(2, berkson=True)
    )
    reach = (7, 1) if kind == "window" else (12, 12)
    edges = np.linspace(np.maximum(time - reach[0], entry), time + reach[1], 801)[..., 0].T
    ages, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges)
    kernel = 1 / 8 if kind == "window" else stats.norm.pdf(time - ages, scale=2)

    def loglik(b, *baseline):
        density = -np.diff(survival(edges, *baseline, b * x)) / survival(entry, *baseline, b * x)
        if kind == "berkson":
            logs = np.log(np.maximum(density / widths, 1e-300))
            return np.average(logs, axis=1, weights=kernel).sum()
        return np.log((density * kernel).sum(axis=1)).sum()

    fit = js.fit(FORMULA, data, error=error, baseline="weibull", method="likelihood")
    best, errors, value = dense.maximum(loglik, [0, 1, 1])
    assert fit.coef.item() == pytest.approx(best[0], abs=2e-4)
    if kind != "berkson":
        assert_allclose([fit.se.item(), fit.loglik], [errors[0], value], rtol=2e-4)


@slow
def test_the_model_of_a_covariate_is_of_those_who_entered():
    left, right, entry, w = dense.columns(ROUNDED, "left", "right", "entry", "w")

    def loglik(b, level, log_shape, intercept, slope):
        ends = survival(np.array([left, right, entry]), level, log_shape, b * np.arange(2)[:, None])
        prior = dense.prevalence(intercept, slope, (entry - 62) / 7)
        return dense.total(prior * dense.reading(w, 0.85, 0.85) * (ends[0] - ends[1]) / ends[2])

    error = js.Misclassified("w", sensitivity=0.85, specificity=0.85)
    fit = js.fit(INTERVALS.replace("~ x", "~ w"), ROUNDED, error=error, baseline="weibull")
    assert fit.loglik == pytest.approx(dense.assert_same(fit, loglik, [-1, 2, 0, 0])[2])


def test_an_exponential_fit_equals_r():
    recorded = json.loads((ROOT / "tests/reference/late_intervals.json").read_text())
    data = pd.DataFrame(recorded["data"])
    fit = js.fit(INTERVALS, data, baseline="exponential")
    found = fit.coef.item(), fit.se.item(), fit.loglik
    assert_allclose(found, [recorded[name] for name in ("coef", "se", "loglik")], rtol=1e-6)


@pytest.mark.parametrize("baseline", ["spline", pytest.param("piecewise", marks=slow)])
def test_without_error_it_is_the_fit_of_exact_times(baseline):
    data = ROUNDED.assign(time=ROUNDED.true, end=ROUNDED.true.where(ROUNDED.event))
    exact = js.fit(FORMULA, data, method="likelihood", baseline=baseline)
    assert abs(exact.coef - js.fit(FORMULA, data).coef).item() < 0.2 * exact.se.item()
    for other in (
        js.fit(FORMULA, data, error=js.TimeWindow(0), baseline=baseline),
        js.fit("Interval(time, end, entry=entry) ~ x", data, baseline=baseline),
    ):
        assert_allclose([other.coef, other.se], [exact.coef, exact.se], rtol=1e-6)
        assert other.loglik == pytest.approx(exact.loglik)


@pytest.mark.parametrize(
    ("late", "plain", "error"),
    [
        (FORMULA, "Surv(time, event) ~ x", YEARS),
        pytest.param(INTERVALS, "Interval(left, right) ~ x", None, marks=slow),
    ],
)
def test_entry_at_zero_changes_nothing(late, plain, error):
    data = ROUNDED.assign(time=ROUNDED.time - 50, entry=0)
    assert js.fit(late, data, error=error).cov.equals(js.fit(plain, data, error=error).cov)


def test_only_the_naive_fit_leaves_out_exits_before_entry(fit):
    is_early = ROUNDED.time <= ROUNDED.entry
    assert (fit.n, fit.naive.n) == (400, 400 - is_early.sum())
    assert f"no later in {is_early.sum()} rows" in str(fit.summary())
    assert_allclose(fit.naive.coef, js.fit(FORMULA, ROUNDED[~is_early]).coef, rtol=1e-10)


def test_curves_start_at_the_first_entry_and_can_be_saved(fit, tmp_path):
    ages, cumulative = np.array([30, 60, 70]), BASELINES["rising"]
    curves = fit.predict(NEW, ages)
    true = np.exp(-np.outer([1, 2], cumulative(ages) - cumulative(50)).clip(min=0)).ravel()
    assert (curves.survival_lower <= true).all()
    assert (true <= curves.survival_upper).all()
    assert (curves.survival_upper - curves.survival_lower).max() < 0.25
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(js.load(tmp_path / "fit.json").predict(NEW, ages), curves)


@slow
@pytest.mark.parametrize("change", [lambda age: age + 1950, lambda age: 365.25 * age])
def test_neither_the_origin_nor_the_unit_matters(fit, change):
    data = ROUNDED.assign(entry=change(ROUNDED.entry), time=change(ROUNDED.time))
    other = js.fit(FORMULA, data, error=js.TimeWindow(later=change(1) - change(0)))
    assert_allclose([other.coef, other.se], [fit.coef, fit.se], rtol=1e-4)
    assert_allclose(other.predict_median(NEW), change(fit.predict_median(NEW)), rtol=1e-4)


@slow
def test_bias_analysis_refits_and_skips_impossible_windows(fit):
    grid = fit.bias_grid(later=[0.01, 1.5]).table
    refit = js.fit(FORMULA, ROUNDED, error=js.TimeWindow(later=1.5), method="likelihood")
    assert list(grid.status) == ["infeasible", "converged"]
    assert grid.coef.iloc[1] == pytest.approx(refit.coef.item(), abs=2e-3)


def test_the_command_line(fit, tmp_path):
    ROUNDED.to_csv(path := tmp_path / "ages.csv", index=False)
    result = CliRunner().invoke(app, ["fit", str(path), FORMULA, "--later", "1"])
    assert result.exit_code == 0
    assert f"{np.exp(fit.coef.item()):.3f}" in result.output


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (FORMULA, {"time": 40}, {"error": YEARS}, "does not reach past the entry"),
        (FORMULA, {"time": 63.1, "entry": 64.1, "event": True}, {"error": YEARS}, "past the entry"),
        (FORMULA, {"time": 30}, {"error": js.TimeNoise(2)}, "6 sd before the entry"),
        (FORMULA, {"true": 30}, {"error": js.TimeNoise(truth="true")}, "'true' is before the"),
        (FORMULA, {"entry": -1}, {"error": YEARS}, "'entry' is negative"),
        (INTERVALS, {"left": 20, "right": 30}, {}, "ends no later than the entry 'entry'"),
        (INTERVALS, {"entry": np.nan}, {}, "entry 'entry' is missing"),
    ],
)
def test_an_impossible_row_is_named(formula, change, options, message):
    data = ROUNDED.assign(time=ROUNDED.true).rename(index={7: "odd"})
    data.loc["odd", list(change)] = list(change.values())
    with pytest.raises(js.DataError, match=f"{message}.*row .?odd"):
        js.fit(formula, data, **options)


def test_what_cannot_take_delayed_entry_says_so():
    with pytest.raises(js.DataError, match=r"no delayed entry.*method='likelihood'"):
        js.fit(FORMULA, ROUNDED, error=YEARS, method="weighted-risk-sets")
    pieces = js.split_follow_up(FORMULA, ROUNDED.assign(time=ROUNDED.true), [60, 65, 70])
    with pytest.raises(js.DataError, match="one row for each subject"):
        js.fit(FORMULA, pieces, error=YEARS)


def test_an_interval_censored_before_entry_is_pointed_out():
    data = ROUNDED.copy()
    data.loc[3, ["left", "right"]] = 40, np.inf
    with pytest.warns(js.FitWarning, match="never at risk: row 3"):
        fit = js.fit(INTERVALS, data, baseline="weibull")
    assert_allclose(fit.coef, js.fit(INTERVALS, data.drop(3), baseline="weibull").coef, rtol=1e-6)


def test_a_sound_cohort_passes_the_checks(fit):
    assert list(fit.checks.status) == ["passed", "passed"]


@slow
def test_rows_that_were_left_out_beforehand_are_noticed():
    data = Cohort("level", error="floor").draw(2_000, 0)
    with pytest.warns(js.FitWarning, match="fewer fail soon after it.*Keep the rows"):
        js.fit(FORMULA, data[data.time > data.entry], error=YEARS)


@slow
@pytest.mark.parametrize("clock", ["true", "recorded"])
@pytest.mark.parametrize(("ends", "scale"), [("ten years", " since entry"), ("age 78", "")])
def test_censoring_gets_the_scale_that_it_has(ends, scale, clock):
    cohort = Cohort(ends=ends, error="late", clock=clock)
    error = cohort.description(censoring=clock)
    fit = js.fit(FORMULA, cohort.draw(500, 0), error=error, method="likelihood")
    assert f"Censoring goes by the {clock} time{scale}." in fit.notes


@slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_the_check_of_entry_keeps_its_level_on_the_recorded_clock():
    cohort = Cohort("level", "ten years", "late", clock="recorded")
    options = {"error": cohort.description(), "method": "likelihood"}
    fits = (js.fit(FORMULA, cohort.draw(2_000, seed), **options) for seed in range(6))
    assert stats.chi2.sf(sum(fit.checks.statistic.iloc[-1] for fit in fits), 6) > 0.001


@slow
def test_censoring_by_group_is_seen_and_allowed_for():
    cohort = Cohort("level", "by group", "late")
    fit = js.fit(FORMULA, cohort.draw(2_000, 0), error=cohort.description())
    assert fit.checks.status.iloc[0] == "allowed for"
    assert abs(fit.coef.item() - EFFECT) < 2.5 * fit.se.item()
