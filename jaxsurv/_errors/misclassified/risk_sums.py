"""Sums over risk sets in NumPy, for work that is too slight to be worth compiling."""

import numpy as np

from jaxsurv._data.study import Study


class RiskSums:
    """Between a study's n rows and its S distinct event times by stratum. Both come last."""

    def __init__(self, study: Study) -> None:
        outcome, self._weights = study.survival, study.case_weights
        origin = 0 * outcome.stop_rank
        if study.strata is not None:
            origin = study.strata * (len(outcome.times) + 1)
        leaves = origin + outcome.stop_rank + 1
        slots = np.unique(leaves[outcome.event], return_counts=True)[0]  # sorts, which is quicker
        self._origin = self._first = np.searchsorted(slots, origin, side="right")
        if outcome.start_rank is not None:
            self._first = np.searchsorted(slots, origin + outcome.start_rank + 1, side="right")
        self._after = np.searchsorted(slots, leaves, side="right")
        #: (n,) the last event time up to each row's stop: its own, if it has an event.
        self.last = self._after - 1
        self.events = np.bincount(self._after, self._weights * outcome.event, len(slots) + 1)[1:]

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """(..., S) the weighted totals of (..., n) values."""
        size = len(self.events) + 1
        leaving = [
            np.bincount(self._after, row, size) - np.bincount(self._first, row, size)
            for row in np.atleast_2d(values * self._weights)
        ]
        totals = np.cumsum(np.flip(leaving, axis=1), axis=1)[:, -2::-1]
        return totals.reshape(*values.shape[:-1], -1)

    def hazard(self, risks: np.ndarray) -> np.ndarray:
        """(S,) Breslow's steps for (n,) relative risks."""
        return self.events / self.at_risk(risks)

    def during(self, steps: np.ndarray) -> np.ndarray:
        """(..., n) the total of (..., S) steps while each row is at risk."""
        return _between(steps, self._first, self._after)

    def before(self, steps: np.ndarray) -> np.ndarray:
        """The same, up to each row's entry."""
        return _between(steps, self._origin, self._first)


def _between(steps: np.ndarray, first: np.ndarray, after: np.ndarray) -> np.ndarray:
    totals = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=totals[..., 1:])
    return totals.take(after, axis=-1) - totals.take(first, axis=-1)
