"""An objective's error parameters, as a function of the data that inform them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._objective import PyTree


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["values", "variances"],
    meta_fields=[],
    drop_fields=["names", "in_objective"],
)
@dataclass(frozen=True)
class Inputs:
    """s independent quantities from outside the cohort: stated rates, or a study's counts.

    Attributes:
        variances: zero for an input that is known.
        names: of the stated parameter that each input moves, if a bias analysis varies it.
        in_objective: which inputs are data in the likelihood, so that its information already
            allows for them.
    """

    values: Any = dataclasses.field(default_factory=lambda: np.zeros(0))
    variances: Any = dataclasses.field(default_factory=lambda: np.zeros(0))
    names: Any = None
    in_objective: Any = False

    @classmethod
    def stated(cls, variances: Any, names: Iterable[str | None], values: Any = None) -> Self:
        """By default the errors of `Estimate`s, at zero. One that is varied is taken as known."""
        labels = np.array(list(names), object)
        variances = np.where(labels.astype(bool), 0.0, variances)
        return cls(
            0 * variances if values is None else np.asarray(values, float), variances, labels
        )

    @classmethod
    def joined(cls, parts: Sequence["Inputs"]) -> Self:
        def of_all(field: str) -> np.ndarray:
            return np.concatenate([np.broadcast_to(vars(part)[field], len(part)) for part in parts])

        return cls(*(of_all(field.name) for field in dataclasses.fields(cls)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_varied(self) -> bool:
        return self.names is not None and any(self.names)

    def directions(self, names: Sequence[str]) -> np.ndarray:
        """(parameters, s) how the inputs move when each named parameter rises by one."""
        return 1.0 * (np.array(names, object)[:, None] == np.broadcast_to(self.names, len(self)))


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["parameters", "inputs"],
    meta_fields=["reads_cohort"],
)
@dataclass(frozen=True)
class ErrorModel:
    """How an objective's error parameters follow from the cohort and from outside information.

    Autodiff through `parameters` carries the uncertainty of both into the standard errors, which
    is the same as stacking the estimating equations.

    Attributes:
        parameters: `(case weights, values of the inputs) -> error`. It is a pytree, such as a
            `jax.tree_util.Partial` of a module-level function, so that compiled code is reused.
        reads_cohort: whether `parameters` depends on the case weights.
    """

    parameters: Callable[[Array, Array], PyTree]
    inputs: Inputs = dataclasses.field(default_factory=Inputs)
    reads_cohort: bool = False

    @classmethod
    def of_inputs(cls, inputs: Inputs) -> Self:
        """The error parameters are the inputs themselves."""
        return cls(jax.tree_util.Partial(_inputs_themselves), inputs)

    @property
    def is_estimated(self) -> bool:
        return self.reads_cohort or bool(self.inputs.variances.any())

    @property
    def can_move(self) -> bool:
        """Whether anything needs the slopes by the error parameters."""
        return self.is_estimated or self.inputs.are_varied

    def with_parameters(self, function: Callable[..., PyTree], *arguments: PyTree) -> Self:
        """With the error parameters `function(self.parameters, *arguments, weights, inputs)`."""
        parameters = jax.tree_util.Partial(function, self.parameters, *arguments)
        return dataclasses.replace(self, parameters=parameters)

    def with_inputs(self, **fields: Any) -> Self:
        return dataclasses.replace(self, inputs=dataclasses.replace(self.inputs, **fields))

    def beside_information(self) -> Self:
        """With only the uncertainty that a model-based variance lacks."""
        inputs = self.inputs
        return self.with_inputs(variances=np.where(inputs.in_objective, 0.0, inputs.variances))

    def with_data_weighted(self, weight: float) -> Self:
        """With the inputs that are data in the likelihood counted `weight` times."""
        inputs, factors = self.inputs, np.where(self.inputs.in_objective, weight, 1.0)
        return self.with_inputs(
            values=factors * inputs.values, variances=factors**2 * inputs.variances
        )

    def evaluate(self, weights: Array) -> PyTree:
        """The error parameters at these case weights."""
        return _evaluate(self.parameters, weights, self.inputs.values)


class Feasibility(NamedTuple):
    """Which values of some inputs the data allow: `allows` maps (m, s) of them to (m,) booleans."""

    inputs: Inputs
    allows: Callable[[np.ndarray], np.ndarray]


def in_natural_units(slopes: np.ndarray, names: Iterable[str | None]) -> tuple[np.ndarray, Inputs]:
    """From slopes by s inputs of unit variance, to slopes of at most one and their inputs."""
    scales = np.abs(slopes).max(axis=tuple(range(slopes.ndim - 1)), initial=0)
    return slopes / np.where(scales > 0, scales, 1.0), Inputs.stated(scales**2, names)


def join_models(models: PyTree) -> ErrorModel | None:
    """One model for a pytree of independent ones, giving that pytree of their parameters."""
    parts: Sequence[ErrorModel]
    parts, structure = jax.tree.flatten(models, lambda node: isinstance(node, ErrorModel))
    if not parts:
        return None
    ends = tuple(np.cumsum([len(part.inputs) for part in parts]).tolist())
    functions = jax.tree.unflatten(structure, [part.parameters for part in parts])
    return ErrorModel(
        jax.tree_util.Partial(_Joined(ends), functions),
        Inputs.joined([part.inputs for part in parts]),
        any(part.reads_cohort for part in parts),
    )


@dataclass(frozen=True)
class _Joined:
    ends: tuple[int, ...]

    def __call__(self, functions: PyTree, weights: Array, inputs: Array) -> PyTree:
        shares = iter(jnp.split(inputs, self.ends[:-1]))
        return jax.tree.map(
            lambda function: function(weights, next(shares)), functions, is_leaf=callable
        )


def _inputs_themselves(weights: Array, inputs: Array) -> Array:
    return inputs


@compiled()
def _evaluate(parameters: Any, weights: Array, inputs: Array) -> PyTree:
    return parameters(weights, inputs)
