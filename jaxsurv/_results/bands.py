"""Predictions with intervals, which are symmetric in the log of the cumulative hazard."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.hazards import SmoothHazard
from jaxsurv._exceptions import DataError
from jaxsurv._results.prediction import Predictor, first_crossing, refuse_large

_BLOCK_CELLS = 2**22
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
        refuse_large(10 * len(index), len(times))
        value, se = np.empty((2, len(index), len(times)))
        for stratum, rows, log_risk, slopes in groups:
            value[rows], se[rows] = self._log_hazard(stratum, times, log_risk[:, None], slopes)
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
            blocks = len(rows) * len(times) // _BLOCK_CELLS + 1
            for block in np.array_split(np.arange(len(rows)), blocks):
                value, se = self._log_hazard(stratum, times, log_risk[block, None], slopes[block])
                for column, wanted in enumerate(np.log(-np.log1p(-probabilities))):
                    for part, side in enumerate((0, 1, -1)):
                        past = (value + side * self.z * se if side else value) >= wanted
                        reached = np.column_stack([past, np.ones(len(block))]).argmax(axis=1)
                        arguments = stratum, log_risk[block], slopes[block], side, wanted
                        quantiles[part, rows[block], column] = first_crossing(
                            hazard, times, reached, partial(self._is_past, *arguments)
                        )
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
        members = ((code, np.flatnonzero(strata == code)) for code in np.unique(strata))
        return index, ((code, rows, log_risk[rows], slopes[rows]) for code, rows in members)

    def _log_hazard(
        self, stratum: int, times: np.ndarray, log_risk: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log cumulative hazard and its standard error.

        With a column of log risks they are (rows, times); otherwise each row has its own time.
        """
        baseline = self.predictor.baseline
        value = log_risk + baseline.hazard.log_cumulative(stratum, times)
        if not np.isfinite(self.cov).all():
            return value, np.full(value.shape, np.nan)
        errors = baseline.variance_at(stratum, times)
        weighted = slopes @ self.cov
        of_rows = np.sum(weighted * slopes, axis=1).reshape(log_risk.shape)
        of_times = np.sum(errors.slopes @ self.cov * errors.slopes, axis=1) + errors.variance
        if log_risk.ndim == 2:
            cross = weighted @ errors.slopes.T
        else:
            cross = np.sum(weighted * errors.slopes, axis=1)
        se = np.sqrt(np.maximum(of_rows + 2 * cross + of_times, 0.0))
        return value, np.where(value == np.inf, np.nan, se)

    def _is_past(
        self, stratum: int, log_risk: Any, slopes: Any, side: int, wanted: float, times: np.ndarray
    ) -> np.ndarray:
        value, se = self._log_hazard(stratum, times, log_risk, slopes)
        return (value + side * self.z * se if side else value) >= wanted


def read_probabilities(given: Any) -> np.ndarray:
    """One probability of failure, or several."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not ((values > 0) & (values < 1)).all():
        raise DataError(f"Probabilities must lie between 0 and 1, as 0.5 does; not {given!r}.")
    return values
