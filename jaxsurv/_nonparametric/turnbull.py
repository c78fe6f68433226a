"""Turnbull's estimator: the curve of greatest likelihood for events that lie in intervals.

It is found as steps in the cumulative hazard, in which the log-likelihood is concave even with
delayed entry. The search alternates an EM step with one of the iterative convex minorant
algorithm, as Wellner and Zhan (1997) proposed, or with a banded Newton step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from jaxsurv._exceptions import DataError

_TOLERANCE = 1e-9  # of the slope by any step, as a share of the total weight
_ROUNDING = 1e-7  # a step that explains so small a share of an event is on its way to zero
_MOST_ROUNDS = 5_000


def covering(first: np.ndarray, after: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) the total of `values` over the runs `first <= place < after` that hold each place."""
    return _from_the_end(
        np.bincount(after, values, size + 1) - np.bincount(first, values, size + 1)
    )


def turnbull_steps(
    entry: np.ndarray, left: np.ndarray, right: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The two ends of each interval on which the curve falls, and its rise in the hazard there.

    With them comes whether the level that follows is pooled over intervals on which it might have
    fallen. Rows enter after `entry`, and have any event in `(left, right]`. All are integers.
    """
    # The curve can fall only between a left end and a right end or entry that follows it at once.
    ends = np.unique(np.concatenate([entry, left, right[event]]))
    is_step = np.isin(ends[:-1], left) & np.isin(ends[1:], np.append(right[event], entry))
    starts, stops = ends[:-1][is_step], ends[1:][is_step]
    entered, first, after = (
        np.searchsorted(stops, times, side="right") for times in (entry, left, right[event])
    )
    size, ones = len(stops), np.ones(len(left))
    survivors = covering(entered, first, weights, size)
    is_survived = covering(entered, first, ones, size) > 0
    first, weights, ones = first[event], weights[event], ones[event]

    # Where nobody is known to survive the hazard is infinite, which explains any event there.
    steps = np.where(~is_survived & (covering(first, after, ones, size) > 0), np.inf, 0.0)
    infinite = np.append(0, np.cumsum(steps > 0))
    is_open = infinite[first] == infinite[after]
    is_pooled = np.zeros(size, bool)
    if is_open.any():
        first, after, weights, ones = (part[is_open] for part in (first, after, weights, ones))
        # Of steps that explain the same events, only the one with the fewest survivors can rise.
        cell = np.searchsorted(np.union1d(first, after), np.arange(size), side="right")
        order = np.lexsort((-survivors, cell))
        free = order[np.diff(cell[order], append=-1) != 0]
        free = free[covering(first, after, ones, size)[free] > 0]
        span = len(free) + 1
        runs = np.searchsorted(free, first) * span + np.searchsorted(free, after)
        runs, run = np.unique(runs, return_inverse=True)
        weights = np.bincount(run, weights)
        steps[free] = _Likelihood(runs // span, runs % span, weights, survivors[free]).maximum()
        is_pooled[free[:-1]] = steps[free[1:]] == 0
    return tuple(part[steps > 0] for part in (starts, stops, steps, is_pooled))


@dataclass(frozen=True)
class _Likelihood:
    """`weights @ log(1 - exp(-the steps of each run)) - survivors @ steps`, over steps >= 0.

    Attributes:
        first, after, weights: of the events, each of which lies in a run of steps.
        survivors: (steps,) the weight of the rows that are known to outlive each.
    """

    first: np.ndarray
    after: np.ndarray
    weights: np.ndarray
    survivors: np.ndarray

    def maximum(self) -> np.ndarray:
        total = self.weights.sum() + self.survivors.max()
        steps = self._from_events(self._by_step(self.weights / (self.after - self.first)))
        for count in range(_MOST_ROUNDS):
            odds = np.expm1(self._by_run(steps))
            slope = self._by_step(self.weights / odds) - self.survivors
            if np.where(steps > 0, np.abs(slope), slope).max() < _TOLERANCE * total:
                return np.where(steps * self.survivors > _ROUNDING * self.weights.min(), steps, 0.0)
            propose = self._banded_newton if count % 2 else self._convex_minorant
            change = propose(steps, slope, self.weights * (1 + odds) / odds**2) - steps
            steps = self._em(steps + self._length(change, slope, odds) * change)
        raise DataError(
            f"Turnbull's curve did not converge in {_MOST_ROUNDS:,} rounds. Round the times, or "
            "fit a smooth baseline with fit."
        )

    def _em(self, steps: np.ndarray) -> np.ndarray:
        survival = np.exp(-np.append(0.0, np.cumsum(steps)))
        chances = survival[self.first] * -np.expm1(-self._by_run(steps))
        masses = survival[:-1] * -np.expm1(-steps)
        return self._from_events(masses * self._by_step(self.weights / chances))

    def _from_events(self, events: np.ndarray) -> np.ndarray:
        """Kaplan and Meier's steps, for these expected events."""
        starting = np.bincount(self.first, self.weights, len(events) + 1)
        yet_to_fail = np.maximum(_from_the_end(np.append(events, 0.0) - starting), 0)
        return np.log1p(np.maximum(events, 0) / (self.survivors + yet_to_fail))

    def _convex_minorant(
        self, steps: np.ndarray, slope: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray:
        """Newton's step for the cumulative hazard, with only the diagonal of the information."""
        from scipy.optimize import isotonic_regression  # slow to import

        diagonal = _at_ends(self.first, self.after, curvature, len(steps))
        target = np.cumsum(steps) - np.diff(slope, append=0.0) / diagonal
        return np.diff(np.maximum(isotonic_regression(target, weights=diagonal).x, 0), prepend=0.0)

    def _banded_newton(
        self, steps: np.ndarray, slope: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray:
        """The same for the steps above zero, with the bonds that exact times make between them."""
        is_free = steps > 0
        ranks = np.append(0, np.cumsum(is_free))
        first, after, size = ranks[self.first], ranks[self.after], ranks[-1]
        bonds = np.bincount(first, curvature * (after == first + 1), size)
        bands = [-bonds, (1 + 1e-9) * _at_ends(first, after, curvature, size), -np.roll(bonds, -1)]
        change = np.zeros(len(steps))
        change[is_free] = np.diff(
            solve_banded((1, 1), bands, -np.diff(slope[is_free], append=0.0)), prepend=0.0
        )
        return np.maximum(steps + change, 0)

    def _length(self, change: np.ndarray, slope: np.ndarray, odds: np.ndarray) -> float:
        """How much of `change` to take. The gain is found without subtracting two likelihoods."""
        moved, cost, promised = self._by_run(change), self.survivors @ change, slope @ change
        for length in 0.5 ** np.arange(20 if promised > 0 else 0):
            rises = -np.expm1(-length * moved) / odds
            is_safe = rises.min() > -0.99
            if is_safe and self.weights @ np.log1p(rises) >= length * (cost + promised / 4):
                return length
        return 0.0

    def _by_run(self, steps: np.ndarray) -> np.ndarray:
        cumulative = np.append(0.0, np.cumsum(steps))
        return cumulative[self.after] - cumulative[self.first]

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return covering(self.first, self.after, values, len(self.survivors))


def _at_ends(first: np.ndarray, after: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) the total of `values` over the runs that start or end just after each step."""
    return (np.bincount(first, values, size + 1) + np.bincount(after, values, size + 1))[1:]


def _from_the_end(values: np.ndarray) -> np.ndarray:
    """For each place but the last, the total of the later ones. Late terms are the small ones."""
    return np.cumsum(values[:0:-1])[::-1]
