"""Rows, or clusters of them, that were drawn independently."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._engine.sampling import SamplingDesign, Squares
from jaxsurv._engine.settings import Variance
from jaxsurv.core._objective import PyTree

_FEW_CLUSTERS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomSample(SamplingDesign):
    """`is_plain` says that there are neither clusters nor weights other than whole ones."""

    weights: Array
    clusters: PyTree = None
    counts: bool = field(default=False, metadata={"static": True})
    is_plain: PyTree = True

    @property
    def usual_variance(self) -> Literal["model", "robust"]:
        return "model" if self.is_plain else "robust"

    @property
    def has_independent_rows(self) -> bool:
        return self.clusters is None

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def covariance(self, by_weight: Array) -> Array:
        return core.sandwich(by_weight, self.weights, self.clusters, counts=self.counts)

    def squares(self, rows: int) -> list[Squares]:
        unit = np.arange(rows) if self.clusters is None else self.clusters[:rows]
        return [Squares(unit, np.ones(rows))]

    def variances_by_group(self, by_total: np.ndarray, group: np.ndarray) -> np.ndarray:
        weights, groups = np.asarray(self.weights)[: len(group)], by_total.shape[-1]
        if self.clusters is None:
            return by_total**2 @ np.bincount(group, weights ** (1 if self.counts else 2), groups)
        cells = self.clusters[: len(group)], group
        totals = sparse.csr_array((weights, cells), (self.cluster_count, groups))
        by_cluster = totals @ by_total.reshape(-1, groups).T
        return np.sum(by_cluster**2, axis=0).reshape(by_total.shape[:-1])

    def resample(
        self, estimate: Callable[[Array], PyTree], key: Array, replicates: int, batch_size: int
    ) -> PyTree:
        return core.bootstrap(
            estimate,
            key,
            self.weights,
            self.clusters,
            replicates=replicates,
            counts=self.counts,
            batch_size=batch_size,
        )

    def as_counts(self, weights: Array | None = None) -> SamplingDesign:
        weights = self.weights if weights is None else weights
        return dataclasses.replace(self, weights=weights, clusters=None, counts=True)

    def describe(self, variance: Variance) -> list[str]:
        if self.counts:
            return ["weights taken as counts (variance='robust' takes them as sampling weights)"]
        if self.cluster_count is None:
            return []
        clusters = counted(self.cluster_count, "cluster")
        return [f"ignoring the {clusters}" if variance == "model" else clusters]

    def warnings(self, variance: Variance, parameters: int) -> tuple[str, ...]:
        if (clusters := self.cluster_count) is None or variance == "model":
            return ()
        if clusters >= _FEW_CLUSTERS and clusters > parameters:
            return ()
        return (f"With only {clusters} clusters the standard errors are likely to be too small.",)
