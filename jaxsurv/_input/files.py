"""Read a table from a file."""

import os

import pandas as pd

from jaxsurv._exceptions import DataError
from jaxsurv._input.messages import FILE_ROW


def read_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV file, indexed by its row numbers."""
    try:
        with open(path, "rb") as stream:
            table = pd.read_csv(stream)
    except (OSError, ValueError) as problem:
        raise DataError(f"Cannot read {os.fspath(path)!r}: {problem}") from None
    table.index = pd.RangeIndex(2, len(table) + 2, name=FILE_ROW)
    return table
