"""The rows that `subset=` chooses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.formula import parse_expression
from jaxsurv._data.messages import counted, listing, rows_named
from jaxsurv._data.tables import Columns, select
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class Subset:
    """Which rows of a table are `chosen`, the columns that say so, and what to report."""

    chosen: np.ndarray
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_subset(subset: Any, data: pd.DataFrame, scope: Mapping[str, Any]) -> Subset:
    """`subset` is None, a condition in text, or a boolean for each row."""
    if subset is None or len(data) == 0:
        return Subset(np.ones(len(data), bool))
    columns: tuple[str, ...] = ()
    if isinstance(subset, str):
        what = f"The subset {subset!r}"
        values, columns = _evaluate(subset, data, scope)
    else:
        what, values = "The subset", _aligned(subset, data.index)
    undefined = values.isna().to_numpy()
    known = values[~undefined].astype(object)
    if pd.api.types.infer_dtype(known) not in ("boolean", "empty"):
        raise DataError(
            f"{what} must be true or false in each row, but it holds {listing(known.unique())}. "
            "Write a condition, such as 'sex == 1 & age >= 50'."
        )
    chosen = np.zeros(len(data), bool)
    chosen[~undefined] = known.to_numpy(bool)
    if not chosen.any():
        raise DataError(f"{what} is true in no row. Check it against the values in the data.")
    label = f"{subset.strip()}, " if isinstance(subset, str) else ""
    note = f"Subset: {label}{chosen.sum():,} of {counted(len(data), 'row')}."
    if not undefined.any():
        return Subset(chosen, columns, (note,))
    warning = (
        f"Left out {counted(int(undefined.sum()), 'row')} in which the subset is undefined: "
        f"{rows_named(data.index, undefined)}."
    )
    return Subset(chosen, columns, (note,), (warning,))


def _aligned(mask: Any, index: pd.Index) -> pd.Series:
    """A Series goes by its labels, as in pandas; anything else by position."""
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise DataError(
                "The subset's row labels are not those of the data. Compute it from the same "
                "table, or give it as text, such as 'age >= 50'."
            )
        return mask.reindex(index)
    values = np.asarray(mask, object)
    if values.shape != (len(index),):
        raise DataError(
            f"subset must be text, such as 'age >= 50', or one true or false for each of the "
            f"{counted(len(index), 'row')}, not a {type(mask).__name__} of size {values.size:,}."
        )
    return pd.Series(values, index)


def _evaluate(
    text: str, data: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[pd.Series, tuple[str, ...]]:
    try:
        condition = parse_expression(text, Columns(data), scope)
        return condition.evaluate(select(data, condition.columns), scope), tuple(condition.columns)
    except DataError as problem:
        raise DataError(f"In the subset: {str(problem).replace(' in the formula', '')}") from None
