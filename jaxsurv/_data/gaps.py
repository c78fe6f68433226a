"""Keep rows that lack a covariate: another row's value stands in, and a column marks the gap."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._data.tables import Columns, group_codes, select
from jaxsurv._exceptions import DataError

UNREAD, KNOWN = 1, 2  # a marker's values; with KNOWN there is no reading, but a true value


class Gaps(NamedTuple):
    """The markers of a study's columns: zero where there is a reading."""

    markers: dict[str, np.ndarray]
    is_complete: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "Gaps":
        table, names = study.table, study.formula.covariate_columns
        found = {name: table[marker(name)].to_numpy() for name in names if marker(name) in table}
        markers = {name: values for name, values in found.items() if values.any()}
        return cls(markers, ~np.any([np.zeros(len(table)), *markers.values()], axis=0))

    def of_columns(self, names: Sequence[str]) -> np.ndarray:
        """(n,) the marker of columns that are read together."""
        return self.markers.get(names[0], np.zeros(len(self.is_complete), int))


def marker(name: str) -> str:
    return f"{name} (missing)"


def study_with_gaps(
    names: Sequence[str], formula: Formula, data: pd.DataFrame, build: Callable[..., Study]
) -> Study:
    """`build(formula, data, further columns)` reads a table, leaving out rows with gaps."""
    for name in names:
        if name not in formula.covariate_columns or name in columns_of(
            formula.strata + formula.offsets + formula.arguments
        ):
            raise DataError(
                f"With Incomplete, {name!r} must be a covariate of the formula {formula.text!r}, "
                f"and not in strata(...), offset(...) or {formula.outcome}(...)."
            )
    donors = np.flatnonzero(build(formula, data, ()).kept)
    subject = np.arange(len(data))
    if formula.outcome == "Visits":
        subject = group_codes(select(data, formula.arguments[0].columns))[0]
    filled, headings = data.copy(deep=False), Columns(data)
    for name, column in select(data, names).items():
        heading, is_missing = headings.heading_of(name), column.isna().to_numpy()
        rows = np.arange(len(data))
        rows[is_missing] = donors[_stand_ins(column.iloc[donors], subject[is_missing])]
        filled[heading] = data[heading].array.take(rows)
        filled[marker(name)] = UNREAD * is_missing
    study = build(formula, filled, [marker(name) for name in names])
    complete = build(study.formula, data, ())
    if complete.design.names != study.design.names:
        lacking = [name for name in study.design.names if name not in complete.design.names]
        raise DataError(
            f"Only rows with missing values have the level behind {listing(lacking)}, so nothing "
            "shows what their missing values may be. Merge that level with another."
        )
    return dataclasses.replace(study, complete=dataclasses.replace(complete, warnings=()))


def _stand_ins(seen: pd.Series, subject: np.ndarray) -> np.ndarray:
    """A place in `seen` for each subject: evenly spaced quantiles, which keep knots and means."""
    turn, lacking = pd.factorize(subject)
    shares = (np.random.default_rng(0).permutation(len(lacking)) + 0.5) / max(len(lacking), 1)
    return np.argsort(pd.factorize(seen, sort=True)[0])[(shares[turn] * len(seen)).astype(int)]
