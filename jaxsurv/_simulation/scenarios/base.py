"""What a scenario is, and how its values reach compiled code."""

import abc
import copy
import dataclasses
import functools
import hashlib
import inspect
import json
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.messages import listing, nearest
from jaxsurv._exceptions import DataError

Columns: TypeAlias = Mapping[str, Array]
#: The columns of one data set, and the true value of each term that the estimators are after.
Draw: TypeAlias = tuple[Columns, Mapping[str, Any]]
#: `estimator(columns, scenario)` returns `(estimate, se, status)` or a `core.Solution`.
BatchedEstimator: TypeAlias = Callable[..., Any]

MOST_SUBJECTS = 20_000_000


class Scenario(abc.ABC):
    """A way to generate data. Its values that are floats are traced; the others set its shape.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Normal(js.scenarios.Scenario):
        ...     mean: float = 0.0
        ...     def draw(self, key):
        ...         return {"x": self.mean + jax.random.normal(key, (30,))}, {"mean": self.mean}
        >>> js.simulate(Normal(mean=2)).shape
        (30, 1)
    """

    #: The estimators that a sweep can name.
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {}
    #: For some methods of `fit`, an estimator that gives the same estimate and standard error
    #: with the scenario's formula and error, or else fails.
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {}
    #: A sweep sets this to the `_hints` of the cells that compile together.
    _shared_hints: ClassVar[Mapping[str, int]] = {}

    @abc.abstractmethod
    def draw(self, key: Array) -> Draw:
        """Generate one data set. It is a pure function.

        Args:
            key: a JAX random key.

        Returns:
            The columns by name, and the true value of each term.

        Example:
            >>> columns, truth = js.scenarios.MeasurementError(n=100).draw(jax.random.key(0))
            >>> columns["time"].shape, list(truth)
            ((100,), ['x'])
        """

    def replace(self, **values: Any) -> Self:
        """Change some values.

        Args:
            **values: the new ones, by name.

        Returns:
            A checked copy.

        Example:
            >>> js.scenarios.Misclassification().replace(n=100).n
            100
        """
        self._refuse_unknown(values)
        return dataclasses.replace(self, **values)  # type: ignore[type-var]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = read_value(field.name, getattr(self, field.name), field.default)
            object.__setattr__(self, field.name, value)
        self._check()

    def _check(self) -> None:
        """Refuse values that make no sense."""
        return

    def _require(self, names: str, holds: Callable[[Any], bool], what: str) -> None:
        for name in names.split():
            if not holds(getattr(self, name)):
                raise DataError(f"{name} is {getattr(self, name)!r}, but it must be {what}.")

    def _require_size(self) -> None:
        self._require("n", lambda n: 2 <= n <= MOST_SUBJECTS, f"from 2 to {MOST_SUBJECTS:,}")

    def _require_positive(self, names: str) -> None:
        self._require(names, lambda value: 0 < value < math.inf, "positive and finite")

    def _require_not_negative(self, names: str) -> None:
        self._require(names, lambda value: 0 <= value < math.inf, "finite and not negative")

    def _require_share(self, names: str) -> None:
        self._require(names, lambda value: 0 < value < 1, "above 0 and below 1")

    def _require_rates(self) -> None:
        self._require("sensitivity specificity", lambda value: 0 <= value <= 1, "from 0 to 1")
        if not self._values["sensitivity"] + self._values["specificity"] > 1:
            raise DataError("sensitivity + specificity must exceed 1, or a reading says nothing.")

    def _refuse_unknown(self, names: Any) -> None:
        for name in names:
            if name not in self._values:
                raise DataError(
                    f"The scenario {self._name} has no value {name!r}.{nearest(name, self._values)}"
                    f" It has {listing(self._values, 20)}."
                )

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _code(self) -> Any:
        """What generates the data."""
        return type(self)

    @property
    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @property
    def _defaults(self) -> dict[str, Any]:
        return {field.name: field.default for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _hints(self) -> dict[str, int]:
        """What its estimators must know when they compile.

        Cells that differ in a true or false hint compile apart. Of numbers they share the largest.
        """
        return {}

    def _unchecked(self, values: Mapping[str, Any]) -> Self:
        """A copy with these attributes, which may be traced."""
        result = copy.copy(self)
        vars(result).update(values)
        return result

    def _stream(self) -> np.ndarray:
        """Two words that give each set of values its own random numbers.

        Defaults are left out, so that a value added in a later release changes no stream.
        """
        defaults = self._defaults
        given = {
            name: value
            for name, value in self._values.items()
            if value != defaults.get(name, math.nan)
        }
        digest = hashlib.sha256(json.dumps(given, sort_keys=True).encode()).digest()
        return np.frombuffer(digest[:8], "<u4")

    def _table(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != 1:
            raise DataError(
                f"A table needs columns of one length, but {self._name} gives the shapes "
                f"{listing(sorted(shapes))}."
            )
        return pd.DataFrame(columns)


class Custom(Scenario):
    """Your own scenario: `function(key, **values)` returns `(columns, truth)`, two dictionaries.

    `simulate` and `sweep` take the bare function too, with its defaults as the values.

    Args:
        function: pure JAX, from a random key to the columns and the true value of each term.
        **values: in place of its defaults.

    Example:
        >>> def normal(key, n=10, mean=0.0):
        ...     return {"x": mean + jax.random.normal(key, (n,))}, {"mean": mean}
        >>> js.scenarios.Custom(normal, n=30)
        Custom(normal, n=30, mean=0.0)
    """

    def __init__(self, function: Callable[..., Draw], /, **values: Any) -> None:
        parameters = list(inspect.signature(function).parameters.values())[1:]
        named = [
            parameter
            for parameter in parameters
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        ]
        self._function, self._names = function, [parameter.name for parameter in named]
        for parameter in named:
            if parameter.name.startswith("_") or hasattr(Custom, parameter.name):
                raise DataError(
                    f"A scenario's value cannot be called {parameter.name!r}. Rename it."
                )
            if parameter.default is parameter.empty and parameter.name not in values:
                raise DataError(f"The scenario {self._name} needs a value for {parameter.name!r}.")
            like = 0.0 if parameter.annotation in (float, "float") else parameter.default
            value = values.get(parameter.name, parameter.default)
            setattr(self, parameter.name, read_value(parameter.name, value, like, strict=False))
        self._refuse_unknown(values)

    def draw(self, key: Array) -> Draw:
        return self._function(key, **self._values)

    def replace(self, **values: Any) -> Self:
        return type(self)(self._function, **self._values | values)

    def __repr__(self) -> str:
        values = "".join(f", {name}={value!r}" for name, value in self._values.items())
        return f"Custom({self._name}{values})"

    @property
    def _name(self) -> str:
        return name_of(self._function)

    @property
    def _code(self) -> Any:
        return self._function

    @property
    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names}

    @property
    def _defaults(self) -> dict[str, Any]:
        return {}


@runtime_checkable
class HasFormula(Protocol):
    """A scenario that says which model `fit` should fit to its tables."""

    formula: str


@runtime_checkable
class HasError(Protocol):
    """A scenario that describes its error to `fit`."""

    error: Any


def hint(scenario: Any, name: str, default: int) -> int:
    """What a sweep tells an estimator as it compiles, or `default` outside a sweep."""
    return scenario._shared_hints.get(name, default) if isinstance(scenario, Scenario) else default


def as_scenario(given: Any) -> Scenario:
    """A scenario, its class, or a function."""
    if isinstance(given, Scenario):
        return given
    if isinstance(given, type) and issubclass(given, Scenario):
        return given()
    if callable(given):
        return Custom(given)
    raise DataError(
        "A scenario is one from jaxsurv.scenarios, such as Misclassification(n=2000), or a "
        f"function of a random key; not {given!r}."
    )


def is_built_in(code: Any) -> bool:
    """Whether a class or function is the library's own. One made by `exec` has no module."""
    return (getattr(code, "__module__", None) or "").startswith("jaxsurv.")


def name_of(function: Any) -> str:
    """A function's name, through any `functools.partial`."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def read_value(name: str, value: Any, like: Any, *, strict: bool = True) -> Any:
    """A plain value. A number is a float if the default `like` is; if `strict`, all types match."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and not (strict and isinstance(like, numbers.Real | str)):
        return tuple(read_value(name, item, None, strict=False) for item in value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise DataError(f"{name} is NaN. Give it a number.")
        if isinstance(like, float):
            value = float(value)
        elif type(like) is int and float(value).is_integer():
            value = round(value)
    if strict and type(like) in (int, float, str, bool) and type(value) is not type(like):
        kinds = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
        raise DataError(f"{name} is {value!r}, but it must be {kinds[type(like)]}.")
    if not isinstance(value, int | float | str | None):
        raise DataError(f"{name} must be a number, text or a list of those, not {value!r}.")
    return value
