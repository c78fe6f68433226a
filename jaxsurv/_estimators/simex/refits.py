"""Refit a model to every draw at every level, in one compiled loop whose draws the cores share."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._estimators.simex.method import Simex
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import in_threads, workers
from jaxsurv.core._objective import PyTree

# The solver ends with one more Newton step, which squares this distance in standard errors.
_TOLERANCE = 1e-4
_BATCH_CELLS = 2**24  # numbers in the draws of one batch; a large cohort needs more batches
_STREAM = 1_994_000_001
_MOST_AT_ONCE = 8  # batches, which are all in memory


@dataclass(frozen=True)
class Remeasured:
    """A partial likelihood whose data are rebuilt from one draw at one level.

    An objective whose data are `(shared, case)`. `rebuild(error, shared, case)` gives the error
    parameters and the cohort of `likelihood`.
    """

    likelihood: core.PartialLikelihood
    rebuild: Callable[[PyTree, PyTree, PyTree], tuple[PyTree, core.Cohort]]

    def __call__(self, params: Array, weights: Array, error: PyTree, data: PyTree) -> Array:
        return self.likelihood(params, weights, *self.rebuild(error, *data))


def noise_generator(seed: int) -> np.random.Generator:
    """A stream of its own: `default_rng(seed)` may be the very one that simulated the cohort."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))


class Batch(NamedTuple):
    """Cases with leading axes of (draws, levels), and what to do with each draw."""

    cases: PyTree
    is_real: PyTree
    for_variance: PyTree


@dataclass(frozen=True)
class Simulation:
    """How error is added.

    Attributes:
        draw: `(generator, levels) -> cases`, a pytree with leading axes of (2, levels): a pair of
            draws whose chance errors tend to cancel.
        cells: roughly how many numbers one case holds.
        variance_draws: how many draws, at least, the variance needs; by default all.
    """

    objective: Remeasured
    error: PyTree
    shared: PyTree
    draw: Callable[[np.random.Generator, np.ndarray], PyTree]
    cells: int
    variance_draws: int | None = None

    def batches(self, method: Simex, seed: int) -> Iterator[Batch]:
        """All draws, in batches of one shape. The draws do not depend on how they are divided."""
        generator, size = noise_generator(seed), self._pairs_per_batch(method)
        stride = max(1, method.draws // (self.variance_draws or method.draws))
        for first in range(0, method.draws, 2 * size):
            cases = [self.draw(generator, np.array(method.levels)) for _ in range(size)]
            index = first + np.arange(2 * size)
            yield Batch(
                jax.tree.map(lambda *leaves: np.concatenate(leaves), *cases),
                index < method.draws,
                (index < method.draws) & (index // 2 % stride == 0),
            )

    def as_recorded(self, method: Simex) -> Batch:
        """One draw whose levels are all 0, in a batch of the usual shape to save compiling."""
        size = self._pairs_per_batch(method)
        pair = self.draw(np.random.default_rng(0), np.zeros(len(method.levels)))
        is_first = np.arange(2 * size) == 0
        return Batch(jax.tree.map(lambda leaf: leaf.repeat(size, 0), pair), is_first, is_first)

    def _pairs_per_batch(self, method: Simex) -> int:
        pairs = math.ceil(method.draws / 2)
        most = max(1, _BATCH_CELLS // (2 * len(method.levels) * self.cells))
        at_once = _batches_at_once()
        return math.ceil(pairs / (at_once * math.ceil(pairs / (at_once * most))))


class Refits(NamedTuple):
    """The solutions, (draws, levels), and (levels, ...) the sum of `count` of their influences."""

    solutions: core.Solution
    influence: core.Influence
    count: PyTree


def refit(
    simulation: Simulation,
    start: np.ndarray,
    weights: Array,
    batches: Iterable[Batch],
    *,
    by_error: bool,
) -> Refits:
    """Run the batches, one on each core: XLA does not spread such small steps by itself."""

    def run(batch: Batch) -> Refits:
        arguments = start, weights, simulation.error, simulation.shared, batch
        result = jax.device_get(_refit(simulation.objective, by_error, *arguments))
        real = jax.tree.map(lambda leaf: leaf[batch.is_real], result.solutions)
        return result._replace(solutions=real)

    solutions, totals = [], None
    remaining = iter(batches)
    while group := list(itertools.islice(remaining, _batches_at_once())):
        for found, *sums in in_threads(run, group, first_alone=False):
            solutions.append(found)
            totals = sums if totals is None else jax.tree.map(np.add, totals, sums)
    assert totals is not None
    return Refits(jax.tree.map(lambda *leaves: np.concatenate(leaves), *solutions), *totals)


def _batches_at_once() -> int:
    return min(workers(), _MOST_AT_ONCE)


def total_log_steps(
    simulation: Simulation, params: np.ndarray, weights: Array, batch: Batch
) -> np.ndarray:
    """(levels, terms) the log steps of the baseline hazard at `params`, summed over a batch."""
    arguments = params, weights, simulation.error, simulation.shared, batch
    return np.asarray(_total_log_steps(simulation.objective, *arguments))


@compiled(0, 1)
def _refit(
    objective: Remeasured,
    by_error: bool,
    start: Array,
    weights: Array,
    error: PyTree,
    shared: PyTree,
    batch: Batch,
) -> Refits:
    width, levels = len(start), jax.tree.leaves(batch.cases)[0].shape[1]
    skipped = core.Solution(
        start, jnp.zeros(()), jnp.eye(width), jnp.int64(-1), jnp.int64(0), jnp.zeros(width, bool)
    )
    no_influence = jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape, width)),
        core.Influence(weights, error if by_error else None),
    )

    def fit_draw(totals: PyTree, draw: Batch) -> tuple[PyTree, core.Solution]:
        def fit_level(begin: Array, case: PyTree) -> tuple[Array, PyTree]:
            def solve() -> core.Solution:
                rebuilt = objective.rebuild(error, shared, case)
                return core.maximize(
                    objective.likelihood, begin, weights, *rebuilt, tolerance=_TOLERANCE
                )

            def influence() -> core.Influence:
                moves = core.influence(objective, solution, weights, error, (shared, case))
                return moves if by_error else moves._replace(error=None)

            solution = lax.cond(draw.is_real, solve, lambda: skipped)
            found = solution.status == core.Status.CONVERGED
            counts = found & draw.for_variance
            moves = lax.cond(counts, influence, lambda: no_influence)
            return jnp.where(found, solution.params, begin), (solution, (moves, counts * 1.0))

        solutions, sums = lax.scan(fit_level, start, draw.cases)[1]
        return jax.tree.map(jnp.add, totals, sums), solutions

    zeros = jax.tree.map(lambda leaf: jnp.zeros((levels, *jnp.shape(leaf))), (no_influence, 0.0))
    totals, solutions = lax.scan(fit_draw, zeros, batch)
    return Refits(solutions, *totals)


@compiled(0)
def _total_log_steps(
    objective: Remeasured,
    params: Array,
    weights: Array,
    error: PyTree,
    shared: PyTree,
    batch: Batch,
) -> Array:
    def of_case(case: PyTree) -> Array:
        rebuilt = objective.rebuild(error, shared, case)
        steps = objective.likelihood.log_hazard_steps(params, weights, *rebuilt)
        return jnp.where(rebuilt[1].risk_sets.is_event, steps, 0.0)

    return jnp.tensordot(batch.is_real * 1.0, lax.map(jax.vmap(of_case), batch.cases), 1)
