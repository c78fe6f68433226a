"""P and C: the thesis's example, and the fast paths against dense ones."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsurv_kernels import (
    NormalTimes,
    UniformTimes,
    _binomial_band,
    order_probabilities,
    rank_weights,
    weighted_risk_sets,
)
from jaxsurv_kernels._true_times import _totals_by_tiles, order_totals
from jaxsurv_kernels._weighted_risk_sets import Grouping, group_rows
from tests.estimators.times import dense

pytestmark = pytest.mark.usefixtures("float64")

ROWS, FAILURES = 60, 45


class Exponentials(NamedTuple):
    """A distribution that the kernels know nothing about."""

    rate: jax.Array

    def expected(self):
        return 1 / self.rate

    def later_than(self, other):
        return other.rate / (self.rate + other.rate)


@jax.jit
def fast_weights(times, event, strata):
    sets = weighted_risk_sets(times, event, strata=strata)
    return sets.sums(jnp.eye(ROWS)).T[:, :FAILURES], sets.mended.sum()


def draw(seed):
    """Windows on a lattice or not, from exact to very wide, in up to three strata."""
    random = np.random.default_rng(seed)
    upper = random.exponential(10, ROWS)
    width = random.choice([0, 1, 4, 40], ROWS, p=random.dirichlet(np.full(4, 0.5)))
    upper = np.ceil(upper) if seed % 2 else upper
    event = random.permutation(ROWS) < FAILURES
    if seed % 4 == 2:  # failures that all overlap and outlast the rest leave the last sets empty
        upper, width = upper / 10 + 100 * event, np.full(ROWS, 20)
    strata = 7 * random.integers(0, 1 + seed % 3, ROWS)
    return UniformTimes(np.maximum(upper - width, 0), upper), event, strata


def by_stratum(strata, weights_of):
    blocks = []
    for label in np.unique(strata):
        own = weights_of(strata == label)
        blocks.append(np.zeros((ROWS, own.shape[1])))
        blocks[-1][strata == label] = own
    return np.hstack(blocks)


def test_the_thesis_example():
    times, event = NormalTimes(np.array([25.0, 50, 75]), np.full(3, 14.0)), np.ones(3, bool)
    printed_p = [[np.nan, 0.103, 0.006], [0.897, np.nan, 0.103], [0.994, 0.897, np.nan]]
    printed_c = [[1, 0.106, 0.003], [1, 0.75, 0.25], [1, 0.997, 0.894]]
    np.testing.assert_allclose(order_probabilities(times, event), printed_p, atol=5e-4)
    np.testing.assert_allclose(rank_weights(times, event), printed_c, atol=5e-4)


def test_the_difference_of_two_windows_has_the_density_of_5_28():
    shift = np.array([2, 3, 6, 7.5, 9, 10.5, 12, 13.0])
    chance = UniformTimes(8 - shift, 14 - shift).later_than(UniformTimes(2.0, 5.0))
    np.testing.assert_allclose(chance, [1, 1, 0.75, 0.5, 0.25, 0.0625, 0, 0], atol=1e-15)


def test_windows_against_both_dense_versions():
    mended = 0
    for seed in range(18):
        times, event, strata = draw(seed)
        expected = by_stratum(
            strata,
            lambda rows, a=(*times, event): dense.window_weights(*(v[rows] for v in a))[0],
        )
        fast, count = fast_weights(times, event, strata)
        np.testing.assert_allclose(fast, expected, atol=1e-10)
        np.testing.assert_allclose(rank_weights(times, event, strata=strata), expected, atol=1e-10)
        mended += int(count)
    assert mended > 0


@pytest.mark.slow
def test_normal_times_with_exact_ones_mixed_in():
    for seed in range(6):
        windows, event, strata = draw(seed)
        times = NormalTimes(windows.upper, (windows.upper - windows.lower) / 4)
        fast, _ = fast_weights(times, event, strata)
        np.testing.assert_allclose(fast, rank_weights(times, event, strata=strata), atol=1e-10)

    mean, sd = times.mean, np.linspace(10, 20, ROWS)
    order = stats.norm.cdf((mean[:, None] - mean) / np.hypot(sd[:, None], sd))
    expected, _ = dense.weights_from_order(order, event, np.column_stack([mean, sd]), False)
    fast, _ = fast_weights(NormalTimes(mean, sd), event, 0 * strata)
    np.testing.assert_allclose(fast, expected, atol=1e-10)


@pytest.mark.slow
def test_any_other_distribution():
    windows, event, strata = draw(0)
    rate = 1 / windows.upper
    order = rate / (rate[:, None] + rate)
    expected, _ = dense.weights_from_order(order, event, windows.upper[:, None], False)
    fast, _ = fast_weights(Exponentials(rate), event, strata)
    np.testing.assert_allclose(fast, expected, atol=1e-10)


def test_pure_rounding_has_the_exact_weights_of_section_5_4_2():
    day = np.arange(ROWS) // 3 * 1.0
    event = np.arange(ROWS) < FAILURES
    fast, _ = fast_weights(UniformTimes(day, day + 1), event, np.zeros(ROWS, int))
    np.testing.assert_allclose(fast[4, :7], [1, 1, 1, 1, 2 / 3, 1 / 3, 0], atol=1e-15)


def test_sorting_and_tiles_agree_when_widths_differ_a_millionfold():
    random = np.random.default_rng(0)
    lower = random.exponential(100, 1500)
    times = UniformTimes(lower, lower + random.choice([0, 1e-4, 1, 100], 1500))
    arguments = times, random.integers(0, 2, 1500), random.integers(0, 3, 1500) * 1.0
    fast, tiled = jax.jit(order_totals)(*arguments), jax.jit(_totals_by_tiles)(*arguments)
    np.testing.assert_array_equal(fast[:2], tiled[:2])
    np.testing.assert_array_equal(fast.outlasted, tiled.outlasted)
    np.testing.assert_allclose(fast.chance, tiled.chance, atol=1e-6)


@pytest.mark.slow
def test_a_band_that_is_never_stored_and_its_transpose(monkeypatch):
    monkeypatch.setattr(_binomial_band, "_MOST_STORED_BLOCKS", 0)
    random = np.random.default_rng(1)
    upper = random.exponential(10, 700) + random.uniform(0, 20, 700)
    times, event = UniformTimes(np.maximum(upper - 20, 0), upper), random.random(700) < 0.9
    copies, values = random.integers(0, 4, 700), random.normal(size=700)
    repeated = np.repeat(np.arange(700), copies)
    expected, _ = dense.window_weights(*(part[repeated] for part in (*times, event)))
    terms = expected.shape[1]
    pull = random.normal(size=terms)

    @jax.jit
    def both_ways(grouping):
        sums, pull_back = jax.vjp(grouping.risk_sets(copies).sums, values)
        return sums, pull_back(pull)[0]

    sums, pulled = both_ways(group_rows(times, event, None, "efron", terms))
    np.testing.assert_allclose(sums, values[repeated] @ expected, atol=1e-8)
    np.testing.assert_allclose(pulled, np.bincount(repeated, expected @ pull, 700), atol=1e-8)


@pytest.mark.slow
def test_a_resample_with_no_room_is_not_a_number():
    times, event, _ = draw(2)
    grouping = dataclasses.replace(group_rows(times, event, None, "efron", 3 * ROWS), blocks=3)

    @jax.jit
    def total(copies):
        return Grouping.risk_sets(grouping, copies).sums(jnp.ones(ROWS)).sum()

    assert np.isfinite(total(np.ones(ROWS)))
    assert np.isnan(total(np.full(ROWS, 3.0)))
    assert np.isnan(total(np.full(ROWS, 5.0)))


@pytest.mark.parametrize("kind", [UniformTimes, NormalTimes])
def test_the_kernels_lower_for_a_gpu(kind):
    times, event, strata = draw(0)
    sums = jax.jit(lambda *leaves: fast_weights(kind(*leaves), event, strata))
    exported = jax.export.export(sums, platforms=["cuda"])(*times)
    assert "callback" not in exported.mlir_module()


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        weighted_risk_sets(*draw(0)[:2])
