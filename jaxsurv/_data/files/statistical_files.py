"""Read Stata, SPSS and SAS files: labels are kept, and types come from the display formats.

The readers convert no dates themselves: each version knows other formats, wraps durations at 24
hours, and stops at a date out of range.
"""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.files.cells import FileRemarks
from jaxsurv._data.files.value_labels import ValueLabels
from jaxsurv._data.messages import listing, numbered_rows, rows_named

_DAY = 86_400
_FIRST_DATE, _LAST_DATE = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


@dataclass(frozen=True)
class _Clock:
    """Numbers count steps of `seconds` from `origin`; without an origin they are durations."""

    origin: str | None
    seconds: float


_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS|ND)8601(D[NTXZ]|LX)"
    r"|NLDATM\w*|[A-Z]{3}DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|(DOW|MON)NAME|JUL(DAY|IAN)"
    r"|MONTH|MONYY|YYMON|NENGO|MINGUO|H(EB)?DATE|PDJUL[GI]|QTRR?|(WEEK|WORD)DAT[EX]|WEEKDAY|YEAR"
    r"|(YY)?WEEK[UVW]|(B|E|IS|ND)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_TIME = re.compile(r"TIME|HHMM|HOUR|MMSS|(B|E|IS|ND)8601(T[MXZ]|LZ)")
_SAS_TIME_OF_DAY = re.compile(r"TOD|TIMEAMPM|NLTIM(E|AP)")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}  # in a year


def read_stata(content: bytes, remarks: FileRemarks) -> pd.DataFrame:
    """The missing values .a to .z become gaps."""
    options = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(content), iterator=True, **options) as reader:
        table = numbered_rows(reader.read())
        sets = reader.value_labels()
        # pandas has no public way to a column's format, or to the name of its set of labels.
        formats = dict(zip(table.columns, reader._fmtlist, strict=True))
        labels = {
            name: sets.get(set_name)
            for name, set_name in zip(table.columns, reader._lbllist, strict=True)
        }
        _keep_labels(table, labels, reader.variable_labels(), remarks)
    for name, written in formats.items():
        form = re.fullmatch(r"%-?(?:t([cCdwmqhyb])|d)(.*)", written)
        if form is None or table[name].dtype.kind not in "iuf":
            continue
        unit, column = form[1] or "d", table[name].astype(float)
        if unit == "b":
            remarks.changes[name] = (
                f"Column {name!r} has the format {written}, and was read as a count of business "
                "days. For dates, convert it in Stata with dofb()."
            )
        elif unit in "cC":
            is_duration = re.fullmatch(r"(HH|Hh|hH|hh|MM|mm|SS|ss|[:._s])+", form[2])
            is_duration = is_duration and column.abs().max() < 365_000 * _DAY
            clock = _Clock(None if is_duration else "1960-01-01", 0.001)
            table[name] = _converted(column, clock, written, remarks)
        else:
            days = column if unit == "d" else _first_days(column, unit)
            table[name] = _converted(days, _Clock("1960-01-01", _DAY), written, remarks)
    return table


def _first_days(column: pd.Series, unit: str) -> pd.Series:
    """Stata's weeks, months, quarters, half-years or years, as days from 1960."""
    periods = _STATA_PERIODS[unit]
    counts = np.floor(column.fillna(0).clip(-1e9, 1e9).to_numpy()).astype(np.int64)
    years, within = np.divmod(counts - 1960 * (unit == "y"), periods)
    months = 12 * years + (0 if unit == "w" else within * (12 // periods))
    first = (np.datetime64("1960-01") + months).astype("datetime64[D]")
    days = (first - np.datetime64("1960-01-01")).astype(float) + 7 * within * (unit == "w")
    return column.where(column.isna(), days)


def read_spss(content: bytes, encoding: str | None, remarks: FileRemarks) -> pd.DataFrame:
    """Values that the file declares missing become gaps."""
    import pyreadstat

    table, about = _read(pyreadstat.read_sav, content, encoding)
    _keep_labels(table, about.variable_value_labels, about.column_names_to_labels, remarks)
    for name, form in _formats(about).items():
        if _SPSS_DATE.fullmatch(form) or form in ("TIME", "DTIME", "MTIME"):
            clock = _Clock("1582-10-14" if _SPSS_DATE.fullmatch(form) else None, 1)
            table[name] = _converted(table[name], clock, form, remarks)
    return table


def read_sas(
    content: bytes, path: str, is_transport: bool, encoding: str | None, remarks: FileRemarks
) -> pd.DataFrame:
    """A data set or transport file, with the labels of the catalogue beside `path`."""
    import pyreadstat

    reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    table, about = _read(reader, content, encoding)
    formats = _formats(about)
    sets = {}
    if catalogue := _catalogue_beside(Path(path).expanduser()):
        try:
            sets = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
        except Exception as problem:  # its errors have no public class in pyreadstat 1.3.3
            remarks.general.append(
                f"Cannot read the catalogue {catalogue.name!r} ({problem}), so the codes have no "
                "labels."
            )
    sets = {_without_width(name): label_set for name, label_set in sets.items()}
    labels = {name: sets.get(form) for name, form in formats.items()}
    _keep_labels(table, labels, about.column_names_to_labels, remarks)
    for name, form in formats.items():
        if table[name].dtype.kind == "f" and (clock := _sas_clock(form, table[name])):
            table[name] = _converted(table[name], clock, form, remarks)
    return table


def _sas_clock(form: str, column: pd.Series) -> _Clock | None:
    if _SAS_TIME_OF_DAY.fullmatch(form):  # these show the time of a datetime too
        return _Clock("1960-01-01" if column.abs().max() > 365 * _DAY else None, 1)
    if _SAS_TIME.fullmatch(form):
        return _Clock(None, 1)
    if _SAS_DATETIME.fullmatch(form):
        return _Clock("1960-01-01", 1)
    return _Clock("1960-01-01", _DAY) if _SAS_DATE.fullmatch(form) else None


def _catalogue_beside(path: Path) -> Path | None:
    """The one of the same name, or else the one that SAS itself looks in."""
    beside = {
        file.name.lower(): file for file in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")
    }
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    return beside.get(f"{stem}.sas7bcat") or beside.get("formats.sas7bcat")


def _read(
    reader: Callable[..., Any], content: bytes, encoding: str | None
) -> tuple[pd.DataFrame, Any]:
    table, about = reader(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True)
    return numbered_rows(table), about


def _formats(about: Any) -> dict[str, str]:
    return {
        name: _without_width(form or "") for name, form in about.original_variable_types.items()
    }


def _without_width(form: str) -> str:
    """MMDDYY for "MMDDYY10."."""
    return re.sub(r"\d*(\.\d*)?$", "", form.strip().upper())


def _keep_labels(
    table: pd.DataFrame,
    labels: Mapping[str, Any],
    titles: Mapping[str, str | None],
    remarks: FileRemarks,
) -> None:
    for name, value_labels in labels.items():
        if value_labels:
            remarks.labels[name] = ValueLabels.pack(table[name], titles.get(name), value_labels)


def _converted(column: pd.Series, clock: _Clock, form: str, remarks: FileRemarks) -> pd.Series:
    """Dates or durations. A column with an impossible one is refused if it is used."""
    seconds = column.to_numpy(float) * clock.seconds
    origin = np.datetime64(clock.origin or "5000-01-01", "us")
    low, high = ((end - origin) / np.timedelta64(1, "s") for end in (_FIRST_DATE, _LAST_DATE))
    if (wrong := (seconds < low) | (seconds >= high)).any():
        remarks.doubts[str(column.name)] = (
            f"Column {column.name!r} has the format {form}, but {listing(column[wrong].unique())} "
            f"in {rows_named(column.index, wrong)} is out of its range. Correct the values or the "
            "format."
        )
        return column.astype(object)
    # Whole seconds go apart, since a float cannot count all the microseconds since 1582.
    fraction, whole = np.modf(seconds)
    steps = whole.astype("timedelta64[s]") + np.round(fraction * 1e6).astype("timedelta64[us]")
    return pd.Series(steps if clock.origin is None else origin + steps, column.index)
