"""Sort a cohort into the covariate configurations and event times of the weighted Kaplan-Meier."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.messages import counted, plain
from jaxsurv._data.study import Study
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._objective import PyTree

MAX_CONFIGURATIONS = 128
USE_CORRECTED_SCORE = "Use method='corrected-score', which has no such limit."
TOO_FEW_EVENTS = 3
_FEW_EVENTS = 10
_FEWEST_AT_ORIGIN = 10


class Tallies(NamedTuple):
    """(C, K, T) totals of weight. `entering` counts those first at risk at each time."""

    deaths: Array
    at_risk: Array
    entering: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """Where each padded row falls. It is at risk from time `first` until before time `after`."""

    configuration: PyTree
    first: PyTree
    after: PyTree
    event: PyTree
    shape: tuple[int, int, int] = field(metadata={"static": True})

    def tally(self, weights: Array) -> Tallies:
        contexts, levels, times = self.shape

        def total(time: Array, values: Array) -> Array:
            table = jnp.zeros((contexts * levels, times + 1))
            return table.at[self.configuration, time].add(values).reshape(contexts, levels, -1)

        entering, leaving = total(self.first, weights), total(self.after, weights)
        at_risk = jnp.cumsum((leaving - entering)[..., ::-1], axis=-1)[..., -2::-1]
        deaths = total(self.after, weights * self.event)[..., 1:]
        return Tallies(deaths, at_risk, entering[..., :-1])


@dataclass(frozen=True)
class Configurations:
    """C contexts (the values of all other variables) by K levels.

    Attributes:
        example: (C,) a row of each context.
        labels: (C * K rows) the variables' values.
        times: the event times in use; `cells` pads them.
        occupied: (T,) whether every configuration has someone at risk.
    """

    cells: Cells
    example: np.ndarray
    labels: pd.DataFrame
    times: np.ndarray
    occupied: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def configure(classification: Classification, study: Study) -> Configurations:
    """Refuse a cohort whose configurations are too many or too thin."""
    levels, outcome = classification.levels, study.survival
    by = [name for part in classification.components for name in part.error._columns()[0]]
    names = [name for name in dict.fromkeys(by) if name not in levels.columns]
    context, labels = _contexts(classification, study, names)
    contexts, size = len(labels), levels.size
    configuration = context * size + classification.recorded
    labels = labels.loc[labels.index.repeat(size)].reset_index(drop=True)
    for position, name in enumerate(levels.columns):
        labels.insert(position, name, [both[position] for both in levels.combinations] * contexts)

    event_ranks = np.unique(outcome.stop_rank[outcome.event])
    notes: tuple[str, ...] = ()
    if outcome.start_rank is not None:
        # The curves start once every configuration has enough people to give a stable one.
        present = _rows_at_risk(configuration, len(labels), study, event_ranks)[0]
        enough = present.min(axis=0) >= np.minimum(_FEWEST_AT_ORIGIN, present.min(axis=0).max())
        if skipped := int(enough.argmax()):
            lost = int((outcome.event & (outcome.stop_rank < event_ranks[skipped])).sum())
            event_ranks = event_ranks[skipped:]
            notes = (
                f"The curves start at time {outcome.times[event_ranks[0]]:g}, when every "
                f"configuration has enough at risk; {counted(lost, 'earlier event')} not used.",
            )
    present, first, after = _rows_at_risk(configuration, len(labels), study, event_ranks)
    event = outcome.event & (after > 0)
    weights = study.case_weights
    as_counts = weights if (weights == np.rint(weights)).all() else 1
    warnings = _check_events(np.bincount(configuration, event * as_counts, len(labels)), labels)

    times = padded_length(len(event_ranks), smallest=min(padded_length(len(event)), 2048))
    # A row that ends before the curves start was never part of them.
    first = np.where((after == 0) & bool(notes), -1, first)
    first, after = (np.where(first < 0, times, index) for index in (first, after))
    pad = partial(pad_with_first, length=padded_length(len(event)))
    example = np.empty(contexts, int)
    example[context] = np.arange(len(context))
    occupied = np.zeros(times, bool)
    occupied[: len(event_ranks)] = present.min(axis=0) > 0
    return Configurations(
        Cells(pad(configuration), pad(first), pad(after), pad(event), (contexts, size, times)),
        example,
        labels,
        outcome.times[event_ranks],
        occupied,
        notes,
        warnings,
    )


def describe(labels: pd.DataFrame, configuration: int) -> str:
    """Such as "instit = 2, late = True"."""
    return ", ".join(
        f"{name} = {plain(column.iloc[configuration])}" for name, column in labels.items()
    )


def _contexts(
    classification: Classification, study: Study, by: list[str]
) -> tuple[np.ndarray, pd.DataFrame]:
    """Rows share a context if the model, the strata and the rates treat them alike."""
    parts: list[Any] = [*np.delete(study.matrix, classification.uncertain, axis=1).T]
    parts += [*classification.candidates.reshape(len(study.table), -1).T]
    parts += [extra for extra in (study.offset, study.strata) if extra is not None]
    parts += [component.rows.group for component in classification.components]
    context = np.zeros(len(study.table), np.int64)
    names = [*dict.fromkeys([*study.formula.right_columns, *by])]
    others = study.table[[name for name in names if name not in classification.levels.columns]]
    for part in parts:
        if np.ptp(part) > 0:
            codes, values = pd.factorize(part, sort=True)
            context = pd.factorize(context * len(values) + codes, sort=True)[0]
        if (context.max() + 1) * classification.levels.size > MAX_CONFIGURATIONS:
            distinct = others.nunique()
            raise DataError(
                "The weighted Kaplan-Meier method needs a few configurations of discrete "
                f"covariates (at most {MAX_CONFIGURATIONS}), but {distinct.idxmax()!r} is "
                f"continuous or has too many values ({distinct.max():,}). {USE_CORRECTED_SCORE}"
            )
    return context, others.iloc[np.unique(context, return_index=True)[1]].reset_index(drop=True)


def _rows_at_risk(
    configuration: np.ndarray, size: int, study: Study, event_ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(size, T) the number of rows at risk, and each row's `first` and `after`."""
    outcome = study.survival
    passed = np.searchsorted(event_ranks, np.arange(len(outcome.times)), side="right")
    after = passed[outcome.stop_rank]
    first = np.zeros_like(after) if outcome.start_rank is None else passed[outcome.start_rank]
    width = len(event_ranks) + 1
    entering, leaving = (
        np.bincount(configuration * width + time, minlength=size * width) for time in (first, after)
    )
    return np.cumsum((entering - leaving).reshape(size, width), axis=1)[:, :-1], first, after


def _check_events(events: np.ndarray, labels: pd.DataFrame) -> tuple[str, ...]:
    fewest = int(events.argmin())
    found = f"The configuration {describe(labels, fewest)} has {counted(events[fewest], 'event')}"
    if events[fewest] < TOO_FEW_EVENTS:
        raise DataError(
            f"{found}: it is empty or too thin for a Kaplan-Meier curve of its own. "
            f"{USE_CORRECTED_SCORE}"
        )
    if events[fewest] < _FEW_EVENTS:
        return (f"{found}, so the weighted Kaplan-Meier fit is unstable. {USE_CORRECTED_SCORE}",)
    return ()
