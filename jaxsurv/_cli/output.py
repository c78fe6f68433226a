"""Results to standard output; warnings and errors to standard error."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxsurv._exceptions import DataError, FitWarning

if TYPE_CHECKING:
    from jaxsurv._results.fit import Fit

BAD_INPUT = 2
NOT_CONVERGED = 3


def show(text: str, *, to_error: bool = False) -> None:
    """Print users' text as it is, except for control codes and what the terminal cannot encode."""
    stream = sys.stderr if to_error else sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda code: repr(code[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings, and bad input, as one message each with no traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: show(f"Warning: {message}", to_error=True)
        try:
            yield
        except DataError as problem:
            show(f"Error: {problem}", to_error=True)
            raise typer.Exit(BAD_INPUT) from None


def check_writable(
    out: Path | None,
    save: Path | None = None,
    plot: Path | None = None,
    *,
    second_table: Path | None = None,
    inputs: Sequence[str | Path] = (),
) -> None:
    """Refuse, before any long work, files that cannot be written or that would replace another."""
    from jaxsurv._data.files.output import check_saved_fit, check_table

    taken = {os.path.realpath(path) for path in inputs}
    for path in filter(None, (out, second_table, save, plot)):
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise DataError(f"Cannot write {str(path)!r}: it is a folder, or is in none.")
        if os.path.realpath(path) in taken:
            raise DataError(f"{str(path)!r} is already used by this command. Name another file.")
        taken.add(os.path.realpath(path))
    for path in filter(None, (out, second_table)):
        check_table(path)
    check_saved_fit(save)


def show_table(
    table: Any,
    out: Path | None,
    as_rows: bool,
    readable: Any = None,
    as_written: Sequence[str] = (),
) -> None:
    """Write `table` to `out`, and print it: as JSON rows, or else as `readable` if there is one."""
    from jaxsurv._data.files import table_formats
    from jaxsurv._data.files.output import write_table
    from jaxsurv._results.summary import as_text

    if out is not None:
        write_table(out, table, as_written)
    if as_rows:
        show(table_formats.as_json(table_formats.with_numbers(table, as_written)))
    else:
        show(as_text(table if readable is None else readable, None if out is None else 40))


def coefficients(fit: Fit, level: float) -> Any:
    """A row for each coefficient, with the naive fit's columns after the corrected ones."""
    table = fit.coef.to_frame().join([fit.se, fit.conf_int(level)])
    if fit.naive is not fit:
        table = table.join(coefficients(fit.naive, level).set_index("term").add_prefix("naive_"))
    return table.rename_axis("term").reset_index()


def as_json(fit: Fit, level: float, tables: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    from jaxsurv._data.files.table_formats import strict_json

    result = _describe(fit, level) | {
        name: table.to_dict("records") for name, table in tables.items()
    }
    if fit.naive is not fit:
        result["naive"] = _describe(fit.naive, level)
    if len(fit.checks):
        result["checks"] = fit.checks.to_dict("records")
    if "error_rates" in fit.details:
        result["error_rates"] = fit.details["error_rates"].to_dict("records")
    return strict_json(result)


def _describe(fit: Fit, level: float) -> dict[str, Any]:
    names = ("formula", "method", "converged", "n", "n_events", "n_missing", "loglik", "variance")
    return {name: getattr(fit, name) for name in names} | {
        "coef": fit.coef.to_dict(),
        "se": fit.se.to_dict(),
        "conf_int": {name: row.tolist() for name, row in fit.conf_int(level).iterrows()},
        "notes": fit.notes,
        "warnings": fit.warnings,
    }
