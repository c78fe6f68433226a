"""Refit a model to every draw at every level, in one compiled batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._fitting.compilation import compiled
from jaxsurv.core._objective import PyTree

# The solver ends with one more Newton step, which squares this distance in standard errors.
_TOLERANCE = 1e-4
_BATCH_CELLS = 2**24  # numbers in the draws of one batch; only a large cohort needs several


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


@dataclass(frozen=True)
class Simulation:
    """How error is added.

    Attributes:
        draw: `(generator, levels) -> cases`, a pytree with leading axes of (2, levels): a pair of
            draws whose chance errors tend to cancel.
        cells: roughly how many numbers one case holds.
    """

    objective: Remeasured
    error: PyTree
    shared: PyTree
    draw: Callable[[np.random.Generator, np.ndarray], PyTree]
    cells: int

    def batches(self, levels: np.ndarray, draws: int, seed: int) -> Iterator[tuple[PyTree, PyTree]]:
        """Cases with leading axes of (batch, levels), and (batch,) which are not padding."""
        generator = np.random.default_rng(seed)
        pairs = -(-draws // 2)
        rounds = -(-pairs // max(1, _BATCH_CELLS // (2 * len(levels) * self.cells)))
        size = -(-pairs // rounds)
        for first in range(0, pairs, size):
            cases = [self.draw(generator, levels) for _ in range(size)]
            stacked = jax.tree.map(lambda *leaves: np.concatenate(leaves), *cases)
            yield stacked, 2 * first + np.arange(2 * size) < draws

    def as_recorded(self) -> tuple[PyTree, PyTree]:
        """The batch of one case at level 0."""
        cases = self.draw(np.random.default_rng(0), np.zeros(1))
        return jax.tree.map(lambda leaf: leaf[:1], cases), np.ones(1, bool)


class Totals(NamedTuple):
    """Sums over the draws that converged, with a leading axis of levels."""

    count: PyTree
    params: PyTree
    influence: core.Influence


def refit(
    simulation: Simulation,
    start: np.ndarray,
    weights: Array,
    batch: tuple[PyTree, PyTree],
    *,
    by_error: bool,
) -> tuple[Totals, core.Solution]:
    """The totals of one batch, and its (batch, levels) solutions."""
    arguments = start, weights, simulation.error, simulation.shared, *batch
    return jax.device_get(_refit(simulation.objective, by_error, *arguments))


def total_log_steps(
    simulation: Simulation, params: np.ndarray, weights: Array, batch: tuple[PyTree, PyTree]
) -> np.ndarray:
    """(levels, terms) the log steps of the baseline hazard at `params`, summed over a batch."""
    arguments = params, weights, simulation.error, simulation.shared, *batch
    return np.asarray(_total_log_steps(simulation.objective, *arguments))


@compiled(0, 1)
def _refit(
    objective: Remeasured,
    by_error: bool,
    start: Array,
    weights: Array,
    error: PyTree,
    shared: PyTree,
    cases: PyTree,
    is_real: Array,
) -> tuple[Totals, core.Solution]:
    def fit_level(begin: Array, case: PyTree) -> tuple[Array, tuple[Totals, core.Solution]]:
        rebuilt = objective.rebuild(error, shared, case)
        solution = core.maximize(
            objective.likelihood, begin, weights, *rebuilt, tolerance=_TOLERANCE
        )
        moves = core.influence(objective, solution, weights, error, (shared, case))
        found = solution.status == core.Status.CONVERGED
        own = Totals(1.0, solution.params, moves if by_error else moves._replace(error=None))
        own = jax.tree.map(lambda leaf: jnp.where(found, leaf, 0.0), own)
        return jnp.where(found, solution.params, begin), (own, solution)

    def fit_draw(levels: PyTree) -> tuple[Totals, core.Solution]:
        return lax.scan(fit_level, start, levels)[1]

    def add_draw(totals: Totals, draw: PyTree) -> tuple[Totals, core.Solution]:
        own, solutions = fit_draw(draw[0])
        return jax.tree.map(lambda total, leaf: total + draw[1] * leaf, totals, own), solutions

    shapes = jax.eval_shape(fit_draw, jax.tree.map(lambda leaf: leaf[0], cases))[0]
    return lax.scan(add_draw, jax.tree.map(jnp.zeros_like, shapes), (cases, is_real))


@compiled(0)
def _total_log_steps(
    objective: Remeasured,
    params: Array,
    weights: Array,
    error: PyTree,
    shared: PyTree,
    cases: PyTree,
    is_real: Array,
) -> Array:
    def of_case(case: PyTree) -> Array:
        rebuilt = objective.rebuild(error, shared, case)
        steps = objective.likelihood.log_hazard_steps(params, weights, *rebuilt)
        return jnp.where(rebuilt[1].risk_sets.is_event, steps, 0.0)

    return jnp.tensordot(is_real * 1.0, lax.map(jax.vmap(of_case), cases), 1)
