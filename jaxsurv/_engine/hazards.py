"""Fitted baseline hazards, and their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import padded_length
from jaxsurv.core._baselines import BaselineForm
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings


class HazardVariance(NamedTuple):
    """The error of a log cumulative hazard at T times.

    It is `slopes` (T, p) times the error of the coefficients, plus a part of `variance` (T,) that
    is uncorrelated with theirs.
    """

    slopes: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_joint(
        cls, joint: np.ndarray, width: int, by: np.ndarray | None = None
    ) -> "HazardVariance":
        """From the covariance of `width` coefficients and of other quantities.

        `by` (T, others) are the slopes of the log cumulative hazard by those, if it is not them.
        """
        by = np.eye(len(joint) - width) if by is None else by
        if not np.isfinite(joint).all():
            return cls(np.full((len(by), width), np.nan), np.full(len(by), np.nan))
        regression = _regression(joint[:width, :width], joint[width:, :width])
        residual = joint[width:, width:] - regression @ joint[:width, width:]
        return cls(by @ regression, np.maximum(np.sum(by @ residual * by, axis=1), 0.0))

    @classmethod
    def of_covariances(
        cls, of_coefficients: np.ndarray, between: np.ndarray, variance: np.ndarray
    ) -> "HazardVariance":
        """From the coefficients' (p, p), the (T, p) with them, and the (T,) whole variances."""
        slopes = _regression(of_coefficients, between)
        return cls(slopes, np.maximum(variance - np.einsum("tp,tp->t", slopes, between), 0.0))


def _regression(covariance: np.ndarray, between: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(covariance / np.outer(scale, scale), hermitian=True)
    return between / scale @ inverse / scale


#: The `HazardVariance` at each step of a stratum.
HazardVariances: TypeAlias = Callable[[int], HazardVariance]


class Hazard(Protocol):
    """A cumulative hazard for each stratum, as a logarithm so that it cannot overflow."""

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray: ...

    def natural_times(self, stratum: int) -> np.ndarray:
        """The times at which to tabulate it."""
        ...


@dataclass(frozen=True)
class StepHazard:
    """A cumulative hazard that jumps at the given times, sorted by stratum and then by time."""

    strata: np.ndarray
    times: np.ndarray
    log_values: np.ndarray

    @classmethod
    def of_steps(cls, strata: np.ndarray, times: np.ndarray, log_steps: np.ndarray) -> "StepHazard":
        """Add up steps that come in any order, several to a time."""
        order = np.lexsort((times, strata))
        strata, times = strata[order], times[order]
        runs = np.split(log_steps[order], np.flatnonzero(np.diff(strata)) + 1)
        with np.errstate(invalid="ignore"):
            totals = np.concatenate([np.logaddexp.accumulate(run) for run in runs])
        last = np.append((np.diff(strata) != 0) | (np.diff(times) != 0), True)
        return cls(strata[last], times[last], totals[last])

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        log_values = self.log_values[self.rows_of(stratum)]
        return np.append(-np.inf, log_values)[self.passed(stratum, times)]

    def natural_times(self, stratum: int) -> np.ndarray:
        return self.times[self.rows_of(stratum)]

    def passed(self, stratum: int, times: np.ndarray) -> np.ndarray:
        """How many steps come at or before each time."""
        return np.searchsorted(self.natural_times(stratum), times, side="right")

    def rows_of(self, stratum: int) -> slice:
        return slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))


@dataclass(frozen=True)
class SmoothHazard:
    """A fitted baseline form.

    Attributes:
        params: (strata, size).
        covariance: (strata, p + size, p + size) of the coefficients and a stratum's parameters.
    """

    form: BaselineForm
    params: np.ndarray
    knots: PyTree
    times: np.ndarray
    covariance: np.ndarray

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self._at(_cumulative, stratum, times))

    def natural_times(self, stratum: int) -> np.ndarray:
        return self.times

    def variance_at(self, stratum: int, times: np.ndarray) -> HazardVariance:
        width = self.covariance.shape[-1] - self.form.size
        return HazardVariance.of_joint(
            self.covariance[stratum], width, self._at(_slopes, stratum, times)
        )

    def _at(self, function: Any, stratum: int, times: np.ndarray) -> np.ndarray:
        padded = np.resize(np.asarray(times, float), padded_length(len(times)))
        with standard_settings():
            found = function(self.form, self.params[stratum], self.knots, padded)
        return np.asarray(found)[: len(times)]


@dataclass(frozen=True)
class Baseline:
    """The hazard at the covariates `centre` and the offset `offset_centre`, made on demand.

    Attributes:
        make_variances: for a `StepHazard`; a `SmoothHazard` knows its own.
    """

    make: Callable[[], Hazard]
    centre: np.ndarray
    offset_centre: float = 0.0
    make_variances: Callable[[], HazardVariances] | None = None

    @cached_property
    def hazard(self) -> Hazard:
        with standard_settings():
            return self.make()

    @cached_property
    def variances(self) -> HazardVariances:
        assert self.make_variances is not None
        with standard_settings():
            return self.make_variances()

    def variance_at(self, stratum: int, times: np.ndarray) -> HazardVariance:
        hazard = self.hazard
        if isinstance(hazard, SmoothHazard):
            return hazard.variance_at(stratum, times)
        assert isinstance(hazard, StepHazard)
        passed, at_steps = hazard.passed(stratum, times), self.variances(stratum)
        if not len(at_steps.variance):
            return HazardVariance(np.zeros((len(times), len(self.centre))), np.zeros(len(times)))
        slopes, variance = (part[passed - 1] for part in at_steps)
        slopes[passed == 0], variance[passed == 0] = 0.0, 0.0
        return HazardVariance(slopes, variance)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the hazard and not its recipe, whose JAX arrays would come back in float32."""
        kept = {"hazard": self.hazard, "centre": self.centre, "offset_centre": self.offset_centre}
        return kept | {"make": None, "make_variances": None}


@compiled(0)
def _cumulative(form: BaselineForm, params: jax.Array, knots: PyTree, times: jax.Array) -> Any:
    return jax.vmap(form.curve(params, knots).cumulative)(times)


@compiled(0)
def _slopes(form: BaselineForm, params: jax.Array, knots: PyTree, times: jax.Array) -> Any:
    def log_cumulative(point: jax.Array) -> jax.Array:
        values = jax.vmap(form.curve(point, knots).cumulative)(times)
        return jnp.log(jnp.where(values > 0, values, 1.0))

    return jax.jacfwd(log_cumulative)(params)
