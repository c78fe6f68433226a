"""Numbers that a user states, with or without a standard error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class Estimate:
    """A rate or standard deviation that was itself estimated, from data outside the cohort.

    Its uncertainty enters the fit's standard errors. Different estimates are taken to be
    independent; the parameters of a matrix function can be given together, with their `cov`.

    Args:
        value: a number, or an array of them.
        se: its standard error, of the same shape.
        cov: in place of `se`, the covariance matrix of several values.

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
            uncertainty = np.asarray(self.se if self.cov is None else self.cov, float)
        except (TypeError, ValueError):
            raise DataError(f"{self!r} must hold numbers.") from None
        if not (np.isfinite(value).all() and np.isfinite(uncertainty).all()):
            raise DataError(f"{self!r} must hold finite numbers.")
        if self.cov is None and (uncertainty.shape != value.shape or (uncertainty < 0).any()):
            raise DataError(f"{self!r} needs one standard error, not negative, for each value.")
        if self.cov is not None and not is_covariance(uncertainty, value.size):
            raise DataError(
                f"The cov of an Estimate of {value.size} values must be a symmetric, positive "
                f"semi-definite {value.size} by {value.size} matrix."
            )

    def __repr__(self) -> str:
        uncertainty = f"se={self.se!r}" if self.cov is None else f"cov={self.cov!r}"
        return f"Estimate({self.value!r}, {uncertainty})"


@dataclass(frozen=True, repr=False)
class Varied(Estimate):
    """Stated numbers that a bias analysis varies. Each becomes an input that bears its name.

    Their `se` of one sets the input's unit, and adds nothing to any variance.
    """

    names: Any = None


def names_of(given: Any) -> np.ndarray:
    """The name of each number in `given`; None for those that are not varied."""
    if isinstance(given, Varied):
        return np.array(given.names, object)
    return np.full(np.shape(given.value) if isinstance(given, Estimate) else (), None)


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


def read_vector(given: Any, what: str) -> tuple[np.ndarray, np.ndarray, list[str | None]]:
    """(k,) values, their (k, s) slopes by independent errors of unit variance, and those names.

    `given` is a number, an `Estimate` of one or several, or a list of numbers and `Estimate`s.
    """
    if isinstance(given, Estimate) and np.ndim(given.value) > 0:
        values = np.ravel(given.value).astype(float)
        return values, root_of(given), [None] * len(values)
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    values, errors = np.reshape([value_and_se(item, what) for item in listed], (-1, 2)).T
    if not np.isfinite(values).all():
        raise DataError(f"{what} must be finite, not {given!r}.")
    names = [names_of(item).item() for item, se in zip(listed, errors, strict=True) if se]
    return values, np.diag(errors)[:, errors > 0], names


def root_of(estimate: Estimate) -> np.ndarray:
    """A square root of the covariance of the estimate's values."""
    if estimate.cov is None:
        return np.diag(np.asarray(estimate.se, float).ravel())
    variances, axes = np.linalg.eigh(np.asarray(estimate.cov, float))
    return axes * np.sqrt(np.maximum(variances, 0))
