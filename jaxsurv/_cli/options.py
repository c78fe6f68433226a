"""Declare command-line options briefly, and those that several commands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsurv


def option(panel: str, text: str, metavar: str | None = None, name: str | None = None) -> Any:
    """An option shown in `panel` of the help."""
    names = () if name is None else (name,)
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


def call(function: Callable[..., Any], **arguments: Any) -> Any:
    """A formula can see its caller's variables, so call from where there are few to mistake."""
    return function(**arguments)


def read_file(given: dict[str, Any], text: Sequence[str] = ()) -> Any:
    """A command's data file, read as its options say."""
    reading = {name: given[name] for name in (*READING, "sheet") if given[name] is not None}
    return jaxsurv.read(given["file"], text=text, **reading)


DataFile = Annotated[
    str, typer.Argument(help="CSV, Parquet, Excel, Stata, SAS or SPSS; - for standard input.")
]
_FILE = "Reading the file"
Encoding = Annotated[str | None, option(_FILE, "Its code page, such as cp1250.", "NAME")]
Separator = Annotated[str | None, option(_FILE, "What stands between cells.", "CHAR")]
Decimal = Annotated[str | None, option(_FILE, "The decimal mark.", "CHAR")]
DayFirst = Annotated[
    bool | None, option(_FILE, "How to read 03/04/2020.", name="--day-first/--month-first")
]
KeepCase = Annotated[
    bool | None, option(_FILE, "Keep levels apart that differ only in case.", name="--keep-case")
]
Sheet = Annotated[str | None, option(_FILE, "The sheet of a workbook.", "NAME")]
Missing = Annotated[
    list[str] | None,
    option(_FILE, "A code for a missing value: 999, or age=999. Can be repeated.", "[COLUMN=]CODE"),
]
Subset = Annotated[str | None, option(_FILE, "The rows to use, as 'age >= 50'.", "CONDITION")]
NoTimefix = Annotated[
    bool | None, option(_FILE, "Keep nearly equal times apart.", name="--no-timefix")
]
READING = ("encoding", "separator", "decimal", "day_first", "keep_case")

_DESIGN = "Case-cohort design"
Subcohort = Annotated[str | None, option(_DESIGN, "True for its members.", "COLUMN")]
CohortSize = Annotated[
    str | None, option(_DESIGN, "Of the whole cohort, or by stratum as 1=3622,2=406.", "N")
]
SubcohortStrata = Annotated[
    list[str] | None, option(_DESIGN, "Groups in which it was drawn.", "COLUMN")
]
CaseCohortEstimator = Annotated[
    str | None, option(_DESIGN, "lin-ying (default), prentice or self-prentice.", "NAME")
]

OUTPUT = "Output"
Level = Annotated[float, option(OUTPUT, "Of the intervals; 0.95 by default.", "X")]
Out = Annotated[Path | None, option(OUTPUT, "Write the table: .csv, .xlsx, .md, .tex, ...", "FILE")]
Plot = Annotated[Path | None, option(OUTPUT, "Draw a picture: PNG, PDF or SVG.", "FILE")]
JsonRows = Annotated[bool, option(OUTPUT, "Print the table as JSON.", name="--json")]
