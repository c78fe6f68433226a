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
from jaxsurv._errors.mismeasured.regression import (
    KEEP_SQUARES,
    Groups,
    Predictors,
    regress,
    share_left,
)
from jaxsurv._errors.mismeasured.sources import static
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import LARGE, pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import eliminate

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
        owner, period: (N,); None if each row is one episode, in one period.
        group: (N,) a number for each stratum in each period; each has its own mean. It may be None
            if there is only one.
        others, basis: the `Predictors` of the true values.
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
    basis: PyTree = None

    def fit(self, normals: Normals, weights: Array) -> tuple[Moments, Normals]:
        """With each episode's distribution; NaN if the error leaves the true values no variance."""
        others, groups = self.others, Groups(self.group, self.groups)
        if self.owner is not None:
            normals, weights, others = jax.tree.map(
                lambda leaf: leaf[self.owner], (normals, weights, others)
            )
        (values, errors), weights = normals, weights * self.share
        predictors = Predictors(others, self.basis)

        def of_period(period: Array) -> Moments:
            shares = weights if self.period is None else weights * (self.period == period)
            shares = shares / jnp.where(shares.sum() > 0, shares.sum(), 1.0)
            slopes, total, residual = regress(values, predictors, shares, groups)
            freedom, error = self.freedom[period], jnp.tensordot(shares, errors, 1)
            return Moments(slopes, total / freedom, residual / freedom, error)

        periods = jnp.arange(len(self.donor))
        if len(periods) == 1:
            moments = jax.tree.map(lambda leaf: leaf[None], of_period(periods[0]))
            donor, explained = 0, others @ moments.slopes[0]
        else:
            moments = lax.map(jax.checkpoint(of_period, policy=KEEP_SQUARES), periods)
            donor = self.donor[self.period]
            explained = jnp.sum(others[..., None] * moments.slopes[donor], axis=1)
        truths = moments.residual - moments.error
        pivots = jax.vmap(lambda matrix: eliminate(matrix, matrix[:, :0])[1])(truths)
        penalty = jnp.where((pivots[self.donor] > 0).all(), 0.0, jnp.nan)

        def of_episode(value: Array, error: Array, residual: Array, truth: Array) -> Normals:
            noise_share = eliminate(truth + error, error)[0].T
            return Normals(value - noise_share @ residual + penalty, noise_share @ truth)

        residuals = groups.centred(values - explained, weights)
        truth = jnp.broadcast_to(truths[donor], errors.shape)
        return moments, jax.vmap(of_episode)(values, errors, residuals, truth)


def true_given_recorded(normals: Normals, weights: Array, calibration: Calibration) -> Normals:
    return calibration.fit(normals, weights)[1]


def calibrate(
    calibration: Calibration, normals: Normals, weights: Array
) -> tuple[Moments, Normals]:
    """`Calibration.fit`, compiled and in NumPy."""
    return jax.device_get(_fit(calibration, normals, weights))


def prepare_calibration(
    measurements: Measurements, study: Study, episodes: Episodes
) -> tuple[Calibration, np.ndarray]:
    """Every period stands on its own. Also (J,) its effective size."""
    periods = 1 if len(episodes.first_times) == 1 else MOST_PERIODS
    strata, is_whole = episodes.study.strata, episodes.study is study
    if strata is not None and is_whole:
        strata = strata[measurements.first_row]  # later strata may hold no first row
    group = np.zeros(len(episodes.owner), int) if strata is None else pd.factorize(strata)[0]
    share = episodes.share * ~measurements.has_zero[episodes.owner]
    weights = study.case_weights[episodes.owner] * share
    # A count stands for that many subjects; a sampling weight, for one.
    squares = weights * (share if measurements.sampling.counts else weights)
    freedom = share_left(weights, squares, episodes.period, periods, group)
    subjects = weights if measurements.sampling.counts else share
    effective = np.bincount(episodes.period, subjects, periods) * freedom

    length = padded_length(len(group))
    calibration = Calibration(
        None if is_whole else pad_with_first(episodes.owner, length),
        pad_with_zeros(share, length),
        None if is_whole else pad_with_first(episodes.period, length),
        # Small fits with and without strata share their programs.
        None if strata is None and length > LARGE else pad_with_first(group, length),
        measurements.others.columns,
        np.where(freedom > 1e-9, freedom, 1.0),
        np.arange(periods),
        padded_length(int(group.max()) + 1, smallest=32),
        measurements.others.basis,
    )
    return calibration, effective


def borrow_for_small_risk_sets(
    calibration: Calibration, moments: Moments, sizes: np.ndarray, periods: int
) -> tuple[Calibration, np.ndarray]:
    """A period that cannot stand alone uses the last one that can, or else the first.

    Returns:
        The calibration, and (periods,) which ones stand alone.
    """
    variables = int(calibration.basis.any(axis=0).sum()) + moments.total.shape[1]
    needed = max(_SMALLEST_RISK_SET, _SUBJECTS_PER_VARIABLE * variables)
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


_fit = compiled(runs_once=True)(Calibration.fit)
