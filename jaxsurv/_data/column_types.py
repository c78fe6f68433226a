"""Give a column that is in use one of a few plain types, or say why it has none."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.files.cells import Unreadable, holds_scalars
from jaxsurv._exceptions import DataError

_NUMBERS = ("floating", "mixed-integer-float", "decimal", "empty")


def plain_values(column: pd.Series) -> Any:
    """A copy, so that later changes to the user's table cannot reach a fit."""
    if column.dtype in (np.float64, np.int64, np.bool_):
        return column.to_numpy().copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    kind = column.dtype.kind
    if kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column.array.copy()
    if kind not in "biufc":
        if not holds_scalars(column):
            first = column.iloc[0]
            what = f"values of type {first.kind}" if isinstance(first, Unreadable) else None
            raise DataError(
                f"Column {column.name!r} holds {what or 'lists or records'}, which cannot be used. "
                "Give each row one number, date or label."
            )
        column = column.astype(object)
        inferred = pd.api.types.infer_dtype(column.dropna())
        if inferred in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
            return _times(column, inferred)
        kinds = {"boolean": "b", "integer": "i", "complex": "c", **dict.fromkeys(_NUMBERS, "f")}
        kind = kinds.get(inferred, "O")
    if kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers. Use real ones.")
    if kind in "iu":
        return _integers(column)
    if kind == "f" or (kind == "b" and column.hasnans):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return column.to_numpy(dtype=bool, copy=True) if kind == "b" else _levels(column)


def _integers(column: pd.Series) -> Any:
    present = column.dropna()
    largest = max(-int(present.min()), int(present.max())) if len(present) else 0
    if len(present) == len(column) and largest < 2**63:
        # Small integer types would wrap around silently in a formula such as I(age**2).
        return column.to_numpy(dtype=np.int64, copy=True)
    if largest > 2**53 and (largest > 1e308 or present.astype(float).nunique() < present.nunique()):
        return _levels(column)  # identifiers, which floats would merge
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _levels(column: pd.Series) -> pd.Categorical:
    text = column.astype(object)
    if pd.api.types.infer_dtype(text, skipna=True) != "string":
        text = text.map(_as_text, na_action="ignore")
    return pd.Categorical(text)


def _as_text(value: Any) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _times(column: pd.Series, inferred: str) -> Any:
    """From Python's dates and durations, in a unit that reaches the year 9999."""
    codes, values = pd.factorize(column)
    zones = {getattr(value, "tzinfo", None) for value in values}
    if None in zones and len(zones) > 1:
        raise DataError(
            f"Column {column.name!r} has dates both with and without a time zone. Write them all "
            "in one way."
        )
    unit = "timedelta64[us]" if inferred.startswith("timedelta") else "datetime64[us]"
    zone = None if None in zones else next(iter(zones)) if len(zones) == 1 else "UTC"
    dtype = unit if zone is None else pd.DatetimeTZDtype("us", zone)
    try:
        return pd.array(list(values), dtype).take(codes, allow_fill=True)
    except (OverflowError, ValueError) as problem:
        raise DataError(f"Cannot read the times in column {column.name!r}: {problem}") from None


def align_dates(columns: dict[str, Any]) -> None:
    """Give the columns of dates one unit, so that they can be subtracted."""
    dates = {name: column for name, column in columns.items() if column.dtype.kind == "M"}
    if len({column.unit for column in dates.values()}) > 1:
        columns.update({name: column.as_unit("us") for name, column in dates.items()})
