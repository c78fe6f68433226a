"""The search for one maximum. Newton's method runs on the host, around one compiled pass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._engine.column_padding import PaddedObjective, at_fixed_error
from jaxsurv._engine.problem import Maximum, Problem, Solver
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import place
from jaxsurv.core._objective import Objective, PyTree
from jaxsurv.core._solver import maximize_on_host


def maximum_of(
    problem: Problem, sampling: SamplingDesign, error: PyTree, start: np.ndarray
) -> Maximum:
    """Of the whole cohort, in passes over all of its rows at once."""
    problem = dataclasses.replace(problem, data=place(problem.data, len(sampling.weights)))

    def by(solver: Solver | None) -> Maximum:
        chosen = dataclasses.replace(problem, solver=solver)
        solution, data = search(chosen, start, sampling.weights, error, problem.data)
        return Maximum(problem, sampling, solution, error, data, None)

    if problem.accepts and (plain := by(None)).converged and problem.accepts(plain, None):
        return plain
    return by(problem.solver)


def search(
    problem: Problem, start: np.ndarray, weights: PyTree, error: PyTree, data: PyTree
) -> tuple[core.Solution, PyTree]:
    """By the problem's solver: the solution in NumPy, and the data that it solves."""
    if problem.solver is None:
        evaluate = _evaluator(problem.objective, len(start), weights, error, data)
        return maximize_on_host(evaluate, start, np.asarray(weights)), data
    if problem.on_host is not None:
        return problem.on_host(problem.objective, start, weights, error, data)
    solution, solved = _run(problem.solver, problem.objective, start, weights, error, data)
    return jax.device_get(solution), data if solved is None else solved


def search_holding(maximum: Maximum, held: np.ndarray) -> core.Solution:
    """The plain maximum of the same objective, with the `held` parameters at zero."""
    free, problem = np.flatnonzero(~held), maximum.problem

    derivatives = _evaluator(problem.objective, len(held), *maximum.arguments)

    def evaluate(params: np.ndarray) -> core.Derivatives:
        value, score, information = derivatives(params)
        reduced: Any = np.eye(len(params))
        reduced[np.ix_(free, free)] = information[np.ix_(free, free)]
        return core.Derivatives(value, score * ~held, reduced)

    weights = np.asarray(maximum.sampling.weights)
    solution = maximize_on_host(evaluate, problem.start * ~held, weights)
    return solution._replace(params=solution.params * ~held)


def derivatives_at(objective: Objective, params: PyTree, *arguments: PyTree) -> core.Derivatives:
    """`core.derivatives`, compiled and in NumPy."""
    return _evaluator(objective, len(params), *arguments)(params)


def _evaluator(
    objective: Objective, size: int, weights: PyTree, error: PyTree, data: PyTree
) -> Callable[[PyTree], core.Derivatives]:
    objective, error, data = at_fixed_error(objective, error, data)
    padded = PaddedObjective.of(objective, data, size)
    block = np.ix_(padded.places, padded.places)

    def evaluate(params: PyTree) -> core.Derivatives:
        found: Any = map(np.asarray, _derivatives(*padded.point(params, weights, error)))
        value, score, information = found
        return core.Derivatives(value, score[padded.places], information[block])

    return evaluate


@compiled(0, 1)
def _run(solver: Solver, objective: Objective, *arguments: Any) -> tuple[core.Solution, PyTree]:
    return solver(objective, *arguments)


_derivatives = compiled(0)(core.derivatives)
