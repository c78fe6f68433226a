"""The solver's status codes, derivatives through a fit, and the variance engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import core
from jaxsurv.core import Status
from tests import dense

N = 80
RNG = np.random.default_rng(5)
DESIGN = np.column_stack([RNG.normal(size=N), RNG.integers(0, 2, N)])
STOP = np.ceil(10 * RNG.exponential(np.exp(-DESIGN @ [0.5, -0.7])))
EVENT = (RNG.random(N) < 0.8) & (STOP < 12)
SETS = core.risk_sets(STOP, EVENT, ties="breslow")
WEIGHTS = RNG.uniform(0.5, 2, N)
fit_cox = jax.jit(core.fit_cox)


def test_every_status_is_reported_under_vmap():
    separated = np.column_stack([DESIGN[:, 0], ~EVENT])
    designs = np.stack([DESIGN, DESIGN[:, [0, 0]], np.where(DESIGN > 1, np.nan, DESIGN), separated])
    found = jax.jit(jax.vmap(core.fit_cox, (0, None)))(designs, SETS)
    assert found.status.tolist() == [
        Status.CONVERGED,
        Status.SINGULAR,
        Status.NOT_FINITE,
        Status.DIVERGING,
    ]
    assert found.diverging[3].tolist() == [False, True]
    assert_allclose(found.params[0], fit_cox(DESIGN, SETS, np.ones(N)).params, rtol=1e-12)


@pytest.mark.parametrize(
    ("scale", "shift", "weight"),
    [(1e9, 0, 1), (1e-9, 0, 1), (1, 1e7, 1), (1, 0, 1e-12), (1, 0, 1e12)],
)
def test_units_and_origins_do_not_matter(scale, shift, weight):
    expected = fit_cox(DESIGN, SETS, WEIGHTS)
    found = fit_cox(DESIGN * [scale, 1] + shift, SETS, WEIGHTS * weight)
    assert found.status == Status.CONVERGED
    assert_allclose(found.params * np.array([scale, 1]), expected.params, rtol=1e-8)
    assert_allclose(found.information[1, 1] / weight, expected.information[1, 1], rtol=1e-7)


def test_a_fit_whose_predictors_reach_the_hundreds():
    rng = np.random.default_rng(6)
    x = np.linspace(-400, 400, 1000)
    stop = np.argsort(np.argsort(np.log(rng.exponential(size=1000)) - x)) + 1
    start = np.floor(stop * rng.random(1000) ** 4)
    event = np.ones(1000, bool)
    found = fit_cox(x[:, None], core.risk_sets(stop, event, start=start))

    def loglik(beta):
        return dense.log_partial_likelihood(x * beta, np.ones(1000), stop, event, start)

    assert found.status == Status.CONVERGED
    assert found.params[0] == pytest.approx(1, abs=0.15)
    assert found.value == pytest.approx(loglik(float(found.params[0])), rel=1e-10)
    assert abs(dense.slopes(loglik, found.params)[0]) < 1e-4


def test_wrong_curvature_and_overshoot_are_survived():
    def objective(params, weights, error, data):
        return -jnp.sum(jnp.log1p((params - data) ** 2))

    found = core.maximize(objective, np.array([30.0, -2.0]), np.ones(1), None, np.array([1.0, 2.0]))
    assert found.status == Status.CONVERGED
    assert_allclose(found.params, [1, 2], atol=1e-10)


def test_gradients_through_a_fit_equal_finite_differences():
    def outputs(inputs):
        solution = core.fit_cox(DESIGN + inputs[0] * DESIGN**2, SETS, WEIGHTS ** inputs[1])
        return jnp.hstack([solution.params, solution.value, core.model_covariance(solution)[0, 0]])

    point = np.array([0.1, 0.7])
    expected = dense.slopes(jax.jit(outputs), point)
    assert_allclose(jax.jit(jax.jacrev(outputs))(point), expected, rtol=1e-5)


def test_the_corrected_score_is_differentiable_and_batches_over_rates():
    recorded = DESIGN[:, 1].astype(int)
    levels = np.broadcast_to([[0.0], [1.0]], (N, 2, 1))
    cohort = core.Cohort(core.Rows(DESIGN[:, :1], None, levels, recorded), SETS)
    likelihood = core.PartialLikelihood(core.CorrectedRisk())

    def mixing(rates):
        return jnp.linalg.inv(jnp.array([[rates[1], 1 - rates[1]], [1 - rates[0], rates[0]]]))

    def coefficients(rates):
        params = core.solve_corrected_score(
            likelihood, jnp.zeros(2), WEIGHTS, mixing(rates), cohort
        )[0].params
        return params, params

    def transcription(rates):
        candidates = np.concatenate([np.repeat(DESIGN[:, None, :1], 2, axis=1), levels], axis=2)
        return dense.solve_corrected_score(
            candidates, np.asarray(mixing(rates))[recorded], STOP, EVENT, weights=WEIGHTS
        )

    grid = np.array([[0.95, 0.9], [0.85, 0.97]])
    slopes, found = jax.jit(jax.vmap(jax.jacfwd(coefficients, has_aux=True)))(grid)
    assert_allclose(found, [transcription(rates) for rates in grid], rtol=1e-8)
    assert_allclose(slopes, [dense.slopes(transcription, rates) for rates in grid], rtol=1e-5)


def test_influence_is_the_change_from_reweighting_a_row():
    cohort, likelihood = core.Cohort(core.Rows(DESIGN), SETS), core.PartialLikelihood()
    found = jax.jit(core.influence, static_argnums=0)(
        likelihood, fit_cox(DESIGN, SETS, WEIGHTS), WEIGHTS, None, cohort
    )
    expected = dense.slopes(lambda weights: fit_cox(DESIGN, SETS, weights).params, WEIGHTS)
    assert_allclose(found.weights, expected.T, atol=1e-8)


def test_bootstrap_draws_whole_clusters_and_never_a_row_of_weight_zero():
    weights, clusters = jnp.array([1.0, 2, 1, 1, 3, 0]), jnp.array([0, 0, 2, 2, 4, 5])

    def draw(batch_size):
        options = {"replicates": 600, "batch_size": batch_size}
        return np.asarray(
            core.bootstrap(lambda drawn: drawn, jax.random.key(0), weights, clusters, **options)
        )

    times = draw(16)[:, :5] / weights[:5]
    assert (times[:, [0, 2]] == times[:, [1, 3]]).all()
    assert (times[:, [0, 2, 4]].sum(axis=1) == 3).all()
    assert_allclose(times.var(axis=0), 2 / 3, atol=0.15)
    assert (draw(7) == draw(16)).all()


@pytest.mark.slow
def test_bootstrap_of_counts_resamples_the_people_behind_them():
    counts = jnp.array([30.0, 70, 0])
    drawn = core.bootstrap(
        lambda drawn: drawn, jax.random.key(0), counts, replicates=2000, counts=True
    )
    assert (drawn.sum(axis=1) == 100).all()
    assert_allclose(drawn.var(axis=0), [21, 21, 0], rtol=0.15)


def test_lbfgs_on_a_pytree_finds_the_same_maximum():
    def objective(params, weights, error, cohort):
        return core.PartialLikelihood()(
            jnp.hstack([params["a"], params["b"]]), weights, error, cohort
        )

    start, cohort = {"a": jnp.zeros(()), "b": jnp.zeros(1)}, core.Cohort(core.Rows(DESIGN), SETS)
    found = jax.jit(core.maximize_lbfgs, static_argnums=0)(objective, start, WEIGHTS, None, cohort)
    assert found.status == Status.CONVERGED
    assert_allclose(
        np.hstack([found.params["a"], found.params["b"]]),
        fit_cox(DESIGN, SETS, WEIGHTS).params,
        atol=1e-5,
    )


def test_the_core_refuses_float32():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        core.fit_cox(DESIGN, SETS)
