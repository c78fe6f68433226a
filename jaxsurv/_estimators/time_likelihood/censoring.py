"""The model of censoring that the likelihood needs when censored times are in error too."""

import dataclasses

import numpy as np
from scipy.linalg import block_diag

from jaxsurv._data.study import Study
from jaxsurv._engine.full_likelihood.baselines import (
    ChosenBaseline,
    RoughTimes,
    at_quantiles,
    rough_exact_times,
    spline_baseline,
)
from jaxsurv._engine.problem import Problem
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv.core._baselines import Spline
from jaxsurv.core._censoring import CensoringKnots, WithCensoringByCovariates
from jaxsurv.core._uncertain_times import WithCensoring

_KNOTS = 3
_SHARPEST = 12.0
_HOLD = 0.15  # a firmer one would smear a sudden end of follow-up, and bias the coefficients
_LOG_LEVEL = 3.0  # sd of a prior that keeps the level finite in a stratum with no censoring
# The scale of the end of follow-up is at least these shares of the error's sd and of the mean
# time. The integrals could not resolve a sharper one.
_LEAST_SCALE = 0.1, 0.02


def on_own_clock(sizes: ErrorSizes, event: np.ndarray, weights: np.ndarray) -> ErrorSizes:
    """The follow-up on the scale that explains its censoring better.

    That is time since entry, as when a study ends, or the model's own, as with a limit on age.
    """
    if not sizes.entry.any():
        return sizes
    scales = map(sizes.entering_at, (0 * sizes.entry, sizes.entry - sizes.entry.min()))
    return max(scales, key=lambda scale: recorded_loglik(scale, slice(None), event, weights))


def add_to(
    baseline: ChosenBaseline, rough: RoughTimes, sd: np.ndarray, clock: str
) -> ChosenBaseline:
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
        knots=(baseline.knots, spline.knots, np.bool_(clock == "recorded")),
        start=np.concatenate([baseline.start, spline.start]),
        centre=np.concatenate([baseline.centre, spline.centre]),
        precision=block_diag(baseline.precision, precision),
    )


def add_by_covariates(
    baseline: ChosenBaseline,
    rough: RoughTimes,
    sizes: ErrorSizes,
    study: Study,
    centre: np.ndarray,
    clock: str,
) -> ChosenBaseline:
    """`baseline` followed by dropout and an end of follow-up that depend on the covariates.

    `centre` is what the likelihood has subtracted from the design.
    """
    event, weights = study.survival.event, study.case_weights
    mean, sd = sizes.moments()
    times, origin = sizes.time - mean, 0.0
    if clock == "recorded":
        origin = min(0.0, (sizes.time - sizes.entry).min() - sd.max())
        times = sizes.time - origin
        rough = rough_exact_times(sizes.entry, times, event, weights)
    pooled = add_to(baseline, rough, sd[~event], clock)

    column_mean = np.average(study.matrix, axis=0, weights=weights)
    columns = study.matrix - column_mean
    column_sd = np.sqrt(np.average(columns**2, axis=0, weights=weights))
    # The search starts from a regression of the censored times, with a ridge for lack of them.
    design = np.column_stack([np.ones(len(times)), columns / column_sd])[~event]
    shares = weights[~event] / weights[~event].sum()
    unit = float(np.average(rough.times[~rough.event], weights=rough.weights[~rough.event]))
    unit = max(unit, 0.1 * sd.max())
    squares = design.T @ (shares[:, None] * design) + 0.01 * np.eye(design.shape[1])
    line = np.linalg.solve(squares, design.T @ (shares * (times[~event] / unit - 1)))
    least = max(np.multiply(_LEAST_SCALE, [np.sqrt(shares @ sd[~event] ** 2), unit]))

    # Rows: dropout's log hazard ratio, the end in units, its log scale. Columns: as in `design`.
    start, prior_sd = np.zeros((3, len(line))), np.ones((3, len(line)))
    start[1] = line
    start[1:, 0] += 1.25, -1.5
    prior_mean = start * (np.arange(len(line)) == 0)
    # Dropout has its level in the spline.
    start, prior_mean, prior_sd = (each.ravel()[1:] for each in (start, prior_mean, prior_sd))
    knots = CensoringKnots(pooled.knots[1], unit, least, column_mean - centre, column_sd, origin)  # type: ignore[arg-type]
    return dataclasses.replace(
        pooled,
        form=WithCensoringByCovariates(baseline.form, Spline(_KNOTS), len(column_sd)),
        knots=(baseline.knots, knots, pooled.knots[2]),
        start=np.append(pooled.start, start),
        centre=np.append(pooled.centre, prior_mean),
        precision=block_diag(pooled.precision, np.diag(prior_sd**-2)),
    )


def on_recorded_clock(problem: Problem) -> Problem:
    """`problem` with censoring by recorded time."""
    knots = (*problem.data.knots[:2], np.True_)
    return dataclasses.replace(problem, data=problem.data._replace(knots=knots))


def recorded_loglik(
    sizes: ErrorSizes, rows: np.ndarray | slice, event: np.ndarray, weights: np.ndarray
) -> float:
    """The factor that censoring by recorded time adds to the likelihood of the rows with error.

    It does not affect that fit, but is needed to compare it with censoring by true time. The
    hazard is piecewise constant, and about as flexible as the spline of `add_to`. The
    `weights` are those of the `rows`.
    """
    sd = sizes.moments()[1][rows]
    time, entry, censored = (each[rows][sd > 0] for each in (sizes.time, sizes.entry, ~event))
    weights = weights[sd > 0]
    if not censored.any():
        return 0.0
    levels = np.linspace(0, 1, _KNOTS + 2)
    cuts = time[censored][at_quantiles((time[censored],), weights[censored], levels)]
    # The first piece, and one for a heap of equal times, must begin a little before them.
    opened = cuts[np.append(True, np.diff(cuts) == 0)] - 0.1 * sd.max()
    cuts = np.unique([*opened, *cuts[1:]])
    # Error puts some times before entry, so the exposure must begin as early.
    start = entry + min(0.0, (time - entry)[censored].min()) - 0.1 * sd.max()
    exposure = weights @ np.clip(
        np.minimum(time[:, None], cuts[1:]) - np.maximum(start[:, None], cuts[:-1]), 0, None
    )
    piece = np.searchsorted(cuts[1:], time[censored])
    counts = np.bincount(piece, weights[censored], len(exposure))
    used = counts > 0
    return float(counts[used] @ (np.log(counts[used] / exposure[used]) - 1))
