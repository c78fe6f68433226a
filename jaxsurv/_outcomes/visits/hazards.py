"""The fitted hazards, with what is needed for their intervals and for posterior probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._engine.hazards import HazardVariance, HazardVariances, SmoothHazard, StepHazard
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv.core._visits import VisitLikelihood
from jaxsurv.core._visits_search import CERTAIN, separated

_ZERO = 1e-8  # a parameter whose square is below this share of its variance is zero


@dataclass(frozen=True)
class Posterior:
    """The subjects, and a function that gives their (n or more, J + 2) states' probabilities.

    Attributes:
        times: (strata, J) of the visits, with infinity past a stratum's last.
        last: (n,) each subject's last visit with information, from one.
    """

    ids: pd.Index
    stratum: np.ndarray
    times: np.ndarray
    last: np.ndarray
    states: Callable[[], np.ndarray]

    @classmethod
    def of(cls, schedule: Schedule, states: Callable[[], np.ndarray]) -> Self:
        times = np.append(schedule.visits.times, np.inf)[schedule.ranks]
        return cls(schedule.visits.ids, schedule.stratum, times, schedule.last_position(), states)

    def failed_by(self, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """(n, m) times and probabilities of having failed; by default at the last visit."""
        if times is None:
            passed = self.last[:, None]
            when = np.pad(self.times, ((0, 0), (1, 0)))[self.stratum[:, None], passed]
        else:
            passed = (self.times[:, None, :] <= times[:, None]).sum(axis=-1)[self.stratum]
            when = np.broadcast_to(times, passed.shape)
        totals = np.cumsum(self.states()[: len(self.ids)], axis=1)
        return when, np.take_along_axis(totals / totals[:, -1:], passed, axis=1)


@dataclass(frozen=True)
class VisitHazard(StepHazard):
    """A step at each visit whose hazard the data can tell.

    Attributes:
        shown: (strata, J) those visits. `blind` are the others.
        roots: (strata, J) the square root of each step: exactly zero, or `CERTAIN`, at a limit.
        covariance: (strata, p + J, p + J) of the coefficients and a stratum's roots.
        slack: (strata, J) for a step of zero, the size at which twice the log-likelihood would
            have fallen by one.
        dates: the date of each time in `days`, if dates were given.
        posterior: None in a saved fit.
    """

    shown: np.ndarray
    blind: np.ndarray
    roots: np.ndarray
    covariance: np.ndarray
    slack: np.ndarray
    days: np.ndarray
    dates: pd.DatetimeIndex | None
    posterior: Posterior | None

    def variances(self) -> HazardVariances:
        """The uncertainty of the log cumulative hazard at each visit that is shown."""

        def of_stratum(stratum: int) -> HazardVariance:
            roots = self.roots[stratum]
            totals = np.maximum(np.cumsum(roots**2), np.finfo(float).tiny)[:, None]
            slopes = (2 * np.tri(len(roots)) * roots / totals)[self.shown[stratum]]
            width = self.covariance.shape[-1] - len(roots)
            return HazardVariance.of_joint(self.covariance[stratum], width, slopes)

        return of_stratum

    def label(self, times: np.ndarray) -> pd.Index:
        """Visit times as the user gave them."""
        if self.dates is None:
            return pd.Index(times)
        return self.dates[np.searchsorted(self.days, times)].where(times > 0)


class OwnPosterior(NamedTuple):
    """As `Posterior`, for subjects with visits of their own."""

    ids: pd.Index
    failed_by: Callable[[np.ndarray | None], tuple[np.ndarray, np.ndarray]]


class Death(NamedTuple):
    """The fitted model of death without illness.

    Attributes:
        coefficients: (p,) of the terms, which are centred as for illness.
        covariance: (strata, q, q) of the coefficients of illness, a stratum's baseline of illness,
            the coefficients of death, and that stratum's baseline of death.
    """

    hazard: SmoothHazard
    coefficients: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class SmoothVisitHazard(SmoothHazard):
    """The hazard of illness between visits. The `posterior` is None in a saved fit."""

    dates: ClassVar[None] = None

    death: Death | None
    posterior: OwnPosterior | None

    def label(self, times: np.ndarray) -> pd.Index:
        return pd.Index(times)


def fitted_hazard(
    objective: VisitLikelihood,
    solved: Solved,
    sampling: SamplingDesign,
    schedule: Schedule,
    posterior: Posterior,
) -> VisitHazard:
    """Read the hazards from a solution."""
    where = objective.positions(len(solved.params))[0]
    shape = schedule.ranks.shape
    held, values = (np.asarray(part)[where].reshape(shape) for part in solved.data.knots)
    exists = schedule.ranks >= 0
    shown = exists
    if (held & exists).any():
        shown = exists & np.asarray(separated(objective, sampling.weights, solved.data))

    curvature = np.diag(solved.solution.information)[where].reshape(shape)
    weights = np.asarray(sampling.weights)
    # The information counts a sampling weight as that many subjects.
    curvature = curvature / (1.0 if sampling.counts else weights @ weights / weights.sum())
    roots = np.where(held, values, solved.params[where].reshape(shape))
    roots[~held & (curvature > 0) & (roots**2 * curvature < _ZERO)] = 0.0
    with np.errstate(divide="ignore"):
        slack = np.where(held, np.inf, 1 / curvature)
        log_totals = np.log(np.cumsum(np.where(roots == CERTAIN, np.inf, roots**2), axis=1))

    coefficients = np.broadcast_to(np.arange(where.start), (shape[0], where.start))
    positions = np.hstack([coefficients, np.arange(where.start, where.stop).reshape(shape)])
    return VisitHazard(
        np.nonzero(shown)[0],
        posterior.times[shown],
        log_totals[shown],
        shown,
        exists & ~shown,
        roots,
        solved.covariance.matrix[positions[:, :, None], positions[:, None, :]],
        np.where(shown, slack, 0.0),
        schedule.visits.times,
        schedule.visits.dates,
        posterior,
    )
