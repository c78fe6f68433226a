"""Which rows continue others, so that one measurement counts once however follow-up is split."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes


def first_rows(study: Study, readings: np.ndarray) -> np.ndarray:
    """(n,) the row on which each row's measurement first appears.

    A row shares it with one of its cluster that stops where it starts, if both have the same code
    in `readings`. The episodes that were cut from one row always share it.
    """
    if study.whole is not None and study.owner is not None:
        first_episode = np.unique(study.owner, return_index=True)[1]
        return first_episode[first_rows(study.whole, readings[first_episode])][study.owner]
    outcome, rows = study.survival, np.arange(len(study.table))
    if outcome.start_rank is None or study.cluster is None:
        return rows
    key = readings * len(rows) + study.cluster
    order = np.lexsort((outcome.start_rank, key))
    continues = (np.diff(key[order]) == 0) & (
        outcome.start_rank[order][1:] == outcome.stop_rank[order][:-1]
    )
    first = np.empty_like(rows)
    first[order] = order[np.maximum.accumulate(np.where(np.append(False, continues), 0, rows))]
    return first


def first_rows_of_levels(study: Study, columns: Sequence[str]) -> np.ndarray:
    """As `first_rows`, for categories, which can be read afresh with the same result.

    They are taken to have been read once only if they never change during anyone's follow-up.
    """
    rows = np.arange(len(study.table))
    first = first_rows(study, 0 * rows)
    if (first == rows).all():
        return rows
    readings = group_codes(study.table[list(dict.fromkeys(columns))])[0]
    if (readings[first] == readings).all():
        return first
    if study.owner is None:
        return rows
    return np.unique(study.owner, return_index=True)[1][study.owner]


def one_row_each(study: Study, first_row: np.ndarray) -> tuple[Study, np.ndarray]:
    """The first rows, with the events of those that continue them, and each row's place there."""
    is_first = first_row == np.arange(len(first_row))
    place = (np.cumsum(is_first) - 1)[first_row]
    if is_first.all():
        return study, place
    firsts = study.subset(is_first)
    event = np.bincount(place, study.survival.event) > 0
    outcome = dataclasses.replace(firsts.survival, event=event)
    return dataclasses.replace(firsts, outcome=outcome), place
