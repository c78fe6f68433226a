"""Baseline hazards for the full likelihood. Given only NumPy arrays, they compute in NumPy."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core._objective import PyTree

_LARGEST_LOG = 100.0  # nobody survives this log cumulative hazard; the limit prevents overflow


def array_module(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


class Curve(Protocol):
    """One stratum's baseline hazard at given parameters."""

    def cumulative(self, times: Array) -> Array: ...

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        """Both at once, so that autodiff goes through what they share only once."""
        ...


@runtime_checkable
class CurveByCovariates(Protocol):
    """What a form gives in place of a curve that depends on the true covariates too."""

    @property
    def slopes(self) -> Array:
        """(m, p) the coefficients of its own linear predictors."""
        ...

    def given(self, predictors: Array) -> PyTree:
        """The curve at (m,) values of them."""
        ...


class BaselineForm(Protocol):
    """A family of baselines. It must be hashable, since `jit` keys on it."""

    @property
    def size(self) -> int:
        """The number of parameters for one stratum."""
        ...

    def curve(self, params: Array, knots: PyTree) -> PyTree:
        """A pytree, usually a `Curve`, from (size,) parameters and the form's fixed arrays."""
        ...


class WeibullCurve(NamedTuple):
    """`exp(log_level) * (t / unit) ** exp(log_shape)` is the cumulative hazard."""

    log_level: Array
    log_shape: Array
    unit: Array

    def cumulative(self, times: Array) -> Array:
        return self.cumulative_and_log_hazard(times)[0]

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        xp, log_times = array_module(self, times), _log_ratio(times, self.unit)
        log_value = self.log_level + xp.exp(self.log_shape) * log_times
        log_hazard = log_value + self.log_shape - (log_times + xp.log(self.unit))
        return _from_log(log_value, times), log_hazard


def _log_ratio(times: Array, unit: Array) -> Array:
    xp = array_module(times, unit)
    return xp.log(xp.where(times > 0, times / unit, 1.0))


def _from_log(log_cumulative: Array, times: Array) -> Array:
    xp = array_module(log_cumulative)
    return xp.exp(xp.minimum(log_cumulative, _LARGEST_LOG)) * (times > 0)


@dataclass(frozen=True)
class Weibull:
    """Parameters `(log_level, log_shape)`, or only the first if `exponential`.

    `knots` is a unit of time. A typical time keeps the two parameters nearly uncorrelated.

    Args:
        exponential: whether the shape is held at one.

    Example:
        >>> js.core.Weibull().size
        2
    """

    exponential: bool = False

    @property
    def size(self) -> int:
        """The number of parameters."""
        return 1 if self.exponential else 2

    def curve(self, params: Array, knots: Array) -> WeibullCurve:
        """The cumulative hazard `exp(log_level) * (t / unit) ** exp(log_shape)`.

        Args:
            params: (size,).
            knots: the unit of time.

        Returns:
            A curve with the methods `cumulative(times)` and `cumulative_and_log_hazard(times)`.

        Example:
            >>> curve = js.core.Weibull().curve(jnp.log(jnp.array([1.0, 2.0])), 1.0)
            >>> round(float(curve.cumulative(3.0)), 6)
            9.0
        """
        log_shape = array_module(params).zeros(()) if self.exponential else params[1]
        return WeibullCurve(params[0], log_shape, knots)


class SplineKnots(NamedTuple):
    """The fixed arrays of a `Spline`.

    Attributes:
        unit: a typical time, at which the first parameter is the log cumulative hazard.
        log_times: (knots,) increasing values of `log(t / unit)`.
        bluntness: one over the largest local shape allowed; zero for no limit.
        origin: the time from which the hazard runs, and `t` and `unit` are counted, if not zero.
    """

    unit: Array
    log_times: Array
    bluntness: Array
    origin: Array | None = None


class SplineCurve(NamedTuple):
    """A Weibull hazard whose shape changes with time.

    The shape is the slope of the log cumulative hazard against log time. It is linear between
    the knots and constant outside, so the cumulative hazard rises if it is positive at each knot.

    Attributes:
        coefficients: the log level, the shape at the first knot, and its change over each gap.
    """

    coefficients: Array
    knots: SplineKnots

    def cumulative(self, times: Array) -> Array:
        return self.cumulative_and_log_hazard(times)[0]

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        times = times if self.knots.origin is None else times - self.knots.origin
        xp, log_times = array_module(self, times), _log_ratio(times, self.knots.unit)
        # With the coefficients first, XLA need not transpose their derivatives.
        log_value, shape = (xp.inner(self.coefficients, part) for part in self._basis(log_times))
        log_hazard = log_value + xp.log(shape) - (log_times + xp.log(self.knots.unit))
        return _from_log(log_value, times), log_hazard

    def _basis(self, log_times: Array) -> tuple[Array, Array]:
        """(..., coefficients) for the log cumulative hazard, and for the shape."""
        xp, knots = array_module(self, log_times), self.knots.log_times
        # The first two columns have no gap; filling them in this way saves a costly concatenation.
        column = xp.arange(len(knots) + 1)
        start, gap = knots[xp.maximum(column - 2, 0)], xp.diff(knots)[xp.maximum(column - 2, 0)]

        def bend(log_times: Array) -> tuple[Array, Array]:
            passed = xp.clip((log_times - start) / gap, 0.0, 1.0)
            return gap * passed**2 / 2 + xp.maximum(log_times - start - gap, 0.0), passed

        bends, passed = bend(log_times[..., None])
        values = xp.where(column == 1, log_times[..., None], bends - bend(xp.zeros(()))[0])
        return xp.where(column == 0, 1.0, values), xp.where(column < 2, column, passed)


@dataclass(frozen=True)
class Spline:
    """Parameters: the log level, then the log shape at each knot. Equal shapes give a Weibull."""

    knots: int

    @property
    def size(self) -> int:
        return 1 + self.knots

    def curve(self, params: Array, knots: SplineKnots) -> SplineCurve:
        xp = array_module(params, knots)
        shapes = 1 / (xp.exp(-params[1:]) + knots.bluntness)
        return SplineCurve(xp.concatenate([params[:1], shapes[:1], xp.diff(shapes)]), knots)


class PiecewiseCurve(NamedTuple):
    """A hazard of `exp(log_hazards[k])` from `starts[k]` until the next start."""

    log_hazards: Array
    starts: Array

    def cumulative(self, times: Array) -> Array:
        xp = array_module(self, times)
        lengths = xp.diff(self.starts, append=xp.inf)
        exposure = xp.clip(times[..., None] - self.starts, 0.0, lengths)
        return xp.inner(xp.exp(self.log_hazards), exposure)

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        xp = array_module(self, times)
        passed = xp.where(times[..., None] > self.starts[1:], 1.0, 0.0)
        log_hazard = self.log_hazards[0] + xp.inner(xp.diff(self.log_hazards), passed)
        return self.cumulative(times), log_hazard


@dataclass(frozen=True)
class Piecewise:
    """Parameters: the log hazard in each interval. `knots` are the intervals' starts."""

    size: int

    def curve(self, params: Array, knots: Array) -> PiecewiseCurve:
        return PiecewiseCurve(params, knots)


class Smoothing(NamedTuple):
    """A quadratic penalty on each stratum's baseline parameters, as from a normal prior.

    Attributes:
        centre: (size,) the parameters that cost nothing.
        precision: (size, size) positive semi-definite.
        direction: (size,) if their product with it is below `floor`, half the square of the
            shortfall is added.
    """

    centre: Array
    precision: Array
    direction: Array | None = None
    floor: Array | float = 0.0

    def cost(self, baselines: Array) -> Array:
        """The penalty of (strata, size) parameters."""
        away = baselines - self.centre
        total = ((away @ self.precision) * away).sum()
        if self.direction is not None:
            total += ((self.floor - baselines @ self.direction).clip(min=0) ** 2).sum()
        return total / 2
