"""What all descriptions of error, and all method objects, have in common."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxsurv._exceptions import DataError

if TYPE_CHECKING:
    from jaxsurv._data.outcomes import Outcome
    from jaxsurv._data.study import Study
    from jaxsurv._engine.covariates import ReadCovariates
    from jaxsurv._engine.estimation import Estimation
    from jaxsurv._engine.settings import Settings


@dataclass(frozen=True)
class Estimate:
    """A rate or standard deviation that was itself estimated, from data outside the cohort.

    Its uncertainty enters the fit's standard errors. Different estimates are taken to be
    independent; the parameters of a matrix function can be given together, with their `cov`.

    Example:
        >>> Estimate(0.72, se=0.05)
        Estimate(0.72, se=0.05)
    """

    value: Any
    se: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        if (self.se is None) == (self.cov is None):
            raise DataError("An Estimate needs its standard error: Estimate(value, se=...).")
        try:
            value = np.asarray(self.value, float)
            spread = np.asarray(self.se if self.cov is None else self.cov, float)
        except (TypeError, ValueError):
            raise DataError(f"{self!r} must hold numbers.") from None
        if not (np.isfinite(value).all() and np.isfinite(spread).all()):
            raise DataError(f"{self!r} must hold finite numbers.")
        if self.cov is None and (spread.shape != value.shape or (spread < 0).any()):
            raise DataError(f"{self!r} needs one standard error, not negative, for each value.")
        if self.cov is not None and not is_covariance(spread, value.size):
            raise DataError(
                f"The cov of an Estimate of {value.size} values must be a symmetric, positive "
                f"semi-definite {value.size} by {value.size} matrix."
            )

    def __repr__(self) -> str:
        spread = f"se={self.se!r}" if self.cov is None else f"cov={self.cov!r}"
        return f"Estimate({self.value!r}, {spread})"


def is_covariance(matrix: np.ndarray, size: int) -> bool:
    """Whether `matrix` is `size` by `size`, symmetric and positive semi-definite."""
    return (
        matrix.shape == (size, size)
        and np.allclose(matrix, matrix.T, atol=0)
        and np.linalg.eigvalsh(matrix).min() >= -1e-12 * np.abs(matrix).max()
    )


def value_and_se(given: Any, what: str) -> tuple[float, float]:
    """One number, plain or an `Estimate`; a plain one has a standard error of zero."""
    value, se = (given.value, given.se) if isinstance(given, Estimate) else (given, 0.0)
    try:
        if not isinstance(value, str | bool):
            return float(value), float(se)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{what} must be a number or an Estimate(value, se=...), not {given!r}.")


def rate_and_se(given: Any, what: str) -> tuple[float, float]:
    """As `value_and_se`, for a probability."""
    value, se = value_and_se(given, what)
    if not 0 <= value <= 1:
        hint = f" If it is a percentage, write {value / 100:g}." if 1 < value <= 100 else ""
        raise DataError(f"{what} is {value:g}, but a rate must lie between 0 and 1.{hint}")
    return value, se


def as_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """A column name, several, or none, as a tuple."""
    if given is None:
        return ()
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"Columns are given by name, not as {type(given).__name__} values.")
    return tuple(map(str, names))


class Method:
    """An estimator with settings of its own. Its `name` is shorthand for the defaults."""

    name: ClassVar[str]


class ErrorDescription(abc.ABC):
    """What is wrong with the data. Each kind of error knows how to fit itself."""

    @abc.abstractmethod
    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        """The cohort's columns that it reads: those that must be filled, and those with gaps."""

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        """The class that reads the left side of the formula, if this error changes its rules."""
        return usual

    @classmethod
    @abc.abstractmethod
    def _estimate(cls, errors: Sequence[Any], study: Study, settings: Settings) -> Estimation:
        """Correct for `errors`, which are all of this class."""


class OutcomeDescription(ErrorDescription):
    """An error in the outcome. Its likelihood can sum over error-prone covariates too."""

    @classmethod
    @abc.abstractmethod
    def _estimate(
        cls, errors: Sequence[Any], study: Study, settings: Settings, read: ReadCovariates = ...
    ) -> Estimation:
        """Correct for `errors`, with the covariates that `read` gives."""
