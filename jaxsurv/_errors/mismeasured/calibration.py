"""The distribution of the true values, given the recorded ones and the other covariates.

Within a stratum and period, the true values are taken to be normal around a linear function of the
other covariates. Their covariance is what is left of the observed one without the error's.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsurv._data.study import Study
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.periods import MOST_PERIODS, Episodes
from jaxsurv._errors.mismeasured.sources import regress, static
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import eliminate
from jaxsurv_kernels._labels import totals_by_label

_SMALLEST_RISK_SET = 30
_SUBJECTS_PER_VARIABLE = 5
_CLEARLY_POSITIVE = 2.0  # standard errors


class Moments(NamedTuple):
    """What each of J periods shows of the k values.

    Attributes:
        slopes: (J, r, k) on the other covariates.
        total: (J, k, k) their covariance within strata.
        residual: (J, k, k) the same, given the other covariates.
        error: (J, k, k) the mean covariance of their error.
    """

    slopes: PyTree
    total: PyTree
    residual: PyTree
    error: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calibration:
    """Padded episodes, and how they are pooled.

    Attributes:
        group: (N,) a number for each stratum in each period; each has its own mean.
        freedom: (J,) the share of each period's sum of squares that fitting those means leaves.
        donor: (J,) the period whose slopes and covariance each one uses.
    """

    owner: PyTree
    share: PyTree
    period: PyTree
    group: PyTree
    others: PyTree
    freedom: PyTree
    donor: PyTree
    groups: int = static()

    def moments(self, normals: Normals, weights: Array) -> tuple[Moments, Array]:
        """Also each episode's values and other covariates, less the means of its group."""
        weights = weights[self.owner] * self.share
        joint = jnp.hstack([normals.mean[self.owner], self.others[self.owner]])
        sizes = totals_by_label(weights, self.group, self.groups)
        sums = totals_by_label(weights[:, None] * joint, self.group, self.groups)
        deviations = joint - (sums / jnp.where(sizes > 0, sizes, 1.0)[:, None])[self.group]
        errors = normals.covariance[self.owner]
        size = errors.shape[-1]

        @jax.checkpoint
        def of_period(period: Array) -> Moments:
            shares = jnp.where(self.period == period, weights, 0.0)
            shares = shares / jnp.where(shares.sum() > 0, shares.sum(), 1.0)
            squares = deviations.T @ (shares[:, None] * deviations) / self.freedom[period]
            slopes, residual = regress(squares, size)
            return Moments(
                slopes, squares[:size, :size], residual, jnp.tensordot(shares, errors, 1)
            )

        return lax.map(of_period, jnp.arange(len(self.donor))), deviations


def true_given_recorded(normals: Normals, weights: Array, calibration: Calibration) -> Normals:
    """Each episode's distribution; NaN if the error leaves the true values no variance."""
    moments, deviations = calibration.moments(normals, weights)
    truth = moments.residual - moments.error
    pivots = jax.vmap(lambda matrix: eliminate(matrix, matrix[:, :0])[1])(truth)
    penalty = jnp.where((pivots[calibration.donor] > 0).all(), 0.0, jnp.nan)
    size = truth.shape[-1]

    def of_episode(value: Array, error: Array, deviation: Array, donor: Array) -> Normals:
        residual = deviation[:size] - deviation[size:] @ moments.slopes[donor]
        noise_share = eliminate(truth[donor] + error, error)[0].T
        return Normals(value - noise_share @ residual + penalty, noise_share @ truth[donor])

    owner, donor = calibration.owner, calibration.donor[calibration.period]
    return jax.vmap(of_episode)(normals.mean[owner], normals.covariance[owner], deviations, donor)


def prepare_calibration(
    measurements: Measurements, study: Study, episodes: Episodes
) -> tuple[Calibration, Moments, np.ndarray]:
    """Every period stands on its own. Also its moments, and (J,) its effective size."""
    periods = 1 if len(episodes.first_times) == 1 else MOST_PERIODS
    strata = episodes.study.strata
    if strata is not None and episodes.study is study:
        strata = strata[measurements.first_row]  # later strata may hold no first row
    group, labels = pd.factorize(0 * episodes.owner if strata is None else strata)
    weights = study.case_weights[episodes.owner] * episodes.share
    # A count stands for that many subjects; a sampling weight, for one.
    squares = weights * (episodes.share if measurements.sampling.counts else weights)
    sizes = np.bincount(group, weights)[group]
    lost = np.bincount(episodes.period, squares / np.where(sizes > 0, sizes, 1.0), periods)
    totals = np.bincount(episodes.period, weights, periods)
    freedom = 1 - lost / np.where(totals > 0, totals, 1.0)
    subjects = weights if measurements.sampling.counts else episodes.share
    effective = np.bincount(episodes.period, subjects, periods) * freedom

    length = padded_length(len(group))
    calibration = Calibration(
        pad_with_first(episodes.owner, length),
        pad_with_zeros(episodes.share, length),
        pad_with_first(episodes.period, length),
        pad_with_first(group, length),
        pad_with_first(measurements.others, len(measurements.sampling.weights)),
        np.where(freedom > 1e-9, freedom, 1.0),
        np.arange(periods),
        padded_length(len(labels), smallest=32),
    )
    moments = moments_of(calibration, measurements.normals, measurements.sampling.weights)
    return calibration, jax.device_get(moments), effective


def borrow_for_small_risk_sets(
    calibration: Calibration, moments: Moments, sizes: np.ndarray, periods: int
) -> tuple[Calibration, np.ndarray]:
    """A period that cannot stand alone uses the last one that can, or else the first.

    Returns:
        The calibration, and (periods,) which ones stand alone.
    """
    needed = max(_SMALLEST_RISK_SET, _SUBJECTS_PER_VARIABLE * sum(moments.slopes.shape[1:]))
    # A variance from m subjects has a relative standard error of sqrt(2 / m).
    lower = 1 - _CLEARLY_POSITIVE * np.sqrt(2 / np.maximum(sizes, 1))
    positive = smallest_share(lower[:, None, None] * moments.residual - moments.error, moments) > 0
    alone = (sizes >= needed) & positive
    if not alone.any():
        raise DataError(
            f"Risk-set calibration needs a risk set of {needed} subjects or more, whose values "
            f"vary clearly more than their error does. The largest has {sizes.max() + 1:.0f}. Use "
            "method='calibration'."
        )
    donor = np.maximum.accumulate(np.where(alone, np.arange(len(alone)), alone.argmax()))
    return dataclasses.replace(calibration, donor=donor), alone[:periods]


def smallest_share(matrices: np.ndarray, moments: Moments) -> np.ndarray:
    """(J,) the smallest eigenvalue of each matrix, in units of the values' variances."""
    deviations = np.sqrt(np.diagonal(moments.total, axis1=1, axis2=2))
    deviations = np.where(deviations > 0, deviations, 1.0)
    return np.linalg.eigvalsh(matrices / deviations[:, None] / deviations[..., None])[:, 0]


@compiled()
def moments_of(calibration: Calibration, normals: Normals, weights: Array) -> Moments:
    return calibration.moments(normals, weights)[0]
