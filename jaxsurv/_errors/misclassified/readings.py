"""What was read of each row, in the cohort or in a validation table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import counted, listing
from jaxsurv._data.tables import Columns, as_table, group_codes
from jaxsurv._data.validation import IN_VALIDATION, read_validation
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.levels import Levels
from jaxsurv._errors.misclassified.rates import (
    Patterns,
)
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, padded_length


@dataclass(frozen=True)
class OutsideRows:
    """A validation table whose rows have weights, which are `counts` or sampling weights."""

    table: pd.DataFrame
    weights: np.ndarray
    counts: bool


class OutsideStudy(NamedTuple):
    """The usable rows of a validation `table`, their weights, and the weights' variances."""

    rows: Patterns
    weights: np.ndarray
    squares: np.ndarray
    table: pd.DataFrame
    kept: np.ndarray


def distinct_patterns(parts: Sequence[Patterns]) -> tuple[np.ndarray, list[Patterns]]:
    """Each row's pattern across all `parts`, and each part's padded table of patterns."""
    pattern, span = np.zeros(len(parts[0].group), np.int64), 1
    for part in parts:
        for column in (part.group, part.truth, part.stratum, *part.readings.T):
            lowest, highest = column.min(), column.max()
            if lowest < highest:
                pattern = pattern * (highest - lowest + 1) + (column - lowest)
                span *= int(highest - lowest + 1)
            if span > 2**31:
                pattern, distinct = pd.factorize(pattern)
                span = len(distinct)
    pattern, distinct = pd.factorize(pattern)
    example = np.empty(len(distinct), np.int64)
    example[pattern] = np.arange(len(pattern))
    example = pad_with_first(example, padded_length(len(distinct), smallest=32))
    return pattern, [jax.tree.map(lambda leaf: leaf[example], part) for part in parts]


def extra_readings(rows: Patterns) -> np.ndarray:
    """How many readings each row has beyond its first, the true level included."""
    return (rows.readings >= 0).sum(axis=1) - 1 + (rows.truth >= 0)


def read_patterns(
    error: Misclassified, levels: Levels, table: pd.DataFrame, group: np.ndarray, where: str
) -> Patterns:
    names: list[tuple[str, ...]] = [(name,) for name in as_names(error.replicates)]
    if all(name in table for name in levels.columns):
        names.insert(0, levels.columns)
    readings = np.column_stack([levels.codes(table, columns, where) for columns in names])
    # Replicates are exchangeable, so sorting them merges equal patterns.
    readings[:, 1:] = -np.sort(-readings[:, 1:], axis=1)
    truth = np.full(len(table), -1)
    if error.truth is not None:
        truth = levels.codes(table, as_names(error.truth), where)
    return Patterns(group, readings, truth, np.zeros_like(group))


def read_outside(
    error: Misclassified, levels: Levels, groups: list[Any]
) -> tuple[OutsideStudy, tuple[str, ...]]:
    """A description's validation table, and warnings."""
    given = error.validation
    if not isinstance(given, OutsideRows):
        table = as_table(given)
        given = OutsideRows(table, np.ones(len(table)), counts=True)
    by, truth = as_names(error.by), as_names(error.truth)
    # Outside the cohort, replicates need no column of the same name as the covariate.
    first = [name for name in levels.columns if truth or name in Columns(given.table)]
    names = [*first, *truth, *as_names(error.replicates), *by]
    table, kept, warnings = read_validation(given.table, names, names if truth else by, names)
    where = IN_VALIDATION
    outside_group, labels = group_codes(table[list(by)])
    group = positions(labels, groups)[outside_group]
    if stray := int((kept & (group < 0)).sum()):
        warnings += (
            f"Left out {counted(stray, 'row')}{where} whose {listing(by)} is not in the cohort.",
        )
    kept &= group >= 0
    if not kept.any():
        raise DataError(f"No row{where} is in a group of {listing(by)} that the cohort has.")
    rows = read_patterns(error, levels, table[kept], group[kept], where)
    weights = given.weights[kept]
    squares = weights if given.counts else weights**2
    return OutsideStudy(rows, weights, squares, given.table, kept), warnings
