"""A user's own estimator, against the built-in ones that it can imitate."""

import pickle
import runpy
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import core, extend
from jaxsurv.scenarios import MeasurementError

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_estimator.py"
FORMULA = "Surv(time, event) ~ z + x"
NOISY = js.Mismeasured("x", sd=js.Estimate(0.5, se=0.05))


@dataclass(frozen=True)
class NormalRisk:
    place: int

    def __call__(self, params, error, row):
        log_risk = row.design @ params + row.offset
        inflation = (params[self.place] * error["sd"]) ** 2 / 2
        return core.RowTerms.from_log_risk(log_risk - inflation)._replace(event_term=log_risk)


class Nakamura(extend.Estimator):
    parameters = ("sd",)

    def problem(self, arrays):
        cohort = core.Cohort(core.Rows(arrays.design, arrays.offset), arrays.risk_sets)
        objective = core.PartialLikelihood(NormalRisk(*arrays.error_prone))
        return extend.Problem(objective, jnp.zeros(arrays.design.shape[1]), cohort)


def exponential(params, weights, error, data):
    design, time, event = data
    log_rate = design @ params[:-1] + params[-1]
    return weights @ (event * log_rate - time * jnp.exp(log_rate))


class Exponential(extend.Estimator):
    is_likelihood = True

    def __init__(self, objective=exponential):
        self.objective = objective

    def problem(self, arrays):
        start = jnp.zeros(arrays.design.shape[1] + 1)
        return extend.Problem(self.objective, start, (arrays.design, arrays.stop, arrays.event))


class Weibull(extend.Estimator):
    is_likelihood = True

    def problem(self, arrays):
        times = core.ExactTimes(arrays.start, arrays.stop, arrays.event)
        sample = core.Sample(core.Subjects(core.Rows(arrays.design), times), 1.0)
        start = jnp.zeros(arrays.design.shape[1] + 2)
        return extend.Problem(core.FullLikelihood(core.Weibull()), start, sample)


def draw(rows):
    random = np.random.default_rng(0)
    true, z, first, second = random.normal(size=(4, rows))
    time = random.exponential(size=rows) / np.exp(0.5 * true - 0.3 * z)
    columns = {"time": np.minimum(time, 1), "event": time < 1, "z": z, "x": true + first / 2}
    return pd.DataFrame(columns).assign(again=true + second / 2, site=np.arange(rows) % 40)


@pytest.fixture(scope="module")
def data():
    return draw(400)


@pytest.fixture(scope="module")
def pair(data):
    return [js.fit(FORMULA, data, error=NOISY, method=m) for m in (Nakamura(), "corrected-score")]


def test_it_has_the_results_of_the_built_in_method(pair, data):
    mine, built_in = pair
    assert (mine.method, mine.variance) == ("Nakamura", built_in.variance)
    assert_allclose(mine.coef, built_in.coef, rtol=1e-9)
    assert_allclose(mine.cov, built_in.cov, rtol=1e-8)
    assert_allclose(mine.naive.coef, built_in.naive.coef)
    assert "naive HR" in mine.summary()
    pd.testing.assert_frame_equal(*(fit.predict(data.head(2), [0.3, 0.8]) for fit in pair))
    pd.testing.assert_frame_equal(*(fit.test(kind="score") for fit in pair))


def test_its_bias_analysis_equals_whole_fits(pair, data):
    def at(sd):
        return js.fit(FORMULA, data, error=js.Mismeasured("x", sd=sd), method=Nakamura())

    secant = (at(0.5001).coef - at(0.4999).coef) / 0.0002
    assert_allclose(pair[0].error_gradient["sd"], secant, rtol=1e-6)
    grid = pair[0].bias_grid(sd=[0.3]).table
    assert_allclose([grid["coef"], grid["se"]], [at(0.3).coef, at(0.3).se], rtol=1e-7)


def test_it_is_saved_and_pickled(pair, data, tmp_path):
    pair[0].save(tmp_path / "fit.json")
    for copy in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(pair[0]))):
        assert_allclose(copy.predict_survival(data, 0.5), pair[0].predict_survival(data, 0.5))


def sd_of_repeats(weights, columns):
    return jnp.sqrt(jnp.average((columns["x"] - columns["again"]) ** 2, weights=weights) / 2)


def test_an_error_that_is_estimated_from_the_cohort_enters_the_sandwich(data):
    error = extend.Error("x", reads="again", sd=sd_of_repeats)
    fit = js.fit(FORMULA, data, error=error, method=Nakamura())

    def weighted(row, weight):
        weights = np.where(data.index == row, weight, 1.0)
        return js.fit(FORMULA, data.assign(w=weights), error=error, method=Nakamura(), weights="w")

    for row in (0, 1):
        secant = (weighted(row, 1.001).coef - weighted(row, 0.999).coef) / 0.002
        assert_allclose(fit.residuals("dfbeta").loc[row], secant, rtol=1e-5)
    dfbeta = fit.residuals("dfbeta").to_numpy()
    assert_allclose(fit.cov, dfbeta.T @ dfbeta, rtol=1e-9)


@pytest.mark.slow
def test_its_bootstrap_agrees_with_its_sandwich(data):
    options = {"error": extend.Error("x", reads="again", sd=sd_of_repeats), "method": Nakamura()}
    resampled = js.fit(FORMULA, data, variance=js.Bootstrap(800), **options)
    assert_allclose(resampled.se, js.fit(FORMULA, data, **options).se, rtol=0.1)


def test_any_objective_has_standard_errors_but_needs_a_baseline_to_predict(data):
    mine = js.fit(FORMULA, data, method=Exponential(), cluster="site")
    built_in = js.fit(FORMULA, data, method="likelihood", baseline="exponential", cluster="site")
    assert_allclose([mine.coef, mine.se], [built_in.coef, built_in.se], rtol=1e-8)
    assert mine.loglik == pytest.approx(built_in.loglik)
    assert_allclose(mine.residuals("dfbeta"), built_in.residuals("dfbeta"), atol=1e-9)
    with pytest.raises(js.DataError, match="no baseline hazard"):
        mine.predict_survival(data, 0.5)


def test_a_full_likelihood_predicts(data):
    mine = js.fit(FORMULA, data, method=Weibull())
    built_in = js.fit(FORMULA, data, method="likelihood", baseline="weibull")
    pd.testing.assert_frame_equal(*(fit.predict(data.head(2), [0.5]) for fit in (mine, built_in)))


def attenuated(curve, log_risk, error, observed):
    return core.FullLikelihood.outcome(curve, error["slope"] * log_risk, None, observed)


class AttenuatedWeibull(Weibull):
    parameters = ("slope",)

    def problem(self, arrays):
        likelihood = core.FullLikelihood(core.Weibull(), attenuated)
        return super().problem(arrays)._replace(objective=likelihood)


def test_a_full_likelihood_reads_the_error_parameters(data):
    formula, error = "Surv(time, event) ~ x", extend.Error("x", slope=js.Estimate(0.8, se=0.1))
    plain = js.fit(formula, data, method=Weibull())
    fit = js.fit(formula, data, error=error, method=AttenuatedWeibull())
    assert_allclose(fit.coef, plain.coef / 0.8, rtol=1e-7)
    assert_allclose(fit.se, np.hypot(plain.se / 0.8, 0.1 * plain.coef / 0.8**2), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Nakamura(), "corrected-score", "calibration"])
def test_a_large_cohort_starts_from_a_sample(method, monkeypatch):
    large, error = draw(70_000).eval("event = event & (time < 0.05)"), js.Mismeasured("x", sd=0.5)
    quick = js.fit(FORMULA, large, error=error, method=method)
    monkeypatch.setattr("jaxsurv._engine.partial_likelihood.parts.LARGE", np.inf)
    plain = js.fit(FORMULA, large, error=error, method=method)
    assert quick._estimation.solved.solution.steps < plain._estimation.solved.solution.steps
    assert_allclose([quick.coef, quick.se], [plain.coef, plain.se], rtol=1e-6)


def test_a_sweep_batches_it_with_the_errors_of_each_cell(monkeypatch):
    monkeypatch.setattr("jaxsurv._fit.fit_study", None)
    estimators = [Nakamura(), "corrected-score"]
    result = js.sweep(MeasurementError(n=300), {"sd": [0.2, 0.5]}, estimators, replicates=4)
    mine, built_in = (rows for _, rows in result.replicates.groupby("estimator", observed=True))
    assert_allclose(mine[["estimate", "se"]], built_in[["estimate", "se"]], rtol=1e-8)


@pytest.mark.slow
def test_a_sweep_fits_other_formulas_one_table_at_a_time():
    plain, rounded = "Surv(time, event) ~ x", "Surv(2 * time, event) ~ x"
    estimators = {text: {"method": Nakamura(), "formula": text} for text in (plain, rounded)}
    table = js.sweep(MeasurementError(n=300), None, estimators, replicates=2).replicates
    first, second = (rows for _, rows in table.groupby("estimator", observed=True))
    assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-8)


def unweighted(params, weights, error, data):
    return exponential(params, jnp.ones_like(weights), error, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": None}, "takes the error parameters 'sd', but error gives none"),
        ({"error": extend.Error("x", sd=1, more=2)}, "but error gives 'sd', 'more'"),
        ({"error": js.Mismeasured("x", sd=1, berkson=True)}, "would ignore berkson"),
        ({"error": js.Mismeasured("x", replicates="again")}, "would ignore replicates"),
        ({"error": js.Mismeasured("x", sd="again")}, "would ignore sd"),
        ({"formula": "Surv(time, event) ~ x * z"}, "must enter the formula once"),
        ({"formula": "Interval(time, time) ~ x"}, "cannot be used"),
        ({"variance": "model"}, "has no likelihood"),
        ({"relative_risk": "linear"}, "needs relative_risk='exp'"),
        ({"ties": "marginal"}, "has no ties='marginal'"),
        ({"baseline": "weibull"}, "does not model the baseline"),
        ({"error": extend.Error("x", sd=1), "method": None}, "No built-in method"),
        ({"error": extend.Error("x", sd=1), "method": "likelihood"}, "cannot be used"),
        ({"error": None, "method": Exponential(unweighted)}, "ignores its weights"),
    ],
)
def test_nothing_is_ignored(data, options, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(**{"formula": FORMULA, "data": data, "error": NOISY, "method": Nakamura()} | options)


def test_a_fit_hands_over_its_problem(data, float64):
    fit = js.fit(FORMULA, data)
    objective, params, weights, error, cohort = fit.problem()

    def estimate(weights):
        return core.maximize(objective, params, weights, error, cohort).params

    slopes = jax.jit(jax.jacrev(estimate))(weights).T[: len(data)]
    assert_allclose(slopes, fit.residuals("dfbeta"), atol=1e-12)


@pytest.mark.slow
def test_the_example():
    assert len(EXAMPLE.read_text("utf-8").splitlines()) <= 70
    summary = runpy.run_path(str(EXAMPLE))["study"].summary()
    assert (summary["bias"].abs() < 0.01 + 3 * summary["bias_mc_se"]).all()
    assert ((summary["coverage"] - 0.95).abs() < 0.033).all()  # three Monte Carlo errors
