"""Look for a higher maximum where a few subjects decide a visit's hazard.

Which of them the model takes to have failed depends on the coefficients, so the likelihood of an
imperfect test can have several peaks along those.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.search import search
from jaxsurv.core import Status
from jaxsurv.core._visits_search import VAGUE

_DISTANCES = (-8, -3, 3, 8)  # of the other starts from the estimate, in standard errors
_MOST_SUBJECTS = 2_000  # among more, those few hardly move the coefficients
_MOST_DIRECTIONS = 5
_GAIN = 1e-4  # in log-likelihood, per unit of weight


def highest_maximum(solved: Solved, width: int, solve: Callable[[Problem], Solved]) -> Solved:
    """`solved`, or what `solve` gives from a better start for the `width` coefficients."""
    weights, problem = np.asarray(solved.sampling.weights), solved.problem
    subjects, objective = np.count_nonzero(weights), problem.objective
    if solved.status != Status.CONVERGED or not width or subjects > _MOST_SUBJECTS:
        return solved
    unit = weights.sum() / subjects
    information = solved.solution.information / unit
    roots = objective.positions(len(solved.params))[0]  # type: ignore[attr-defined]
    if not (solved.data.knots.mask | (np.diag(information) * VAGUE < 1))[roots].any():
        return solved

    covariance = np.linalg.inv(information)[:width, :width]
    directions = covariance / np.sqrt(np.diag(covariance))[:, None]
    # The coefficients with the largest Wald statistics do most to set the subjects' risks apart.
    strongest = np.argsort(-np.abs(solved.params[:width]) / np.diag(directions))
    best, highest, unfinished = None, solved.solution.value + _GAIN * unit, -np.inf
    for direction in directions[strongest[:_MOST_DIRECTIONS]]:
        for distance in _DISTANCES:
            start = np.append(solved.params[:width] + distance * direction, problem.start[width:])
            other = dataclasses.replace(problem, start=start)
            found = search(problem, start, solved.sampling.weights, solved.error, problem.data)[0]
            if found.status == Status.CONVERGED and found.value > highest:
                best, highest = other, found.value
            elif found.status != Status.CONVERGED:
                unfinished = max(unfinished, float(found.value))
    if best is not None:
        solved = solve(best)
    if unfinished > highest + _GAIN * unit:
        warning = (
            "The estimate is only a local maximum: the likelihood is higher at other coefficients, "
            "where the search found no maximum. Use fewer terms, or merge the late visits."
        )
        solved = solved.warning(warning)
    return solved
