"""The levels of misclassified columns, and how users' labels are matched to them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing, plain, rows_named
from jaxsurv._exceptions import DataError

MAX_LEVELS = 128


@dataclass(frozen=True)
class Levels:
    """The levels of one or more columns. Joint levels run with the last column fastest."""

    columns: tuple[str, ...]
    by_column: tuple[tuple[Any, ...], ...]

    def __post_init__(self) -> None:
        if self.size > MAX_LEVELS:
            raise DataError(
                f"{self.name} has {self.size:,} levels; the limit for misclassification is "
                f"{MAX_LEVELS}. For a continuous covariate use Mismeasured."
            )

    @classmethod
    def of(cls, table: pd.DataFrame, columns: tuple[str, ...]) -> "Levels":
        by_column = tuple(
            tuple(pd.factorize(table[name].unique(), sort=True)[1].tolist()) for name in columns
        )
        for name, levels in zip(columns, by_column, strict=True):
            if len(levels) < 2:
                raise DataError(
                    f"The misclassified column {name!r} is constant, so its effect cannot be "
                    "estimated. Remove it from the formula."
                )
        return cls(columns, by_column)

    @property
    def name(self) -> str:
        return " with ".join(map(repr, self.columns))

    @property
    def size(self) -> int:
        return math.prod(map(len, self.by_column))

    @property
    def combinations(self) -> list[tuple[Any, ...]]:
        return list(itertools.product(*self.by_column))

    @property
    def labels(self) -> list[Any]:
        """Values for one column, tuples for several."""
        return [plain(both if len(both) > 1 else both[0]) for both in self.combinations]

    def codes(self, table: pd.DataFrame, names: Sequence[str], where: str = "") -> np.ndarray:
        """The joint level in each row of the columns `names`; -1 where all are missing."""
        joint, gaps = np.zeros(len(table), np.int64), []
        for name, column, levels in zip(names, self.columns, self.by_column, strict=True):
            rows, values = pd.factorize(table[name])
            places = positions(values.tolist(), levels)
            codes = np.append(places, -1)[rows]
            if (places < 0).any():
                raise DataError(
                    f"Column {name!r}{where} has {listing(values[places < 0])} in "
                    f"{rows_named(table.index, (codes < 0) & (rows >= 0))}, but the levels of "
                    f"{column!r} in the cohort are {listing(levels)}. Code both in the same way, "
                    "and leave a cell empty where there is no reading."
                )
            joint = joint * len(levels) + codes
            gaps.append(rows < 0)
        missing = np.logical_or.reduce(gaps)
        if (partly := missing & ~np.logical_and.reduce(gaps)).any():
            raise DataError(
                f"Only some of {listing(names)}{where} are filled in "
                f"{rows_named(table.index, partly)}. A joint matrix needs all or none; for "
                "independent errors use a list of descriptions."
            )
        return np.where(missing, -1, joint)
