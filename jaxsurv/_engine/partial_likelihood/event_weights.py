"""Pose, solve and report a partial likelihood whose events have weights."""

import dataclasses
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates, centre_of
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.error_model import ErrorModel, join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import PartialFit, padded_risk_sets
from jaxsurv._engine.partial_likelihood.fitting import (
    partial_estimation,
    refuse_constant_in_risk_sets,
)
from jaxsurv._engine.partial_likelihood.joint_hazards import rising_hazard, rising_variances
from jaxsurv._engine.partial_likelihood.parts import PartialInParts, SumOverCohort
from jaxsurv._engine.problem import InParts, Maximum, Problem, Solver
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import influences_of, solve
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import aligned_empty
from jaxsurv.core._event_weights import EventError, WeightedEvents, looked_up, with_factors
from jaxsurv.core._objective import PyTree
from jaxsurv.core._split import ForChanges, Split
from jaxsurv_kernels._event_weights import EventWeights

_FEW_PATTERNS = 1_024  # each part of a large cohort fills a table of them


class EventWeighting(NamedTuple):
    """Which rows may have had the event, and their weights.

    Attributes:
        pattern: (n,) each row's entry in `table`; -1 for a row that cannot have had it.
        table: (patterns,) what `model` gives at the study's weights.
    """

    pattern: np.ndarray
    table: np.ndarray
    model: ErrorModel

    def risk_sets(self, study: Study, ties: str, rows: Any = None) -> core.RiskSets:
        """Of all rows or of some.

        Efron's rule goes by the study's recorded events, so that without error it is the usual
        one. At a time that has none of those, one other row holds the term.
        """
        outcome, strata, pattern = study.survival, study.strata, self.pattern
        if rows is not None:
            outcome, pattern = outcome.subset(rows), pattern[rows]
            strata = None if strata is None else strata[rows]
        failing = np.flatnonzero(pattern >= 0)
        moment = outcome.stop_rank[failing]
        if strata is not None:
            moment = pd.factorize(strata[failing] * len(outcome.times) + moment)[0]
        holder = np.zeros(moment.max(initial=0) + 1, int)
        holder[moment] = failing
        recorded = np.flatnonzero(outcome.event[failing])
        holder[moment[recorded]] = failing[recorded]
        has_term = outcome.event.copy()
        has_term[holder[np.bincount(moment) > 0]] = True
        sets = padded_risk_sets(dataclasses.replace(outcome, event=has_term), strata, ties)

        own_slot = sets._row_cells[0] if sets._failure_slot is None else sets._failure_slot
        slot, entry = (aligned_empty(own_slot.shape, np.int32) for _ in range(2))
        slot[:], entry[:] = len(sets._tied_count), len(self.table)
        slot[failing], entry[failing] = own_slot[holder][moment], pattern[failing]
        return dataclasses.replace(sets, _event_weights=EventWeights(slot, entry))  # type: ignore[arg-type]


def fit_weighted_events(
    weighting: EventWeighting,
    method: str,
    problem: Problem,
    covariates: Covariates,
    study: Study,
    sampling: SamplingDesign,
    settings: Settings,
) -> Estimation:
    """As `fit_partial`, with the events of the `problem` replaced by weighted ones."""
    risk = problem.objective.risk  # type: ignore[attr-defined]
    by_rows = None
    if problem.by_rows is not None:
        possible = dataclasses.replace(study.survival, event=weighting.pattern >= 0)
        for_sample = dataclasses.replace(study, outcome=possible)
        by_rows = _SumOverCohort(risk, for_sample, settings.ties, None, weighting, study)
    problem = Problem(
        WeightedEvents(risk),
        problem.start,
        core.Cohort(covariates.rows, weighting.risk_sets(study, settings.ties)),
        join_models(EventError(problem.error_model, weighting.model)),
        is_likelihood=False,
        solver=problem.solver and _Solver(problem.solver),
        accepts=problem.accepts and partial(_accepts, problem.accepts),
        by_rows=by_rows,
        fitted_error=EventError(problem.error_at(sampling.weights), weighting.table),
    )
    solved = solve(problem, sampling, settings)
    refuse_constant_in_risk_sets(solved.solution, study, sampling, settings)
    fitted = _WeightedFit.of(risk, solved, Episodes(solved.data), study)
    fitted = dataclasses.replace(fitted, weighting=weighting)
    for_baseline = cache(
        lambda: fitted.with_ties(settings.baseline) if settings.baseline else fitted
    )
    mean = partial(centre_of, study, settings.relative_risk)
    baseline = Baseline(
        lambda: rising_hazard(for_baseline()),
        covariates.centre,
        covariates.offset_centre,
        lambda: rising_variances(for_baseline(), influences_of(solved), mean() - covariates.centre),
    )
    estimation = partial_estimation(method, solved, fitted, covariates, settings)
    return dataclasses.replace(estimation, baseline=baseline)


def as_plain(maximum: Maximum) -> Any:
    """A maximum with any event weights held fixed in its data, so that its error is the risk's."""
    objective = maximum.problem.objective
    if not isinstance(objective, WeightedEvents):
        return maximum
    error, data = _looked_up_on_host(maximum.error, maximum.data)
    problem = dataclasses.replace(maximum.problem, objective=objective.plain)
    return dataclasses.replace(maximum, problem=problem, error=error, data=data)


def _looked_up_on_host(error: EventError, cohort: Any) -> tuple[PyTree, core.Cohort]:
    pattern = np.asarray(cohort.risk_sets._event_weights.pattern)
    factor = np.append(error.of_events, 0.0).take(pattern, out=aligned_empty(pattern.shape))
    return error.of_covariates, with_factors(cohort, factor)


def _accepts(accepts: Any, maximum: Maximum, parts: InParts | None) -> bool:
    return accepts(as_plain(maximum), parts)


@dataclass(frozen=True)
class _Solver:
    plain: Solver

    def __call__(
        self, objective: WeightedEvents, start: Array, weights: Array, error: PyTree, data: PyTree
    ) -> tuple[core.Solution, PyTree]:
        solution, solved = self.plain(objective.plain, start, weights, *looked_up(error, data))
        return solution, solved and data._replace(kept=solved.kept)


@dataclass(frozen=True)
class _WeightedFit(PartialFit):
    weighting: Any = None

    @property
    def objective(self) -> OverEpisodes:
        return OverEpisodes(WeightedEvents(self.risk))

    def with_ties(self, ties: str) -> PartialFit:
        sets = self.weighting.risk_sets(self.study, ties)
        return dataclasses.replace(self, data=self.data.replacing(risk_sets=sets))


@dataclass(frozen=True)
class _SumOverCohort(SumOverCohort):
    """The sample is drawn by the possible events of `study`, and laid out by the `recorded`."""

    weighting: Any = None
    recorded: Any = None

    def take(self, data: PyTree, rows: np.ndarray) -> core.Cohort:
        taken = jax.tree.map(lambda leaf: np.asarray(leaf).take(rows, 0), data.rows)
        return core.Cohort(taken, self.weighting.risk_sets(self.recorded, self.ties, rows))

    def in_parts(self, objective: Any, weights: PyTree, error: PyTree, data: PyTree) -> InParts:
        return _InParts(self.risk, weights, error, data)


class _InParts(PartialInParts):
    """Each row reads its event weight as it would an error of its own."""

    def __init__(self, risk: Any, weights: PyTree, error: EventError, cohort: core.Cohort) -> None:
        super().__init__(risk, weights, *_looked_up_on_host(error, cohort))
        self._error = error

    def variance_of_score(
        self, sampling: SamplingDesign, model: ErrorModel | None
    ) -> np.ndarray | None:
        if model is not None and model.is_estimated and self._error.of_covariates is not None:
            return None
        return super().variance_of_score(sampling, model)

    def _has_error_by_row(self, weights: np.ndarray) -> bool:
        return len(self._error.of_events) <= _FEW_PATTERNS

    def _score_by_row_error(self, tables: ForChanges) -> list[PyTree]:
        by_table = self._over(self._rows, _score_by_event_weight, tables, self._error.of_events)
        return [EventError(None, by_table.T)]


@compiled(0, for_parts=True)
def _score_by_event_weight(
    risk: Any, part: PyTree, point: PyTree, tables: ForChanges, table: Array
) -> Array:
    """(patterns, p). A row's score residual is linear in its own event weight."""
    (weights, cohort), (params, error, reference) = part, point
    events = cohort.risk_sets._event_weights

    def residuals(shift: Array) -> Array:
        moved = with_factors(cohort, events.factor + shift)
        return Split(risk, params, weights, error, moved, reference).score_by_weight(tables)

    slopes = weights[:, None] * jax.jvp(residuals, (0.0,), (1.0,))[1]
    return jax.ops.segment_sum(slopes, events.pattern, len(table))
