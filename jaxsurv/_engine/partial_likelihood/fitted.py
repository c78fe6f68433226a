"""A fit seen as a partial likelihood, from which its baseline and its diagnostics follow."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._runtime.padding import bucket, pad_with_first, pad_with_zeros
from jaxsurv.core._blocks import ROW_BLOCK
from jaxsurv.core._objective import PyTree


class PiecedCohort(NamedTuple):
    """A cohort of pieces, with each one's row and whether it is more than padding.

    Without an `owner`, each row is one piece.
    """

    cohort: core.Cohort
    owner: PyTree = None
    is_real: PyTree = None

    def spread(self, weights: Array) -> Array:
        return weights if self.owner is None else weights[self.owner] * self.is_real

    def replacing(self, **parts: Any) -> "PiecedCohort":
        """With other parts of the cohort."""
        return self._replace(cohort=self.cohort._replace(**parts))


@dataclass(frozen=True)
class OverPieces:
    """A partial likelihood of pieces, as an objective of the weights of whole rows."""

    likelihood: core.PartialLikelihood

    def __call__(self, params: Array, weights: Array, error: PyTree, data: PiecedCohort) -> Array:
        return self.likelihood(params, data.spread(weights), error, data.cohort)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: PiecedCohort
    ) -> core.Derivatives:
        return self.likelihood.derivatives(params, data.spread(weights), error, data.cohort)

    def log_hazard_steps(
        self, params: Array, weights: Array, error: PyTree, data: PiecedCohort
    ) -> Array:
        return self.likelihood.log_hazard_steps(params, data.spread(weights), error, data.cohort)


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

    def slots(self) -> np.ndarray:
        """Each event's place among the distinct strata and times, in order."""
        ranks = np.unique(self.time, return_inverse=True)[1]
        return np.unique(self.stratum * len(ranks) + ranks, return_inverse=True)[1]


@dataclass(frozen=True)
class View:
    """A partial likelihood with Breslow's or Efron's ties, at the coefficients of a fit.

    Attributes:
        pieces: the study whose rows are the pieces, if the rows were cut.
        variance: "model" if the information is the variance of the score, and otherwise "robust".
    """

    risk: Any
    params: np.ndarray
    data: PiecedCohort
    error: PyTree
    error_model: engine.ErrorModel | None
    units: engine.Units
    study: Study
    variance: str = "robust"
    pieces: Study | None = None

    @classmethod
    def of(cls, risk: Any, solved: engine.Solved, data: PiecedCohort, study: Study) -> "View":
        model, variance = solved.problem.error_model, solved.variance_of_score
        return cls(risk, solved.params, data, solved.error, model, solved.units, study, variance)

    @property
    def objective(self) -> OverPieces:
        return OverPieces(core.PartialLikelihood(self.risk))

    @property
    def point(self) -> tuple[Any, ...]:
        """The arguments of the objective."""
        return self.params, self.units.weights, self.error, self.data

    def events(self) -> Events:
        return Events.of(self.data.cohort.risk_sets, self.study, self.data.owner)

    def with_ties(self, ties: str) -> "View":
        sets = lay_out(self.study if self.pieces is None else self.pieces, ties)
        return dataclasses.replace(self, data=self.data.replacing(risk_sets=jax.device_put(sets)))


def moves_of_root(view: View) -> engine.Moves:
    """How the root of the view's own score would move, if it lay at the view's coefficients."""
    information = engine.derivatives(view.objective, *view.point).information
    solution = engine.stand_in(view.params, information)
    return engine.moves_at(view.objective, solution, view.units, view.error_model, *view.point[2:])


def lay_out(study: Study, ties: str, pad: Callable[[int], int] | None = None) -> core.RiskSets:
    """The study's risk sets, padded as its rows are. Padding rows are censored, of weight zero.

    The exact rules for ties start from Breslow's.
    """
    outcome = study.survival
    length = (pad or bucket)(len(outcome.event))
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
        strata=None if study.strata is None else pad_with_first(study.strata, length),
        ties="efron" if ties == "efron" else "breslow",
        pad=pad or partial(bucket, smallest=smallest),
    )
