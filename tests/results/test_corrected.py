"""Intervals, tests and residuals of corrected fits."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import scenarios
from tests.results.test_saved_fits import assert_same_curves

pytestmark = pytest.mark.filterwarnings("ignore:The method .* assumes that events are rare")

NEW = pd.DataFrame({"x": [0, 1]})
SLOW = pytest.mark.slow


def cohort(size=300):
    """Half are validated. `reading` is `x_true` with normal error."""
    random = np.random.default_rng(0)
    true = random.binomial(1, 0.4, size)
    failure = random.exponential(np.exp(-0.7 * true))
    return pd.DataFrame(
        {
            "time": np.minimum(failure, 1),
            "event": failure < 1,
            "x": np.where(random.random(size) < 0.9, true, 1 - true),
            "truth": np.where(np.arange(size) % 2, true, np.nan),
            "reading": true + random.normal(0, 0.3, size),
            "site": np.arange(size) % 10,
            "weight": random.uniform(0.8, 1.2, size),  # no period of a calibration ends on a tie
        }
    )


@pytest.mark.parametrize(
    ("column", "describe", "options"),
    [
        ("x", lambda rate: js.Misclassified("x", sensitivity=rate, specificity=0.9), {}),
        pytest.param("reading", lambda sd: js.Mismeasured("x", sd=sd), {}, marks=SLOW),
        pytest.param(
            "reading",
            lambda sd: js.Mismeasured("x", sd=sd),
            {"method": "corrected-score"},
            marks=SLOW,
        ),
        pytest.param(
            "reading",
            lambda sd: js.Mismeasured("x", sd=sd),
            {"method": "risk-set-calibration"},
            marks=SLOW,
        ),
    ],
)
def test_intervals_and_dfbeta_are_derivatives_of_the_refitted_curve(column, describe, options):
    data, size = cohort().eval(f"x = {column}"), 0.9 if column == "x" else 0.3

    def fitted(error=size, site=-1):
        own = data.assign(weight=data.weight * (1 + 1e-6 * (data.site == site)))
        return js.fit(
            "Surv(time, event) ~ x",
            own,
            error=describe(error),
            weights="weight",
            cluster="site",
            **options,
        )

    def values(fit):
        return np.append(fit.coef, -np.log(fit.predict_survival(NEW, [0.2, 0.9])))

    fit = fitted(js.Estimate(size, se=0.02))
    moves = (np.array([values(fitted(site=own)) for own in range(10)]) - values(fit)) / 1e-6
    by_error = 0.02 * (values(fitted(size + 1e-6)) - values(fit)) / 1e-6
    expected = np.linalg.norm([*moves, by_error], axis=0)[1:]
    assert_allclose(fit.predict(NEW, [0.2, 0.9])["cumulative_hazard_se"], expected, rtol=1e-3)
    # A refit also moves each row's share in the periods of calibration, which dfbeta holds fixed.
    if fit.method != "risk-set-calibration":
        by_site = fit.residuals("dfbeta")["x"].groupby(data.site).sum()
        assert_allclose(by_site, moves[:, 0], atol=1e-4)
    assert fit.residuals() @ data.weight == pytest.approx(0, abs=1e-8)
    by_event = fit.residuals("schoenfeld")["x"].droplevel("time")
    assert by_event @ data.weight[data.event] == pytest.approx(0, abs=1e-7)
    with pytest.raises(js.DataError, match="needs a likelihood"):
        fit.test(kind="likelihood-ratio")


@SLOW
def test_without_error_the_corrected_score_has_the_diagnostics_of_cox():
    data, exact = cohort(), js.Misclassified("x", sensitivity=1, specificity=1)
    fits = [
        js.fit("Surv(time, event) ~ x + reading", data, error=own, variance="robust")
        for own in (exact, None)
    ]
    for analyse in (
        lambda fit: fit.test(kind="score"),
        lambda fit: fit.test_proportional_hazards(),
        lambda fit: fit.residuals("score"),
        lambda fit: fit.predict(data[:2], [0.5]),
    ):
        assert_allclose(*map(analyse, fits), rtol=1e-6, atol=1e-9)


def test_a_weibull_interval_by_the_delta_method():
    data = cohort()
    fit = js.fit("Surv(time, event) ~ x", data, method="likelihood", baseline="weibull")
    # The log cumulative hazard is linear in (effect, level, shape), whose information is simple.
    hazards = -np.log(np.diag(fit.predict_survival(data, data.time)))
    slopes, shape = (
        np.column_stack([data.x, np.ones(300), np.log(data.time)]),
        fit.details["shape"].item(),
    )
    information = slopes.T @ (hazards[:, None] * slopes) + np.diag(
        [0, 0, data.event.sum() / shape**2]
    )
    at = np.array([1, 1, np.log(0.5)])
    found = fit.predict(NEW[1:], 0.5).iloc[0]
    expected = np.sqrt(at @ np.linalg.solve(information, at))
    assert found["cumulative_hazard_se"] / found["cumulative_hazard"] == pytest.approx(expected)
    assert_allclose(fit.residuals(), data.event - hazards, atol=1e-9)
    limits = fit.predict_quantiles(NEW[1:], 0.4).iloc[0]
    curves = fit.predict(NEW[1:], limits[["lower", "time", "upper"]].to_numpy(float))
    assert_allclose(np.diag(curves[["survival_lower", "survival", "survival_upper"]]), 0.6)


@SLOW
def test_visits_have_the_same_intervals_either_way_and_a_likelihood_ratio():
    scenario = scenarios.ImperfectTests(n=400)
    data = js.simulate(scenario)
    fit, null = (
        js.fit(f"Visits(id, visit, result) ~ {own}", data, error=scenario.error) for own in "x1"
    )
    found = fit.predict(NEW, range(1, 6))[["survival", "survival_lower", "survival_upper"]]
    assert_allclose(found, fit.survival_curve(NEW)[["survival", "lower", "upper"]], rtol=1e-6)
    ratio = fit.test(kind="likelihood-ratio").loc["x", "statistic"]
    assert ratio == pytest.approx(2 * (fit.loglik - null.loglik))
    assert fit.test(kind="score").loc["x", "statistic"] == pytest.approx(ratio, rel=0.3)
    assert fit.residuals().index.tolist() == list(range(400))
    assert fit.residuals("score").sum().item() == pytest.approx(0, abs=1e-6)


RATES = js.Misclassified("x", sensitivity=0.9, specificity=0.9)
NOISE = js.Mismeasured("reading", sd=js.Estimate(0.3, se=0.02))
PLAIN, CURVED = "Surv(time, event) ~ x", "Surv(time, event) ~ np.tanh(reading)"


@SLOW
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options", "lacks"),
    [
        (f"{PLAIN} + strata(site == 0, quiet)", {"error": RATES}, ""),
        (PLAIN, {"error": RATES, "method": "induced", "ties": "marginal", "baseline": "efron"}, ""),
        (PLAIN, {"error": RATES, "method": "likelihood", "baseline": "weibull"}, "schoenfeld"),
        (PLAIN, {"error": RATES, "method": "weighted-km-linear"}, "score dfbeta"),
        (CURVED, {"error": NOISE, "method": "induced"}, ""),
        (CURVED, {"error": NOISE, "method": js.Simex(4)}, "martingale score schoenfeld drift"),
        ("Interval(time, right) ~ x", {"baseline": "piecewise"}, "schoenfeld"),
        (
            PLAIN,
            {
                "error": js.TimeWindow(js.Estimate(0.1, se=0.02)),
                "method": "weighted-risk-sets",
                "variance": js.Bootstrap(24),
            },
            "martingale score schoenfeld dfbeta drift",
        ),
    ],
)
def test_every_estimator_predicts_saves_and_offers_what_the_manual_says(
    formula, options, lacks, tmp_path
):
    data = cohort().eval("quiet = not event and site == 1")
    data["right"] = (data.time + 0.05).where(data.event)
    fit, new = js.fit(formula, data, **options), data.query("not quiet")[:6]
    curves = fit.predict(new, [0.3, 0.8])
    assert (curves.survival_lower < curves.survival).all()
    assert (curves.cumulative_hazard_se / curves.cumulative_hazard).between(0.05, 0.7).all()
    fit.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json")
    assert_same_curves(loaded, fit, new, [0.3, 0.8])
    assert_allclose(*(own.predict_quantiles(data[:20], 0.3)["time"] for own in (loaded, fit)))
    for kind in ("martingale", "score", "schoenfeld", "dfbeta", "drift"):
        analyse = fit.test_proportional_hazards if kind == "drift" else partial(fit.residuals, kind)
        if kind in lacks:
            with pytest.raises(js.DataError, match="has no"):
                analyse()
        else:
            assert np.isfinite(analyse()).all(axis=None)
    if "dfbeta" not in lacks:
        # An error that is estimated elsewhere adds a little.
        assert np.linalg.norm(fit.residuals("dfbeta")) == pytest.approx(fit.se.item(), rel=0.15)
