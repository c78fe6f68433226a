"""Notes and warnings about the columns in use: their value labels, and likely missing codes."""

import re
import shlex
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.files.cells import REMARKS
from jaxsurv._data.files.value_labels import ValueLabels
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import listing, plain, rows_named
from jaxsurv._data.missing_codes import likely_codes
from jaxsurv._data.outcomes import read_events
from jaxsurv._data.tables import Columns

_MAKES_LEVELS = re.compile(r"\b(C|factor|relevel|strata|isin)\(|[=!]=|%in%")
_DELIBERATE = re.compile(r"^I\(|\bq?cut\(|[<>]")  # I(x) asks for a trend over the codes


def column_remarks(
    formula: Formula, table: pd.DataFrame, data: pd.DataFrame, event: np.ndarray | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings.

    Args:
        table: the rows and columns in use.
        data: the table as it was given, with what its file said.
        event: (n,) booleans, for a `Surv` outcome.
    """
    status = {"Surv": formula.arguments[-1:], "Visits": formula.arguments[2:3]}.get(formula.outcome)
    status_columns = status[0].columns if status else []
    notes, warnings = [], []
    for name, column in table.items():
        labels = _labels_of(column, data)
        uses = _uses(formula, name) if column.dtype.kind in "iuf" else []
        is_number = any(not _MAKES_LEVELS.search(use) for use in uses)
        is_number = is_number or name in columns_of(formula.offsets)
        is_level = name in formula.right_columns and not is_number
        if codes := _missing_codes(column, labels, is_level):
            flag = shlex.quote(f"{name}={','.join(map(str, codes))}")
            option = {name: codes[0] if len(codes) == 1 else codes}
            remedy = f"say so with missing={option} (--missing {flag})."
            warnings.append(_code_warning(column, codes, labels, "", remedy))
        if labels is None:
            continue
        if name in status_columns:
            if event is None:
                results = status[0].evaluate(table, formula.context) if status else column
                tested = (results.notna() & table[status_columns].notna().all(axis=1)).to_numpy()
                note, doubts = _event_labels(
                    column[tested], labels, read_events(results, tested)[0], "positive"
                )
            else:
                note, doubts = _event_labels(column, labels, event, "the event")
            notes.append(note)
            warnings += doubts
        elif name in formula.right_columns:
            notes.append(f"Labels of {name}: {labels.shown(list(labels.labels))}.")
        if any(not _MAKES_LEVELS.search(use) and not _DELIBERATE.search(use) for use in uses):
            warnings += _fitted_as_number(name, labels)
    return tuple(notes), tuple(warnings)


def validation_remarks(
    table: pd.DataFrame, data: pd.DataFrame, where: str, levels: Collection[str]
) -> tuple[str, ...]:
    """Warnings about likely missing codes in `table`, the part of the validation `data` in use."""
    warnings = []
    for name, column in table.items():
        labels = _labels_of(column, data)
        if codes := _missing_codes(column, labels, name in levels):
            remedy = (
                "empty those cells, since missing= (--missing) applies to the cohort alone. In "
                f"pandas: table.replace({ {name: codes} }, np.nan)."
            )
            warnings.append(_code_warning(column, codes, labels, where, remedy))
    return tuple(warnings)


def _labels_of(column: pd.Series, data: pd.DataFrame) -> ValueLabels | None:
    packed = data.attrs.get(REMARKS, {}).get("labels")
    stored = packed and packed.get(Columns(data).heading_of(str(column.name)))
    return ValueLabels.unpack(stored, column) if stored else None


def _written(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _uses(formula: Formula, name: str) -> list[str]:
    """The code of each factor that reads the column; empty text where it stands bare."""
    return [
        "" if code == name else code
        for code, expression in formula.factors.items()
        if name in expression.columns
    ]


def _missing_codes(column: pd.Series, labels: ValueLabels | None, is_level: bool) -> list[Any]:
    codes: list[Any] = likely_codes(column.to_numpy()) if column.dtype.kind in "iuf" else []
    if is_level:  # a level of its own for "unknown" is a common choice, and the result shows it
        codes = [code for code in codes if abs(code) > 9 and labels is None]
    elif labels is not None:
        named = labels.missing_codes()
        codes = sorted(
            {*named, *(code for code in codes if abs(code) > 9 or code not in labels.labels)}
        )
    return [code if isinstance(code, str) else plain(round(code, 2)) for code in codes]


def _code_warning(
    column: pd.Series, codes: list[Any], labels: ValueLabels | None, where: str, remedy: str
) -> str:
    rounded = column.astype(float).round(2) if column.dtype.kind == "f" else column
    rows = rows_named(column.index, rounded.isin(codes).to_numpy())
    return (
        f"Column {column.name!r}{where} has {labels.shown(codes) if labels else listing(codes)} in "
        f"{rows}, which looks like a code for a missing value but was used as it stands. If it is "
        f"one, {remedy}"
    )


def _event_labels(
    column: pd.Series, labels: ValueLabels, event: np.ndarray, what: str
) -> tuple[str, list[str]]:
    """A note on which labels count as events, and a warning if the labels say otherwise."""
    name = str(column.name)
    events, others = (
        [plain(value) for value in column[rows].unique().tolist()] for rows in (event, ~event)
    )
    note = f"Taken as {what}: {name} = {labels.shown(events)}"
    if never := [value for value in others if value not in events]:
        note += f"; not {labels.shown(never)}"
    # In an expression over several columns, a value may stand on both sides.
    always = [value for value in events if value not in others]
    wrong = [value for value in always if labels.means_event(value) is False]
    if len(always) == len(others) == 1 and labels.is_death(others[0]):
        wrong = [value for value in always if not labels.means_event(value)]
    if not wrong:
        return f"{note}.", []
    meant = [value for value in never if labels.means_event(value)] or never
    advice = f"{_written(name)} == {meant[0]!r}" if len(meant) == 1 else f"{_written(name)} == ..."
    return f"{note}.", [
        f"The file's labels contradict the event coding: {name} = {labels.shown(wrong)} is taken "
        f"as {what}{f', and {labels.shown(never)} is not' if never else ''}. Unless that is meant, "
        f"write {advice} in the formula."
    ]


def _fitted_as_number(name: str, labels: ValueLabels) -> list[str]:
    """Two values fit alike as a number or a factor, and a measurement may label a few values."""
    missing = labels.missing_codes()
    n_values = labels.n_values - len(missing)
    named = [
        code for code, label in labels.labels.items() if code not in missing and label != str(code)
    ]
    if n_values <= 2 or 2 * len(named) <= n_values:
        return []
    return [
        f"Column {name!r} has labelled categories, {labels.shown(named, 5)}, but is fitted as a "
        f"number. Write C({_written(name)}) for a factor, or I({_written(name)}) for a trend over "
        "its codes."
    ]
