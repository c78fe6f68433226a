"""Warn when a full likelihood's result rests on the penalty of its baseline."""

from typing import Any

import numpy as np

from jaxsurv._engine.problem import Solved
from jaxsurv.core import Status

_TOLERATED_SHIFT = 0.5  # how far the penalty may move a coefficient, in standard errors
_VAGUE = 0.5  # the standard error of a log shape beyond which the penalty sets it


def penalty_warnings(names: list[str], smoothing: Any, solved: Solved) -> list[str]:
    """`smoothing` is the problem's, in NumPy, and `names` are the coefficients'."""
    if solved.status != Status.CONVERGED:
        return []
    objective: Any = solved.problem.objective
    places = objective.split(np.arange(len(solved.params)))[1]
    baselines, inverse = solved.params[places], np.linalg.inv(solved.solution.information)
    warnings = []

    # One Newton step without the penalty.
    shortfall = (smoothing.floor - baselines @ smoothing.direction).clip(min=0)
    slopes = (baselines - smoothing.centre) @ smoothing.precision
    slopes -= np.outer(shortfall, smoothing.direction)
    moves = inverse[: len(names), places.ravel()] @ slopes.ravel()
    with np.errstate(all="ignore"):
        distances = np.abs(moves) / np.sqrt(np.diag(solved.covariance.matrix)[: len(names)])
    if distances.max(initial=0) > _TOLERATED_SHIFT:
        warnings.append(
            "The data say little about the shape of the baseline, so its penalty moves the "
            f"coefficient of {names[distances.argmax()]!r} by about {distances.max():.1f} standard "
            "errors. Compare baseline='weibull' and 'piecewise'."
        )

    by_stratum = inverse[places[:, :, None], places[:, None, :]]
    if (by_stratum @ smoothing.direction @ smoothing.direction).max() > _VAGUE**2:
        where = " in some stratum" * (len(places) > 1)
        warnings.append(
            f"The data hardly show how the hazard changes with time{where}, so survival curves "
            "and medians rest on the baseline's penalty, and their intervals are too narrow. "
            "Compare baseline='weibull'."
        )
    return warnings
