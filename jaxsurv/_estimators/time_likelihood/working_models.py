"""Two ways to a `Posterior`: by a likelihood's own hazards, or by piecewise constant ones."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.full_likelihood.baselines import at_quantiles
from jaxsurv._engine.problem import Maximum
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv._estimators.time_likelihood.posterior import (
    Cumulative,
    Posterior,
    by_stratum,
    least_squares,
)
from jaxsurv.core._baselines import CurveByCovariates
from jaxsurv.core._uncertain_times import Exits

_NODES = 16
_NORMAL_REACH = 4.5
_PIECES = 16
_ROUNDS = 30  # of EM
_SETTLED = 0.002  # the change in any log risk, and any node's probability, at which it stops sooner


def by_likelihood(
    study: Study, sizes: ErrorSizes, followed: ErrorSizes, maximum: Maximum, covariates: Covariates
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
    with_entry, on_own_clock = _on_both_clocks(times, sizes.entry[rows], followed.entry[rows])
    baseline, censoring, log_exit = np.zeros((3, *with_entry.shape))
    for stratum, part in by_stratum(study, rows).items():
        curve = objective.baseline.curve(params[stratum], knots)
        log_rate: Any = 0.0
        if isinstance(curve, CurveByCovariates):
            curve = curve.given((design[part] @ curve.slopes.T)[:, None])
        if isinstance(curve, Exits):
            censoring[part], log_rate = curve.censoring.cumulative_and_log_hazard(
                on_own_clock[part]
            )
            curve = curve.event
        baseline[part], log_hazard = curve.cumulative_and_log_hazard(with_entry[part])
        log_exit[part] = np.where(event[part, None], log_hazard, log_rate)
    offset = 0.0 if study.offset is None else study.offset[rows] - covariates.offset_centre
    risk = np.exp(design @ coef + offset)
    shares = _normalised(log_shares + (log_exit - risk[:, None] * baseline - censoring)[:, :-1])
    failing, leaving = (Cumulative(each[:, :-1], each[:, -1:]) for each in (baseline, censoring))
    return Posterior(study, sizes, followed, rows, weights, times, shares, failing, leaving, risk)


def by_pieces(
    study: Study, sizes: ErrorSizes, followed: ErrorSizes, clock: str = "true"
) -> Posterior:
    """By EM, with the recorded covariates in the hazard of the event and none in censoring's."""
    rows, weights = _sample(study, sizes, int(np.clip(len(study.table) // 8, 1_000, 8_000)))
    times, log_kernel = _nodes(sizes, rows, _NODES)
    shares, event = _normalised(log_kernel), study.survival.event[rows]
    if clock == "recorded":
        # Error can put such an end of follow-up before entry, for which the first node stands.
        early = _chance_before_entry(sizes, rows) * ~event
        shares *= 1 - early[:, None]
        shares[:, 0] += early
        log_kernel = np.log(np.maximum(shares, 1e-300))
    strata = np.zeros(len(rows), int) if study.strata is None else study.strata[rows]
    of_event, of_censoring = (
        _Pieces(clock, weights[:, None] * shares, strata)
        for clock in _on_both_clocks(times, sizes.entry[rows], followed.entry[rows])
    )
    design, is_hidden = study.matrix[rows], (sizes.moments()[1][rows] > 0) & (clock == "true")
    risk = np.exp(0 * weights if study.offset is None else study.offset[rows] - study.offset.mean())
    for _ in range(_ROUNDS):
        last, mass = shares, weights[:, None] * shares
        baseline, log_hazard = of_event.hazard(mass, event, risk)
        censoring, log_rate = of_censoring.hazard(mass, ~event & is_hidden, is_hidden)
        if sizes.kind != "berkson":
            log_exit = np.where(event[:, None], log_hazard, log_rate)
            log_exit -= risk[:, None] * baseline.at_exit + censoring.at_exit
            shares = _normalised(log_kernel + log_exit)
        expected = weights * risk * np.einsum("mq,mq->m", np.subtract(*baseline), shares)
        centred = design - expected @ design / expected.sum()
        score = (weights * event - expected) @ centred
        change = centred @ least_squares((centred.T * expected) @ centred, score)
        risk *= np.exp(change / max(1.0, np.abs(change).max() / 2))  # a long step could overshoot
        if max(np.abs(change).max(), np.abs(shares - last).max()) < _SETTLED:
            break
    return Posterior(
        study, sizes, followed, rows, weights, times, shares, baseline, censoring, risk
    )


class _Pieces:
    """A piecewise constant hazard in each stratum, for (m, q + 1) possible exits, then entries."""

    def __init__(self, times: np.ndarray, mass: np.ndarray, strata: np.ndarray) -> None:
        exits = times[:, :-1].ravel()
        cuts = exits[at_quantiles((exits,), mass.ravel(), np.arange(1, _PIECES) / _PIECES)]
        starts = np.unique(np.append(times[:, -1].min(), cuts))
        piece = np.searchsorted(starts[1:], times)
        self._within, self._lengths = times - starts[piece], np.diff(starts, append=starts[-1])
        self._cell = strata[:, None] * len(starts) + piece
        self._shape = strata.max() + 1, len(starts)

    def hazard(
        self, mass: np.ndarray, exits: np.ndarray, risk: np.ndarray
    ) -> tuple[Cumulative, np.ndarray]:
        """It and its log at the exits, after a step of maximisation with their (m, q) `mass`."""
        cell, within, lengths = self._cell, self._within, self._lengths
        # An entry takes away the exposure before it.
        exposed = risk[:, None] * np.column_stack([mass, -mass.sum(axis=1)])
        ending = self._totals(cell, exposed)
        later = ending[:, ::-1].cumsum(axis=1)[:, ::-1] - ending
        exposure = self._totals(cell, exposed * within) + lengths * later
        rates = self._totals(cell[:, :-1], exits[:, None] * mass)
        rates /= np.where(exposure > 0, exposure, 1)
        before = (rates * lengths).cumsum(axis=1) - rates * lengths
        values = before.take(cell) + rates.take(cell) * within
        return Cumulative(values[:, :-1], values[:, -1:]), np.log(rates + 1e-300).take(cell[:, :-1])

    def _totals(self, cell: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(cell.ravel(), values.ravel(), np.prod(self._shape)).reshape(self._shape)


def _chance_before_entry(sizes: ErrorSizes, rows: np.ndarray) -> np.ndarray:
    """Of an error larger than the recorded time since entry."""
    mean, sd = (each[rows] for each in sizes.moments())
    standard = (mean - (sizes.time - sizes.entry)[rows]) / np.where(sd > 0, sd, np.inf)
    is_uniform = sizes.kind == "uniform"
    return (sd > 0) * (
        np.clip(0.5 + standard / np.sqrt(12), 0, 1) if is_uniform else ndtr(standard)
    )


def _on_both_clocks(
    times: np.ndarray, entry: np.ndarray, censoring_entry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(m, q + 1) the `times` and then the entry, on the event's clock and on that of censoring."""
    with_entry = np.column_stack([times, entry])
    return with_entry, with_entry - entry[:, None] + censoring_entry[:, None]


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
    """(m, q) true times and their log weights, by Gauss's rule in the cube root of follow-up."""
    (first, second), entry = sizes.values()[:, rows, None], sizes.entry[rows, None]
    time = sizes.time[rows, None] - entry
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
    return entry + times, log_weights
