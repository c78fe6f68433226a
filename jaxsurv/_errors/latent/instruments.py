"""How continuous covariates are read: one row's readings, as a likelihood of its true values.

An instrument is called with its parameters, its error parameters and its part of a row. Values
are working values, less their origin.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._errors.mismeasured.sources import unbiased
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import eliminate


class Measured(NamedTuple):
    """What a row's readings say.

    Attributes:
        normals: a value and its error, as a source gives them.
        log_density: the part of the readings' density that does not involve the true values.
        assigned: under Berkson error, `normals` as they would be without validation.
    """

    normals: Normals
    log_density: Array | float
    assigned: Normals


def covariance_of(params: Array, size: int) -> Array:
    """From the logs of the Cholesky factor's diagonal, and its other entries as shares of that."""
    root = jnp.eye(size).at[np.tril_indices(size, -1)].set(params[size:])
    root = jnp.exp(params[:size])[:, None] * root
    return root @ root.T


def parameters_of(covariance: np.ndarray) -> np.ndarray:
    """The inverse of `covariance_of`."""
    root = np.linalg.cholesky(covariance)
    shares = root / np.diag(root)[:, None]
    return np.append(np.log(np.diag(root)), shares[np.tril_indices(len(root), -1)])


def triangle(size: int) -> int:
    """The number of parameters of a covariance matrix."""
    return size * (size + 1) // 2


def normal_log_density(squares: Array, count: Array | float, covariance: Array) -> Array:
    """Of `count` draws with mean zero, whose (k, k) sum of `squares` is given."""
    solved, pivots = eliminate(covariance, squares)
    return -(jnp.trace(solved) + count * jnp.log(2 * np.pi * pivots).sum()) / 2


@dataclass(frozen=True)
class StatedInstrument:
    """A row is `(values, scale, entries)`, and the error parameters are added to its entries."""

    is_sd: bool
    is_logged: bool
    size: int = 0

    def __call__(self, params: Array, error: Array, row: PyTree) -> Measured:
        values, scale, entries = row
        covariance = (entries + error) ** 2 if self.is_sd else entries + error
        covariance = jnp.log1p(covariance) if self.is_logged else covariance
        normals = unbiased(values, scale, covariance, self.is_logged)
        return Measured(normals, 0.0, normals)

    def outside(self, params: Array, error: Array) -> float:
        return 0.0


class PooledRow(NamedTuple):
    """`Unbiased`'s values and scale, as they are and as first recorded, and `Pooled`'s sample."""

    values: PyTree
    scale: PyTree
    recorded: PyTree
    recorded_scale: PyTree
    squares: PyTree
    freedom: PyTree


@dataclass(frozen=True)
class PooledInstrument:
    """An error whose covariance is free, and shows in replicates or in validated Berkson errors.

    The error parameters are an outside study's sum of squares and degrees of freedom.
    """

    columns: int
    is_logged: bool

    @property
    def size(self) -> int:
        return triangle(self.columns)

    def __call__(self, params: Array, error: PyTree, row: PooledRow) -> Measured:
        covariance = covariance_of(params, self.columns)
        return Measured(
            unbiased(row.values, row.scale, covariance, self.is_logged),
            normal_log_density(row.squares, row.freedom, covariance),
            unbiased(row.recorded, row.recorded_scale, covariance, self.is_logged),
        )

    def outside(self, params: Array, error: PyTree) -> Array:
        return normal_log_density(error[0], error[1], covariance_of(params, self.columns))


@dataclass(frozen=True)
class ValidatedInstrument:
    """`recorded = [truth, 1, others] @ slopes + error`, with free slopes and a free covariance.

    A row is `(recorded, truth, is_validated, [1, others])`. The error parameters are an outside
    study's cross-products of `[recorded, truth, 1]`.
    """

    columns: int
    predictors: int

    @property
    def size(self) -> int:
        return self.predictors * self.columns + triangle(self.columns)

    def __call__(self, params: Array, error: Array, row: PyTree) -> Measured:
        recorded, truth, is_validated, others = row
        slopes, covariance = self._unpack(params)
        on_truth, rest = jnp.split(slopes, [self.columns])
        unscale, shifted = jnp.linalg.inv(on_truth), recorded - others @ rest
        residual = shifted - truth @ on_truth
        normals = Normals(
            jnp.where(is_validated, truth, shifted @ unscale),
            jnp.where(is_validated, 0.0, unscale.T @ covariance @ unscale),
        )
        if_validated = normal_log_density(jnp.outer(residual, residual), 1.0, covariance)
        log_density = jnp.where(is_validated, if_validated, jnp.linalg.slogdet(unscale)[1])
        return Measured(normals, log_density, normals)

    def outside(self, params: Array, error: Array) -> Array:
        slopes, covariance = self._unpack(params)
        to_residuals = jnp.vstack([jnp.eye(self.columns), -slopes[: self.columns + 1]])
        return normal_log_density(to_residuals.T @ error @ to_residuals, error[-1, -1], covariance)

    def _unpack(self, params: Array) -> tuple[Array, Array]:
        slopes, rest = jnp.split(params, [self.predictors * self.columns])
        return slopes.reshape(self.predictors, -1), covariance_of(rest, self.columns)


@dataclass(frozen=True)
class LinearInstrument:
    """A row is `(columns, origin)`, and the error parameters are a `Linear` source's fit."""

    size: int = 0

    def __call__(self, params: Array, error: PyTree, row: PyTree) -> Measured:
        normals = Normals(row[0] @ error[0] - row[1], error[1])
        return Measured(normals, 0.0, normals)

    def outside(self, params: Array, error: PyTree) -> float:
        return 0.0


@dataclass(frozen=True)
class WithGaps:
    """An `instrument` that did not read some rows.

    A row is `(its row, has no reading, value, variances)`. Without a reading it gives the value
    with those variances: zero for a true value, and otherwise so large that it says nothing.
    """

    instrument: "Instrument"

    @property
    def size(self) -> int:
        return self.instrument.size

    def __call__(self, params: Array, error: PyTree, row: PyTree) -> Measured:
        read, is_unread, value, variances = row
        constant = jnp.log(jnp.where(variances > 0, 2 * np.pi * variances, 1.0)).sum() / 2
        normals = Normals(value, jnp.diag(variances))
        unread = Measured(normals, constant, normals)
        return jax.tree.map(
            partial(jnp.where, is_unread), unread, self.instrument(params, error, read)
        )

    def outside(self, params: Array, error: PyTree) -> Array | float:
        return self.instrument.outside(params, error)


Instrument = StatedInstrument | PooledInstrument | ValidatedInstrument | LinearInstrument | WithGaps
