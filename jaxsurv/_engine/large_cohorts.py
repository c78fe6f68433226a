"""The one route for large cohorts: fit a sample, then reach the cohort's maximum in few passes.

Whenever it meets trouble, the ordinary search takes over.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv._engine.problem import InParts, Maximum, Problem, StepSize, Subsample
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.search import maximum_of, search
from jaxsurv._runtime.devices import place
from jaxsurv.core._objective import PyTree
from jaxsurv.core._solver import maximize_on_host

_MOST_QUASI_NEWTON_STEPS = 30
_MOST_NEWTON_STEPS = 8
_CLEARLY_CURVED = 1e-9  # the smallest eigenvalue of the information, scaled to a unit diagonal


def maximum_of_sample(
    problem: Problem, sampling: SamplingDesign, error: PyTree, sample: Subsample, start: np.ndarray
) -> Maximum:
    """With the error parameters held at the cohort's."""
    assert problem.by_rows is not None
    data = problem.by_rows.take(problem.data, sample.rows)
    if problem.solver is None or problem.accepts is not None:
        parts = problem.by_rows.in_parts(problem.objective, sample.weights, error, data)
        solution = maximize_on_host(
            parts.derivatives, parts.approach(start), sample.weights, parts.sample_tolerance
        )
    else:
        solution, data = search(problem, start, sample.weights, error, data)
    return Maximum(problem, sampling, solution, error, data, sample)


def maximum_from_sample(pilot: Maximum) -> tuple[Maximum, InParts | None]:
    """The cohort's maximum and, if it was reached in parts, the objective there."""
    problem, sampling, error = pilot.problem, pilot.sampling, pilot.error
    assert problem.by_rows is not None
    assert pilot.sample is not None
    in_parts, size = problem.by_rows.in_parts, pilot.sample.step_size
    params, solution = pilot.params, None
    parts = in_parts(problem.objective, sampling.weights, error, problem.data)
    of_sample = in_parts(problem.objective, pilot.sample.weights, error, pilot.data)
    if pilot.converged and of_sample.is_interior(params):
        if not parts.has_quick_information:
            information = pilot.solution.information
            params = quasi_newton_steps(parts.value_and_score, params, size, information)
        solution = newton_steps(parts.derivatives, params, size)
    if solution is None or not parts.is_interior(np.asarray(solution.params)):
        return maximum_of(problem, sampling, error, problem.start), None
    problem = dataclasses.replace(problem, data=place(problem.data, len(sampling.weights)))
    maximum = Maximum(problem, sampling, solution, error, problem.data, None)
    if problem.accepts is None or problem.accepts(maximum, parts):
        return maximum, parts
    return maximum_of(
        dataclasses.replace(problem, accepts=None), sampling, error, maximum.params
    ), None


def quasi_newton_steps(
    value_and_score: Callable[[np.ndarray], Any],
    params: np.ndarray,
    size: StepSize,
    information: Any = None,
) -> np.ndarray:
    """Where BFGS steps lead, for an objective whose information costs many scores.

    Without an `information`, and while the steps are long, they take up any stand-in for it that
    comes with the value and score.
    """
    value, score, *metric = value_and_score(params)
    if information is None and not _is_usable(metric):
        return params
    inverse = np.linalg.inv(metric[0] if information is None else information)
    sizes: list[float] = []
    for count in range(_MOST_QUASI_NEWTON_STEPS):
        step = inverse @ score
        sizes.append(size(step, step @ score))
        # The slower of the last two rates of shrinking tells how long the next step would be.
        rate = max(np.divide(sizes[1:], sizes[:-1])[-2:], default=1)
        if sizes[-1] * min(2 * rate, 1) < 1:
            params = params + step
            break
        for length in 4.0 ** -np.arange(10):
            new_value, new_score, *metric = value_and_score(params + length * step)
            if is_better := new_value >= value - 1e-12 * abs(value):
                break
        step, change = length * step, score - new_score
        is_fresh = step @ score > 1 and _is_usable(metric)
        if not (is_better and (is_fresh or change @ step > 0)):
            break
        if is_fresh:
            inverse = np.linalg.inv(metric[0])
        elif count == 0:  # a sample's thinner risk sets put its information out by a factor
            inverse *= (change @ step) / (change @ inverse @ change)
        if change @ step > 0:
            turn = np.eye(len(step)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        params, value, score = params + step, new_value, new_score
    return params


def _is_usable(metric: list[np.ndarray]) -> bool:
    return any(np.isfinite(matrix).all() and np.linalg.cond(matrix) < 1e14 for matrix in metric)


def newton_steps(
    derivatives: Callable[[np.ndarray], core.Derivatives], params: np.ndarray, size: StepSize
) -> core.Solution | None:
    """Newton's steps from near a maximum; None if they need the solver's safeguards."""
    before = np.inf
    for count in range(_MOST_NEWTON_STEPS):
        value, score, information = derivatives(params)
        scale = np.sqrt(np.abs(np.diag(information)))
        if not (np.isfinite(value + score.sum() + information.sum()) and scale.all()):
            return None
        scaled = information / np.outer(scale, scale)
        if np.linalg.eigvalsh(scaled).min(initial=1) < _CLEARLY_CURVED:
            return None
        step = np.linalg.solve(scaled, score / scale) / scale
        # On the plateau of a monotone likelihood the steps shrink too, but only by a factor of e.
        if (distance := step @ score) > before / 4:
            return None
        params, before = params + step, distance
        if size(step, distance) < 1:
            ending: Any = (
                np.int64(core.Status.CONVERGED),
                np.int64(count),
                np.zeros(len(step), bool),
            )
            return core.Solution(params, value + distance / 2, information, *ending)
    return None


def sample_rows(event: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and how many each stands for. The rarer of events and censorings gets up to half."""
    rare, common = sorted((np.flatnonzero(event), np.flatnonzero(~event)), key=len)
    random = np.random.default_rng(seed)
    taken = random.choice(rare, min(len(rare), size // 2), replace=False)
    rest = random.choice(common, size - len(taken), replace=False)
    scales = [len(rare) / max(len(taken), 1), len(common) / len(rest)]
    return np.concatenate([np.sort(taken), np.sort(rest)]), np.repeat(
        scales, [len(taken), len(rest)]
    )
