"""Two ways to a `Posterior`: by a likelihood's own hazards, or by piecewise constant ones."""

from typing import Any

import jax
import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.full_likelihood.baselines import at_quantiles
from jaxsurv._engine.problem import Maximum
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv._estimators.time_likelihood.posterior import Posterior, by_stratum, least_squares
from jaxsurv.core._baselines import CurveByCovariates
from jaxsurv.core._uncertain_times import Exits

_NODES = 16
_NORMAL_REACH = 4.5
_PIECES = 16
_ROUNDS = 30  # of EM
_SETTLED = 0.002  # the change in any log risk, and any node's probability, at which it stops sooner


def by_likelihood(
    study: Study, sizes: ErrorSizes, maximum: Maximum, covariates: Covariates
) -> Posterior:
    """Of classical error, at a maximum with log-linear terms of covariates that have no error."""
    objective: Any = maximum.problem.objective
    coef, params, _ = objective.split(maximum.params)
    knots, nodes = jax.device_get(maximum.problem.data.knots), max(objective.outcome.nodes or 8, 4)
    # A fit with fewer nodes is quicker, and its narrower errors need fewer rows to judge.
    room = min(nodes, _NODES) * int(np.clip(len(study.table) // 32, 250, 1_000))
    rows, weights = _sample(study, sizes, room)
    times, log_shares = _nodes(sizes, rows, nodes)
    design, event = study.matrix[rows] - covariates.centre, study.survival.event[rows]
    baseline, censoring = np.zeros((2, *times.shape))
    for stratum, part in by_stratum(study, rows).items():
        curve = objective.baseline.curve(params[stratum], knots)
        log_rate: Any = 0.0
        if isinstance(curve, CurveByCovariates):
            curve = curve.given((design[part] @ curve.slopes.T)[:, None])
        if isinstance(curve, Exits):
            censoring[part], log_rate = curve.censoring.cumulative_and_log_hazard(times[part])
            curve = curve.event
        baseline[part], log_hazard = curve.cumulative_and_log_hazard(times[part])
        log_shares[part] += np.where(event[part, None], log_hazard, log_rate)
    offset = 0.0 if study.offset is None else study.offset[rows] - covariates.offset_centre
    risk = np.exp(design @ coef + offset)
    shares = _normalised(log_shares - risk[:, None] * baseline - censoring)
    return Posterior(study, sizes, rows, weights, times, shares, baseline, censoring, risk)


def by_pieces(study: Study, sizes: ErrorSizes) -> Posterior:
    """By EM, with the recorded covariates in the hazard of the event and none in censoring's."""
    rows, weights = _sample(study, sizes, int(np.clip(len(study.table) // 8, 1_000, 8_000)))
    times, log_kernel = _nodes(sizes, rows, _NODES)
    shares, event = _normalised(log_kernel), study.survival.event[rows]
    mass = (weights[:, None] * shares).ravel()
    cuts = times.ravel()[at_quantiles((times.ravel(),), mass, np.arange(1, _PIECES) / _PIECES)]
    starts = np.unique(np.append(0.0, cuts))
    piece = np.searchsorted(starts[1:], times)
    within, lengths = times - starts[piece], np.diff(starts, append=starts[-1])
    strata = np.zeros(len(rows), int) if study.strata is None else study.strata[rows]
    cell, shape = strata[:, None] * len(starts) + piece, (strata.max() + 1, len(starts))

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell.ravel(), values.ravel(), np.prod(shape)).reshape(shape)

    def hazard(exits: np.ndarray, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative and the log hazard at the nodes, after a step of maximisation."""
        exposed = (weights * risk)[:, None] * shares
        ending = totals(exposed)
        later = ending[:, ::-1].cumsum(axis=1)[:, ::-1] - ending
        exposure = totals(exposed * within) + lengths * later
        rates = totals((weights * exits)[:, None] * shares) / np.where(exposure > 0, exposure, 1)
        before = (rates * lengths).cumsum(axis=1) - rates * lengths
        return before.take(cell) + rates.take(cell) * within, np.log(rates + 1e-300).take(cell)

    design, has_error = study.matrix[rows], sizes.moments()[1][rows] > 0
    risk = np.exp(0 * weights if study.offset is None else study.offset[rows] - study.offset.mean())
    for _ in range(_ROUNDS):
        last, (baseline, log_hazard) = shares, hazard(event, risk)
        censoring, log_rate = hazard(~event & has_error, has_error)
        if sizes.kind != "berkson":
            log_exit = np.where(event[:, None], log_hazard, log_rate)
            shares = _normalised(log_kernel + log_exit - risk[:, None] * baseline - censoring)
        expected = weights * risk * np.einsum("mq,mq->m", baseline, shares)
        centred = design - expected @ design / expected.sum()
        score = (weights * event - expected) @ centred
        change = centred @ least_squares((centred.T * expected) @ centred, score)
        risk *= np.exp(change / max(1.0, np.abs(change).max() / 2))  # a long step could overshoot
        if max(np.abs(change).max(), np.abs(shares - last).max()) < _SETTLED:
            break
    return Posterior(study, sizes, rows, weights, times, shares, baseline, censoring, risk)


def _normalised(log_shares: np.ndarray) -> np.ndarray:
    shares = np.exp(log_shares - log_shares.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)


def _sample(study: Study, sizes: ErrorSizes, room: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows spread evenly over time, and their weights. The rarer outcome gets up to half."""
    event, weights = study.survival.event, study.case_weights
    groups = sorted((np.flatnonzero(each & (weights > 0)) for each in (event, ~event)), key=len)
    # Ties in time go by a mixture of the covariates, so the order of rows is immaterial.
    mixture = study.matrix @ np.sqrt(np.arange(study.matrix.shape[1]) + 2.0)
    rows, scales = [], []
    for group, share in zip(groups, (2, 1), strict=True):
        if count := min(len(group), room // share):
            order = group[np.lexsort((mixture[group], sizes.time[group]))]
            rows.append(order[((np.arange(count) + 0.5) * len(group) / count).astype(int)])
            scales.append(np.full(count, len(group) / count))
            room -= count
    return np.concatenate(rows), weights[np.concatenate(rows)] * np.concatenate(scales)


def _nodes(sizes: ErrorSizes, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(m, q) true times and their log weights, by Gauss's rule in the cube root of time."""
    (first, second), time = sizes.values()[:, rows, None], sizes.time[rows, None]
    if sizes.kind == "uniform":
        ends = time - first, time + second
    else:
        centre, reach = time - first, _NORMAL_REACH * second
        ends = centre - reach, centre + np.hypot(np.minimum(centre, 0), reach)
    lower, upper = np.cbrt(np.maximum(ends, 0.0))
    points, weights = np.polynomial.legendre.leggauss(count)
    root = lower + (upper - lower) * (points + 1) / 2
    times, log_weights = root * root * root, np.log(np.maximum(weights * root**2, 1e-300))
    if sizes.kind != "uniform":
        log_weights -= ((times - centre) / np.where(second > 0, second, np.inf)) ** 2 / 2
    return times, log_weights
