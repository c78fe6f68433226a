"""From the components' rates to the weights that each estimator puts on the true levels."""

from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._errors.misclassified.rates import (
    CountedRates,
    Patterns,
    RateSource,
    probability_of_readings,
    with_truth,
)
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._objective import PyTree
from jaxsurv_kernels._labels import totals_by_label


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """One component, over the cohort's patterns.

    Attributes:
        inputs: where its own inputs start and stop among all inputs.
        by_observed: whether further readings were taken according to the recorded level.
    """

    source: RateSource
    patterns: Patterns
    inputs: tuple[int, int] = field(metadata={"static": True})
    by_observed: bool = field(metadata={"static": True})

    def solve(self, counts: Array, inputs: Array) -> tuple[Array, PyTree]:
        """The (groups, K, K) matrices and the status of their fit."""
        return self.source(counts, inputs[slice(*self.inputs)], self.patterns)

    def matrices(self, counts: Array, inputs: Array) -> Array:
        """(P, K, K) each pattern's matrix."""
        return self.solve(counts, inputs)[0][self.patterns.group]

    def evidence(self, counts: Array, inputs: Array) -> Array:
        """(P, K) proportional to the probability of all that was read, given each true level."""
        matrices = self.solve(counts, inputs)[0]
        return with_truth(probability_of_readings(matrices, self.patterns), self.patterns)

    def indicators(self, counts: Array, inputs: Array) -> Array:
        """(P, K) values whose mean, given the true level, is that level's indicator."""
        source, patterns = self.source, self.patterns
        if self.by_observed and isinstance(source, CountedRates) and source.outside is None:
            return source.unbiased_indicators(counts, patterns)
        inverse = jnp.linalg.inv(self.solve(counts, inputs)[0])
        by_reading = inverse[patterns.group[:, None], patterns.readings]
        if self.by_observed:
            # Using further readings only where the first called for them would bias the mean.
            return by_reading[:, 0]
        taken = patterns.readings[..., None] >= 0
        return with_truth((by_reading * taken).sum(axis=1) / taken.sum(axis=1), patterns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixing:
    """All components together. Their errors are independent, so their weights multiply.

    Its methods are error models: functions of the case weights and the inputs, with a row of
    results for each pattern.
    """

    pattern: PyTree  # (n,), padded
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, pattern: np.ndarray, parts: tuple[Part, ...]) -> "Mixing":
        return cls(pad_with_first(pattern.astype(np.int32), padded_length(len(pattern))), parts)

    def counts(self, weights: Array) -> Array:
        return totals_by_label(weights, self.pattern, self.parts[0].patterns.group.shape[0])

    def matrices(self, weights: Array, inputs: Array) -> Array:
        counts = self.counts(weights)
        return joint_levels([part.matrices(counts, inputs) for part in self.parts])

    def evidence(self, weights: Array, inputs: Array) -> Array:
        counts = self.counts(weights)
        return joint_levels([part.evidence(counts, inputs) for part in self.parts])

    def indicators(self, weights: Array, inputs: Array) -> Array:
        counts = self.counts(weights)
        return joint_levels([part.indicators(counts, inputs) for part in self.parts])


def joint_levels(factors: list[Array]) -> Array:
    """From each independent component's (P, K) or (P, K, K) table to that of them all."""
    return reduce(jax.vmap(jnp.kron), factors)
