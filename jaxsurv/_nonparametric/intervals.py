"""A table of risk for `Interval(left, right)`, with the counts that Turnbull's curve expects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsurv._data.outcomes import OutcomeLikelihood
from jaxsurv._engine.partial_likelihood.step_variance import choose_knots
from jaxsurv._engine.sampling import Squares
from jaxsurv._nonparametric.groups import RiskTable
from jaxsurv._nonparametric.turnbull import covering, turnbull_steps

_MOST_KNOTS = 1024


@dataclass(frozen=True)
class IntervalTable(RiskTable):
    """Its times are those of censoring, and the right ends of the intervals where the curve falls.

    Attributes:
        earliest: the left ends of those intervals.
        steps: in the cumulative hazard at each time.
        is_pooled: whether the level after a step is a mean over times that the data tell apart.
        soonest: (n,) a row leaves at some place from this one through `last`.
        event: (n,) whether it leaves by an event.
        is_followed: (n,) false for a row that is censored as it enters.
    """

    earliest: np.ndarray
    steps: np.ndarray
    is_pooled: np.ndarray
    soonest: np.ndarray
    event: np.ndarray
    is_followed: np.ndarray

    @classmethod
    def fitted(cls, outcome: OutcomeLikelihood, parts: np.ndarray, weights: np.ndarray) -> Self:
        """With a curve for each of the `parts`."""
        event, given = outcome.event, (outcome.earliest, outcome.latest, outcome.entry)
        clocks = [clock for clock in given if clock is not None]
        times, ranks = np.unique(clocks, return_inverse=True)
        # Each time has a key, and so has the moment before it, where an exact event's interval
        # starts. The parts follow one another.
        span = 2 * len(times)
        left, right, *late = parts * span + 2 * ranks.reshape(len(clocks), -1) + 1
        left = left - (event & (left == right))
        entry = np.minimum(late[0], left) if late else parts * span
        curves = [
            turnbull_steps(entry[rows], left[rows], right[rows], event[rows], weights[rows])
            for rows in _members(parts)
        ]
        starts, stops, sizes, pooled = map(np.concatenate, zip(*curves, strict=True))
        keys = np.union1d(stops, left[~event])
        earliest, steps, places = keys.copy(), np.zeros(len(keys)), np.searchsorted(keys, stops)
        earliest[places], steps[places] = starts, sizes
        is_pooled = np.isin(keys, stops[pooled])

        first, soonest, after = (
            np.searchsorted(keys, end, "right") for end in (entry, left, right)
        )
        soonest = np.where(event, soonest, after - 1)
        infinite = np.append(np.flatnonzero(np.isinf(steps)), len(keys))
        last = np.minimum(after - 1, infinite[np.searchsorted(infinite, soonest)])
        time, earliest = (times[key % span // 2] for key in (keys, earliest))
        rest = earliest, steps, is_pooled, soonest, event, first <= last
        return cls(keys // span, time, np.minimum(first, last), last, *rest)

    def leaving(self, values: np.ndarray) -> np.ndarray:
        rows, first, after, chances = self._uncertain
        spread = self._masses * covering(first, after, values[rows] / chances, len(self.time))
        certain = values * (self.is_followed & (self.soonest == self.last))
        return super().leaving(certain) + spread

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        return super().at_risk(values * self.is_followed)

    def at_exit(self, values: np.ndarray) -> np.ndarray:
        """For an event in an interval, the mean over that interval."""
        rows, first, after, chances = self._uncertain
        result = values[self.last] * 1.0
        result[rows] = (_between(values.T * self._masses, first, after) / chances).T
        return result

    def variance(self, weights: np.ndarray, squares: list[Squares] | None) -> np.ndarray:
        """Of the cumulative hazard: from the information about its steps, or else a sandwich."""
        variances = np.zeros(len(self.time))
        for rows in _members(self.part[self.last]):
            part = self.part[self.last[rows[0]]]
            places = slice(*np.searchsorted(self.part, [part, part + 1]))
            variances[places] = self._variance_in(places, rows, weights[rows], squares)
        return variances

    def _variance_in(
        self, places: slice, rows: np.ndarray, weights: np.ndarray, squares: list[Squares] | None
    ) -> np.ndarray:
        """With many steps, the hazard is taken as linear between knots.

        Its scale there is the sum of the steps' variances given all the others, which leaves
        Greenwood's formula exact.
        """
        event, steps = self.event[rows], self.steps[places]
        entered, soonest, after = (
            place[rows] - places.start for place in (self.first, self.soonest, self.last + 1)
        )
        survived = np.where(event, soonest, np.where(self.is_followed[rows], after, entered))
        is_free = (steps > 0) & np.isfinite(steps)
        if not is_free.any():
            return np.zeros(len(steps))
        is_open = event & np.isfinite(steps[after - 1])
        rise = _between(np.where(is_free, steps, 0.0), soonest, after)
        slope = is_open / np.expm1(np.where(is_open, rise, 1.0))
        curvature = weights * slope * (1 + slope)
        alone = is_free / np.where(is_free, covering(soonest, after, curvature, len(steps)), 1.0)
        scale = np.append(0.0, np.cumsum(alone))
        knots = np.append(0.0, scale[1:][is_free][choose_knots(is_free.sum(), _MOST_KNOTS)])
        basis = _broken_line(scale, knots)
        within = basis[after] - basis[soonest]
        information = (within.T @ (sparse.diags_array(curvature) @ within)).toarray()
        # A direction of which the data say nothing gets a huge variance.
        covariance = np.linalg.inv(information + 1e-15 * np.diag(np.diag(information)))
        variances = np.diag(covariance)
        if squares is not None:
            scores = sparse.diags_array(slope) @ within - basis[survived] + basis[entered]
            middle = sum(_sum_of_squares(scores, weights, each, rows) for each in squares)
            variances = np.sum(covariance @ middle * covariance, axis=1)
        # Along a pooled level the true curve still falls, by about the mean of the two steps.
        sizes = steps[is_free]
        falls = self.is_pooled[places][is_free] * (sizes + np.append(sizes[1:], sizes[-1])) / 2
        of_pooling = np.append(0.0, falls**2 / 12)[np.cumsum(is_free)]
        return np.interp(scale[1:], knots, np.append(0.0, variances)) + of_pooling

    @cached_property
    def _masses(self) -> np.ndarray:
        """The chance of an event at each time. Survival starts afresh after an infinite step."""
        is_new = np.append(True, np.isinf(self.steps[:-1]) | (np.diff(self.part) != 0))
        before = np.where(is_new, 0.0, np.roll(self.steps, 1))
        before = pd.Series(before).groupby(np.cumsum(is_new)).cumsum().to_numpy()
        return np.exp(-before) * -np.expm1(-self.steps)

    @cached_property
    def _uncertain(self) -> tuple[np.ndarray, ...]:
        """The rows that may leave at several times, the ends of those runs, and their chances."""
        rows = np.flatnonzero(self.soonest < self.last)
        first, after = self.soonest[rows], self.last[rows] + 1
        return rows, first, after, _between(self._masses, first, after)


def _members(parts: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts))[:-1])


def _between(values: np.ndarray, first: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The totals of runs along the last axis."""
    totals = np.insert(np.cumsum(values, axis=-1), 0, 0.0, axis=-1)
    return totals[..., after] - totals[..., first]


def _broken_line(points: np.ndarray, knots: np.ndarray) -> sparse.csr_array:
    """(points, knots - 1) interpolates from the values at the knots, of which the first is zero."""
    place = np.interp(points, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(int), len(knots) - 2)
    cells = np.tile(np.arange(len(points)), 2), np.append(below, below + 1)
    shares = np.append(below + 1 - place, place - below)
    return sparse.csr_array((shares, cells), (len(points), len(knots)))[:, 1:]


def _sum_of_squares(
    scores: sparse.csr_array, weights: np.ndarray, squares: Squares, rows: np.ndarray
) -> np.ndarray:
    cells = np.unique(squares.unit[rows], return_inverse=True)[1], np.arange(len(rows))
    totals, scaled = (
        sparse.csr_array((weights * factor, cells)) @ scores for factor in (1, squares.factor[rows])
    )
    return (totals.T @ scaled).toarray()
