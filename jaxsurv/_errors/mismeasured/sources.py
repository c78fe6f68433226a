"""What is known of each row's error, as a function of the case weights and of outside inputs.

Every source gives `Normals`: a value and the covariance of its error, for each row. Under classical
error the value is unbiased for the truth; under Berkson error it is the truth's mean. The engine
differentiates these functions to carry an estimated error into the standard errors.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._errors.mismeasured.regression import Groups, Predictors, regress
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree


def static() -> Any:
    """A field of a pytree that is part of its structure."""
    return field(metadata={"static": True})


class Sample(NamedTuple):
    """The m rows from which an error is estimated.

    Attributes:
        used: (m,) each row's weight, besides its case weight. It is zero for padding, for rows
            with nothing to tell, and for rows that continue another.
        size: the number of subjects, for degrees of freedom.
        values: each source says what it keeps here.
    """

    used: PyTree
    size: PyTree
    values: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stated:
    """The covariance is `entries + slopes @ inputs`, or the square of that."""

    entries: PyTree
    slopes: PyTree
    is_sd: bool = static()

    def covariance(self, weights: Array, inputs: Array) -> Array:
        entries = self.entries + self.slopes @ inputs
        return entries**2 if self.is_sd else entries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pooled:
    """The covariance is pooled from each row's (k, k) sum of squares and its degrees of freedom."""

    sample: Sample
    is_outside: bool = static()

    def covariance(self, weights: Array, inputs: Array) -> Array:
        weights = self.sample.used * (inputs if self.is_outside else weights)
        squares, freedom = self.sample.values
        return jnp.tensordot(weights, squares, 1) / (weights @ freedom)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbiased:
    """Values that need no adjustment, with an error of covariance `scale * size * scale`.

    Attributes:
        scale: (n, k) one over the root of the number of readings; the dose, for relative Berkson
            error; zero where the value is the truth.
        is_logged: whether the values are logarithms, and the error a factor of mean one.
    """

    values: PyTree
    scale: PyTree
    size: Stated | Pooled
    is_logged: bool = static()

    def __call__(self, weights: Array, inputs: Array) -> Normals:
        covariance = self.size.covariance(weights, inputs)
        # A stated error is that of the factor; replicates show that of its logarithm.
        if self.is_logged and isinstance(self.size, Stated):
            covariance = jnp.log1p(covariance)
        return unbiased(self.values, self.scale, covariance, self.is_logged)


def unbiased(values: Array, scale: Array, covariance: Array, is_logged: bool) -> Normals:
    """What `Unbiased` gives for one reading's `covariance`, in one row or in all."""
    if is_logged:
        values = values + jnp.diagonal(covariance, axis1=-2, axis2=-1) / 2
    return Normals(values, scale[..., :, None] * covariance * scale[..., None, :])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Validated:
    """`recorded = a + B truth + C others + error`, fitted to the sample and solved for the truth.

    Attributes:
        values: (n, k) the truth where `is_exact`, and otherwise what was recorded.
        others: (n, r) no columns for an outside sample.
        sample: its values are the (m, k) true and recorded ones.
    """

    values: PyTree
    is_exact: PyTree
    others: PyTree
    sample: Sample
    is_outside: bool = static()

    def __call__(self, weights: Array, inputs: Array) -> Normals:
        weights = self.sample.used * (inputs if self.is_outside else weights)
        weights = weights / weights.sum()
        size = self.values.shape[1]
        truth, recorded = self.sample.values
        predictors = truth if self.is_outside else jnp.hstack([truth, self.others])
        slopes, _, residual = regress(recorded, Predictors(predictors), weights, Groups())
        unscale = jnp.linalg.inv(slopes[:size])
        expected = weights @ recorded
        if not self.is_outside:
            expected += Groups().centred(self.others @ slopes[size:], weights)
        values = weights @ truth + (self.values - expected) @ unscale
        covariance = unscale.T @ residual @ unscale * self.sample.size / (self.sample.size - 1)
        exact = self.is_exact[:, None]
        return Normals(
            jnp.where(exact, self.values, values), jnp.where(exact[..., None], 0.0, covariance)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linear:
    """A linear function of each row's `columns` is unbiased, with one error for all rows.

    Attributes:
        fit: a pytree from the weights and the inputs to the slopes and the error's covariance.
    """

    columns: PyTree
    fit: PyTree

    @classmethod
    def of(cls, columns: np.ndarray, fit: PyTree) -> Self:
        """A column of ones is put first."""
        columns = np.column_stack([np.ones(len(columns)), columns])
        return cls(pad_with_first(columns, padded_length(len(columns))), fit)

    def __call__(self, weights: Array, inputs: Array) -> Normals:
        slopes, covariance = self.fit(weights, inputs)
        shape = len(self.columns), *covariance.shape
        return Normals(self.columns @ slopes, jnp.broadcast_to(covariance, shape))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sources:
    """All descriptions together; their errors are independent. Values are taken from `origin`.

    Attributes:
        ends: where each part's inputs stop among all inputs.
    """

    parts: tuple[Unbiased | Validated | Linear, ...]
    origin: PyTree
    ends: tuple[int, ...] = static()

    def __call__(self, weights: Array, inputs: Array) -> Normals:
        by_source = jnp.split(inputs, self.ends[:-1])
        normals = [
            part(weights, values) for part, values in zip(self.parts, by_source, strict=True)
        ]
        return Normals(
            jnp.hstack([part.mean for part in normals]) - self.origin,
            jax.vmap(jax.scipy.linalg.block_diag)(*(part.covariance for part in normals)),
        )
