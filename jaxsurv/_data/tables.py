"""Accept any kind of table, and give its columns plain types."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.column_types import align_dates, plain_values
from jaxsurv._data.files.cells import REMARKS, is_number
from jaxsurv._data.files.frames import from_arrow, from_polars
from jaxsurv._data.files.reading import read
from jaxsurv._data.messages import listing, rows_named, unknown_column
from jaxsurv._exceptions import DataError

_WORDS_LEFT_OUT = "jaxsurv.words"  # in `attrs`: by column, the words in rows that were left out


def as_table(data: Any) -> pd.DataFrame:
    """A pandas, polars or Arrow table, or the path of a file, as a pandas table."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data)
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow(data)
    if library == "polars" and hasattr(data, "collect_schema"):
        return from_polars(data.lazy().collect())
    raise DataError(
        "The data must be a pandas, polars or Arrow table, or the path of a file, "
        f"not {type(data).__name__}."
    )


class Columns:
    """A table's column names. In a table from a file, letter case and spacing need not match."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._headings = table.columns
        self._is_from_file = REMARKS in table.attrs

    def heading_of(self, name: str) -> Any:
        """The heading that `name` refers to, or None."""
        if name in self._headings:
            return name
        alike = [heading for heading in self._headings if str(heading) == name] or [
            label
            for label in self._headings
            if self._is_from_file and _loosely(label) == _loosely(name)
        ]
        return alike[0] if len(alike) == 1 else None

    def __contains__(self, name: Any) -> bool:
        return self.heading_of(name) is not None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._headings)

    def __len__(self) -> int:
        return len(self._headings)


def _loosely(name: Any) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


def reading_warnings(table: pd.DataFrame, names: Iterable[str]) -> tuple[str, ...]:
    """What reading a file changed or left in doubt, as far as it touches the named columns."""
    remarks, known = table.attrs.get(REMARKS, {}), Columns(table)
    changes = [
        remarks.get("changes", {}).get(known.heading_of(name)) for name in dict.fromkeys(names)
    ]
    return (*remarks.get("general", ()), *filter(None, changes))


def select(
    table: pd.DataFrame,
    names: Iterable[str],
    what: str = "the data",
    borrowed: Collection[str] = (),
) -> pd.DataFrame:
    """The named columns, as NumPy numbers, booleans, dates or categoricals.

    They are copies, but for floats among the `borrowed`.
    """
    known, doubts = Columns(table), table.attrs.get(REMARKS, {}).get("doubts", {})
    columns = {}
    for name in dict.fromkeys(names):
        heading = known.heading_of(name)
        if heading is None:
            raise unknown_column(name, table.columns, what)
        if isinstance(column := table[heading], pd.DataFrame):
            raise DataError(f"{what.capitalize()} has several columns named {name!r}. Rename them.")
        if heading in doubts and column.dtype.kind == "O":
            raise DataError(doubts[heading])
        is_borrowed = name in borrowed and column.dtype == np.float64
        columns[name] = column.to_numpy() if is_borrowed else plain_values(column)
    align_dates(columns)
    return pd.DataFrame(columns, index=table.index, copy=False)


def restore_types(table: pd.DataFrame, data: pd.DataFrame) -> None:
    """Undo what missing values did to columns, now that their rows have left `table`.

    Otherwise one gap would rename a coefficient from C(stage)[T.2] to C(stage)[T.2.0].
    """
    known = Columns(data)
    given = dict(zip(data.columns, data.dtypes, strict=True))
    for name, dtype in zip(table.columns, table.dtypes, strict=True):
        heading = known.heading_of(name)
        kind = given[heading].kind
        if isinstance(dtype, pd.CategoricalDtype):
            column = table[name].cat.remove_unused_categories()
            if not isinstance(given[heading], pd.CategoricalDtype):
                _remember_words(table, column, dtype.categories, data[heading])
            table[name] = column
        elif dtype.kind == "f" and (kind in "biu" or REMARKS in data.attrs):
            column = table[name]
            if (column.abs() < 2**53).all() and (column % 1 == 0).all():
                table[name] = column.astype(bool if kind == "b" else np.int64)


def _remember_words(
    table: pd.DataFrame, column: pd.Series, before: pd.Index, given: pd.Series
) -> None:
    """A row that was left out, such as one of units, may be what made a column text."""
    levels = column.cat.categories
    words = [level for level in before.difference(levels) if not _is_numeral(level)]
    if words and all(map(_is_numeral, levels)):
        stray = given.isin(words).to_numpy()
        if _are_strays(stray, len(levels)):
            cells = f"{listing(words)} in {rows_named(given.index, stray)}"
            table.attrs.setdefault(_WORDS_LEFT_OUT, {})[column.name] = cells


def _are_strays(is_word: np.ndarray, n_numerals: int) -> bool:
    """Whether the words are too few to be levels of a factor, such as stages 1, 2 and 3a."""
    return bool(0 < is_word.mean() < (0.5 if n_numerals > 10 else 0.2))


def _is_numeral(level: Any) -> bool:
    return is_number(level, ".") or is_number(level, ",")


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Stop a column of numbers with a stray word from becoming a factor with many levels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = column.cat.categories
    if levels.dtype.kind in "biuf" or isinstance(levels, pd.IntervalIndex):
        return
    words = ~np.array([_is_numeral(level) for level in levels], bool)
    stray = column.isin(levels[words]).to_numpy()
    cells = column.attrs.get(_WORDS_LEFT_OUT, {}).get(column.name)
    if _are_strays(stray, int((~words).sum())):
        cells = f"{listing(levels[words])} in {rows_named(column.index, stray)}"
    if cells:
        raise DataError(
            f"Column {column.name!r} holds numbers, but also {cells}. Correct those cells, leave "
            "them empty, or name them in missing= (--missing). If the column is a set of "
            f"categories, write C({column.name})."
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
    codes = np.zeros(len(table), np.int64)
    labels: list[tuple[Any, ...]] = [()]
    for _, column in table.items():
        level_codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
        levels = levels.tolist()
        codes, pairs = pd.factorize(codes * len(levels) + level_codes, sort=True)
        labels = [
            (*labels[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.tolist()
        ]
    return codes, [label[0] for label in labels] if table.shape[1] == 1 else labels
