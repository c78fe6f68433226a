"""Baseline hazards for the full likelihood."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsurv.core._objective import PyTree


class Curve(Protocol):
    """One stratum's baseline hazard at given parameters."""

    def cumulative(self, times: Array) -> Array: ...

    def log_hazard(self, times: Array) -> Array: ...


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
        log_times = jnp.log(jnp.where(times > 0, times / self.unit, 1.0))
        log_value = self.log_level + jnp.exp(self.log_shape) * log_times
        return jnp.where(times > 0, jnp.exp(log_value), 0.0)

    def log_hazard(self, times: Array) -> Array:
        log_times = jnp.log(jnp.where(times > 0, times / self.unit, 1.0))
        level = self.log_level + self.log_shape - jnp.log(self.unit)
        return level + jnp.expm1(self.log_shape) * log_times


@dataclass(frozen=True)
class Weibull:
    """Parameters `(log_level, log_shape)`, or only the first if `exponential`.

    `knots` is a unit of time. A typical time keeps the two parameters nearly uncorrelated.
    """

    exponential: bool = False

    @property
    def size(self) -> int:
        return 1 if self.exponential else 2

    def curve(self, params: Array, knots: Array) -> WeibullCurve:
        return WeibullCurve(params[0], jnp.zeros(()) if self.exponential else params[1], knots)
