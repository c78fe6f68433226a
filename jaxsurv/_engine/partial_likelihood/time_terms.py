"""Fit tt(x, f) by cutting each row into an episode for every event time at which it is at risk."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.design import check_rank
from jaxsurv._data.event_times import EventTimes
from jaxsurv._data.expressions.expression import TIME_COLUMN, Expression
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.memory import require_memory

MAX_PIECES = 10_000_000
MAX_CELLS = 100_000_000


def cut_at_event_times(whole: Study) -> Study:
    """The episodes of a row cover its follow-up, and are one cluster unless it is in another."""
    outcome, design = whole.survival, whole.design
    events = EventTimes.of(outcome, whole.strata)
    size = int(events.count.sum())
    _refuse_large(size, max(len(design.names), whole.table.shape[1]))
    owner = np.repeat(np.arange(len(events.count)), events.count)
    ends = np.cumsum(events.count)
    firsts, lasts = ends - events.count, ends - 1
    rank = events.ranks[np.arange(size) + (events.first - firsts)[owner]]

    stop_rank, event = rank.copy(), np.zeros(size, bool)
    stop_rank[lasts], event[lasts] = outcome.stop_rank, outcome.event
    start_rank, times = np.roll(rank, 1), outcome.times
    start_rank[firsts] = -1 if outcome.start_rank is None else outcome.start_rank
    if outcome.start_rank is None:
        times = np.append(0.0 if times[0] > 0 else times[0] - 1, times)
        start_rank, stop_rank = start_rank + 1, stop_rank + 1

    episodes = whole.subset(owner)
    at = {TIME_COLUMN: outcome.times[rank]}
    table = episodes.table.assign(**at)
    formula = design.formula.with_right(partial(_learn_time, table, design.formula.context))
    design = dataclasses.replace(design, formula=formula)
    timed = design.columns_reading(at)
    episodes.matrix[:, timed] = design.evaluate_with(table, at, check=False)
    _refuse_undefined(episodes.matrix, design.names, at[TIME_COLUMN])
    check_rank(episodes.matrix, design.names)
    note = f"For tt(...), the rows were cut at the event times into {counted(size, 'episode')}."
    return dataclasses.replace(
        episodes,
        table=table,
        design=design,
        outcome=dataclasses.replace(
            outcome, times=times, start_rank=start_rank, stop_rank=stop_rank, event=event
        ),
        cluster=owner if whole.cluster is None else episodes.cluster,
        notes=(*whole.notes, note),
        whole=whole,
        owner=owner,
    )


def prepare_episodes(
    study: Study, sampling: SamplingDesign, errors: Sequence[ErrorDescription], settings: Settings
) -> Study:
    """Drop the episodes' clusters if the variance is model-based. `sampling` is of whole rows."""
    whole = study.whole
    assert whole is not None
    if whole.cluster is not None:
        return study
    if errors and whole.survival.has_split_rows(None):
        raise DataError(
            "Some rows seem to continue others. To correct a model with tt(...), name the column "
            "that identifies subjects in cluster."
        )
    if not errors and (settings.variance or sampling.usual_variance) == "model":
        return dataclasses.replace(study, cluster=None)
    if sampling.counts:
        raise DataError(
            "With tt(...), a correction or a bootstrap cannot take weights as counts. Give each "
            "subject a row; or, if they are sampling weights, give cluster or variance='robust'."
        )
    return study


def _learn_time(episodes: pd.DataFrame, context: Mapping[str, Any], part: Expression) -> Expression:
    """As in R, a mean or knot of time comes from the episodes, and any other from the rows."""
    known = {key: value for key, value in (part.learnt or {}).items() if TIME_COLUMN not in key}
    if len(known) == len(part.learnt or {}):
        return part
    again = dataclasses.replace(part, learnt=None).learn(episodes, context)
    return dataclasses.replace(again, learnt={**(again.learnt or {}), **known})


def _refuse_large(size: int, width: int) -> None:
    if size > MAX_PIECES or size * width > MAX_CELLS:
        raise DataError(
            f"tt(...) cuts each row at every event time, which makes {size:,} rows of {width:,} "
            f"columns; the limits are {MAX_PIECES:,} rows and {MAX_CELLS:,} cells. Round the "
            "times, or split follow-up at a few with split_follow_up (jaxsurv split)."
        )
    require_memory(
        24 * size * width,  # the table, the design, and its centred copy
        f"The {size:,} rows into which tt(...) cuts follow-up",
        "Round the times, or split follow-up at a few with split_follow_up (jaxsurv split).",
    )


def _refuse_undefined(matrix: np.ndarray, names: list[str], times: np.ndarray) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if (undefined := ~np.isfinite(column)).any():
            raise DataError(
                f"The covariate {name!r} is infinite or undefined at the event time "
                f"{times[undefined].min():g}. Change its function of time."
            )
