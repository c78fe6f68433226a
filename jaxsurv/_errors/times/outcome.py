"""`Surv(...)` whose exits were recorded with error, and so may come before the entry."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import counted, rows_named
from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._data.outcomes import Survival, read_times
from jaxsurv._data.study import Study
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class RecordedSurvival(Survival):
    """Error may have made a time negative, or put it before a delayed entry, which is exact.

    Attributes:
        recorded: with delayed entry, the exits. Where one is not after its entry, `stop` is just
            after the entry instead, so that whatever forms risk sets finds the row in order.
    """

    recorded: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        formula: Formula,
        table: pd.DataFrame,
        kept: np.ndarray,
        timefix: bool,
        *,
        negative: bool = True,
    ) -> Self:
        if len(formula.arguments) == 2:
            return super().read(formula, table, kept, timefix, negative=negative)
        first = formula.arguments[0].evaluate(table, formula.context)
        if first.dtype.kind == "M":
            # Two dates give the time between them, for which zero is as good as any other.
            outcome = super().read(formula, table, kept, timefix, negative=negative)
            return dataclasses.replace(outcome, is_empty=None)
        entry = read_times(first[kept])
        of_exits = dataclasses.replace(formula, arguments=formula.arguments[1:])
        exits = super().read(of_exits, table, kept, timefix and not entry.any(), negative=negative)
        if not entry.any():
            return exits

        ranked = merge_near_ties(np.concatenate([entry, exits.stop]), timefix)
        entry, recorded = np.split(ranked.times[ranked.ranks], 2)
        is_early = recorded <= entry
        stop = np.where(is_early, entry + np.spacing(ranked.times[-1]), recorded)
        times, ranks = np.unique(np.concatenate([entry, stop]), return_inverse=True)
        note = f"The entry {first.name!r} is taken as exact."
        if is_early.any():
            note += (
                f" The recorded exit is no later in {counted(int(is_early.sum()), 'row')}, which "
                "only the naive fit leaves out."
            )
        notes = (*exits.notes, note, *ranked.notes)
        start_rank, stop_rank = np.split(ranks, 2)
        return cls(
            times, start_rank, stop_rank, exits.event, notes, ranked.warnings, None, recorded
        )

    def subset(self, rows: np.ndarray) -> Self:
        recorded = None if self.recorded is None else self.recorded[rows]
        return dataclasses.replace(super().subset(rows), recorded=recorded)


def recorded_times(study: Study) -> np.ndarray:
    """(n,) the exits of a `Surv` study, as the table has them."""
    outcome = study.survival
    if isinstance(outcome, RecordedSurvival) and outcome.recorded is not None:
        return outcome.recorded
    return outcome.stop


def without_early_exits(study: Study) -> Study:
    """The rows that a fit which takes the exits as true can use."""
    outcome = study.outcome
    if not isinstance(outcome, RecordedSurvival) or outcome.recorded is None:
        return study
    at_risk = outcome.recorded > outcome.start
    if at_risk.all():
        return study
    if not outcome.event[at_risk].any():
        raise DataError("There is no naive fit, since no event is recorded after its entry.")
    kept = study.kept.copy()
    kept[study.kept] = at_risk
    note = f"Left out, with no recorded time at risk: {rows_named(study.table.index, ~at_risk)}."
    return dataclasses.replace(study.subset(at_risk), kept=kept, notes=(*study.notes, note))
