"""Each death's weights on the true causes, whose mean is the indicator of its true cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsurv._errors.causes.imputation import Imputation
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._errors.misclassified.rates import with_truth
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._objective import PyTree


class Estimates(NamedTuple):
    """The few numbers that all weights follow from: (P, K) by pattern, and each imputation's."""

    by_pattern: PyTree
    coefficients: tuple[PyTree, ...]


class CauseWeights(NamedTuple):
    """A pytree over the D deaths, padded. Its methods are pure.

    Attributes:
        rows: (D,) their places in the cohort.
        read: the places among them of those that have a recorded cause, which `mixing` is for.
        pattern, truth: (D,) each one's pattern of readings, and its true cause or -1. They are
            None if the weights go by pattern alone.
    """

    rows: PyTree
    read: PyTree
    mixing: Mixing
    imputations: tuple[Imputation, ...] = ()
    pattern: PyTree = None
    truth: PyTree = None

    def of_deaths(self, weights: Array) -> Array:
        """From the cohort's case weights."""
        return _take(weights, self.rows)

    def estimate(self, of_deaths: Array, inputs: Array) -> Estimates:
        """From the deaths' case weights, and the inputs of the rates."""
        by_pattern = self.mixing.indicators(_take(of_deaths, self.read), inputs)
        estimates = Estimates(by_pattern, ())
        for imputation in self.imputations:
            found = imputation.fit(self.table(estimates), of_deaths)
            estimates = Estimates(by_pattern, (*estimates.coefficients, found))
        return estimates

    def table(self, estimates: Estimates) -> Array:
        """(D, K), or (P, K) if the weights go by pattern."""
        if self.pattern is None:
            return estimates.by_pattern
        values = with_truth(jnp.asarray(estimates.by_pattern)[self.pattern], self)  # type: ignore[arg-type]
        for imputation, found in zip(self.imputations, estimates.coefficients, strict=False):
            values = imputation.apply(found, values)
        return values


def weights_on(causes: CauseWeights, is_event: Array, weights: Array, inputs: Array) -> Array:
    """An error model: the table's total over the causes that are the event."""
    return causes.table(causes.estimate(causes.of_deaths(weights), inputs)) @ is_event


def slopes_of_estimates(
    causes: CauseWeights, estimates: Estimates, weights: Array, inputs: Array
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For each of the r estimates: (D, r) and (s, r) its slopes, and the table's slopes by it."""
    patterns, size = estimates.by_pattern.shape
    count = sum(map(np.size, jax.tree.leaves(estimates)))
    used = np.r_[: (causes.mixing.pattern.max() + 1) * size, patterns * size : count]
    require_memory(
        8 * (size + 4) * len(used) * len(weights),
        "Standard errors that allow for the estimated rates",
        "Use fewer groups or causes.",
    )
    units = (1.0 * (np.arange(count) == place) for place in used)
    found = [jax.device_get(_slopes(causes, weights, inputs, unit)) for unit in units]
    by_weight, by_input, moves = zip(*found, strict=True)
    return np.transpose(by_weight), np.transpose(by_input), list(moves)


@compiled()
def _slopes(causes: CauseWeights, weights: Array, inputs: Array, unit: Array) -> PyTree:
    estimates, pull_back = jax.vjp(causes.estimate, causes.of_deaths(weights), inputs)
    direction = ravel_pytree(estimates)[1](unit)
    return *pull_back(direction), jax.jvp(causes.table, (estimates,), (direction,))[1]


def _take(values: Array, places: Array) -> Array:
    """Padding is out of range."""
    return jnp.asarray(values).at[places].get(mode="fill", fill_value=0)
