"""Predictions with intervals, which are symmetric in the log of the cumulative hazard."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.hazards import SmoothHazard
from jaxsurv._exceptions import DataError
from jaxsurv._results.prediction import Predictor, first_crossing, members_of, refuse_large

_CELLS = 2**20  # rows times times, at once
_SMALLEST_BLOCK = 64
_ROUNDING = 1e-6
_SMOOTH_GRID = 512


@dataclass(frozen=True)
class Bands:
    """Limits at `z` standard errors, under the coefficients' covariance `cov`."""

    predictor: Predictor
    cov: np.ndarray
    z: float

    def curves(self, new: Any, times: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        """A row for each row of `new` at each time."""
        index, groups = self._groups(new)
        refuse_large(len(index), len(times), copies=24)
        value, se = np.empty((2, len(index), len(times)))
        for stratum, rows, log_risk, slopes in groups:
            value[rows], se[rows] = self._curve(stratum, times).for_rows(log_risk[:, None], slopes)
        value, se = value.ravel(), se.ravel()
        with np.errstate(over="ignore"):
            hazard, lower, upper = np.exp([value, value - self.z * se, value + self.z * se])
        table = {
            "row": index.to_flat_index().repeat(len(times)),
            "time": labels[np.tile(np.arange(len(times)), len(index))],
            "survival": np.exp(-hazard),
            "survival_lower": np.exp(-upper),
            "survival_upper": np.exp(-lower),
            "cumulative_hazard": hazard,
            "cumulative_hazard_se": hazard * se,
            "cumulative_hazard_lower": lower,
            "cumulative_hazard_upper": upper,
        }
        return pd.DataFrame(table)

    def quantiles(self, new: Any, probabilities: np.ndarray) -> pd.DataFrame:
        """When each row's curve, and each of its limits, first reaches each probability."""
        index, groups = self._groups(new)
        hazard = self.predictor.baseline.hazard
        quantiles = np.full((3, len(index), len(probabilities)), np.nan)
        for stratum, rows, log_risk, slopes in groups:
            times = hazard.natural_times(stratum)
            if isinstance(hazard, SmoothHazard) and len(times) > _SMOOTH_GRID:
                times = times[np.linspace(0, len(times) - 1, _SMOOTH_GRID).astype(int)]
            curve = self._curve(stratum, times)
            for column, wanted in enumerate(np.log(-np.log1p(-probabilities))):
                for part, side in enumerate((0, 1, -1)):
                    reached = curve.first_past(log_risk, slopes, side * self.z, wanted)
                    is_past = partial(self._is_past, stratum, log_risk, slopes, side, wanted)
                    quantiles[part, rows, column] = first_crossing(hazard, times, reached, is_past)
        table = {
            "row": index.to_flat_index().repeat(len(probabilities)),
            "probability": np.tile(probabilities, len(index)),
        }
        limits = zip(("time", "lower", "upper"), quantiles.reshape(3, -1), strict=True)
        return pd.DataFrame(table | dict(limits))

    def _groups(self, new: Any) -> tuple[pd.Index, Iterator[tuple[Any, ...]]]:
        """For each stratum: its rows of `new`, their log risks, and the slopes of those."""
        index, matrix, offset, strata, log_risk = self.predictor.risks_of(new)
        slopes = self.predictor.log_risk_slopes(matrix, offset)
        members = members_of(strata)
        return index, ((code, rows, log_risk[rows], slopes[rows]) for code, rows in members)

    def _curve(self, stratum: int, times: np.ndarray) -> "_LogHazards":
        baseline = self.predictor.baseline
        values = baseline.hazard.log_cumulative(stratum, times)
        if not np.isfinite(self.cov).all():
            unknown = np.full((len(times), len(self.cov)), np.nan)
            return _LogHazards(values, unknown, np.full(len(times), np.nan), self.cov * np.nan)
        return _LogHazards(values, *baseline.variance_at(stratum, times), self.cov)

    def _is_past(
        self, stratum: int, log_risk: Any, slopes: Any, side: int, wanted: float, times: np.ndarray
    ) -> np.ndarray:
        """With a time for each row."""
        value, se = self._curve(stratum, times).for_rows(log_risk, slopes)
        return (value + side * self.z * se if side else value) >= wanted


@dataclass(frozen=True)
class _LogHazards:
    """The log cumulative baseline hazard at some times, with its `HazardVariance`."""

    values: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray
    cov: np.ndarray

    def for_rows(
        self, log_risk: np.ndarray, slopes: np.ndarray, times: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log cumulative hazard and its standard error, at the places `times`.

        With a column of log risks they are (rows, times); otherwise each row has its own time.
        """
        value, weighted, of_baseline = (
            log_risk + self.values[times],
            slopes @ self.cov,
            self.slopes[times],
        )
        of_rows = np.sum(weighted * slopes, axis=1).reshape(log_risk.shape)
        if log_risk.ndim == 2:
            cross = weighted @ of_baseline.T
        else:
            cross = np.sum(weighted * of_baseline, axis=1)
        of_times = self._squares(of_baseline) + self.variance[times]
        se = np.sqrt(np.maximum(of_rows + 2 * cross + of_times, 0.0))
        return value, np.where(value == np.inf, np.nan, se)

    def first_past(
        self, log_risk: np.ndarray, slopes: np.ndarray, z: float, wanted: float
    ) -> np.ndarray:
        """For each row, the first place where `value + z * se` reaches `wanted`, or the end."""
        if not z:
            highest = np.maximum.accumulate(np.where(np.isnan(self.values), -np.inf, self.values))
            return np.searchsorted(highest, wanted - log_risk)
        reached = np.full(len(log_risk), len(self.values))
        if np.isnan(self.cov).any():
            return reached
        at_once = max(_CELLS // self._block, 1)
        for first in range(0, len(log_risk), at_once):
            rows = slice(first, first + at_once)
            self._search(reached[rows], log_risk[rows, None], slopes[rows], z, wanted)
        return reached

    def _search(
        self, reached: np.ndarray, log_risk: np.ndarray, slopes: np.ndarray, z: float, wanted: float
    ) -> None:
        """Fill in `reached`. A limit may also fall, so every block that it might cross is read."""
        starts, peaks, radii = self._blocks
        most = log_risk + peaks + z * self.for_rows(log_risk, slopes, starts)[1] + abs(z) * radii
        may_cross = ~(most < wanted - _ROUNDING)
        for block, start in enumerate(starts):
            rows = np.flatnonzero(may_cross[:, block] & (reached == len(self.values)))
            if len(rows):
                times = slice(start, start + self._block)
                value, se = self.for_rows(log_risk[rows], slopes[rows], times)
                past = value + z * se >= wanted
                reached[rows] = np.where(past.any(1), start + past.argmax(1), len(self.values))

    @property
    def _block(self) -> int:
        return max(math.isqrt(len(self.values)), _SMALLEST_BLOCK)

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's first place, its highest value, and how far a standard error moves in it.

        A standard error is a length, so the triangle inequality gives one bound for all rows.
        """
        places = np.arange(len(self.values))
        starts, first, root = (
            places[:: self._block],
            places - places % self._block,
            self.variance**0.5,
        )
        moves = np.abs(self._squares(self.slopes - self.slopes[first])) + (root - root[first]) ** 2
        peaks, radii = (np.maximum.reduceat(part, starts) for part in (self.values, moves**0.5))
        return starts, peaks, radii

    def _squares(self, slopes: np.ndarray) -> np.ndarray:
        return np.einsum("tp,tp->t", slopes @ self.cov, slopes)


def read_probabilities(given: Any) -> np.ndarray:
    """One probability of failure, or several."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not ((values > 0) & (values < 1)).all():
        raise DataError(f"Probabilities must lie between 0 and 1, as 0.5 does; not {given!r}.")
    return values
