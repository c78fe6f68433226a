"""The risk-set kernel and the partial likelihood, against dense sums and hand calculations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import core
from jaxsurv.core._blocks import ROW_BLOCK
from tests import dense

LIKELIHOOD = core.PartialLikelihood()
value = jax.jit(LIKELIHOOD)
derivatives = jax.jit(LIKELIHOOD.derivatives)


def random_times(rng, n, delayed, distinct):
    stop = rng.integers(1, distinct + 1, n).astype(float)
    return {
        "stop": stop,
        "event": rng.random(n) < rng.uniform(0.2, 1),
        "start": np.floor(stop * rng.random(n)) if delayed else None,
        "strata": rng.integers(0, rng.integers(1, 5), n),
    }


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("delayed", [False, True])
def test_likelihood_equals_dense_sums_for_any_size_of_predictor(delayed, ties):
    rng = np.random.default_rng(1)
    for distinct, spread in [(1, 1), (2, 300), (7, 1), (40, 30), (10**6, 1), (10**6, 300)] * 2:
        times = random_times(rng, 400, delayed, distinct)
        predictor, weights = rng.normal(0, spread, 400), rng.uniform(0.2, 3, 400)
        sets = core.risk_sets(**times, ties=ties, pad=lambda _: 900)
        found = value(np.ones(1), weights, None, core.Cohort(core.Rows(predictor[:, None]), sets))
        expected = dense.log_partial_likelihood(predictor, weights, **times, ties=ties)
        assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("delayed", [False, True])
def test_layout_can_be_built_under_jit_and_vmap(delayed):
    rng = np.random.default_rng(2)
    batch = [random_times(rng, 60, delayed, distinct) for distinct in (3, 20, 1000)]
    values = rng.normal(size=(60, 2))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)

    def terms(times):
        sets = core.risk_sets(**times)
        return sets.sums(jnp.asarray(values)), sets.event_row, sets.is_event

    found = jax.device_get(jax.jit(jax.vmap(terms))(stacked))
    for sums, rows, is_event, times in zip(*found, batch, strict=True):
        expected = dense.membership(**times) @ values
        assert_allclose(sums[is_event][np.argsort(rows[is_event])], expected, atol=1e-12)


def test_a_late_entrant_with_a_huge_risk_does_not_swamp_earlier_sums():
    # Subtracting those not yet entered would leave nothing of the first risk set.
    sets = core.risk_sets(
        np.array([1, 2, 4, 5]), np.array([1, 0, 1, 0]), start=np.array([0, 0, 3, 3])
    )
    cohort = core.Cohort(core.Rows(np.array([[0.0], [0.0], [900.0], [899.0]])), sets)
    found = derivatives(np.ones(1), np.ones(4), None, cohort)
    share = 1 / (1 + np.e)
    assert found.value == pytest.approx(np.log(0.5) + np.log(1 - share), rel=1e-12)
    assert found.score[0] == pytest.approx(share, rel=1e-9)
    assert found.information[0, 0] == pytest.approx(share * (1 - share), rel=1e-8)


def test_split_derivatives_equal_plain_autodiff():
    rng = np.random.default_rng(3)
    n = 2 * ROW_BLOCK + 17
    rows = core.Rows(
        rng.normal(size=(n, 2)),
        rng.normal(size=n),
        rng.normal(size=(n, 2, 1)) / 5,
        rng.integers(0, 2, n),
    )
    cohort = core.Cohort(rows, core.risk_sets(**random_times(rng, n, True, 20)))
    objective = core.PartialLikelihood(core.CorrectedRisk())
    arguments = (
        np.array([0.3, -0.2, 0.5]),
        rng.uniform(0.5, 2, n),
        np.array([[1.2, -0.2], [-0.1, 1.1]]),
        cohort,
    )
    found = jax.jit(objective.derivatives)(*arguments)
    plain = jax.jit(core.derivatives, static_argnums=0)(lambda *each: objective(*each), *arguments)
    for ours, theirs in zip(found, plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.slow
def test_memory_is_linear_in_the_rows(delayed):
    def bytes_per_row(n):
        rng = np.random.default_rng(4)
        times = random_times(rng, n, delayed, 10**9) | {"event": np.arange(n) % 2 == 0}
        cohort = core.Cohort(core.Rows(np.zeros((n, 3))), core.risk_sets(**times))
        memory = (
            derivatives.lower(np.zeros(3), np.ones(n), None, cohort).compile().memory_analysis()
        )
        return (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / n

    assert bytes_per_row(32 * ROW_BLOCK) < 1.2 * bytes_per_row(2 * ROW_BLOCK) < 1000


@pytest.mark.parametrize(
    ("ties", "loglik", "score", "information", "risk"),
    [
        # Two die together, one of them exposed, and an unexposed third survives. With r = exp(b):
        # Breslow's likelihood is r / (r + 2)^2.
        ("breslow", -np.log(9), 1 / 3, 4 / 9, 2),
        # Efron's is r / ((r + 2)(r / 2 + 3 / 2)), whose maximum has r^2 = 6.
        ("efron", -np.log(6), 5 / 12, 2 / 9 + 3 / 16, np.sqrt(6)),
    ],
)
def test_by_hand_at_steps_zero_one_and_the_end(ties, loglik, score, information, risk):
    sets = core.risk_sets(np.array([1, 1, 2]), np.array([1, 1, 0]), ties=ties)
    arguments = (
        np.zeros(1),
        np.ones(3),
        None,
        core.Cohort(core.Rows(np.array([[1.0], [0], [0]])), sets),
    )
    assert_allclose([part.item() for part in derivatives(*arguments)], [loglik, score, information])
    maximize = jax.jit(core.maximize, static_argnums=0)
    first = maximize(LIKELIHOOD, *arguments, max_steps=1)
    assert first.params[0] == pytest.approx(score / information)
    assert first.status == core.Status.STEP_LIMIT
    assert maximize(LIKELIHOOD, *arguments, max_steps=20).params[0] == pytest.approx(
        np.log(risk), abs=1e-12
    )


def test_by_hand_with_entry_strata_weights_and_offset():
    # The row entering at 2 is not at risk at 2. The last two rows are a stratum of their own.
    sets = core.risk_sets(
        np.array([2, 3, 4, 1, 5]),
        np.array([1, 1, 0, 1, 0]),
        start=np.array([0, 0, 2, 0, 0]),
        strata=np.array([0, 0, 0, 1, 1]),
    )
    rows = core.Rows(np.array([[1.0], [0], [1], [0], [1]]), np.log([1, 1, 1, 5, 1]))
    found = value(np.log([2.0]), np.array([1.0, 3, 1, 1, 2]), None, core.Cohort(rows, sets))
    assert found == pytest.approx(
        np.log(2 / (2 + 3)) + 3 * np.log(1 / (3 + 2)) + np.log(5 / (5 + 4))
    )


def test_a_start_that_is_not_before_its_stop_is_refused():
    with pytest.raises(ValueError, match="before its stop"):
        core.risk_sets(np.array([1.0, 2]), np.array([1, 1]), start=np.array([0.0, 2]))
