"""A sample of a cohort that is itself a sample: a validation study, or a case-cohort design."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from scipy.linalg import orth

from jaxsurv._data.selection import Selection
from jaxsurv._engine.sampling import SamplingDesign, Squares
from jaxsurv._engine.settings import Variance
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length, padded_width
from jaxsurv.core._objective import PyTree
from jaxsurv.core._variance import over_replicates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoPhaseSample(SamplingDesign):
    """The cohort's variance, estimated from the m subjects drawn, plus that of drawing them.

    Attributes:
        cohort: how the rows would have been drawn, were there no second phase.
        subject: (n,) each row's place among the m.
        first, second: (m,) the factors of a subject's squared influence in each phase.
        stratum, shares: (m,) its stratum, and its share in that one's mean.
        scale, basis: (m,) and (m, a): `scale * basis` spans what calibration takes away.
    """

    cohort: SamplingDesign
    subject: PyTree
    first: PyTree
    second: PyTree
    stratum: PyTree
    shares: PyTree
    scale: PyTree
    basis: PyTree
    are_subjects_clusters: bool = field(metadata={"static": True})

    counts = False
    has_second_phase = True

    @classmethod
    def of(cls, selection: Selection, cohort: SamplingDesign) -> Self:
        frame, weights = selection.frame, selection.weights
        stratum = np.unique(frame.stratum[frame.is_drawn], return_inverse=True)[1]
        probability, sizes = frame.probability[frame.is_drawn], np.bincount(stratum)[stratum]
        second, shares = 1 - probability, np.zeros(len(sizes))
        if not frame.is_independent:
            shares = 1 / sizes
            second *= sizes / np.maximum(sizes - selection.corrects_for_means, 1)
        basis = np.zeros((len(weights), 0))
        if selection.auxiliary is not None:
            basis = orth(selection.auxiliary / np.sqrt(probability)[:, None])
        if selection.corrects_for_leverage:
            second /= np.maximum(1 - np.sum(basis**2, axis=1), 0.1) ** 2
        length = padded_length(len(weights))
        spare = padded_width(basis.shape[1], length) - basis.shape[1]
        clusters = cohort.cluster_count
        return cls(
            cohort,
            pad_with_first(selection.subject, len(cohort.weights)),
            pad_with_zeros(1 / weights, length),
            pad_with_zeros(second, length),
            pad_with_zeros(stratum, length),
            pad_with_zeros(shares, length),
            pad_with_first(weights * np.sqrt(probability), length),
            pad_with_zeros(np.pad(basis, [(0, 0), (0, spare)]), length),
            clusters is None or clusters == len(np.unique(selection.subject)),
        )

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.cohort.weights

    @property
    def clusters(self) -> PyTree:
        return self.cohort.clusters

    @property
    def usual_variance(self) -> Literal["robust"]:
        return "robust"

    @property
    def has_independent_rows(self) -> bool:
        return False

    @property
    def cluster_count(self) -> int | None:
        return self.cohort.cluster_count

    def covariance(self, by_weight: Array) -> Array:
        totals = self.totals(by_weight)
        first = totals.T @ (self.first[:, None] * totals)
        if not self.are_subjects_clusters:
            first += self.cohort.covariance(by_weight) - totals.T @ totals
        return first + self.second_phase(by_weight)

    def second_phase(self, by_weight: Array) -> Array:
        residuals = self.residuals(self.totals(by_weight))
        return residuals.T @ (self.second[:, None] * residuals)

    def totals(self, by_weight: Array) -> Array:
        """(m, c) the subjects' weighted influences."""
        return segment_sum(self.weights[:, None] * by_weight, self.subject, len(self.first))

    def residuals(self, totals: Array) -> Array:
        """What is left of `totals` once the calibration and the strata have taken their part."""
        scale = self.scale[:, None]
        return self._centred(totals - scale * (self.basis @ (self.basis.T @ (totals / scale))))

    def squares(self, rows: int) -> list[Squares]:
        subject = self.subject[:rows]
        second = self.second[subject]
        return [
            *self.cohort.squares(rows),
            Squares(subject, self.first[subject] + second - 1),
            Squares(self.stratum[subject], -second * self.shares[subject]),
        ]

    def variances_by_group(self, by_total: np.ndarray, group: np.ndarray) -> np.ndarray:
        by_weight = pad_with_zeros(
            by_total.reshape(-1, by_total.shape[-1]).T[group], len(self.weights)
        )
        return np.diag(_covariance(self, by_weight)).copy().reshape(by_total.shape[:-1])

    def resample(
        self, estimate: Callable[[Array], PyTree], key: Array, replicates: int, batch_size: int
    ) -> PyTree:
        """Each phase multiplies the weights by gamma variables of mean one."""
        if not self.are_subjects_clusters:
            raise DataError(
                "A bootstrap of two phases needs the same units in both, but these clusters were "
                "not drawn whole. Leave out variance."
            )

        def resample(key: Array) -> Array:
            # The product of the two then has the sum of the phases' variances.
            variances = jnp.stack([self.first, self.second / (1 + self.first)]).clip(1e-12)
            first, second = jax.random.gamma(key, 1 / variances) * variances
            both = first * second
            # One step of raking restores the totals that only the first phase can change.
            both *= jnp.exp(
                -self.basis @ (self.basis.T @ (self.scale * (both - first))) / self.scale
            )
            wanted, found = (
                segment_sum(self.shares * (part - 1), self.stratum, len(part)) + 1
                for part in (first, both)
            )
            return self.weights * (both * (wanted / found)[self.stratum])[self.subject]

        return over_replicates(lambda key: estimate(resample(key)), key, replicates, batch_size)

    def as_counts(self, weights: Array | None = None) -> SamplingDesign:
        return self.cohort.as_counts(weights)

    def describe(self, variance: Variance) -> list[str]:
        return [*self.cohort.describe(variance), "with both phases of sampling"]

    def warnings(self, variance: Variance, parameters: int) -> tuple[str, ...]:
        return self.cohort.warnings(variance, parameters)

    def _centred(self, values: Array) -> Array:
        means = segment_sum(self.shares[:, None] * values, self.stratum, len(values))
        return values - means[self.stratum]


_covariance = compiled()(TwoPhaseSample.covariance)
