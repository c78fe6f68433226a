"""Read a validation table that is given beside the cohort."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.column_remarks import validation_remarks
from jaxsurv._data.study import complete_rows
from jaxsurv._data.tables import as_table, reading_warnings, select
from jaxsurv._exceptions import DataError

IN_VALIDATION = " of the validation data"


def read_validation(
    given: Any, names: Sequence[str], required: Sequence[str], levels: Collection[str] = ()
) -> tuple[pd.DataFrame, np.ndarray, tuple[str, ...]]:
    """The columns `names`, which rows have all of the `required` ones, and warnings.

    `levels` are the columns that hold categories.
    """
    data = as_table(given)
    table = select(data, names, "the validation data")
    if len(table) == 0:
        raise DataError("The validation data have no rows.")
    kept, warnings = complete_rows(table, required, IN_VALIDATION)
    warnings += reading_warnings(data, names)
    return table, kept, warnings + validation_remarks(table[kept], data, IN_VALIDATION, levels)
