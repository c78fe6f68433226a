"""The interface of a description of error."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from jaxsurv._data.formula import Formula
from jaxsurv._data.outcomes import Outcome
from jaxsurv._exceptions import DataError

#: "rates" is a matrix whose rows sum to one. An "sd" is a "size" at whose zero the error vanishes.
Domain = Literal["rate", "rates", "sd", "size", "covariance", "number"]


class StatedArgument(NamedTuple):
    """An argument that may hold numbers: alone, or in lists, dictionaries and matrices.

    Attributes:
        no_error: the value which says that there is no such error, if there is one.
    """

    given: Any
    domain: Domain
    no_error: float | None = None


class ErrorDescription(abc.ABC):
    """What is wrong with the data. Its package says how it is read from a study."""

    @property
    @abc.abstractmethod
    def _kind(self) -> str:
        """By which the table of estimators knows it: a phrase that can follow "for"."""

    @abc.abstractmethod
    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        """The cohort's columns that it reads: those that must be filled, and those with gaps."""

    @abc.abstractmethod
    def _arguments(self) -> Mapping[str, StatedArgument]:
        """The arguments whose numbers are its parameters, by name."""

    @property
    def _names(self) -> tuple[str, ...]:
        """The covariates that are in error."""
        return ()

    @property
    def _optional_columns(self) -> tuple[str, ...]:
        """Columns that its checks read if the cohort has them. They may have gaps."""
        return ()

    @property
    def _is_exact(self) -> bool:
        """Whether it says that there is no error at all."""
        return False

    @property
    def _subject(self) -> str:
        """What starts its parameters' names, if another description has the same argument."""
        name = "+".join(self._names)
        return f"`{name}`" if name in ("test", "time") else name

    def _with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """A copy with other values of some `_arguments`."""
        return dataclasses.replace(self, **arguments)  # type: ignore[type-var]

    def _check_formula(self, formula: Formula) -> None:  # noqa: B027
        """Refuse, before the table is read, a formula that it cannot go with."""

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        """The class that reads the left side of the formula, if this error changes its rules."""
        return usual


class OutcomeDescription(ErrorDescription):
    """An error in the outcome. A fit can have one."""


def as_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """A column name, several, or none, as a tuple."""
    if given is None:
        return ()
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"Columns are given by name, not as {type(given).__name__} values.")
    return tuple(map(str, names))
