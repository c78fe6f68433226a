"""Find the coefficients that are to blame when a likelihood has no maximum.

A term that separates the data takes the information about other terms with it, so the variances
alone cannot tell cause from effect. Fits without some of the terms can.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.search import search, search_holding
from jaxsurv.core._full_likelihood import FullLikelihood
from jaxsurv.core._visits import VisitLikelihood

_MOST_SUSPECTS = 30  # each costs a fit or two


def narrow_blame(solved: Solved) -> Solved:
    """Mark as diverging only what causes it. What is merely undetermined loses its variance."""
    if solved.status != core.Status.DIVERGING:
        return solved
    objective: Any = solved.problem.objective
    flags = np.array(solved.solution.diverging)
    places: Any = np.arange(len(solved.params))
    coefficients = objective.split(places)[0] if isinstance(objective, FullLikelihood) else places
    every, flagged = frozenset(coefficients.tolist()), frozenset(np.flatnonzero(flags).tolist())
    if len(every) < 2 or not flagged & every:
        return solved
    # A corrected score can rise without bound, and leave its cause unmarked. So can a search that
    # stops early to hold a hazard at its limit.
    is_plain = solved.problem.is_likelihood and not isinstance(objective, VisitLikelihood)
    if len(flagged) == 1 and is_plain:
        return solved

    @cache
    def has_maximum(held: frozenset[int]) -> bool:
        return int(_without(solved, np.isin(places, list(held))).status) == core.Status.CONVERGED

    for suspects in (flagged & every, every):
        if len(suspects) <= _MOST_SUSPECTS and has_maximum(suspects):
            break
    else:
        return solved
    if not (blamed := _to_blame(suspects, has_maximum)):
        return solved

    lost = sorted(flagged & every - blamed)
    flags[lost], flags[list(blamed)] = False, True
    covariance = solved.covariance.matrix.copy()
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    warning = f"That also leaves {counted(len(lost), 'other coefficient')} undetermined."
    warnings = (warning,) * bool(lost) + solved.covariance.warnings
    return dataclasses.replace(
        solved,
        solution=solved.solution._replace(diverging=flags),  # type: ignore[arg-type]
        covariance=dataclasses.replace(solved.covariance, matrix=covariance, warnings=warnings),
    )


def _to_blame(
    suspects: frozenset[int], has_maximum: Callable[[frozenset[int]], bool]
) -> frozenset[int]:
    """Those that separate alone; then, while the rest do, a combination with none to spare."""
    blamed = frozenset(one for one in suspects if not has_maximum(suspects - {one}))
    while not has_maximum(blamed):
        held = blamed
        for one in sorted(suspects - blamed):
            if not has_maximum(held | {one}):
                held |= {one}
        blamed |= suspects - held
    return blamed


def _without(solved: Solved, held: np.ndarray) -> core.Solution:
    problem = solved.problem
    if not isinstance(problem.objective, VisitLikelihood):
        return search_holding(solved, held)
    data = problem.objective.holding(held, problem.data)
    return search(problem, problem.start * ~held, solved.sampling.weights, solved.error, data)[0]
