"""The event times at which each row is at risk, which is where tt(x, f) is evaluated."""

from dataclasses import dataclass

import numpy as np

from jaxsurv._data.expressions.expression import TIME_COLUMN, columns_of
from jaxsurv._data.formula import Formula
from jaxsurv._data.outcomes import Outcome, Survival
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class EventTimes:
    """Each row has `count` of the `ranks` of times, from the place `first`.

    A row that is at risk at no event gets a later time. That gives it covariates, which enter no
    risk set, and keeps it among the subjects from whom an error is estimated.
    """

    ranks: np.ndarray
    first: np.ndarray
    count: np.ndarray

    @classmethod
    def of(cls, outcome: Survival, strata: np.ndarray | None) -> "EventTimes":
        span = len(outcome.times)
        origin = np.zeros(len(outcome.event), int) if strata is None else strata * span
        leaves = origin + outcome.stop_rank
        enters = origin + (-1 if outcome.start_rank is None else outcome.start_rank)
        keys = np.unique(leaves[outcome.event])
        first, after = (np.searchsorted(keys, ends, side="right") for ends in (enters, leaves))
        has_later = np.append(keys, -1)[first] // span == origin // span
        ranks = np.append(keys % span, span - 1)
        return cls(ranks, np.where(has_later, first, len(keys)), np.maximum(after - first, 1))

    @property
    def last_ranks(self) -> np.ndarray:
        return self.ranks[self.first + self.count - 1]


def last_event_times(formula: Formula, outcome: Outcome, strata: np.ndarray | None) -> np.ndarray:
    """A time for each row at which its tt(x, f) is defined, so that a design can be made."""
    if not isinstance(outcome, Survival):
        raise DataError(
            f"tt(...) needs Surv(...) on the left of the formula, not {formula.outcome}(...), "
            "whose event times are not known."
        )
    elsewhere = columns_of(formula.arguments + formula.strata + formula.offsets)
    if TIME_COLUMN in elsewhere or TIME_COLUMN not in formula.covariate_columns:
        raise DataError("tt(...) can only be a covariate of a fit: not a group, stratum or offset.")
    return outcome.times[EventTimes.of(outcome, strata).last_ranks]
