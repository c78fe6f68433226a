"""Baseline hazards, and survival for new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError
from jaxsurv._fitting.compilation import compiled
from jaxsurv._input.design import Design
from jaxsurv._input.messages import listing, refuse_rows
from jaxsurv._input.study import read_offset, read_strata
from jaxsurv._input.tables import as_table, select
from jaxsurv.core import Rows
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk


class Hazard(Protocol):
    """A cumulative hazard for each stratum, as a logarithm so that it cannot overflow."""

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray: ...

    def natural_times(self, stratum: int) -> np.ndarray:
        """The times at which to tabulate it."""
        ...


@dataclass(frozen=True)
class StepHazard:
    """A cumulative hazard that jumps at the given times, sorted by stratum and then by time."""

    strata: np.ndarray
    times: np.ndarray
    log_values: np.ndarray

    @classmethod
    def of_steps(cls, strata: np.ndarray, times: np.ndarray, log_steps: np.ndarray) -> "StepHazard":
        """Add up steps that come in any order, several to a time."""
        order = np.lexsort((times, strata))
        strata, times = strata[order], times[order]
        runs = np.split(log_steps[order], np.flatnonzero(np.diff(strata)) + 1)
        with np.errstate(invalid="ignore"):
            totals = np.concatenate([np.logaddexp.accumulate(run) for run in runs])
        last = np.append((np.diff(strata) != 0) | (np.diff(times) != 0), True)
        return cls(strata[last], times[last], totals[last])

    def log_cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        own = self._rows_of(stratum)
        passed = np.searchsorted(self.times[own], times, side="right")
        return np.append(-np.inf, self.log_values[own])[passed]

    def natural_times(self, stratum: int) -> np.ndarray:
        return self.times[self._rows_of(stratum)]

    def _rows_of(self, stratum: int) -> slice:
        return slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))


@dataclass(frozen=True)
class Baseline:
    """The hazard at the covariates `centre` and the offset `offset_centre`, made on demand."""

    make: Callable[[], Hazard]
    centre: np.ndarray
    offset_centre: float = 0.0

    @cached_property
    def hazard(self) -> Hazard:
        return self.make()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the hazard and not its recipe, whose JAX arrays would come back in float32."""
        return {"hazard": self.hazard} | vars(self) | {"make": None}


@dataclass(frozen=True)
class Predictor:
    """A fitted model, applied to true covariate values."""

    design: Design
    strata_labels: list[Any]
    coef: np.ndarray
    relative_risk: RelativeRisk
    baseline: Baseline

    def survival(self, new: Any, times: Any) -> pd.DataFrame:
        times = read_prediction_times(times)
        index, log_risk, strata = self._risks_of(new)
        result = np.empty((len(index), len(times)))
        for stratum in np.unique(strata):
            rows = strata == stratum
            log_hazard = log_risk[rows, None] + self.baseline.hazard.log_cumulative(stratum, times)
            with np.errstate(over="ignore"):
                result[rows] = np.exp(-np.exp(log_hazard))
        return pd.DataFrame(result, index=index, columns=pd.Index(times, name="time"))

    def median(self, new: Any) -> pd.Series:
        index, log_risk, strata = self._risks_of(new)
        wanted = np.log(np.log(2)) - log_risk
        hazard, result = self.baseline.hazard, np.full(len(index), np.nan)
        for stratum in np.unique(strata):
            rows, times = strata == stratum, hazard.natural_times(stratum)
            if len(times) == 0:
                continue
            reached = np.searchsorted(hazard.log_cumulative(stratum, times), wanted[rows])
            high = times[np.minimum(reached, len(times) - 1)]
            low = np.where(reached > 0, times[np.maximum(reached - 1, 0)], np.minimum(high, 0))
            # Bisection finds the crossing of a smooth curve, and leaves that of a step as it is.
            for _ in range(60):
                middle = (low + high) / 2
                passed = hazard.log_cumulative(stratum, middle) >= wanted[rows]
                low, high = np.where(passed, low, middle), np.where(passed, middle, high)
            result[rows] = np.where(reached < len(times), high, np.nan)
        return pd.Series(result, index, name="median")

    def _risks_of(self, new: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        if np.isnan(self.coef).any():
            raise DataError("The fit has no estimate to predict from; its warnings say why.")
        index, matrix, offset, strata = self.read_rows(new)
        log_risk = self.log_risk(matrix, offset)
        refuse_rows(
            index,
            np.isnan(log_risk),
            "The fitted relative risk is negative",
            "The model does not reach those covariate values.",
        )
        return index, log_risk, strata

    def baseline_table(self, times: Any) -> pd.DataFrame:
        at_zero = self.log_risk(np.zeros((1, len(self.coef))), np.zeros(1))
        hazard = self.baseline.hazard
        parts = []
        for stratum, label in enumerate(self.strata_labels):
            own = hazard.natural_times(stratum) if times is None else read_prediction_times(times)
            values = np.exp(hazard.log_cumulative(stratum, own) + at_zero)
            part = pd.DataFrame({"time": own, "cumulative_hazard": values})
            if self.design.formula.strata:
                part.insert(0, "stratum", pd.Series([label] * len(own), dtype=object))
            parts.append(part)
        return pd.concat(parts, ignore_index=True).infer_objects()

    def read_rows(self, new: Any) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
        """The labels, design, offsets and strata of new rows."""
        formula = self.design.formula
        table = select(as_table(new), formula.right_columns, "the new data")
        for name, column in table.items():
            remedy = "A prediction needs every covariate."
            refuse_rows(table.index, column.isna().to_numpy(), f"{name!r} is missing", remedy)
        offset = read_offset(formula, table)
        codes, labels = read_strata(formula, table)
        known = {label: code for code, label in enumerate(self.strata_labels)}
        if unknown := [label for label in labels if label not in known]:
            raise DataError(
                f"The new data have strata that the fit lacks: {listing(unknown)}. It knows "
                f"{listing(self.strata_labels)}."
            )
        fitted = np.array([known[label] for label in labels], int)
        return (
            table.index,
            self.design.evaluate(table),
            np.zeros(len(table)) if offset is None else offset,
            np.zeros(len(table), int) if codes is None else fitted[codes],
        )

    def log_risk(self, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Relative to the baseline's centre."""
        rows = Rows(matrix - self.baseline.centre, offset - self.baseline.offset_centre)
        with jax.enable_x64(True):
            return np.asarray(_log_risks(self.relative_risk, self.coef, rows))


def read_prediction_times(times: Any) -> np.ndarray:
    """One time or several, as floats."""
    try:
        given = np.atleast_1d(np.asarray(times))
        values = given / np.timedelta64(1, "D") if given.dtype.kind == "m" else given.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"times must be numbers, not {times!r}.") from None
    if (
        given.dtype.kind == "M"
        or values.ndim != 1
        or not (np.isfinite(values) & (values >= 0)).all()
    ):
        raise DataError("times must be a list of finite numbers, none of them negative.")
    return values


@compiled(0)
def _log_risks(relative_risk: RelativeRisk, coef: jax.Array, rows: Rows) -> jax.Array:
    return jax.vmap(partial(log_relative_risk, relative_risk, coef))(rows)
