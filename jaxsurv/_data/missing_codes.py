"""Codes such as 999 that stand for a missing value: those the user names, and likely ones."""

import contextlib
import copy
import datetime
import functools
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.column_types import plain_values
from jaxsurv._data.files.cells import REMARKS, FileRemarks, convert_cells, holds_scalars, is_number
from jaxsurv._data.messages import unknown_column
from jaxsurv._data.tables import Columns
from jaxsurv._exceptions import DataError

_NINES = [10**digits - 1 for digits in range(2, 10)]
_LONG = {
    *(nines - less for nines in _NINES for less in range(4)),
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),
    *(round(nines + part, 2) for nines in _NINES[:3] for part in (0.9, 0.99)),
}
# Sizes of codes, by their sign.
_CODES = {1: sorted({7, 8, 9, *_LONG}), -1: sorted({1, 2, 7, 8, 9, *_LONG})}
_SAMPLE_ROWS = 4096


def read_missing_option(texts: list[str]) -> list[Any] | None:
    """`missing=` from the command line's "999", "age=999" and "age=998,999"."""
    missing: list[Any] = []
    for text in texts or ():
        name, equals, listed = text.rpartition("=")
        codes = [code.strip() for code in listed.split(",")]
        if not all(codes) or (equals and not name.strip()):
            raise DataError(f"Cannot read --missing {text!r}. Write it as 999, or as age=999.")
        missing += [{name.strip(): codes}] if equals else codes
    return missing or None


def blank_missing(table: pd.DataFrame, missing: Any) -> pd.DataFrame:
    """`table` with gaps in place of the codes: one, a list, or a dict of either by column."""
    if missing is None:
        return table
    known = Columns(table)
    stated = []
    for name, code in _pairs(missing, None):
        heading = None if name is None else known.heading_of(name)
        if name is not None and heading is None:
            raise DataError(f"In missing: {unknown_column(name, table.columns)}")
        stated.append((heading, code))
    blanked = table.copy(deep=False)
    blanked.attrs = {}  # pandas would copy them with every column
    attrs = copy.deepcopy(table.attrs)
    remarks = FileRemarks(**attrs.get(REMARKS, {}))
    for position, name in enumerate(table.columns):
        codes = [code for heading, code in stated if heading is None or heading == name]
        column = blanked.iloc[:, position]
        if codes and (is_code := _matches(column, codes, remarks.decimal)).any():
            blanked.isetitem(position, _without(column, is_code, remarks))
    blanked.attrs = attrs
    return blanked


def _pairs(missing: Any, name: Any) -> Iterator[tuple[Any, Any]]:
    """Each code with its column, which is None for all."""
    if isinstance(missing, Mapping) and name is None:
        for column, codes in missing.items():
            yield from _pairs(codes, column)
    elif isinstance(missing, str | numbers.Real | datetime.date | np.datetime64) and not isinstance(
        missing, bool
    ):
        yield name, missing
    elif isinstance(missing, list | tuple | set | frozenset | range) or np.ndim(missing) == 1:
        for code in missing:
            yield from _pairs(code, name)
    else:
        raise DataError(
            "missing takes a value such as 999, a list of values, or a dict by column such as "
            f"{{'age': 999}}, not {missing!r}."
        )


def _number(value: Any, mark: str | None = None) -> float | None:
    if isinstance(value, str):
        value = value.replace(",", ".") if mark == "," and "." not in value else value
        with contextlib.suppress(ValueError):
            return float(value)
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def _matches(column: pd.Series, codes: list[Any], mark: str | None) -> np.ndarray:
    """Where the column has one of the codes, as a number, a date or text."""
    is_code = np.zeros(len(column), bool)
    amounts = [number for number in map(_number, codes) if number is not None]
    words = {str(code).strip().casefold() for code in codes}
    if column.dtype.kind in "iuf":
        for amount in amounts:
            is_code |= (column == amount).to_numpy(bool, na_value=False)
    elif column.dtype.kind == "M":
        for code in (code for code in codes if _number(code) is None):
            with contextlib.suppress(ValueError):
                day = pd.Timestamp(code).tz_localize(None)
                is_code |= plain_values(column).tz_localize(None) == day
    elif column.dtype.kind in "OU" and holds_scalars(column):
        places, values = pd.factorize(column)
        chosen = [
            str(value).strip().casefold() in words
            or _number(str(value), mark) in amounts
            or (isinstance(value, datetime.date) and value in codes)
            for value in values
        ]
        is_code = np.array([*chosen, False])[places]
    return is_code


def _without(column: pd.Series, is_code: np.ndarray, remarks: FileRemarks) -> pd.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        column = column.convert_dtypes()  # whole numbers stay whole
    blanked = column.mask(is_code)
    is_text = column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)
    had_word = is_text and not all(is_number(code, ".") for code in column[is_code].unique())
    if not had_word and column.name not in remarks.doubts:
        return blanked
    # The code may be all that kept the column from being numbers or dates.
    again = FileRemarks()
    converted = convert_cells(
        blanked.to_frame(), again, remarks.decimal, remarks.day_first, True, True
    ).iloc[:, 0]
    if column.name in remarks.doubts:
        del remarks.doubts[column.name]
        remarks.doubts.update(again.doubts)
    return blanked if converted.dtype.kind == "O" else converted


def likely_codes(values: np.ndarray) -> list[float]:
    """Customary codes that stand apart at either end of a column of numbers."""
    if len(values) == 0:
        return []
    codes = []
    sample = values[:: len(values) // _SAMPLE_ROWS + 1]
    for sign, extreme in ((-1, np.fmin), (1, np.fmax)):
        end = extreme.reduce(values)
        if sign * float(end) not in _stored_codes(sign):
            continue
        # A common value that is no code in the sample, as the 9 of 0 to 9, needs no second pass.
        if (sample == end).sum() < 2 or _codes_at_end(sample, sample, sign):
            codes += [sign * size for size in _codes_at_end(values, sample, sign)]
    return sorted(codes)


def _is_code(sizes: Any, sign: int) -> np.ndarray:
    return np.isin(sizes, list(_stored_codes(sign)))


@functools.cache
def _stored_codes(sign: int) -> frozenset[float]:
    """Files often keep 99.9 in single precision."""
    return frozenset([*_CODES[sign], *np.array(_CODES[sign], np.float32).tolist()])


def _codes_at_end(values: np.ndarray, sample: np.ndarray, sign: int) -> list[float]:
    """Values are multiplied by `sign`, so that the codes are the largest."""
    # A sample describes the bulk, and only what lies beyond it is counted in full.
    sample = sign * sample.astype(float)
    sample = sample[np.isfinite(sample)]
    edge = sample[~_is_code(sample, sign)].max(initial=-np.inf)
    beyond = values[values > edge if sign > 0 else values < -edge]
    counts = pd.Series(sign * beyond.astype(float)).value_counts()
    ordinary = counts.index[~_is_code(counts.index, sign)].to_numpy().max(initial=edge)
    candidates = counts[counts.index > ordinary].sort_index()
    seen = np.concatenate([sample, candidates.index, [ordinary] if ordinary > edge else []])
    for first in range(len(candidates)):
        codes = candidates.iloc[first:]
        rest = seen[seen < codes.index[0]]
        if len(rest) and _stand_apart(codes.index.to_numpy(), int(codes.max()), rest, sign):
            return codes.index.tolist()
    return []


def _stand_apart(codes: np.ndarray, repeats: int, rest: np.ndarray, sign: int) -> bool:
    distinct = np.unique(rest)
    gap, width = codes[0] - distinct[-1], distinct[-1] - distinct[0]
    if repeats == 1 or len(distinct) == 1:
        return bool(codes[0] >= 99 and gap > 3 * width)
    if sign > 0 and codes[0] <= 9:
        # One digit is a code only beside a short scale, such as 1, 2, 3.
        is_scale = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
        return bool(9 in codes and is_scale and distinct[-1] <= 5 and gap >= 3)
    if sign > 0 and codes[-1] < 99:
        return bool(gap > width)  # 88 is also an age
    if sign < 0 and codes[-1] == 2:
        return False
    if sign < 0 and distinct[-1] <= 0 and not (2 in codes and gap < 3):
        # They are the only negative values, and no scale such as -1, 0, 1, 2 runs through them.
        reach = -distinct[0]
        if len(distinct) > 2 and (reach >= 20 or (gap > 1 and reach > codes[0] + 1)):
            return True
    return bool(gap > rest.std() and gap > 2 * width / (len(distinct) - 1))
