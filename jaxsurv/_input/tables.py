"""Accept any kind of table, and give its columns plain types."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError
from jaxsurv._input.files import read_file
from jaxsurv._input.messages import listing, rows_named, unknown_column


def as_table(data: Any) -> pd.DataFrame:
    """A pandas, polars or Arrow table, or the path of a file, as a pandas table."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_file(data)
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if library == "polars" and hasattr(data, "collect_schema"):
        return _from_polars(data.lazy().collect())
    raise DataError(
        "The data must be a pandas, polars or Arrow table, or the path of a file, "
        f"not {type(data).__name__}."
    )


def _from_polars(data: Any) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    columns = {}
    for column in data:
        levels = getattr(column.dtype, "categories", None)
        ordered = type(column.dtype).__name__ == "Enum" and levels is not None
        values = column.to_numpy()
        columns[column.name] = pd.Categorical(values, list(levels)) if ordered else values
    return pd.DataFrame(columns)


def select(table: pd.DataFrame, names: Iterable[str], what: str = "the data") -> pd.DataFrame:
    """The named columns, as NumPy numbers, booleans, dates or categoricals."""
    columns = {}
    for name in dict.fromkeys(names):
        if name not in table.columns:
            raise unknown_column(name, table.columns, what)
        if isinstance(table[name], pd.DataFrame):
            raise DataError(f"{what.capitalize()} has several columns named {name!r}. Rename them.")
        columns[name] = _plain_values(table[name])
    return pd.DataFrame(columns, index=table.index, copy=False)


def _plain_values(column: pd.Series) -> Any:
    """A copy, so that later changes to the user's table cannot reach a fit."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    kind = column.dtype.kind
    if kind == "O":
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        if inferred in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column).array
        numbers = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        kind = "b" if inferred == "boolean" else "f" if inferred in numbers else "O"
    if kind in "mM":
        return column.array.copy()
    if kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers. Use real ones.")
    if kind in "biuf":
        if kind == "f" or column.hasnans:
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        # Small integer types would wrap around silently in a formula such as I(age**2).
        return column.to_numpy(dtype=bool if kind == "b" else np.int64, copy=True)
    text = column.astype(object)
    return pd.Categorical(text.where(text.isna(), text.astype(str)))


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Stop a column of numbers with a stray word from becoming a factor with many levels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = column.cat.categories
    if levels.dtype.kind in "biuf" or isinstance(levels, pd.IntervalIndex):
        return
    words = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").isna().to_numpy()
    stray = column.isin(levels[words]).to_numpy()
    if words.any() and stray.mean() < (0.5 if (~words).sum() > 10 else 0.05):
        raise DataError(
            f"Column {column.name!r} holds numbers, but also {listing(levels[words])} in "
            f"{rows_named(column.index, stray)}. Correct those cells or leave them empty. "
            f"If the column is a set of categories, write C({column.name})."
        )
    if not words.any() and len(levels) > 20:
        raise DataError(
            f"Column {column.name!r} holds numbers stored as text. Convert it to numbers, or "
            f"write C({column.name}) if it is a set of categories."
        )


def as_numbers(column: pd.Series, what: str) -> np.ndarray:
    """Floats, with NaN for missing values. `what` names the column in an error."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float)
    if column.dtype.kind in "mM":
        raise DataError(f"{what} must be a number, but it holds dates or durations.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    stray = (numbers.isna() & column.notna()).to_numpy()
    if stray.any():
        raise DataError(
            f"{what} must be a number, but it is {listing(column[stray].unique())} in "
            f"{rows_named(column.index, stray)}. Correct those cells or leave them empty."
        )
    return numbers.to_numpy(dtype=float)


def group_codes(table: pd.DataFrame) -> tuple[np.ndarray, list[Any]]:
    """Each row's group among the distinct rows of `table`, and the groups' labels in order.

    A label is a value if `table` has one column, and a tuple otherwise.
    """
    codes, labels = np.zeros(len(table), np.int64), [()]
    for _, column in table.items():
        level_codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
        levels = levels.tolist()
        codes, pairs = pd.factorize(codes * len(levels) + level_codes, sort=True)
        labels = [
            (*labels[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.tolist()
        ]
    return codes, [label[0] for label in labels] if table.shape[1] == 1 else labels
