"""A fit seen as a partial likelihood, from which its baseline and its diagnostics follow."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Influences, influences_from
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.solving import slopes_at, solution_at
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._blocks import ROW_BLOCK
from jaxsurv.core._objective import PyTree


class Events(NamedTuple):
    """For each event: its term, its row of the study, its stratum and its time.

    `terms` counts the padding too.
    """

    term: np.ndarray
    row: np.ndarray
    stratum: np.ndarray
    time: np.ndarray
    terms: int

    @classmethod
    def of(cls, sets: core.RiskSets, study: Study, owner: PyTree = None) -> "Events":
        term = np.flatnonzero(sets.is_event)
        row = np.asarray(sets.event_row)[term]
        row = row if owner is None else np.asarray(owner)[row]
        stratum = np.zeros(len(row), int) if study.strata is None else study.strata[row]
        return cls(term, row, stratum, study.survival.stop[row], len(sets.is_event))

    def tie_groups(self) -> np.ndarray:
        """Each event's place among the distinct strata and times, in order."""
        ranks = np.unique(self.time, return_inverse=True)[1]
        return np.unique(self.stratum * len(ranks) + ranks, return_inverse=True)[1]


@dataclass(frozen=True)
class PartialFit:
    """A partial likelihood with Breslow's or Efron's ties, at the coefficients of a fit.

    Attributes:
        episodes: the study whose rows are the episodes, if the rows were cut.
        variance: "model" if the information is the variance of the score, and otherwise "robust".
    """

    risk: Any
    params: np.ndarray
    data: Episodes
    error: PyTree
    error_model: ErrorModel | None
    sampling: SamplingDesign
    study: Study
    variance: str = "robust"
    episodes: Study | None = None

    @classmethod
    def of(
        cls, risk: Any, solved: Solved, data: Episodes, study: Study, episodes: Study | None = None
    ) -> Self:
        at = solved.params, data, solved.error, solved.problem.error_model
        return cls(risk, *at, solved.sampling, study, solved.variance_of_score, episodes)

    @property
    def objective(self) -> OverEpisodes:
        return OverEpisodes(core.PartialLikelihood(self.risk))

    @property
    def point(self) -> tuple[Any, ...]:
        """The arguments of the objective."""
        return self.params, self.sampling.weights, self.error, self.data

    def events(self) -> Events:
        return Events.of(self.data.cohort.risk_sets, self.study, self.data.owner)

    def with_ties(self, ties: str) -> "PartialFit":
        sets = risk_sets_of(self.study if self.episodes is None else self.episodes, ties)
        return dataclasses.replace(self, data=self.data.replacing(risk_sets=jax.device_put(sets)))


def influences_of_root(fitted: PartialFit) -> Influences:
    """How the root of its own score would move, if it lay at its coefficients."""
    information = derivatives_at(fitted.objective, *fitted.point).information
    solution, model = solution_at(fitted.params, information), fitted.error_model
    weights = fitted.sampling.weights
    slopes = slopes_at(fitted.objective, solution, weights, fitted.error, fitted.data, model)
    return influences_from(slopes, model, weights)


def risk_sets_of(study: Study, ties: str, pad: Callable[[int], int] | None = None) -> core.RiskSets:
    """The study's risk sets, padded as its rows are. Padding rows are censored, of weight zero.

    The exact rules for ties start from Breslow's.
    """
    return padded_risk_sets(study.survival, study.strata, ties, pad)


def padded_risk_sets(
    outcome: Survival, strata: np.ndarray | None, ties: str, pad: Callable[[int], int] | None = None
) -> core.RiskSets:
    length = (pad or padded_length)(len(outcome.event))
    # The extra rows end before the first time, so that they are in no risk set.
    stop = np.ones(length, int)
    np.add(outcome.stop_rank, 2, out=stop[: len(outcome.event)])
    start = None if outcome.start_rank is None else pad_with_zeros(outcome.start_rank + 2, length)
    # For a small cohort every shape follows from the number of rows alone.
    smallest = min(length, 2 * ROW_BLOCK)
    return core.risk_sets(
        stop,
        pad_with_zeros(outcome.event, length),
        start=start,
        strata=None if strata is None else pad_with_first(strata, length),
        ties="efron" if ties == "efron" else "breslow",
        pad=pad or partial(padded_length, smallest=smallest),
    )
