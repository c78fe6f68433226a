"""Find the coefficients that are to blame when a likelihood has no maximum.

A term that separates the data takes the information about other terms with it, so the variances
alone cannot tell cause from effect. Fits without some of the terms can.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv.core._objective import Objective, PyTree

if TYPE_CHECKING:
    from jaxsurv._engine.solving import Problem, Solved

_MOST_SUSPECTS = 30  # each costs a fit or two


@dataclass(frozen=True)
class AtZero:
    """An objective with some parameters held at zero. Its data are `(free, the others)`."""

    objective: Objective

    def __call__(self, params: Array, weights: Array, error: PyTree, data: PyTree) -> Array:
        free, inner = data
        return self.objective(params * free, weights, error, inner) - (1 - free) @ params**2 / 2

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: PyTree
    ) -> core.Derivatives:
        free, inner = data
        found = core.derivatives(self.objective, params * free, weights, error, inner)
        return core.Derivatives(
            found.value - (1 - free) @ params**2 / 2,
            found.score * free - (1 - free) * params,
            found.information * jnp.outer(free, free) + jnp.diag(1 - free),
        )


def narrow_blame(solved: "Solved") -> "Solved":
    """Mark as diverging only what causes it. What is merely undetermined loses its variance."""
    if solved.status != core.Status.DIVERGING:
        return solved
    objective: Any = solved.problem.objective
    flags, places = np.array(solved.solution.diverging), np.arange(len(solved.params))
    coefficients = objective.split(places)[0] if hasattr(objective, "split") else places
    every, flagged = frozenset(coefficients.tolist()), frozenset(np.flatnonzero(flags).tolist())
    if len(every) < 2 or not flagged & every:
        return solved
    # A corrected score can rise without bound, and leave its cause unmarked. So can a search that
    # stops early to hold a hazard at its limit.
    is_plain = solved.problem.is_likelihood and not hasattr(objective, "holding")
    if len(flagged) == 1 and is_plain:
        return solved

    @cache
    def has_maximum(held: frozenset[int]) -> bool:
        smaller = _without(solved, np.isin(places, list(held)))
        return int(solved.search(smaller).status) == core.Status.CONVERGED

    for suspects in (flagged & every, every):
        if len(suspects) <= _MOST_SUSPECTS and has_maximum(suspects):
            break
    else:
        return solved
    if not (blamed := _to_blame(suspects, has_maximum)):
        return solved

    lost = sorted(flagged & every - blamed)
    flags[lost], flags[list(blamed)] = False, True
    covariance = solved.covariance.copy()
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    warning = f"That also leaves {counted(len(lost), 'other coefficient')} undetermined."
    return dataclasses.replace(
        solved,
        solution=solved.solution._replace(diverging=flags),  # type: ignore[arg-type]
        covariance=covariance,
        warnings=(warning,) * bool(lost) + solved.warnings,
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


def _without(solved: "Solved", held: np.ndarray) -> "Problem":
    problem, start = solved.problem, solved.problem.start * ~held
    if holding := getattr(problem.objective, "holding", None):
        return dataclasses.replace(problem, start=start, data=holding(held, problem.data))
    return type(problem)(AtZero(problem.objective), start, (1.0 - held, solved.data))
