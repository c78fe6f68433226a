"""The interface of a sampling design."""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxsurv._engine.settings import Variance
from jaxsurv.core._objective import PyTree


class Squares(NamedTuple):
    """The sum, over units, of a factor times the square of their rows' weighted influences.

    Attributes:
        unit, factor: (n,) each row's.
    """

    unit: np.ndarray
    factor: np.ndarray


class SamplingDesign(abc.ABC):
    """How the rows of a study were drawn. It is a pytree, so that compiled code can take it.

    Attributes:
        weights: (n,) the case weights, padded with zeros.
        clusters: (n,) the independent unit that each row is in; None if each is one.
        counts: whether the weights stand for repeated rows.
        has_second_phase: whether the rows are a sample of a cohort that is itself a sample.
    """

    weights: Array
    clusters: PyTree
    counts: bool
    has_second_phase = False

    @property
    @abc.abstractmethod
    def usual_variance(self) -> Literal["model", "robust"]:
        """What a likelihood gets unless another variance is asked for."""

    @property
    @abc.abstractmethod
    def has_independent_rows(self) -> bool:
        """Whether `covariance` is a plain sum over rows."""

    @property
    @abc.abstractmethod
    def cluster_count(self) -> int | None:
        """None if rows were not drawn in clusters."""

    @abc.abstractmethod
    def covariance(self, by_weight: Array) -> Array:
        """(m, m) of an estimate with these (n, m) derivatives by the case weights. It is pure."""

    def second_phase(self, by_weight: Array) -> Array:
        """The part of `covariance` that a model-based variance of the whole cohort lacks."""
        raise NotImplementedError

    @abc.abstractmethod
    def squares(self, rows: int) -> list[Squares]:
        """The terms of `covariance` under sampling weights that were not calibrated."""

    @abc.abstractmethod
    def variances_by_group(self, by_total: np.ndarray, group: np.ndarray) -> np.ndarray:
        """(...) of estimates with these (..., groups) derivatives by each group's total weight."""

    @abc.abstractmethod
    def resample(
        self, estimate: Callable[[Array], PyTree], key: Array, replicates: int, batch_size: int
    ) -> PyTree:
        """`estimate(weights)` in each bootstrap replicate, stacked. It is pure."""

    @abc.abstractmethod
    def as_counts(self, weights: Array | None = None) -> "SamplingDesign":
        """As a model-based variance takes the rows: each is as many subjects as its weight."""

    @abc.abstractmethod
    def describe(self, variance: Variance) -> list[str]:
        """Phrases for the summary's line on the standard errors."""

    @abc.abstractmethod
    def warnings(self, variance: Variance, parameters: int) -> tuple[str, ...]:
        """If the design cannot support this variance of so many parameters."""

    @property
    def weight_of_subject(self) -> float:
        """The weight that stands for one subject, so that a penalty ignores the weights' scale."""
        weights = np.asarray(self.weights)
        return 1.0 if self.counts else float(weights.sum() / np.count_nonzero(weights))
