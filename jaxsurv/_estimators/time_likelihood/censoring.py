"""The model of censoring that the likelihood needs when censored times are in error too."""

import dataclasses

import numpy as np
from scipy.linalg import block_diag

from jaxsurv._engine.full_likelihood.baselines import (
    ChosenBaseline,
    RoughTimes,
    at_quantiles,
    spline_baseline,
)
from jaxsurv._engine.problem import Problem
from jaxsurv.core._uncertain_times import WithCensoring

_KNOTS = 3
_SHARPEST = 12.0
_HOLD = 0.15  # a firmer one would smear a sudden end of follow-up, and bias the coefficients
_LOG_LEVEL = 3.0  # sd of a prior that keeps the level finite in a stratum with no censoring


def add_to(baseline: ChosenBaseline, rough: RoughTimes, sd: np.ndarray) -> ChosenBaseline:
    """`baseline` followed by a spline for censoring. `sd` is of the censored rows' errors."""
    swapped = rough._replace(event=~rough.event)
    # Follow-up that ends at one time for everyone would make the shape infinite. Detail much finer
    # than the error does not matter, so the shape is limited to what resolves that.
    sharpest = max(_SHARPEST, 2 * float(swapped.event_quantiles(0.5)) / sd.max())
    spline = spline_baseline(swapped, _KNOTS, _HOLD, bluntness=1 / sharpest)
    precision = spline.precision.copy()
    precision[0, 0] = 1 / _LOG_LEVEL**2
    return dataclasses.replace(
        baseline,
        form=WithCensoring(baseline.form, spline.form),
        knots=(baseline.knots, spline.knots, np.False_),
        start=np.concatenate([baseline.start, spline.start]),
        centre=np.concatenate([baseline.centre, spline.centre]),
        precision=block_diag(baseline.precision, precision),
    )


def on_clock(problem: Problem, clock: str | None) -> Problem:
    """`problem` with censoring by "recorded" time, or else by true time."""
    knots = (*problem.data.knots[:2], np.bool_(clock == "recorded"))
    return dataclasses.replace(problem, data=problem.data._replace(knots=knots))


def recorded_loglik(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, sd: np.ndarray
) -> float:
    """The factor that censoring by recorded time adds to the likelihood of the rows with error.

    It does not affect that fit, but is needed to compare it with censoring by true time. The
    hazard is piecewise constant, and about as flexible as the spline of `add_to`.
    """
    time, censored, weights = time[sd > 0], ~event[sd > 0], weights[sd > 0]
    if not censored.any():
        return 0.0
    levels = np.linspace(0, 1, _KNOTS + 2)
    cuts = time[censored][at_quantiles((time[censored],), weights[censored], levels)]
    # The first piece, and one for a heap of equal times, must begin a little before them.
    opened = cuts[np.append(True, np.diff(cuts) == 0)] - 0.1 * sd.max()
    cuts = np.unique([*opened, *cuts[1:]])
    exposure = weights @ np.clip(time[:, None] - cuts[:-1], 0, np.diff(cuts))
    piece = np.searchsorted(cuts[1:], time[censored])
    counts = np.bincount(piece, weights[censored], len(exposure))
    used = counts > 0
    return float(counts[used] @ (np.log(counts[used] / exposure[used]) - 1))
