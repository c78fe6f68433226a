"""Every mode of autodiff through a whole fit, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import core

generator = np.random.default_rng(3)
ROWS = 80
DESIGN = generator.normal(size=(ROWS, 1))
RECORDED = generator.integers(0, 2, ROWS)
TIME = np.minimum(
    np.ceil(8 * generator.exponential(np.exp(-0.5 * RECORDED - 0.3 * DESIGN[:, 0]))), 7
)
SETS = core.risk_sets(TIME, TIME < 7)
POINT = np.array([0.9, 0.95]), generator.uniform(0.5, 2, ROWS), DESIGN
CHANGES = [generator.normal(size=own.shape) for own in POINT]


def corrected(rates, weights, design):
    """The coefficients and their robust standard errors."""
    matrix = jnp.array([[rates[1], 1 - rates[1]], [1 - rates[0], rates[0]]])
    levels = jnp.broadcast_to(jnp.arange(2.0)[:, None], (ROWS, 2, 1))
    cohort = core.Cohort(core.Rows(design, None, levels, jnp.asarray(RECORDED)), SETS)
    objective, mixing = core.PartialLikelihood(core.CorrectedRisk()), jnp.linalg.inv(matrix)
    solution, cohort = core.solve_corrected_score(objective, jnp.zeros(2), weights, mixing, cohort)
    moves = core.influence(objective, solution, weights, mixing, cohort)
    return jnp.append(solution.params, jnp.sqrt(jnp.diag(core.sandwich(moves.weights, weights))))


def coefficients(*point):
    return corrected(*point)[:2]


@pytest.fixture(scope="module")
def differences():
    """Along one direction of each argument. The six fits are one `vmap`."""
    moved = [
        np.stack(
            [own + step * change * (index == place) for index in range(3) for step in (1e-5, -1e-5)]
        )
        for place, (own, change) in enumerate(zip(POINT, CHANGES, strict=True))
    ]
    with jax.enable_x64(True):
        ends = np.asarray(jax.jit(jax.vmap(corrected))(*moved))
    return (ends[::2] - ends[1::2]) / 2e-5


@pytest.mark.parametrize(
    ("mode", "function"),
    [
        (jax.jacfwd, coefficients),
        (jax.jacrev, coefficients),
        pytest.param(jax.jacfwd, corrected, marks=pytest.mark.slow),
        pytest.param(jax.jacrev, corrected, marks=pytest.mark.slow),
    ],
)
def test_by_rates_weights_and_covariates(mode, function, differences):
    jacobians = jax.jit(mode(function, (0, 1, 2)))(*POINT)
    for jacobian, change, expected in zip(jacobians, CHANGES, differences, strict=True):
        found = np.tensordot(jacobian, change, change.ndim)
        assert_allclose(found, expected[: len(found)], rtol=1e-5)


@jax.custom_vjp
def reverse_only_exp(index):
    return jnp.exp(index)


reverse_only_exp.defvjp(
    lambda index: (reverse_only_exp(index),) * 2, lambda value, by: (value * by,)
)


def own_risk(exp):
    def risk(params, error, row):
        index = row.design @ params
        return core.RowTerms(index, exp(index + error * index**2), jnp.zeros(()))

    return core.PartialLikelihood(risk)


def own_objective(exp):
    def objective(params, weights, error, cohort):
        index = cohort.rows.design @ params + error
        return weights @ (TIME * index - exp(index))

    return objective


@pytest.mark.parametrize("model", [own_objective, pytest.param(own_risk, marks=pytest.mark.slow)])
def test_the_variance_engine_copes_with_reverse_only_models(model):
    def results(exp, error):
        arguments = jnp.asarray(POINT[1]), error, core.Cohort(core.Rows(jnp.asarray(DESIGN)), SETS)
        solution = core.maximize(model(exp), jnp.zeros(1), *arguments)
        moves = core.influence(model(exp), solution, *arguments)
        return solution.params[0], (solution.information, moves)

    def with_gradient(exp):
        return jax.jit(jax.value_and_grad(lambda error: results(exp, error), has_aux=True))(0.1)

    found, expected = map(jax.tree.leaves, map(with_gradient, (reverse_only_exp, jnp.exp)))
    for own, plain in zip(found, expected, strict=True):
        assert_allclose(own, plain, rtol=1e-9)
