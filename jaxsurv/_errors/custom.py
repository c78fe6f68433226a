"""An error that only the user's own estimator knows, and the parameters that it is given."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxsurv._engine.descriptions import ErrorDescription, StatedArgument, as_names
from jaxsurv._engine.error_model import ErrorModel, Inputs, in_natural_units
from jaxsurv._engine.estimates import Estimate, read_vector
from jaxsurv._exceptions import DataError

_STATIC = {"static": True}


class Error(ErrorDescription):
    """A kind of error of your own, for an `Estimator` of your own.

    Args:
        column: the covariate that is in error, or several.
        reads: further columns that the estimator or a parameter's function needs. They are
            numbers, and NaN where they are missing.
        **parameters: each is a number, an `Estimate`, or a list of those; a bias analysis knows
            it by this name. Or it is a JAX function `(weights, columns)` that estimates it from
            the cohort. Standard errors allow for both kinds of estimate.

    Example:
        >>> Error("dose", scale=Estimate(0.4, se=0.05))
        Error('dose', scale=Estimate(0.4, se=0.05))
    """

    def __init__(
        self, column: str | Sequence[str], /, *, reads: str | Sequence[str] = (), **parameters: Any
    ) -> None:
        self._prone, self._reads, self._given = as_names(column), as_names(reads), parameters
        for name, given in parameters.items():
            if not callable(given):
                read_vector(given, f"The parameter {name}")

    def __repr__(self) -> str:
        column = self._prone[0] if len(self._prone) == 1 else list(self._prone)
        named = {"reads": list(self._reads)} if self._reads else {}
        parts = (f", {name}={value!r}" for name, value in (named | self._given).items())
        return f"Error({column!r}{''.join(parts)})"

    @property
    def _kind(self) -> str:
        return "an error of your own kind"

    @property
    def _names(self) -> tuple[str, ...]:
        return self._prone

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._prone, self._reads

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return {name: StatedArgument(given, "number") for name, given in self._given.items()}

    def _with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return type(self)(self._prone, reads=self._reads, **{**self._given, **arguments})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NamedParameters:
    """The parameters of any descriptions, by name: `values + slopes @ inputs`, or a function's.

    Attributes:
        shapes: the name and shape of each stated one, in the order of `values`.
        is_estimated: whether any has an uncertainty.
    """

    values: Any
    slopes: Any
    inputs: Inputs
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata=_STATIC)
    functions: tuple[tuple[str, Callable[..., Any]], ...] = field(metadata=_STATIC)
    is_estimated: bool = field(metadata=_STATIC)

    @classmethod
    def of(cls, errors: Sequence[ErrorDescription]) -> Self:
        arguments = [_given_arguments(error) for error in errors]
        uses = Counter(name for given in arguments for name in given)
        named = {
            f"{error._subject}." * (uses[name] > 1) + name: value
            for error, given in zip(errors, arguments, strict=True)
            for name, value in given.items()
        }
        functions = tuple((name, given) for name, given in named.items() if callable(given))
        stated = {name: given for name, given in named.items() if not callable(given)}
        vectors = [read_vector(given, f"The parameter {name}") for name, given in stated.items()]
        root = block_diag(np.zeros((0, 0)), *(root for _, root, _ in vectors))
        slopes, inputs = in_natural_units(root, (name for *_, names in vectors for name in names))
        return cls(
            np.concatenate([np.zeros(0), *(values for values, _, _ in vectors)]),
            slopes,
            inputs,
            tuple((name, _shape(given)) for name, given in stated.items()),
            functions,
            bool(functions) or bool(inputs.variances.any()),
        )

    @property
    def names(self) -> list[str]:
        return [name for name, _ in (*self.shapes, *self.functions)]

    def error_model(self, columns: Mapping[str, Array]) -> ErrorModel:
        """For a cohort with these columns. Its error parameters are a dictionary."""
        parameters = jax.tree_util.Partial(_by_name, self, dict(columns) if self.functions else {})
        return ErrorModel(parameters, self.inputs, bool(self.functions))


def _by_name(
    named: NamedParameters, columns: Mapping[str, Array], weights: Array, inputs: Array
) -> dict[str, Array]:
    values, first, result = named.values + named.slopes @ inputs, 0, {}
    for name, shape in named.shapes:
        size = int(np.prod(shape))
        result[name], first = values[first : first + size].reshape(shape), first + size
    return result | {name: function(weights, columns) for name, function in named.functions}


def _shape(given: Any) -> tuple[int, ...]:
    return np.shape(given.value if isinstance(given, Estimate) else given)


def _given_arguments(error: ErrorDescription) -> dict[str, Any]:
    """A built-in description may state plain numbers and no more, or a part would be ignored."""
    given = {
        name: argument.given
        for name, argument in error._arguments().items()
        if argument.given is not None
    }
    if isinstance(error, Error):
        return given
    plain = {
        name for name, argument in error._arguments().items() if argument.domain in _PLAIN_DOMAINS
    }
    for option in dataclasses.fields(error):  # type: ignore[arg-type]
        value = vars(error)[option.name]
        is_number = option.name in plain and not isinstance(value, str | Mapping)
        if not (is_number or option.name == "column" or value is option.default):
            raise DataError(
                f"An estimator of your own is given stated numbers alone, so it would ignore "
                f"{option.name} of {type(error).__name__}. Describe the error by extend.Error."
            )
    return given


_PLAIN_DOMAINS = ("rate", "sd", "size", "number")
