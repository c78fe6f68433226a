"""The routes that only large cohorts take, against the plain ones at a small size."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js
from jaxsurv import core
from jaxsurv._engine import large_cohorts
from jaxsurv._engine.partial_likelihood import parts
from jaxsurv._engine.partial_likelihood.parts import usual_part
from jaxsurv._engine.solving import solution_at
from jaxsurv.core._objective import plain_derivatives
from jaxsurv_kernels import _risk_sets
from jaxsurv_kernels._double_sums import log_sum_of_decays
from tests.estimators.latent import cohorts

FORMULA = "Surv(np.ceil(300 * time), event) ~ c + x + z"
ESTIMATED = js.Misclassified("c", sensitivity=js.Estimate(0.85, se=0.02), specificity=0.9)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def registry():
    data = cohorts.subjects(9, 70_000)
    return data.assign(time=data["time"].clip(upper=2), event=data["event"] & (data["time"] < 2))


def steps(fit):
    return fit._estimation.solved.solution.steps


def both_ways(monkeypatch, formula, data, **options):
    quick = js.fit(formula, data, **options)
    monkeypatch.setattr(parts, "LARGE", np.inf)
    return quick, js.fit(formula, data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"error": js.Misclassified("c", truth="c_checked"), "weights": "end"},
        pytest.param({"error": cohorts.LEVELS}, marks=slow),
        pytest.param({"error": ESTIMATED, "weights": "count"}, marks=slow),
        pytest.param({"error": ESTIMATED, "method": "induced", "variance": "robust"}, marks=slow),
        pytest.param({"error": cohorts.VALUES, "weights": "count"}, marks=slow),
        pytest.param({"error": js.Mismeasured("x", truth="x_checked")}, marks=slow),
        pytest.param(
            {"error": js.Mismeasured("x", replicates="x2"), "method": "induced"}, marks=slow
        ),
        pytest.param({"variance": "robust"}, marks=slow),
        pytest.param({"weights": "end", "cluster": "c2", "ties": "breslow"}, marks=slow),
    ],
)
def test_a_start_from_a_sample_ends_at_the_same_fit(registry, monkeypatch, options):
    data = registry.assign(c2=registry.index // 3, count=1 + registry.index % 2)
    monkeypatch.setattr(parts, "_BATCH_BYTES", 1_500_000)  # two coefficients
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* assumes that events are rare")
        quick, plain = both_ways(monkeypatch, FORMULA, data, **options)
    assert steps(quick) < steps(plain)
    assert_allclose(quick.coef, plain.coef, rtol=1e-10)
    assert_allclose(quick.se, plain.se, rtol=1e-6)
    assert quick.loglik is None or quick.loglik == pytest.approx(plain.loglik, abs=1e-7)
    new = registry.head(2)
    assert_allclose(quick.predict_survival(new, 100), plain.predict_survival(new, 100), rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, event) ~ c + x",
        "Surv(time * 0.9 * chance, time, event) ~ x + strata(c)",
        "Surv(np.ceil(300 * time), event) ~ z + offset(x) + strata(c)",
        # Risks too far apart for one scale
        "Surv(np.ceil(300 * time), event) ~ x + offset(400 * c) + strata(c)",
    ],
)
@slow
def test_other_risk_sets_in_parts_give_the_plain_fit(registry, monkeypatch, formula):
    quick, plain = both_ways(monkeypatch, formula, registry, variance="robust")
    assert (steps(quick) < steps(plain)) == ("400" not in formula)
    assert_allclose(quick.coef, plain.coef, rtol=1e-9)
    assert_allclose(quick.se, plain.se, rtol=1e-6)


@slow
def test_doubtful_sums_of_a_large_cohort_are_left_out_as_in_a_small_one(monkeypatch):
    data = cohorts.subjects(9, 70_000, effects=np.array([2.0, 0.0, 0.0]))
    data = data.assign(time=data.failure, event=True)
    with pytest.warns(js.FitWarning, match="Left out"):
        quick, plain = both_ways(
            monkeypatch, "Surv(time, event) ~ c + x", data, error=cohorts.LEVELS
        )
    assert quick.details["events_left_out"] == plain.details["events_left_out"]
    assert_allclose([quick.coef, quick.se], [plain.coef, plain.se], rtol=1e-6)


@slow
@pytest.mark.parametrize("options", [{}, {"method": "likelihood", "baseline": "weibull"}])
@pytest.mark.parametrize("share", [0, 0.2])
def test_separation_is_reported_whether_or_not_a_sample_sees_it(registry, options, share):
    censored = registry.index[~registry["event"]]
    data = registry.assign(c=registry.index.isin(censored[: 1 + int(share * len(censored))]) * 1.0)
    with pytest.warns(js.FitWarning, match="'c' has no finite estimate"):
        assert not js.fit(FORMULA, data, **options).converged


def test_cheap_steps_reach_a_maximum_from_afar_by_the_outer_products():
    draws = np.random.default_rng(0).standard_cauchy((2000, 2)) + np.array([30, -5])

    def evaluate(params):
        gaps = draws - params
        scores = 2 * gaps / (1 + gaps**2)
        return -np.log1p(gaps**2).sum(), scores.sum(axis=0), scores.T @ scores

    def size(step, distance):
        return np.sqrt(distance) / 1e-4

    found = large_cohorts.quasi_newton_steps(evaluate, np.zeros(2), size)
    assert_allclose(
        found, optimize.fmin(lambda at: -evaluate(at)[0], [30, -5], xtol=1e-8), atol=1e-5
    )
    assert not large_cohorts.quasi_newton_steps(
        lambda at: evaluate(at)[:2], np.zeros(2), size
    ).any()


@slow
def test_a_level_that_the_sample_misses_gets_the_plain_fit(registry, monkeypatch):
    sampled = large_cohorts.sample_rows(registry["event"].to_numpy(), usual_part(len(registry)), 0)[
        0
    ]
    rare = registry.index.isin(registry.index.difference(sampled)[:8])
    quick, plain = both_ways(monkeypatch, "Surv(time, event) ~ c", registry.assign(c=rare * 1.0))
    assert_allclose([quick.coef, quick.se], [plain.coef, plain.se], rtol=1e-9)


def test_a_large_table_is_checked_and_left_alone(registry):
    data = registry.copy()
    fit = js.fit(FORMULA, data)
    assert not np.shares_memory(fit._source.study.table["x"].to_numpy(), data["x"].to_numpy())
    assert_allclose(fit._source.study.table["x"], data["x"], rtol=0)
    # Far from zero, a column must be centred after all.
    assert_allclose(js.fit(FORMULA, data.eval("x = x + 1e7")).cov, fit.cov, rtol=1e-5)
    with pytest.raises(js.DataError, match="collinear"):
        js.fit(FORMULA, data.eval("z = 2 * x - c"))
    data.loc[5, "x"] = np.inf
    with pytest.raises(js.DataError, match="infinite or undefined in row 5"):
        js.fit(FORMULA, data)


@pytest.mark.parametrize(
    ("entry", "ties", "spread"),
    [(False, "efron", 1), (True, "efron", 100), pytest.param(True, "breslow", 1, marks=slow)],
)
def test_the_split_chain_rule_equals_plain_autodiff(entry, ties, spread, float64, monkeypatch):
    monkeypatch.setattr(_risk_sets, "_MANY_ROWS", 0)
    generator, rows = np.random.default_rng(1), 9000
    stop = generator.integers(2, 40, rows)
    start = generator.integers(0, stop) if entry else None
    sets = core.risk_sets(
        stop, generator.random(rows) < 0.5, start=start, strata=stop % 2, ties=ties
    )
    design, candidates = generator.normal(size=(rows, 2)), generator.normal(size=(rows, 2, 1))
    own = core.Rows(design, spread * generator.normal(size=rows), candidates, stop % 2)
    cohort = core.Cohort(own, sets, generator.random(len(sets.is_event)) < 0.9)
    objective = core.PartialLikelihood(core.CorrectedRisk(order=(2, 0, 1)))
    point = (
        np.array([0.2, -0.1, 0.3]),
        generator.uniform(0.5, 2, rows),
        np.array([[0.9, 0.1], [0.2, 0.8]]),
    )

    @jax.jit
    def both(params, weights, error, cohort):
        plain = plain_derivatives(lambda at: objective(at, weights, error, cohort), params)
        arguments = params, weights, error, cohort
        slopes = jax.jacfwd(jax.grad(objective, (1, 2)))(*arguments)
        influence = core.influence(objective, solution_at(params), *arguments[1:])
        split = objective.derivatives(*arguments), objective.score_by_weight(*arguments), influence
        return split, (plain, slopes[0], slopes)

    for found, expected in zip(*map(jax.tree.leaves, both(*point, cohort)), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_the_double_sum_has_the_two_derivatives_of_the_plain_one(float64):
    def plain(weights, log_factors, rates, log_heights, lengths):
        logs = log_factors[:, None] + log_heights - rates[:, None] * lengths
        return jnp.log(weights @ jnp.exp(logs).sum(axis=1))

    point = np.random.default_rng(2).uniform(0.1, 2, 17)
    point[0] = 0  # a candidate of weight zero still has derivatives

    def at(function):
        return jax.jit(
            lambda own: plain_derivatives(lambda x: function(*jnp.split(x, [3, 6, 9, 13])), own)
        )(point)

    for found, expected in zip(at(log_sum_of_decays), at(plain), strict=True):
        assert_allclose(found, expected, atol=1e-13)
