"""Settle a full likelihood's nodes and start before the real fit, on a sample if rows are many."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.large_cohorts import InParts, sample_rows
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.devices import place
from jaxsurv._runtime.padding import LARGE
from jaxsurv.core import Status
from jaxsurv.core._objective import PyTree

_SAMPLE_ROWS = (4_096, 16_384)
_INTEGRALS = {"outcome": "time", "covariate": "covariates"}
_MOST_NODES = {"outcome": 128, "covariate": 2_048}
_INTEGRATION_ERROR = 0.1  # the most that more nodes may move a coefficient, in standard errors
_ARTEFACT = 3.0  # likewise: beyond it, the maximum is one of the rule and not of the integral


def weight_of_one(study: Study, settings: Settings) -> float:
    """The weight that stands for one subject, so that a penalty ignores the weights' scale."""
    if study.weights is None or engine.Units.of(study.weights, study.cluster, settings).counts:
        return 1.0
    return float(study.weights.mean())


@dataclass(frozen=True)
class Trial:
    """A problem, and how its rehearsal ended."""

    problem: engine.Problem
    solved: engine.Solved

    @property
    def converged(self) -> bool:
        return self.solved.status == Status.CONVERGED

    @property
    def value(self) -> float:
        return float(self.solved.solution.value) if self.converged else -np.inf


@dataclass(frozen=True)
class Rehearsal:
    """A cohort, and the rows that stand in for it.

    Attributes:
        width: the number of coefficients.
        one: the weight of one subject.
        shares: the weights of the `rows`, which add up as the cohort's do.
    """

    units: engine.Units
    settings: Settings
    width: int
    one: float
    weights: np.ndarray
    rows: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, study: Study, settings: Settings, event: np.ndarray) -> "Rehearsal":
        weights = study.case_weights
        rows, shares = np.arange(len(weights)), weights
        # Another form of risk that suits a sample may be negative in the rest of the cohort.
        if len(weights) > LARGE and settings.relative_risk == "exp":
            size = _SAMPLE_ROWS[len(weights) > 4 * LARGE]
            rows, scales = sample_rows(event, size, settings.seed)
            shares = weights[rows] * scales
        units = engine.Units.of(weights, study.cluster, settings)
        one = weight_of_one(study, settings)
        return cls(units, settings, study.matrix.shape[1], one, weights, rows, shares)

    @property
    def is_sample(self) -> bool:
        return len(self.rows) < len(self.weights)

    def solve_in_full(self, problem: engine.Problem) -> engine.Solved:
        """Rehearse if there is anything to settle, and solve."""
        if not (self.is_sample or any(_finer(problem, part) for part in _INTEGRALS)):
            return engine.solve(problem, self.units, self.settings)
        rehearsal, trial = self.begin(problem)
        return rehearsal.finish(trial)

    def begin(self, problem: engine.Problem) -> tuple["Rehearsal", Trial]:
        """The first trial. If a sample has no maximum, the whole cohort takes its place."""
        trial = self.solve(problem)
        if trial.converged or not self.is_sample:
            return self, trial
        whole = dataclasses.replace(self, rows=np.arange(len(self.weights)), shares=self.weights)
        return whole, whole.solve(trial.problem)

    def solve(self, problem: engine.Problem, after: Trial | None = None) -> Trial:
        """Rehearse, from where an earlier trial ended if there is one."""
        data, weights, model = problem.data, self.units.weights, problem.error_model
        error = None
        if model is not None:
            error = model.evaluate(weights)
            fixed = jax.tree_util.Partial(_constant, error)
            model = engine.ErrorModel(fixed, np.zeros(0), np.zeros(0), False)
        if self.is_sample:
            subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[self.rows], data.subjects)
            data, weights = data._replace(subjects=subjects), jax.device_put(self.shares)
        start = after.solved.params if after and after.converged else problem.start
        smaller = engine.Problem(problem.objective, start, data, model, solve=problem.solve)
        # Another solver keeps to bounds, which cheap steps would not.
        if self.is_sample and problem.solve is engine.solve_by_newton:
            sample = InParts.of(weights, data.subjects, len(self.rows))
            smaller = dataclasses.replace(smaller, start=sample.approach(smaller, error))
        units = engine.Units(weights, None, False, "model")
        return Trial(problem, engine.solve(smaller, units, Settings()))

    def finish(self, trial: Trial) -> engine.Solved:
        """Add nodes until that no longer moves the coefficients, then fit the whole cohort."""
        subjects, sample = trial.problem.data.subjects, len(self.rows) if self.is_sample else None
        cohort = InParts.of(self.units.weights, subjects, sample)
        moves = {}
        for part in _INTEGRALS:
            trial, moves[part] = self._refine(trial, part, cohort)
        data = trial.solved.data._replace(subjects=place(subjects, len(self.units.weights)))
        solution: core.Solution | None = trial.solved.solution
        if self.is_sample:
            solution = cohort.maximum_near(trial.solved) if trial.converged else None
        solved = engine.solve(
            trial.problem, self.units, self.settings, solution and engine.Found(solution, data)
        )
        return _with_doubts(solved, moves)

    def _refine(self, trial: Trial, part: str, cohort: InParts) -> tuple[Trial, float]:
        """A trial with enough nodes and zero; or with the most, and how far more would move it.

        It is judged on the whole cohort: a sample would exaggerate.
        """
        while trial.converged and (finer := _finer(trial.problem, part)):
            params, covariance = trial.solved.params, trial.solved.covariance
            score = cohort.value_and_score(finer.objective, params, trial.solved)[1]
            if self.is_sample:
                score -= cohort.value_and_score(trial.problem.objective, params, trial.solved)[1]
            # With no coefficients, the baseline's own parameters are what is reported.
            watched = slice(self.width or 1)
            moves = np.abs(covariance @ score)[watched]
            worst = np.max(moves / np.sqrt(self.one * np.diag(covariance)[watched]))
            if worst <= _INTEGRATION_ERROR:
                break
            if getattr(finer.objective, part).nodes > _MOST_NODES[part]:
                return trial, worst
            trial = self.solve(finer, trial)
        return trial, 0.0


def _with_doubts(solved: engine.Solved, moves: dict[str, float]) -> engine.Solved:
    warnings = tuple(
        f"The integral over the true {_INTEGRALS[part]} is imprecise: a finer one would move a "
        f"coefficient by {move:.2g} standard errors."
        for part, move in moves.items()
        if move
    )
    if not all(move <= _ARTEFACT for move in moves.values()):
        solved = dataclasses.replace(solved, covariance=solved.covariance * np.nan)
    return dataclasses.replace(solved, warnings=solved.warnings + warnings)


def _finer(problem: engine.Problem, part: str) -> engine.Problem | None:
    """With a more accurate rule for the likelihood's `part`, if that has one."""
    objective: Any = problem.objective
    rule = getattr(getattr(objective, part), "finer", lambda: None)()
    if rule is None:
        return None
    return dataclasses.replace(problem, objective=dataclasses.replace(objective, **{part: rule}))


def _constant(error: PyTree, weights: Array, inputs: Array) -> PyTree:
    return error
