"""A table as the content of a file, in each format that jaxsurv writes."""

import html
import io
import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv._exceptions import DataError

_NUMBER = r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH, _CELL_DIGITS = 2**20 - 1, 2**14, 2**15 - 1, 15
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def as_csv(table: pd.DataFrame, separator: str = ",") -> str:
    """Without the index. Text that a spreadsheet would run as a formula gets an apostrophe."""
    safe = table.set_axis([_inert(name) for name in table.columns], axis="columns")
    for position, kind in enumerate(table.dtypes):
        if kind.kind in "OU":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_inert))
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or re.fullmatch(_NUMBER, cell.strip(" ")):
        return cell
    # Where commas are not the separator, a cell also begins after a semicolon, tab or line end.
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", cell)


def with_numbers(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These columns of text as numbers, but for ids such as 007 that would not survive it."""
    table = table.copy(deep=False)
    for name in names:
        cells = table[name].dropna().unique()
        if all(isinstance(cell, str) and _is_plain_number(cell.strip()) for cell in cells):
            kind = float if any(re.search("[.eE]", cell) for cell in cells) else int
            numbers = {cell: kind(cell) for cell in cells}
            if len(set(numbers.values())) == len(numbers):
                table[name] = table[name].map(numbers).astype(float if kind is float else "Int64")
    return table


def _is_plain_number(text: str) -> bool:
    is_id = re.match(rf"-?(0[0-9]|[0-9]{{{_CELL_DIGITS + 1}}})", text)
    return bool(re.fullmatch(_NUMBER, text)) and not is_id and math.isfinite(float(text))


def strict_json(value: Any) -> str:
    """A number that is not finite becomes null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(value), indent=2, allow_nan=False, default=str)


def as_json(table: pd.DataFrame) -> str:
    """A list with an object for each row."""
    _refuse_repeated_names(table, "JSON")
    return strict_json(table.astype(object).where(table.notna(), None).to_dict("records"))


def _as_parquet(table: pd.DataFrame) -> bytes:
    _refuse_repeated_names(table, "Parquet")
    table = table.rename(columns=str)
    for name, column in table.items():
        # A column has one type there.
        if column.dtype.kind == "O" and pd.api.types.infer_dtype(column.astype(object)) in (
            "mixed",
            "mixed-integer",
        ):
            table[name] = column.astype(object).map(str, na_action="ignore")
    return table.to_parquet(index=False)


def _refuse_repeated_names(table: pd.DataFrame, format_name: str) -> None:
    for name in table.columns[table.columns.duplicated()]:
        raise DataError(f"{format_name} cannot hold two columns called {name!r}. Write a CSV.")


def _as_workbook(table: pd.DataFrame) -> bytes:
    if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise DataError(
            f"A sheet holds {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns, but the table has "
            f"{len(table):,} of {table.shape[1]:,}. Write a CSV or Parquet file."
        )
    cells = table.astype(object).map(_for_sheet, na_action="ignore")
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        cells.rename(columns=_for_sheet).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in "fe":  # text that openpyxl took for a formula or an error
                    cell.data_type, cell.quotePrefix = "s", True
    return content.getvalue()


def _for_sheet(cell: Any) -> Any:
    """A sheet has no time zones, and rounds long whole numbers."""
    if getattr(cell, "tzinfo", None) or (isinstance(cell, int) and abs(cell) >= 10**_CELL_DIGITS):
        return str(cell)
    if isinstance(cell, str) and (
        len(cell) > _CELL_LENGTH or re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", cell)
    ):
        raise DataError(
            f"A sheet cannot hold the text {cell[:40]!r}: it is too long, or has a control code. "
            "Write a CSV."
        )
    return cell


def _for_reading(table: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    """The header and the rows as text of one line, with six significant digits or more."""

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:.0f}" if 1e5 <= abs(cell) < 1e15 else f"{cell:.6g}"
        return escape(re.sub(r"[\x00-\x1f\x7f]+", " ", str(cell)))

    rows = table.astype(object).where(table.notna(), "").to_numpy()
    return [[text(cell) for cell in row] for row in (table.columns, *rows)]


def _as_markdown(table: pd.DataFrame) -> str:
    special = r"[\\|`*<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])"  # within a word, _ is plain
    head, *rows = _for_reading(table, lambda text: re.sub(special, r"\\\g<0>", text))
    rule = ["---:" if kind.kind in "iuf" else "---" for kind in table.dtypes]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))


def _as_latex(table: pd.DataFrame) -> str:
    cells = _for_reading(table, lambda text: text.translate(str.maketrans(_LATEX)))
    head, *rows = (" & ".join(row) + r" \\" for row in cells)
    sides = "".join("r" if kind.kind in "iuf" else "l" for kind in table.dtypes)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _as_html(table: pd.DataFrame) -> str:
    rows = [
        f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in row)}</tr>"
        for place, row in enumerate(_for_reading(table, html.escape))
        for tag in ["td" if place else "th"]
    ]
    return "\n".join(['<!DOCTYPE html>\n<meta charset="utf-8">\n<table>', *rows, "</table>\n"])


class Format(NamedTuple):
    """`needs` is an optional package. If `is_typed`, a number differs from its text."""

    render: Callable[[pd.DataFrame], str | bytes]
    is_typed: bool = False
    needs: str | None = None


FORMATS = {
    ".csv": Format(as_csv),
    ".txt": Format(as_csv),
    ".tsv": Format(lambda table: as_csv(table, "\t")),
    ".xlsx": Format(_as_workbook, True, "openpyxl"),
    ".parquet": Format(_as_parquet, True, "pyarrow"),
    ".json": Format(lambda table: as_json(table) + "\n", True),
    ".md": Format(_as_markdown),
    ".tex": Format(_as_latex),
    ".html": Format(_as_html),
    ".htm": Format(_as_html),
}
