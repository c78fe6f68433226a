"""A table as one binary file a column.

Python and R read the same bits from it, and reading makes no temporary copy that would count
towards the peak memory.
"""

from pathlib import Path

import numpy as np
import pandas as pd


def write_columns(table: pd.DataFrame, folder: Path) -> None:
    for name, column in table.items():
        kind = "float64" if column.dtype.kind == "f" else "int32"
        column.to_numpy(kind).tofile(folder / f"{name}.{kind}")


def read_columns(folder: Path) -> pd.DataFrame:
    columns = {path.stem: np.fromfile(path, path.suffix[1:]) for path in sorted(folder.iterdir())}
    return pd.DataFrame(columns, copy=False)
