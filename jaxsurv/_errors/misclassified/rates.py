"""Misclassification matrices as differentiable functions of the data that inform them.

Each source maps `(counts, inputs)` to a (groups, K, K) array and a solver status. `counts` holds
the cohort's total weight in each pattern of readings, and `inputs` what comes from outside it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv.core._objective import PyTree

_STATIC = {"static": True}
_DONE = int(core.Status.CONVERGED)


class Patterns(NamedTuple):
    """What is known about the level of each kind of row; -1 stands for "not known".

    Attributes:
        group: (P,) whose matrix applies.
        readings: (P, R) the recorded level, then the replicates.
        truth: (P,).
        stratum: (P,) 0 or 1: rows were sampled for validation separately in each.
    """

    group: PyTree
    readings: PyTree
    truth: PyTree
    stratum: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatedRates:
    """`matrices + slopes @ inputs`, where each input is the error of an `Estimate`."""

    matrices: PyTree
    slopes: PyTree

    def __call__(self, counts: Array, inputs: Array, cohort: Patterns) -> tuple[Array, PyTree]:
        return self.matrices + self.slopes @ inputs, _DONE


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionRates:
    """`function(parameters + root @ inputs)`, for independent inputs."""

    parameters: PyTree
    root: PyTree
    function: Callable[[Array], Array] = field(metadata=_STATIC)
    shape: tuple[int, int, int] = field(metadata=_STATIC)

    def __call__(self, counts: Array, inputs: Array, cohort: Patterns) -> tuple[Array, PyTree]:
        matrices = jnp.asarray(self.function(self.parameters + self.root @ inputs))
        return jnp.broadcast_to(matrices, self.shape), _DONE


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountedRates:
    """Shares among validated rows, of the cohort or of an `outside` study whose counts are inputs.

    If rows were sampled `by_observed` level, only P(true | recorded) can be read from them. It is
    then applied to the cohort's recorded levels to rebuild the whole table.
    """

    outside: Patterns | None
    by_observed: bool = field(metadata=_STATIC)
    shape: tuple[int, int, int] = field(metadata=_STATIC)

    def __call__(self, counts: Array, inputs: Array, cohort: Patterns) -> tuple[Array, PyTree]:
        table = self._validated(
            *((counts, cohort) if self.outside is None else (inputs, self.outside))
        )
        if self.by_observed:
            table = _shares(table, axis=-2) * self._recorded(counts, cohort)[..., None, :]
        table = table.sum(axis=1)
        return table / table.sum(axis=-1, keepdims=True), _DONE

    def unbiased_indicators(self, counts: Array, cohort: Patterns) -> Array:
        """(P, K) with the true level's indicator as their mean, under sampling by recorded level.

        The inverse matrix would not do: it differs among the rows left unvalidated, and does not
        exist if all rows of one level were validated. Each row gets its probabilities of the true
        levels instead, times the inverse of those probabilities' mean given the true level.
        """
        validated = self._validated(counts, cohort)
        predictive = _shares(validated, axis=-2)
        others = self._recorded(counts * (cohort.truth < 0), cohort)
        size = self.shape[-1]
        totals = (predictive * others[..., None, :]) @ predictive.swapaxes(-1, -2)
        totals = totals + validated.sum(axis=-1)[..., None] * jnp.eye(size)
        absent = totals.sum(axis=-1, keepdims=True) == 0
        correction = jnp.linalg.inv(_shares(totals, axis=-1) + absent * jnp.eye(size))
        posterior = predictive[cohort.group, cohort.stratum, :, cohort.readings[:, 0]]
        posterior = with_truth(posterior, cohort)
        return jnp.einsum("pk,pkl->pl", posterior, correction[cohort.group, cohort.stratum])

    def _validated(self, counts: Array, patterns: Patterns) -> Array:
        """(groups, strata, true, recorded)."""
        cell = patterns.group, patterns.stratum, patterns.truth, patterns.readings[:, 0]
        table = jnp.zeros((self.shape[0], 2, *self.shape[1:]))
        return table.at[cell].add(counts * (patterns.truth >= 0))

    def _recorded(self, counts: Array, patterns: Patterns) -> Array:
        """(groups, strata, recorded)."""
        cell = patterns.group, patterns.stratum, patterns.readings[:, 0]
        return jnp.zeros((self.shape[0], 2, self.shape[1])).at[cell].add(counts)


@dataclass(frozen=True)
class LatentClasses:
    """The likelihood of readings that are independent given the true level, and share a matrix.

    The parameters are each group's prevalences, then the matrices' or the function's own. Odds are
    written as squares, so that a rate of zero is an ordinary maximum and not an infinite one.
    """

    shape: tuple[int, int, int]
    function: Callable[[Array], Array] | None = None

    def __call__(self, params: Array, counts: Array, error: None, patterns: Patterns) -> Array:
        prevalence, matrices = self.unpack(params)
        joint = prevalence[patterns.group] * probability_of_readings(matrices, patterns)
        joint = joint * with_truth(jnp.ones_like(joint), patterns)
        return jnp.sum(counts * jnp.log(joint.sum(axis=1)))

    def unpack(self, params: Array) -> tuple[Array, Array]:
        groups, size, _ = self.shape
        first, rest = jnp.split(params, [groups * (size - 1)])
        odds = jnp.concatenate([jnp.ones((groups, 1)), first.reshape(groups, -1) ** 2], axis=1)
        if self.function is not None:
            matrices = jnp.broadcast_to(jnp.asarray(self.function(rest)), self.shape)
        else:
            rows = jnp.arange(size)[:, None]
            columns = (rows + jnp.arange(1, size)) % size
            errors = rest.reshape(groups, size, size - 1) ** 2
            matrices = _shares(jnp.ones(self.shape).at[:, rows, columns].set(errors), axis=-1)
        return _shares(odds, axis=-1), matrices


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FittedRates:
    """The maximum of a `LatentClasses` likelihood, in the cohort or in an `outside` study."""

    outside: Patterns | None
    start: PyTree
    model: LatentClasses = field(metadata=_STATIC)

    def __call__(self, counts: Array, inputs: Array, cohort: Patterns) -> tuple[Array, PyTree]:
        counts, patterns = (counts, cohort) if self.outside is None else (inputs, self.outside)
        solution = core.maximize(self.model, self.start, counts, None, patterns)
        matrices = self.model.unpack(solution.params)[1]
        return jnp.where(solution.status == _DONE, matrices, jnp.nan), solution.status


RateSource = StatedRates | FunctionRates | CountedRates | FittedRates


def probability_of_readings(matrices: Array, patterns: Patterns) -> Array:
    """(P, K) the probability of each pattern's readings, given each true level."""
    by_reading = matrices[patterns.group[:, None], :, patterns.readings]
    return jnp.where(patterns.readings[..., None] >= 0, by_reading, 1.0).prod(axis=1)


def with_truth(values: Array, patterns: Patterns) -> Array:
    """(P, K) `values`, with the true level's indicator in their place where it is known."""
    known = jax.nn.one_hot(patterns.truth, values.shape[-1], dtype=values.dtype)
    return jnp.where(patterns.truth[:, None] >= 0, known, values)


def _shares(table: Array, axis: int) -> Array:
    total = table.sum(axis=axis, keepdims=True)
    return table / jnp.where(total == 0, 1.0, total)
