"""Turn a file's columns of text into numbers, dates, booleans or tidy levels."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing, rows_named

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "#null!"})
REMARKS = "jaxsurv.file"  # the key in `DataFrame.attrs`

_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{2,3}})*[{group} '\u2019]\d{{3}}|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_CLOCK = r"(?:[ T]\d{1,2}:\d\d.*)?"
_NUMERIC_DATE = re.compile(rf"(\d{{1,2}})([/.-])(\d{{1,2}})\2(\d{{4}}|\d\d){_CLOCK}")
_CLEAR_DATE = re.compile(
    rf"(?:\d{{4}}([/.-])\d{{1,2}}\1\d{{1,2}}|\d{{1,2}}[ -]?[a-z]{{3,9}}[ -]?\d{{4}}"
    rf"|[a-z]{{3,9}} \d{{1,2}},? \d{{4}}){_CLOCK}",
    re.IGNORECASE,
)
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|([-+]\d\d(?::?\d\d)?))$")
_MOST_LEVELS_TO_MERGE = 200
_TO_ASCII = {0x2212: "-", 0x200B: ""}  # the minus sign and the zero-width space
_FULL_WIDTH = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


@dataclass
class FileRemarks:
    """What reading left open or changed. It travels in `attrs`, and counts only for used columns.

    Attributes:
        doubts: by column, why it cannot be used.
        changes: by column, a warning.
        general: warnings about the whole file.
        labels: by column, its packed `ValueLabels`.
        decimal: the decimal mark, if it is known; likewise `day_first`.
    """

    doubts: dict[str, str] = field(default_factory=dict)
    changes: dict[str, str] = field(default_factory=dict)
    general: list[str] = field(default_factory=list)
    guessed_encoding: bool = False
    labels: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class Unreadable:
    """Fills a column that could not be converted, so that it is refused only if it is used."""

    kind: str


class _Text:
    """A column by its distinct values, so that each is parsed once."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        codes, distinct = pd.factorize(column.astype(object))
        tidy = [_tidy(value) for value in distinct]
        recoded, values = pd.factorize(pd.Series(tidy, dtype=object))
        self.codes, self.values = np.append(recoded, -1)[codes], values.tolist()
        self.counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))
        self.words = [value for value in self.values if isinstance(value, str)]
        self.marks = {
            mark: np.array([is_number(value, mark) for value in self.values], bool) for mark in ".,"
        }

    def mostly(self, chosen: Iterable[bool]) -> bool:
        return bool(2 * self.counts[np.fromiter(chosen, bool)].sum() > self.counts.sum())

    def decimal_marks(self) -> set[str]:
        """The marks that some value can only be read with."""
        point, comma = self.marks["."], self.marks[","]
        if not self.mostly(point | comma):
            return set()
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    def day_orders(self) -> set[bool]:
        """True if some date must have its day first, and False if some must have it second."""
        dates = [date for date in map(_NUMERIC_DATE.fullmatch, self.words) if date]
        return {
            first
            for first, part in ((True, 1), (False, 3))
            if any(int(date[part]) > 12 for date in dates)
        }

    def expand(self, values: list[Any], dtype: Any) -> pd.Series:
        return pd.Series([*values, None], dtype=dtype).take(self.codes).set_axis(self.column.index)

    def cells(self, chosen: Iterable[bool]) -> str:
        """The chosen values and where they stand, for a message."""
        places = np.flatnonzero(np.fromiter(chosen, bool))
        rows = rows_named(self.column.index, np.isin(self.codes, places))
        return f"{listing(self.values[place] for place in places)} in {rows}"


def holds_scalars(column: pd.Series) -> bool:
    """Whether each cell is one value, and not a list, a record or the like."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return True
    try:
        values = column.dropna().unique()
    except (TypeError, NotImplementedError):
        return False
    return pd.api.types.infer_dtype(values) == "string" or not any(
        isinstance(value, Unreadable) or pd.api.types.is_list_like(value) for value in values
    )


def has_decimal_comma(cells: Iterable[str]) -> bool:
    """Whether some cell is a number only if its comma is a decimal mark."""
    return any("," in cell and is_number(cell, ",") and not is_number(cell, ".") for cell in cells)


def convert_cells(
    table: pd.DataFrame,
    remarks: FileRemarks,
    decimal: str | None,
    day_first: bool | None,
    keep_case: bool,
    point_is_usual: bool,
) -> pd.DataFrame:
    """Convert each text column. What one column leaves open, the file's others may settle."""
    texts = {
        position: _Text(column)
        for position, (name, column) in enumerate(table.items())
        if column.dtype.kind in "OU"
        and not isinstance(column.dtype, pd.CategoricalDtype)
        and name not in remarks.doubts
        and holds_scalars(column)
    }
    marks = set().union(*(text.decimal_marks() for text in texts.values()))
    floats = table.select_dtypes("floating")
    if texts and (floats.astype(float) % 1 > 0).any(axis=None):
        marks.add(".")
    orders = set().union(*(text.day_orders() for text in texts.values()))
    remarks.decimal = decimal or (next(iter(marks)) if len(marks) == 1 else None)
    remarks.day_first = next(iter(orders)) if day_first is None and len(orders) == 1 else day_first

    table = table.copy(deep=False)
    for position, text in texts.items():
        name = text.column.name
        try:
            if not text.values or text.mostly(text.marks["."] | text.marks[","]):
                possible = {decimal} if decimal else text.decimal_marks() or marks
                converted = _as_numbers(text, possible, point_is_usual)
            elif text.mostly(map(_is_date, text.values)):
                converted = _as_dates(text, orders if day_first is None else {day_first})
            elif all(
                isinstance(value, datetime.timedelta | datetime.time) for value in text.values
            ):
                converted = _as_durations(text)
            else:
                converted = _as_levels(text, keep_case, remarks)
        except (_Doubt, OverflowError, TypeError, ValueError) as doubt:
            reason = doubt if isinstance(doubt, _Doubt) else f"values that cannot be read: {doubt}"
            remarks.doubts[name] = f"Column {name!r} has {reason}"
            converted = text.expand([str(value) for value in text.values], object)
        table.isetitem(position, converted)
    _remark_on_zones(table, texts, remarks)
    table.attrs[REMARKS] = vars(remarks)
    return table


def _remark_on_zones(table: pd.DataFrame, texts: dict[int, _Text], remarks: FileRemarks) -> None:
    """Dates that name their zone are moved to UTC, so the file's other dates pass for UTC too."""
    dates = [text for position, text in texts.items() if table.dtypes.iloc[position].kind == "M"]
    if all(_ZONE.search(word) for text in dates for word in text.words):
        return
    for text in dates:
        offsets = (zone[1] for zone in map(_ZONE.search, text.words) if zone)
        if any(offset.strip("+-0:") for offset in offsets if offset):
            remarks.changes[text.column.name] = (
                f"Column {text.column.name!r} has dates with a time zone, but other dates in the "
                "file have none and were taken as UTC. If they are local, write all in one way."
            )


class _Doubt(Exception):
    """A column cannot be read with certainty."""


def _tidy(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not value.isascii():
        value = unicodedata.normalize("NFC", value).translate(_TO_ASCII)
        # Only numbers change: a saved fit knows its levels as they were written.
        narrow = value.translate(_FULL_WIDTH)
        value = narrow if is_number(narrow, ".") else value
    value = " ".join(value.split())
    return None if value.lower() in MISSING else value


def is_number(value: Any, mark: str) -> bool:
    """Whether `value` is a number, or text that is one with this decimal mark."""
    if isinstance(value, str):
        return bool(_NUMBER[mark].fullmatch(value))
    return isinstance(value, numbers.Number) and not isinstance(value, bool)


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_NUMERIC_DATE.fullmatch(value) or _CLEAR_DATE.fullmatch(value))
    return isinstance(value, datetime.date)


def _as_numbers(text: _Text, marks: set[str], point_is_usual: bool) -> pd.Series:
    point, comma = text.marks["."], text.marks[","]
    if not (point | comma).all():
        # It may be a factor, such as stages 1, 2, 3 and 3a; used as a number, it is refused.
        return text.expand([str(value) for value in text.values], object)
    mark = next(iter(marks)) if len(marks) == 1 else "."
    if len(marks) != 1 and point.all() and comma.all():
        open_marks = "," if point_is_usual else ",."
        unclear = [
            isinstance(value, str) and any(sign in value for sign in open_marks)
            for value in text.values
        ]
        if any(unclear):
            raise _Doubt(
                f"{text.cells(unclear)}, which could have decimals or a thousands separator. Name "
                "the decimal mark with --decimal, or with jaxsurv.read(path, decimal=...)."
            )
    if not text.marks[mark].all():
        raise _Doubt(
            f"{text.cells(~text.marks[mark])}, which does not fit the decimal mark {mark!r}. Write "
            "all its numbers in one way."
        )
    grouping = {ord(sign): None for sign in " '\u2019" + ("," if mark == "." else ".")}
    plain = [
        value.translate(grouping).replace(",", ".") if isinstance(value, str) else value
        for value in text.values
    ]
    # Whole numbers stay whole, so that long identifiers keep their digits.
    parsed = pd.to_numeric(pd.Series(plain, dtype=object))
    if parsed.dtype.kind in "iu" and (text.codes >= 0).all():
        return parsed.take(text.codes).set_axis(text.column.index)
    return text.expand([float(value) for value in plain], float)


def _as_dates(text: _Text, orders: set[bool]) -> pd.Series:
    numeric = [
        _NUMERIC_DATE.fullmatch(value) if isinstance(value, str) else None for value in text.values
    ]
    short = [bool(date and len(date[4]) == 2) for date in numeric]
    if any(short):
        raise _Doubt(f"{text.cells(short)}, whose century is not known. Write years in full.")
    unclear = [bool(date and date[2] != "." and int(date[1]) != int(date[3])) for date in numeric]
    if len(orders) != 1 and any(unclear):
        raise _Doubt(
            f"{text.cells(unclear)}, and the file does not settle whether the day or the month "
            "comes first. Say which with --day-first or --month-first, or with "
            "jaxsurv.read(path, day_first=...)."
        )
    day, month = (3, 1) if orders == {False} else (1, 3)
    written = [
        f"{date[4]}-{int(date[month]):02}-{int(date[day]):02}{value[date.end(4) :]}"
        if date
        else value
        for value, date in zip(text.values, numeric, strict=True)
    ]
    dates = pd.to_datetime(
        pd.Series(written, dtype=object), format="mixed", errors="coerce", utc=True
    )
    # The parser would swap an impossible month with the day.
    wrong = (
        dates.isna().to_numpy()
        | [not _is_date(value) for value in text.values]
        | [bool(date and int(date[month]) > 12) for date in numeric]
    )
    if wrong.any():
        raise _Doubt(f"{text.cells(wrong)}, which is not a date like the others. Correct it.")
    return text.expand(dates.dt.tz_localize(None).tolist(), "datetime64[us]")


def _as_durations(text: _Text) -> pd.Series:
    """A workbook gives a duration under 24 hours as a time of day."""
    values = [str(value) if isinstance(value, datetime.time) else value for value in text.values]
    return text.expand([pd.Timedelta(value) for value in values], "timedelta64[us]")


def _as_levels(text: _Text, keep_case: bool, remarks: FileRemarks) -> pd.Series:
    name, values = text.column.name, [str(value) for value in text.values]
    folded = [value.casefold() for value in values]
    if set(folded) <= {"true", "false"}:
        truths = text.expand([value == "true" for value in folded], "boolean")
        return truths if truths.hasnans else truths.astype(bool)
    changes = []
    # Genotypes such as AA, Aa and aa fold to one level, and long lists are identifiers.
    if not keep_case and 1 < len(set(folded)) < len(values) <= _MOST_LEVELS_TO_MERGE:
        commonest = {folded[place]: values[place] for place in np.argsort(text.counts, stable=True)}
        merged = [value for value in values if value != commonest[value.casefold()]]
        values = [commonest[value] for value in folded]
        changes.append(
            f"In column {name!r}, {listing(merged)} joined the levels that differ only in letter "
            "case; the option keep_case (--keep-case) keeps them apart."
        )
    if remarks.guessed_encoding and not all(map(str.isascii, values)):
        changes.append(
            f"The file is not UTF-8, so the levels of {name!r} were read as Windows-1252. If they "
            "look wrong, name the code page with the option encoding (--encoding)."
        )
    if changes:
        remarks.changes[name] = " ".join(changes)
    return text.expand(values, object)
