"""Read a table from a file, in any of the formats that registries hand out."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from jaxsurv._data.files.cells import REMARKS, FileRemarks, convert_cells
from jaxsurv._data.files.delimited import decode, find_header, read_delimited, under_header
from jaxsurv._data.files.frames import from_arrow
from jaxsurv._data.files.statistical_files import read_sas, read_spss, read_stata
from jaxsurv._data.messages import listing, numbered_rows
from jaxsurv._exceptions import DataError


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    keep_case: bool = False,
    sheet: str | None = None,
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV or TSV (plain or gzipped), Parquet, Excel, Stata, SAS or SPSS.

    `fit` calls this for a path. The options settle what a file leaves open; each is otherwise
    detected. A column that stays ambiguous is kept as text; `fit` refuses it only if it is used.
    Labelled values keep their codes, and the labels go with the table to `fit`.

    Args:
        path: the file, or "-" for standard input.
        encoding: of a text file, such as "cp1250".
        separator: between the cells of a text file.
        decimal: the decimal mark.
        day_first: whether 03/04/2020 is 3 April.
        keep_case: whether levels that differ only in letter case stay apart.
        sheet: of a workbook; by default the first.
        text: columns to leave as they are written, such as ids with leading zeros.

    Returns:
        The table, indexed by row number. In a text file or workbook the header row counts too.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "cohort.csv")
        ...     _ = path.write_text("time;died\\n2,5;1\\n4,0;0\\n")
        ...     js.read(path)["time"].tolist()
        [2.5, 4.0]
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    name = os.fspath(path)
    content = _content(name)
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if content.startswith(b"PAR1"):
        suffix = ".parquet"
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        suffix = ".xlsx"
    elif suffix in (".xls", ".xlsx"):
        suffix = ".csv"  # text saved under a workbook's name

    remarks = FileRemarks()
    try:
        if suffix == ".parquet":
            table = _read_parquet(content)
        elif suffix == ".dta":
            table = read_stata(content, remarks)
        elif suffix in (".sav", ".zsav"):
            table = read_spss(content, encoding, remarks)
        elif suffix in (".sas7bdat", ".xpt"):
            table = read_sas(content, name, suffix == ".xpt", encoding, remarks)
        elif suffix == ".xlsx":
            table = _read_workbook(content, sheet, remarks)
        else:
            decoded = decode(content, encoding, remarks)
            table, separator = read_delimited(decoded, separator, decimal, remarks, bool(text))
    except ImportError as problem:
        raise DataError(
            f"Reading {name!r} needs another package: install jaxsurv[formats]. ({problem})"
        ) from None
    except Exception as problem:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {name!r}: {problem}") from None
    # Point decimals are the rule, except where semicolons suggest a decimal comma.
    wanted = {name.casefold() for name in ([text] if isinstance(text, str) else text)}
    written = {
        place: cells
        for place, (name, cells) in enumerate(table.items())
        if str(name).casefold() in wanted
    }
    table = convert_cells(table, remarks, decimal, day_first, keep_case, separator != ";")
    for position, column in written.items():
        table.isetitem(position, column)
        remarks.doubts.pop(column.name, None)
    table.attrs[REMARKS] = vars(remarks)
    return table


def _content(name: str) -> bytes:
    try:
        content = sys.stdin.buffer.read() if name == "-" else Path(name).expanduser().read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as problem:
        raise DataError(
            f"Cannot read {name!r}: {getattr(problem, 'strerror', None) or problem}."
        ) from None
    if not content.strip():
        raise DataError(f"Cannot read {name!r}: it is empty.")
    return content


def _read_workbook(content: bytes, sheet: str | None, remarks: FileRemarks) -> pd.DataFrame:
    with pd.ExcelFile(io.BytesIO(content)) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise DataError(f"it has no sheet {sheet!r}, only {listing(names)}.")
        if sheet is None and len(names) > 1:
            remarks.general.append(
                f"Read the sheet {names[0]!r} of {listing(names)}; the option sheet picks another."
            )
        cells = pd.read_excel(
            book, sheet or names[0], header=None, dtype=object, keep_default_na=False
        )
    top = cells.head(100).astype(str).to_numpy().tolist()
    header = find_header(top)
    return under_header(top[header], cells.iloc[header + 1 :], header)


def _read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    table = from_arrow(parquet.ParquetFile(io.BytesIO(content)).read())
    table.attrs = {}
    return numbered_rows(table.reset_index(drop=table.index.names == [None], allow_duplicates=True))
