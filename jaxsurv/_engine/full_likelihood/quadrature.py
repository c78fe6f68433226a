"""Solve a full likelihood, adding nodes to its integrals until the coefficients hold still."""

import dataclasses
from typing import Any

import numpy as np

from jaxsurv._engine.problem import Maximum, Problem, Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import finish, fit_pilot, refit_pilot
from jaxsurv.core._outcome_models import Quadrature
from jaxsurv.core._solver import invert_on_host

_INTEGRALS = {"outcome": "time", "covariate": "covariates"}
_MOST_NODES = {"outcome": 128, "covariate": 2_048}
_INTEGRATION_ERROR = 0.1  # the most that more nodes may move a coefficient, in standard errors
_ARTEFACT = 3.0  # likewise: beyond it, the maximum is one of the rule and not of the integral


def solve_adaptively(problem: Problem, sampling: SamplingDesign, settings: Settings) -> Solved:
    """As `solve`, with as many nodes as the integrals need."""
    return refine_and_finish(fit_pilot(problem, sampling, settings.seed), settings)


def refine_and_finish(pilot: Maximum, settings: Settings) -> Solved:
    """Settle the nodes on the pilot's rows, then fit the whole cohort."""
    shifts = {}
    for part in () if _both_are_fine(pilot) else _INTEGRALS:
        pilot, shifts[part] = _refine(pilot, part)
    solved = finish(pilot, settings)
    warnings = tuple(
        f"The integral over the true {_INTEGRALS[part]} is imprecise: a finer one would move a "
        f"coefficient by {shift:.2g} standard errors."
        for part, shift in shifts.items()
        if shift
    )
    if not all(shift <= _ARTEFACT for shift in shifts.values()):
        unknown = dataclasses.replace(solved.covariance, matrix=solved.covariance.matrix * np.nan)
        solved = dataclasses.replace(solved, covariance=unknown)
    return solved.warning(*warnings)


def _both_are_fine(pilot: Maximum) -> bool:
    """One program checks two integrals at once. Its limit is halved, as their errors may cancel."""
    in_time = _finer(pilot.problem.objective, "outcome")
    in_both = in_time and _finer(in_time, "covariate")
    return bool(pilot.converged and in_both and _shift(pilot, in_both) <= _INTEGRATION_ERROR / 2)


def _refine(pilot: Maximum, part: str) -> tuple[Maximum, float]:
    """A pilot with enough nodes and zero; or with the most, and how far more would move it."""
    objective: Any
    while pilot.converged and (objective := _finer(pilot.problem.objective, part)):
        if (worst := _shift(pilot, objective)) <= _INTEGRATION_ERROR:
            break
        if vars(objective)[part].nodes > _MOST_NODES[part]:
            return pilot, worst
        pilot = refit_pilot(pilot, dataclasses.replace(pilot.problem, objective=objective))
    return pilot, 0.0


def _shift(pilot: Maximum, objective: Any) -> float:
    """The most that another `objective` would move a coefficient, in standard errors.

    It is judged on the whole cohort: a sample would exaggerate.
    """
    score = _cohort_score(pilot, objective)
    if pilot.sample is not None:
        score -= _cohort_score(pilot, pilot.problem.objective)
    covariance = invert_on_host(pilot.solution.information)
    # With no coefficients, the baseline's own parameters are what is reported.
    watched = slice(len(objective.split(score)[0]) or 1)
    variances = pilot.sampling.weight_of_subject * np.diag(covariance)[watched]
    return np.max(np.abs(covariance @ score)[watched] / np.sqrt(variances))


def _cohort_score(pilot: Maximum, objective: Any) -> np.ndarray:
    problem = pilot.problem
    assert problem.by_rows is not None
    data = pilot.data._replace(subjects=problem.data.subjects)
    parts = problem.by_rows.in_parts(objective, pilot.sampling.weights, pilot.error, data)
    return np.array(parts.value_and_score(pilot.params)[1])


def _finer(objective: Any, part: str) -> Any:
    """With a more accurate rule for the likelihood's `part`; None if that has none."""
    model = vars(objective)[part]
    rule = model.finer() if isinstance(model, Quadrature) else None
    return rule and dataclasses.replace(objective, **{part: rule})
