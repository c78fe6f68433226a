"""Turn polars and Arrow tables into pandas ones. No column can stop that, whatever it holds."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.files.cells import Unreadable

_POLARS_NESTED = ("Struct", "List", "Array", "Map", "Extension", "Unknown")


def from_polars(data: Any) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    return pd.DataFrame({column.name: _polars_column(column) for column in data})


def _polars_column(column: Any) -> Any:
    dtype, kind = column.dtype, type(column.dtype).__name__
    if kind in _POLARS_NESTED:
        return _unreadable(kind, len(column))
    if kind in ("Object", "Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    if column.null_count() and dtype.is_integer():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    values = column.to_numpy()
    if kind == "Enum":
        return pd.Categorical(values, list(dtype.categories))
    if kind == "Datetime" and dtype.time_zone:
        return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return values


def from_arrow(data: Any) -> pd.DataFrame:
    """With the row labels and types that pandas stored in the table, where it can restore them."""
    import pyarrow as pa

    problems = (pa.ArrowException, ValueError, TypeError, KeyError, OverflowError)
    names = data.column_names
    # Without a type for gaps, long identifiers would lose their last digits.
    is_simple = len(set(names)) == len(names) and not any(
        pa.types.is_nested(column.type) or _has_long_integers(column) for column in data.columns
    )
    if is_simple:
        with contextlib.suppress(*problems):
            return data.to_pandas(date_as_object=False)
    columns, index = {}, None
    stored = (data.schema.pandas_metadata or {}).get("index_columns", ())
    for position, (name, column) in enumerate(zip(names, data.columns, strict=True)):
        values = _unreadable(str(column.type), len(data))
        if _has_long_integers(column):
            values = pd.arrays.IntegerArray(
                np.asarray(column.fill_null(0)), np.asarray(column.is_null())
            )
        elif not pa.types.is_nested(column.type):
            with contextlib.suppress(*problems):
                values = column.to_pandas(date_as_object=False).array
        if name in stored and name == "__index_level_0__":
            index = pd.Index(values)
        else:
            columns[position] = values
    return pd.DataFrame(columns, index).set_axis([names[position] for position in columns], axis=1)


def _has_long_integers(column: Any) -> bool:
    if str(column.type) not in ("int64", "uint64") or not column.null_count:
        return False
    return bool(np.abs(np.asarray(column.fill_null(0), float)).max() >= 2**53)


def _unreadable(kind: str, rows: int) -> Any:
    return np.full(rows, Unreadable(kind), object)
