"""Each row's part in the observed less the expected events of the log-rank test."""

from dataclasses import dataclass

import numpy as np

from jaxsurv._nonparametric.groups import RiskTable
from jaxsurv._nonparametric.intervals import IntervalTable


@dataclass(frozen=True)
class Scores:
    """From the test's (times,) `factor`, the pooled `hazard`, and the groups' `shares` at risk."""

    factor: np.ndarray
    hazard: np.ndarray
    shares: np.ndarray
    group: np.ndarray

    def of_rows(self, risks: RiskTable, event: np.ndarray) -> np.ndarray:
        """(n, groups) the score residuals."""
        of_event, of_step = self._by_time()
        exposure = risks.accumulate(of_step)
        at_exit = event[:, None] * risks.at_exit(of_event) + risks.at_exit(exposure)
        return self._by_group(at_exit - (exposure - of_step)[risks.first])

    def missing_information(self, risks: IntervalTable, weights: np.ndarray) -> np.ndarray:
        """(groups, groups) the variance of the scores within their intervals (Louis, 1982)."""
        of_event, of_step = self._by_time()
        at_event = of_event + risks.accumulate(of_step)
        weights = weights * (risks.soonest < risks.last)
        means = self._by_group(risks.at_exit(at_event))
        codes = range(self.shares.shape[1])
        events = np.array([risks.leaving(weights * (self.group == code)) for code in codes])
        gain, loss = at_event[:, 0], at_event[:, 1:]
        cross = events * gain @ loss
        squares = np.diag(events @ gain**2) - cross - cross.T + events.sum(axis=0) * loss.T @ loss
        return squares - means.T @ (weights[:, None] * means)

    def _by_time(self) -> tuple[np.ndarray, np.ndarray]:
        """For an event, and for being at risk: what a row's group gains, then what each loses."""
        of_event = self.factor[:, None] * np.insert(self.shares, 0, 1.0, axis=1)
        return of_event, -self.hazard[:, None] * of_event

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        is_member = self.group[:, None] == np.arange(self.shares.shape[1])
        return values[:, :1] * is_member - values[:, 1:]
