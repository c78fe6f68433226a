"""How the coefficients move if the relative risks are not those that a method works with.

To first order the bias is the regression of the true less the working log risk on the design,
within risk sets. The events are a sample from those, each weighted by its risk, so it is fitted to
the events of a few periods of follow-up.
"""

from functools import lru_cache, partial

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk

_EVENTS = 1024
_PERIODS, _EVENTS_IN_PERIOD = 8, 20


def sample_of(rows: np.ndarray, fewest: int) -> np.ndarray:
    """One from each of equal runs of `rows`: at least `fewest`, and a sixteenth of many."""
    size = max(fewest, len(rows) // 16)
    if size >= len(rows):
        return rows
    return rows[(_places(size) * len(rows) / size).astype(int)]


@lru_cache(4)
def _places(size: int) -> np.ndarray:
    return np.arange(size) + np.random.default_rng(0).random(size)


class Effects:
    """The design and the log risk of m events, near their expected true values.

    Attributes:
        rows, weights: (m,) the events.
        mean, variance: (m, k) of their true values, given what was recorded.
        value, noise: (m, k) what was recorded, and the variance of its error.
        slope, curvature: (m, k) of the log risk by each true value.
    """

    def __init__(
        self, measurements: Measurements, given: Normals, form: RelativeRisk, coef: np.ndarray
    ) -> None:
        design, study = measurements.design, measurements.design.study
        self.rows = rows = sample_of(np.flatnonzero(study.survival.event), _EVENTS)
        self.weights = study.case_weights[rows]
        self.mean, self.variance = _of_columns(given, rows)
        self.value, self.noise = _of_columns(measurements.normals, rows)

        size, sd = self.mean.shape[1], np.sqrt(self.variance)
        offsets = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        columns = np.repeat(study.matrix[rows, None], len(offsets), axis=1)
        found = design.at(self.mean[:, None] + offsets * sd[:, None], rows)
        recorded = columns[..., design.uncertain]
        columns[..., design.uncertain] = np.where(np.isfinite(found), found, recorded)
        step = np.where(sd > 1e-9 * np.abs(self.mean).max(axis=0), sd, np.inf)[..., None]

        def differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            middle, up, down = np.split(values, [1, 1 + size], axis=1)
            return (up - down) / (2 * step), (up + down - 2 * middle) / step**2

        log_risks, gradients = _log_risks(form, coef, columns)
        self.slope, self.curvature = (part[..., 0] for part in differences(log_risks[..., None]))
        self._slopes, self._curvatures = differences(gradients)
        expected = gradients[:, 0] + np.einsum("mk,mkp->mp", self.variance / 2, self._curvatures)
        self._centred = expected - self._means_of_periods(study.survival.stop_rank[rows], expected)
        information = self._centred.T @ (self.weights[:, None] * self._centred)
        scale = np.sqrt(np.diag(information))
        scales = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
        self._inverse = np.linalg.pinv(information / scales, 1e-10, hermitian=True) / scales

    def of_log_risk(self, change: np.ndarray) -> np.ndarray:
        """(p,) if the true log risks exceed the working ones by (m,) `change`."""
        return self._inverse @ ((self.weights * change) @ self._centred)

    def of_truth(
        self, column: int, mean: np.ndarray, variance: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """(p,) if a column's true values have a mean and a variance that are larger by these."""
        slope, curvature = self.slope[:, column], self.curvature[:, column]
        return self.of_log_risk(slope * mean + (slope**2 + curvature) * variance / 2)

    def of_readings(
        self, column: int, mean: np.ndarray | float, variance: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """(p,) if the events' readings exceed those of their risk sets by a mean and a variance."""
        share = self.reliability(column)
        score = (self.weights * share * mean) @ self._slopes[:, column]
        score += (self.weights * share**2 * variance / 2) @ self._curvatures[:, column]
        return self._inverse @ score

    def reliability(self, column: int) -> np.ndarray:
        """(m,) how far the expected true value follows the recorded one; zero if it is exact."""
        noise = self.noise[:, column]
        return self.variance[:, column] / np.where(noise > 0, noise, np.inf)

    def mean_of(self, values: np.ndarray) -> float:
        return float(self.weights @ values / self.weights.sum())

    def _means_of_periods(self, ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
        periods = int(np.clip(len(ranks) // _EVENTS_IN_PERIOD, 1, _PERIODS))
        period = np.searchsorted(np.sort(ranks), ranks) * periods // len(ranks)
        members = (period == np.flatnonzero(np.bincount(period))[:, None]) * self.weights
        return (members > 0).T @ (members @ values / members.sum(axis=1, keepdims=True))


def _of_columns(normals: Normals, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, covariance = (np.asarray(part).take(rows, axis=0) for part in normals)
    return mean, np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0.0)


def _log_risks(
    form: RelativeRisk, coef: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of (m, J, p) rows, with their gradients by the coefficients."""
    if form == "exp":
        return columns @ coef, columns
    if form == "linear":
        risks = np.maximum(1 + columns @ coef, 0.01)
        return np.log(risks), columns / risks[..., None]
    found = _of_function(form, coef, pad_with_first(columns, padded_length(len(columns))))
    values, gradients = (np.nan_to_num(part[: len(columns)], neginf=0) for part in found)
    return values, gradients


@compiled(0)
def _of_function(form: RelativeRisk, coef: Array, columns: Array) -> tuple[Array, Array]:
    of_row = partial(jax.value_and_grad(partial(log_relative_risk, form)), coef)
    return jax.vmap(jax.vmap(of_row))(core.Rows(columns))
