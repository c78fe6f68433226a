"""An objective's error parameters, as a function of the data that inform them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._objective import PyTree


class ErrorModel(NamedTuple):
    """How an objective's error parameters follow from the cohort and from outside information.

    Autodiff through `parameters` carries the uncertainty of both into the standard errors, which
    is the same as stacking the estimating equations.

    Attributes:
        parameters: `(case weights, inputs) -> error`. It is a pytree, such as a
            `jax.tree_util.Partial` of a module-level function, so that compiled code is reused.
        inputs: (s,) independent quantities from outside the cohort: stated rates, or the counts
            of an external study.
        variances: (s,) zero for an input that is known.
        reads_cohort: whether `parameters` depends on the case weights.
        in_objective: (s,) which inputs are data in the likelihood, so that its information
            already allows for them; None if none are.
    """

    parameters: Callable[[Array, Array], PyTree]
    inputs: np.ndarray
    variances: np.ndarray
    reads_cohort: bool
    in_objective: np.ndarray | None = None

    @property
    def is_estimated(self) -> bool:
        return self.reads_cohort or bool(self.variances.any())

    def beside_information(self) -> "ErrorModel":
        """With only the uncertainty that a model-based variance lacks."""
        if self.in_objective is None:
            return self
        return self._replace(variances=np.where(self.in_objective, 0.0, self.variances))

    def with_data_weighted(self, weight: float) -> "ErrorModel":
        """With the inputs that are data in the likelihood counted `weight` times."""
        factors = 1.0 if self.in_objective is None else np.where(self.in_objective, weight, 1.0)
        return self._replace(inputs=factors * self.inputs, variances=factors**2 * self.variances)

    def evaluate(self, weights: Array) -> PyTree:
        """The error parameters at these case weights."""
        return _evaluate(self.parameters, weights, self.inputs)


class Check(NamedTuple):
    """Which values of some inputs the data allow: `allows` maps (m, s) of them to (m,) booleans."""

    inputs: np.ndarray
    variances: np.ndarray
    allows: Callable[[np.ndarray], np.ndarray]


def in_natural_units(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From slopes by s inputs of unit variance, to slopes of at most one and the (s,) variances."""
    scales = np.abs(slopes).max(axis=tuple(range(slopes.ndim - 1)), initial=0)
    return slopes / np.where(scales > 0, scales, 1.0), scales**2


def side_by_side(models: PyTree) -> ErrorModel | None:
    """One model for a pytree of independent ones, giving that pytree of their parameters."""
    parts: Sequence[ErrorModel]
    parts, structure = jax.tree.flatten(models, lambda node: isinstance(node, ErrorModel))
    if not parts:
        return None
    ends = tuple(np.cumsum([len(part.inputs) for part in parts]).tolist())
    held = [
        np.zeros(len(part.inputs), bool) if part.in_objective is None else part.in_objective
        for part in parts
    ]
    functions = jax.tree.unflatten(structure, [part.parameters for part in parts])
    return ErrorModel(
        jax.tree_util.Partial(_SideBySide(ends), functions),
        np.concatenate([part.inputs for part in parts]),
        np.concatenate([part.variances for part in parts]),
        any(part.reads_cohort for part in parts),
        np.concatenate(held),
    )


@dataclass(frozen=True)
class _SideBySide:
    ends: tuple[int, ...]

    def __call__(self, functions: PyTree, weights: Array, inputs: Array) -> PyTree:
        shares = iter(jnp.split(inputs, self.ends[:-1]))
        return jax.tree.map(
            lambda function: function(weights, next(shares)), functions, is_leaf=callable
        )


@compiled()
def _evaluate(parameters: Any, weights: Array, inputs: Array) -> PyTree:
    return parameters(weights, inputs)
