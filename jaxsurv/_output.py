"""Write files so that a reader never sees half of one."""

import os
import re
import secrets
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv._exceptions import DataError

UNFINISHED = ".partial"  # the suffix of a file that is still being written


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at `path` in one step. A failure leaves the old one as it was."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(8)}{UNFINISHED}"
    try:
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            Path(path).write_bytes(content)  # a pipe or a device cannot be replaced
            return
        try:
            with open(draft, "xb") as stream:
                if target.is_file():
                    os.chmod(draft, target.stat().st_mode)
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as problem:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {problem.strerror}.") from None


def as_csv(table: pd.DataFrame) -> str:
    """Without the index. Text that a spreadsheet would run as a formula gets an apostrophe."""
    safe = table.set_axis([_inert(name) for name in table.columns], axis="columns")
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_inert))
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    """Write `as_csv(table)` in UTF-8."""
    write_atomically(path, as_csv(table).encode())


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where commas are not the separator, a cell also begins after a semicolon, tab or line end.
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", cell)
