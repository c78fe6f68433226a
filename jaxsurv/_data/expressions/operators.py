"""Operators on columns, with R's rules for logical values, missing values and dates."""

import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._exceptions import DataError


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of a column or of one value."""
    if isinstance(value, datetime.timedelta | datetime.date):
        return "m" if isinstance(value, datetime.timedelta) else "M"
    if isinstance(value, int | float | str):
        return np.asarray(value).dtype.kind
    return getattr(getattr(value, "dtype", None), "kind", "O")


def in_days(value: Any) -> Any:
    """A duration as a number of days, and anything else as it is."""
    return value / np.timedelta64(1, "D") if kind_of(value) == "m" else value


def without_na(value: Any) -> Any:
    """NumPy has no logical value that is missing, so such a column becomes 0, 1 and NaN."""
    is_nullable = isinstance(getattr(value, "dtype", None), pd.BooleanDtype)
    return value.astype(float) if is_nullable else value


def _logical(result: Any, missing: Any) -> Any:
    if not np.any(missing):
        return result
    if np.ndim(result) == 0:
        return np.nan
    return pd.Series(result).astype("boolean").mask(np.broadcast_to(missing, len(result)))


def truth(value: Any) -> tuple[Any, Any]:
    """Where a value is true, and where it is false. A missing one is neither."""
    if kind_of(value) == "O" and pd.api.types.infer_dtype(np.ravel(value)) == "boolean":
        value = pd.Series(value).astype("boolean")
    if kind_of(value) not in "biuf":
        name = getattr(value, "name", None) or "a value"
        raise ValueError(f"{name!r} is not true or false. Compare it with ==.")
    numbers = np.asarray(without_na(value), float)
    return (numbers != 0) & ~np.isnan(numbers), numbers == 0


def negate(value: Any) -> Any:
    true, false = truth(value)
    return _logical(false, ~(true | false))


def invert(value: Any) -> Any:
    return ~value if type(value) is int else negate(value)


def combine(is_and: bool, left: Any, right: Any) -> Any:
    """& or |. As in R, a missing value matters only if it could change the answer."""
    kinds = {kind_of(left), kind_of(right)}
    if any(np.ndim(side) == 0 and kind_of(side) in "iu" for side in (left, right)):
        if not kinds <= set("iu") or not is_and:
            raise ValueError("& and | join two conditions, as in x == 1 | x == 2.")
        return left & right  # a mask of bits, as in (flags & 4) > 0
    (a, not_a), (b, not_b) = truth(left), truth(right)
    true, false = (a & b, not_a | not_b) if is_and else (a | b, not_a & not_b)
    return true.astype(int) if kinds <= set("iu") else _logical(true, ~(true | false))


def is_in(values: Any, among: Any) -> Any:
    """R's %in%, which is never missing."""
    among = pd.Series(np.atleast_1d(among) if np.ndim(among) == 0 else among)
    values = pd.Series(in_days(values) if kind_of(among) != "m" else values)
    if kind_of(values) == "M":
        return values.isin(pd.to_datetime(among))
    codes, distinct = pd.factorize(values)
    wanted = among.dropna().tolist()
    if all(isinstance(item, str) for item in (*distinct, *wanted)):
        return values.isin(among)
    return np.append(positions(distinct.tolist(), wanted) >= 0, among.hasnans)[codes]


def compare(function: Callable[..., Any], left: Any, right: Any) -> Any:
    left, right = _matched(without_na(left), without_na(right))
    is_equality = function in (operator.eq, operator.ne) and isinstance(left, pd.Series)
    if is_equality and np.isscalar(right) and _is_mixed(left, right):
        result = function(is_in(left, [right]), True)
    else:
        result = function(left, right)
    return _logical(result, np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)))


def _is_mixed(column: pd.Series, value: Any) -> bool:
    """Text beside numbers, which R compares as text: 1 == "1"."""
    levels = getattr(column.dtype, "categories", column)
    return kind_of(levels) in ("biuf" if isinstance(value, str) else "OU")


def calculate(function: Callable[..., Any], left: Any, right: Any) -> Any:
    left, right = _matched(without_na(left), without_na(right))
    kinds = kind_of(left) + kind_of(right)
    if function is operator.mul and "U" in kinds:
        raise ValueError("text cannot be multiplied.")
    if kinds == "bb" and function is operator.mul:
        return left & right
    left, right = (side * 1 if kind_of(side) == "b" else side for side in (left, right))
    if kinds.count("M") == 1 and "m" not in kinds:
        if function not in (operator.add, operator.sub):
            raise ValueError("dates can only be subtracted, or moved by a number of days.")
        left, right = (
            pd.to_timedelta(side, "D") if kind_of(side) in "iuf" else side for side in (left, right)
        )
    if set(kinds) <= set("biu") and function in (operator.mul, operator.pow):
        result = function(left * 1.0, right)  # integers would wrap around
        is_whole = np.all(np.abs(result) < 2**53) and (
            function is operator.mul or np.all(right >= 0)
        )
        return function(left, right) if is_whole else result
    return function(left, right)


def _matched(left: Any, right: Any) -> tuple[Any, Any]:
    """A duration beside a number is a number of days, and text beside a date is a date."""
    kinds = {kind_of(left), kind_of(right)}
    if "m" in kinds and kinds & set("biuf"):
        return in_days(left), in_days(right)
    if kinds == {"M", "U"}:
        zone = _zone(left) or _zone(right)
        left, right = (
            pd.Timestamp(side, tz=zone) if isinstance(side, str) else side for side in (left, right)
        )
    left, right = comparable_dates([left, right])
    return left, right


def comparable_dates(values: list[Any]) -> list[Any]:
    """Values that meet in one operation, with their dates in one time zone or in none."""
    zoned, local = _by_zone(values)
    # Calendar days need no zone; a time of day could be hours away in the other dates' zone.
    if local and not all(pd.DatetimeIndex(pd.Series(day)).dropna().is_normalized for day in zoned):
        refuse_mixed_zones(values)

    def converted(date: Any) -> Any:
        date = date.dt if isinstance(date, pd.Series) else pd.to_datetime(date)
        return date.tz_localize(None) if local else date.tz_convert(_zone(zoned[0]))

    return [
        converted(value) if kind_of(value) == "M" and _zone(value) else value for value in values
    ]


def refuse_mixed_zones(values: list[Any]) -> None:
    zoned, local = _by_zone(values)
    if zoned and local:
        first, second = (getattr(dates[0], "name", None) for dates in (zoned, local))
        raise DataError(
            f"{repr(first) if first else 'One date'} has a time zone ({_zone(zoned[0])}), but "
            f"{repr(second) if second else 'the other date'} has none. Give both a zone, or "
            f"neither: {first or 'x'}.dt.tz_localize(None) keeps the local time."
        )


def _by_zone(values: list[Any]) -> tuple[list[Any], list[Any]]:
    """The dates among `values` that have a time zone, and those that have none."""
    dates = [value for value in values if kind_of(value) == "M"]
    return [date for date in dates if _zone(date)], [date for date in dates if not _zone(date)]


def _zone(dates: Any) -> Any:
    return getattr(getattr(dates, "dtype", dates), "tz", getattr(dates, "tzinfo", None))
