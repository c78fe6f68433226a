"""Pieces of error messages, so that all of them point to the data in the same way."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError

FILE_ROW = "row of the file"  # the name of an index that counts a file's rows, header included
_SHOWN = 5


def plain(value: Any) -> Any:
    """A value as a user would type it: no NumPy wrapper, and 2 for 2.0."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value


def listing(values: Iterable[Any], shown: int = _SHOWN) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    text = ", ".join(repr(plain(value)) for value in values[:shown])
    return text if len(values) <= shown else f"{text} and {len(values) - shown:,} more"


def counted(count: float, noun: str) -> str:
    """Such as "1 row" or "4,028 rows"."""
    return f"{plain(count):,} {noun}{'' if count == 1 else 's'}"


def numbered_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Indexed as the rows of a file that has no header row."""
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))


def rows_named(index: pd.Index, offending: np.ndarray) -> str:
    """The first rows where `offending` is true, by their labels."""
    labels = index[np.asarray(offending)]
    text = f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"
    return f"{text} of the file" if index.name == FILE_ROW else text


def without_rows(message: str) -> str:
    """`message` without the labels that `rows_named` put in it, which may identify people."""
    text, call = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", r"[\w.]*\((?:[^()]|\([^()]*\))*\)"
    label = rf"(?:{text}|{call}|-?\d[\d.e+-]*(?<!\.)|nan|None|<NA>|NaT)"
    named = rf"\brows? {label}(?:, {label})*(?: and [\d,]+ more)?(?: of the file)?"
    return re.sub(named, "rows not named here", message)


def refuse_rows(index: pd.Index, offending: np.ndarray, problem: str, remedy: str) -> None:
    """Raise "<problem> in rows .... <remedy>" if any row offends."""
    if np.any(offending):
        raise DataError(f"{problem} in {rows_named(index, offending)}. {remedy}")


def nearest(word: str, choices: Iterable[Any]) -> str:
    """A suggestion to append to a message; empty if nothing is close."""
    by_lower = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def unknown_column(name: str, columns: Iterable[Any], table: str = "the data") -> DataError:
    """The error for a column that is not there."""
    columns = list(columns)
    hint = nearest(name, columns) or f" The columns are {listing(columns, 12)}."
    return DataError(f"There is no column {name!r} in {table}.{hint}")
