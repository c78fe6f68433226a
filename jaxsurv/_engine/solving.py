"""From a problem to its maximum and that maximum's covariance."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._engine import covariance
from jaxsurv._engine.column_padding import PaddedObjective
from jaxsurv._engine.covariance import Influences, Slopes, Sources
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.large_cohorts import maximum_from_sample, maximum_of_sample
from jaxsurv._engine.problem import Maximum, Problem, Solved, Solver
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.search import maximum_of
from jaxsurv._engine.separation import narrow_blame
from jaxsurv._engine.settings import Settings, Variance
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._objective import Objective, PyTree
from jaxsurv.core._solver import invert, invert_on_host
from jaxsurv.core._variance import influence_of, robust_covariance

NO_LIKELIHOOD = (
    "This method has no likelihood, so its information gives standard errors that are too small. "
    "Leave out variance, which gives a sandwich, or use 'bootstrap'."
)


def solve(problem: Problem, sampling: SamplingDesign, settings: Settings) -> Solved:
    """The estimate and its covariance."""
    variance_for(problem, sampling, settings.variance)  # a refusal should not wait for the search
    return finish(fit_pilot(problem, sampling, settings.seed), settings)


def fit_pilot(problem: Problem, sampling: SamplingDesign, seed: int) -> Maximum:
    """The maximum of a large cohort's sample; or of all rows, if they are few or it has none."""
    error = problem.error_at(sampling.weights)
    if problem.error_model is not None and problem.error_model.is_estimated:
        require_memory(
            16 * len(problem.start) * sum(map(np.size, jax.tree.leaves(error))),
            "Standard errors that allow for the estimated error",
            "Use fewer terms, and keep those of an error-prone column linear.",
        )
    if sample := problem.by_rows and problem.by_rows.draw(seed):
        pilot = maximum_of_sample(problem, sampling, error, sample, problem.start)
        if pilot.converged:
            return pilot
    return maximum_of(problem, sampling, error, problem.start)


def refit_pilot(pilot: Maximum, problem: Problem) -> Maximum:
    """Another problem with the same error, on the pilot's rows and from where it ended."""
    start = pilot.params if pilot.converged else problem.start
    if pilot.sample is None:
        return maximum_of(problem, pilot.sampling, pilot.error, start)
    return maximum_of_sample(problem, pilot.sampling, pilot.error, pilot.sample, start)


def finish(pilot: Maximum, settings: Settings) -> Solved:
    """Go on from a sample to the whole cohort, and find the covariance."""
    problem, sampling = pilot.problem, pilot.sampling
    variance = variance_for(problem, sampling, settings.variance)
    maximum, parts = (pilot, None) if pilot.sample is None else maximum_from_sample(pilot)
    problem, model = maximum.problem, problem.error_model
    if variance == "model" and model is not None:
        model = model.beside_information()
        problem = dataclasses.replace(problem, error_model=model)
    sources = sources_of(maximum, model)
    if parts is not None:
        middle = partial(parts.variance_of_score, sampling, model)
        sources = dataclasses.replace(sources, sandwich=partial(_sandwich, maximum, middle))
    of_score = variance if isinstance(variance, str) else variance_for(problem, sampling, None)
    solved = Solved(
        **vars(dataclasses.replace(maximum, problem=problem)),
        covariance=covariance.assemble(sources, sampling, variance, settings.seed),
        variance_of_score=str(of_score),
    )
    return narrow_blame(solved)


def variance_for(problem: Problem, sampling: SamplingDesign, asked: Variance | None) -> Variance:
    """The variance asked for, or else the plainest that is valid."""
    if asked == "model" and not problem.is_likelihood:
        raise DataError(NO_LIKELIHOOD)
    # Only the sandwich allows for a score that is correlated with the estimated error.
    reads_cohort = problem.error_model is not None and problem.error_model.reads_cohort
    return asked or (
        sampling.usual_variance if problem.is_likelihood and not reads_cohort else "robust"
    )


def sources_of(maximum: Maximum, model: ErrorModel | None) -> Sources:
    """All that follows from an objective towards the covariance of its maximum."""
    problem, solution = maximum.problem, maximum.solution
    start = np.where(solution.diverging, problem.start, solution.params)
    refit = _Refit(problem.solver, problem.objective)
    return Sources(
        len(start),
        model,
        partial(slopes_at, problem.objective, solution, *maximum.arguments, model),
        partial(invert_on_host, solution.information),
        jax.tree_util.Partial(refit, start, model, problem.data),
    )


def influences_of(maximum: Maximum) -> Influences:
    """How a maximum moves, directly and through its error parameters."""
    problem, model = maximum.problem, maximum.problem.error_model
    slopes = slopes_at(problem.objective, maximum.solution, *maximum.arguments, model)
    return covariance.influences_from(slopes, model, maximum.sampling.weights)


def slopes_at(
    objective: Objective,
    solution: core.Solution,
    weights: Array,
    error: PyTree,
    data: PyTree,
    model: ErrorModel | None = None,
) -> Slopes:
    """Of a solution, by the weights; and by the error parameters, if their `model` moves them."""
    padded = PaddedObjective.of(objective, data, len(solution.params))
    by_error, arguments = model is not None and model.can_move, (weights, error, padded.data)
    point = padded.pad(solution.params), padded.pad(invert_on_host(solution.information))
    slopes = _compiled_slopes(padded.objective, by_error, *point, arguments)
    return Slopes(padded.unpad(slopes.by_weight, 0), padded.unpad(slopes.by_error))


def solution_at(params: Any, information: Any = None) -> core.Solution:
    """A point as if it were a solution. With the identity, its slopes are those of the score."""
    information = np.eye(len(params)) if information is None else information
    zero: Any = np.zeros((), int)
    return core.Solution(params, zero * 1.0, information, zero, zero, np.zeros(len(params), bool))  # type: ignore[arg-type]


@dataclass(frozen=True)
class BatchedFit:
    """A whole fit as one pure function, for bias analyses and sweeps to map over.

    Attributes:
        is_estimated: whether the covariance must allow for the error model.
    """

    objective: Objective
    solver: Solver | None
    kind: covariance.Kind
    is_estimated: bool

    def __call__(
        self, start: Array, model: ErrorModel | None, sampling: SamplingDesign, data: PyTree
    ) -> tuple[core.Solution, Array, PyTree]:
        """The solution, its covariance, and the data that it solves."""
        solution, arguments = _pure_search(
            self.solver, self.objective, start, model, data, sampling.weights
        )
        inverse = invert(solution.information)
        total = inverse if self.kind == "model" else jnp.zeros(())
        if self.is_estimated or sampling.has_second_phase:
            slopes = _slopes(self.objective, True, solution.params, inverse, arguments)
            total += covariance.of_slopes(self.kind, slopes, model, sampling)
        elif self.kind == "robust":
            total = robust_covariance(self.objective, solution, arguments, sampling.covariance)
        return solution, total, arguments[2]


@dataclass(frozen=True)
class _Refit:
    solver: Solver | None
    objective: Objective

    def __call__(self, *arguments: PyTree) -> tuple[Array, Array]:
        solution, _ = _pure_search(self.solver, self.objective, *arguments)
        return solution.params, solution.status == core.Status.CONVERGED


def _pure_search(
    solver: Solver | None,
    objective: Objective,
    start: Array,
    model: ErrorModel | None,
    data: PyTree,
    weights: Array,
) -> tuple[core.Solution, tuple[Array, PyTree, PyTree]]:
    error = None if model is None else model.parameters(weights, model.inputs.values)
    if solver is None:
        return core.maximize(objective, start, weights, error, data), (weights, error, data)
    solution, solved = solver(objective, start, weights, error, data)
    return solution, (weights, error, data if solved is None else solved)


def _slopes(objective: Objective, by_error: bool, *at: PyTree) -> Slopes:
    influence = influence_of(objective, by_error, *at)
    return Slopes(influence.weights.T, influence.error)


def _sandwich(maximum: Maximum, middle: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    variance_of_score, inverse = middle(), invert_on_host(maximum.solution.information)
    return None if variance_of_score is None else inverse @ variance_of_score @ inverse


_compiled_slopes = compiled(0, 1, runs_once=True)(_slopes)
