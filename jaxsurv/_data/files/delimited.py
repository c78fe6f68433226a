"""Find the table in a text file: its encoding, its separator and its header row."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv._data.files.cells import MISSING, FileRemarks, has_decimal_comma
from jaxsurv._data.messages import FILE_ROW, counted, listing, refuse_rows
from jaxsurv._exceptions import DataError

_SAMPLE_ROWS = 1000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, encoding: str | None, remarks: FileRemarks) -> str:
    """The text, with one kind of line end."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        text = content.decode("cp1252", errors="backslashreplace")
        remarks.guessed_encoding = True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("it is not text, nor a format that is known by its ending.")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def read_delimited(
    text: str, separator: str | None, decimal: str | None, remarks: FileRemarks, as_text: bool
) -> tuple[pd.DataFrame, str]:
    """The cells below the header, and the separator. Unless `as_text`, numbers are converted."""
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _find_separator(text)
    sample = list(itertools.islice(_rows(text[:4_000_000], separator), _SAMPLE_ROWS))
    header = find_header(sample)
    body = [row for row in sample[header + 1 :] if any(row)]
    if not body:
        raise DataError("it has a header but no rows.")
    # Where 1.234 might be a thousand, the parser must not decide.
    in_doubt = decimal == "," or (
        decimal is None and (separator == ";" or has_decimal_comma(itertools.chain(*body)))
    )
    names = sample[header]
    width = max(map(len, [names, *body]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            skiprows=header + 1,
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=["", "NA"],
            dtype=object if in_doubt or as_text else None,
            low_memory=False,
        )
    if {len(row) for row in body} == {len(names) + 1} and cells[width - 1].notna().any():
        names = _with_row_names(names, cells)
    if cells[len(names) - 1].isna().any():
        _remark_on_short_rows(text, separator, header, names, remarks)
    return under_header(names, cells, header), separator


def find_header(rows: list[list[str]]) -> int:
    """The first row that is as full as any row of words; rows above it are titles."""

    def fullness(row: list[str]) -> int:
        filled = [cell.strip() for cell in row if cell.strip()]
        words = sum(not re.fullmatch(r"[-+\d\s.,/:]+", cell) for cell in filled)
        # A column of row names often has no heading.
        unnamed_first = len(filled) > 1 and not row[0].strip()
        return len(filled) + unnamed_first if 2 * words > len(filled) else 0

    scores = [fullness(row) for row in rows[:100]]
    best = max(scores, default=0)
    if best == 0:
        raise DataError("no row of column names was found.")
    # Data rows can be words too, and one longer than a header that has a gap.
    return next(row for row, score in enumerate(scores) if score >= best - (best > 3))


def under_header(names: list[str], cells: pd.DataFrame, header: int) -> pd.DataFrame:
    """Name the columns, number the rows as a spreadsheet does, and drop blank rows."""
    cells = cells.set_axis(pd.RangeIndex(header + 2, header + 2 + len(cells), name=FILE_ROW))
    blank = np.ones(len(cells), bool)
    for position, (_, column) in enumerate(cells.items()):
        filled = column.notna().to_numpy()
        if column.dtype.kind == "O" and (blank.any() or position >= len(names)):
            filled = filled & ~column.isin(
                [value for value in column.unique() if not str(value).strip()]
            )
        blank &= ~np.asarray(filled)
        if position >= len(names):
            refuse_rows(
                cells.index,
                filled,
                f"there are more cells than the header's {len(names)}",
                "Put quotes around a cell that holds the separator.",
            )
    labels = [
        " ".join(name.split()) or f"Unnamed: {position}" for position, name in enumerate(names)
    ]
    return cells.iloc[:, : len(names)].set_axis(labels, axis=1)[~blank]


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _find_separator(text: str) -> str:
    """The one that splits most rows evenly. A comma comes last, since it may be a decimal mark."""

    def evenness(separator: str) -> int:
        try:
            widths = Counter(map(len, itertools.islice(_rows(text[:200_000], separator), 200)))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max("\t;|,", key=evenness)
    return best if evenness(best) else " "


def _with_row_names(names: list[str], cells: pd.DataFrame) -> list[str]:
    """R's write.table gives its column of row names no heading."""
    if pd.to_numeric(cells[0].dropna(), errors="coerce").tolist() != list(
        range(1, cells[0].count() + 1)
    ):
        raise DataError(
            f"every row has one cell more than the header's {len(names)}. Name them all."
        )
    return ["", *names]


def _remark_on_short_rows(
    text: str, separator: str, header: int, names: list[str], remarks: FileRemarks
) -> None:
    width = max(position + 1 for position, name in enumerate(names) if name.strip())
    short = [
        number
        for number, row in enumerate(_rows(text, separator), start=1)
        if number > header + 1
        and len(row) < width
        and any(cell.strip().lower() not in MISSING for cell in row)
    ]
    if short:
        remarks.general.append(
            f"The file has {counted(len(short), 'row')} with fewer cells than the header "
            f"({listing(short)}). The last cells were taken as missing; check that none slipped."
        )
