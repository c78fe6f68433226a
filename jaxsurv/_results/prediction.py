"""A fitted model applied to new rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.design import Design
from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.study import read_offset, read_strata
from jaxsurv._data.tables import as_table, select
from jaxsurv._engine.hazards import Baseline, Hazard, SmoothHazard
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv.core import Rows
from jaxsurv.core._precision import standard_settings
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk


@dataclass(frozen=True)
class Predictor:
    """A fitted model, applied to true covariate values."""

    design: Design
    strata_labels: list[Any]
    coef: np.ndarray
    relative_risk: RelativeRisk
    baseline: Baseline

    def cumulative_hazards(self, new: Any, times: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        index, _, _, strata, log_risk = self.risks_of(new)
        refuse_large(len(index), len(times), copies=3)
        result = np.empty((len(index), len(times)))
        for stratum, rows in members_of(strata):
            log_hazard = log_risk[rows, None] + self.baseline.hazard.log_cumulative(stratum, times)
            with np.errstate(over="ignore"):
                result[rows] = np.exp(log_hazard)
        return pd.DataFrame(result, index=index, columns=labels)

    def median(self, new: Any) -> pd.Series:
        index, _, _, strata, log_risk = self.risks_of(new)
        hazard, result = self.baseline.hazard, np.full(len(index), np.nan)
        for stratum, rows in members_of(strata):
            times = hazard.natural_times(stratum)
            wanted = np.log(np.log(2)) - log_risk[rows]
            curve = partial(hazard.log_cumulative, stratum)
            reached = np.searchsorted(curve(times), wanted)
            result[rows] = first_crossing(hazard, times, reached, partial(_reaches, curve, wanted))
        return pd.Series(result, index, name="median")

    def risks_of(self, new: Any) -> tuple[Any, ...]:
        """What `read_rows` gives, and each row's log relative risk."""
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
        return index, matrix, offset, strata, log_risk

    def baseline_table(self, times: Any) -> pd.DataFrame:
        at_zero = self.log_risk(np.zeros((1, len(self.coef))), np.zeros(1))
        hazard = self.baseline.hazard
        parts = []
        for stratum, label in enumerate(self.strata_labels):
            shown = hazard.natural_times(stratum) if times is None else read_prediction_times(times)
            values = np.exp(hazard.log_cumulative(stratum, shown) + at_zero)
            part = pd.DataFrame({"time": shown, "cumulative_hazard": values})
            if self.design.formula.strata:
                part.insert(0, "stratum", pd.Series([label] * len(shown), dtype=object))
            parts.append(part)
        return pd.concat(parts, ignore_index=True).infer_objects()

    def refuse_time_terms(self) -> None:
        if self.design.formula.has_time_terms:
            raise DataError(
                "A fit with tt(...) gives no predictions, since a row's relative risk changes with "
                "time. For curves, put that covariate in strata(...) instead."
            )

    def read_rows(self, new: Any) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
        """The labels, design, offsets and strata of new rows."""
        formula = self.design.formula
        self.refuse_time_terms()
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
        return self._for_rows(_log_risks, matrix, offset)

    def log_risk_slopes(self, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """(n, p) its derivatives by the coefficients."""
        return self._for_rows(_log_risk_slopes, matrix, offset)

    def _for_rows(self, function: Any, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        centred, offset = matrix - self.baseline.centre, offset - self.baseline.offset_centre
        if self.relative_risk == "exp":  # a matrix product needs no program
            return centred @ self.coef + offset if function is _log_risks else centred
        rows: list[Any] = [
            pad_with_zeros(part, padded_length(len(matrix))) for part in (centred, offset)
        ]
        with standard_settings():
            return np.asarray(function(self.relative_risk, self.coef, Rows(*rows)))[: len(matrix)]


def members_of(strata: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each stratum that occurs, with its rows."""
    order = np.argsort(strata, kind="stable")
    codes, firsts = np.unique(strata[order], return_index=True)
    return zip(codes, np.split(order, firsts)[1:], strict=True)


def first_crossing(
    hazard: Hazard,
    times: np.ndarray,
    reached: np.ndarray,
    is_past: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The `times` at the places `reached`, or NaN past the last. A smooth curve is bisected."""
    low, high = np.append(0.0, times)[reached], np.append(times, np.nan)[reached]
    for _ in range(50 * isinstance(hazard, SmoothHazard)):
        middle = (low + high) / 2
        past = is_past(np.nan_to_num(middle))
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high


def _reaches(curve: Callable[[Any], Any], wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    return curve(times) >= wanted


def refuse_large(rows: int, times: int, copies: int) -> None:
    """Of work that holds so many `copies` of a float for each row at each time."""
    require_memory(
        8 * copies * rows * times,
        f"{counted(rows, 'curve')} at {counted(times, 'time')}",
        "Ask for fewer times, or for a part of the rows at a time.",
    )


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


@compiled(0)
def _log_risk_slopes(relative_risk: RelativeRisk, coef: jax.Array, rows: Rows) -> jax.Array:
    return jax.vmap(partial(jax.grad(log_relative_risk, 1), relative_risk, coef))(rows)
