"""The uncertainty of a step function's log cumulative hazard, at each of its steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._engine import solving as engine
from jaxsurv._engine.hazards import Spread, Spreads
from jaxsurv._engine.partial_likelihood.fitted import Events
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._precision import standard_settings

_WORK = 2**26  # rows times steps
_FEWEST_KNOTS, _MOST_KNOTS = 64, 512
_KNOTS_AT_ONCE = 32


def from_information(
    events: Events, log_steps: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> Spreads:
    """Tsiatis's formula, as in R: the steps are uncorrelated with each other and with the score."""
    slots = events.slots()
    order = np.argsort(slots, kind="stable")

    def of_stratum(stratum: int) -> Spread:
        own = order[slice(*np.searchsorted(events.stratum[order], [stratum, stratum + 1]))]
        last = np.diff(slots[own], append=-1) != 0
        # In logarithms throughout, since the steps may span any range.
        log_total = np.logaddexp.accumulate(log_steps[own])
        floor = slopes[own].min(axis=0, initial=0) - 1
        mean = np.logaddexp.accumulate(log_steps[own, None] + np.log(slopes[own] - floor))
        noise = np.logaddexp.accumulate(2 * log_steps[own] - np.log(weights[own]))
        mean = np.exp(mean - log_total[:, None]) + floor
        return Spread(mean[last], np.exp(noise - 2 * log_total)[last])

    return functools.cache(of_stratum)


def from_influence(
    log_steps: Any,
    params: np.ndarray,
    model: engine.ErrorModel | None,
    units: engine.Units,
    moves: engine.Moves,
    events: Events,
) -> Spreads:
    """The sandwich of each subject's influence: direct, and by way of everything estimated.

    Args:
        log_steps: a pytree function of `(params, weights, inputs)` that gives each term's.
    """
    inputs, variances = (np.zeros(0),) * 2 if model is None else (model.inputs, model.variances)
    point = params, units.weights, np.asarray(inputs, float)
    slots, width = events.slots(), len(params)
    most = int(np.clip(_WORK // len(units.weights), _FEWEST_KNOTS, _MOST_KNOTS))

    def of_stratum(stratum: int) -> Spread:
        own = events.stratum == stratum
        if not own.any():
            return Spread(np.zeros((0, width)), np.zeros(0))
        place = np.full(events.terms, len(slots))
        place[events.term[own]] = slots[own] - slots[own].min()
        count = np.ptp(slots[own]) + 1
        knots, parts = choose_knots(count, most), []
        for first in range(0, len(knots), _KNOTS_AT_ONCE):
            ends = pad_with_first(knots[first : first + _KNOTS_AT_ONCE], _KNOTS_AT_ONCE)
            arguments = log_steps, point, moves, variances, units.clusters, place, ends
            with standard_settings():
                parts.append(Spread.of_joint(np.asarray(_joint(units.counts, *arguments)), width))
        at_knots = Spread(*(np.concatenate(own)[: len(knots)] for own in zip(*parts, strict=True)))
        return between_knots(at_knots, knots, count)

    return functools.cache(of_stratum)


def choose_knots(count: int, most: int) -> np.ndarray:
    """Up to `most` of `count` steps: closer at both ends, where the variance changes fastest."""
    if count <= most:
        return np.arange(count)
    near_end = np.geomspace(1, count / 8, most // 4) - 1
    knots = np.concatenate([near_end, np.linspace(0, count - 1, most // 2), count - 1 - near_end])
    return np.unique(np.rint(knots).astype(int).clip(0, count - 1))


def between_knots(spread: Spread, knots: np.ndarray, count: int) -> Spread:
    """Interpolate to every step. The variance falls about as a power of the step's number."""
    if len(knots) == count:
        return spread
    at = functools.partial(np.interp, np.log1p(np.arange(count)), np.log1p(knots))
    slopes = np.array([at(column) for column in spread.slopes.T]).reshape(-1, count).T
    return Spread(slopes, np.exp(at(np.log(np.maximum(spread.variance, 1e-300)))))


@compiled(0)
def _joint(
    counts: bool,
    log_steps: Any,
    point: tuple[Array, Array, Array],
    moves: engine.Moves,
    variances: Array,
    clusters: Array | None,
    place: Array,
    ends: Array,
) -> Array:
    """The covariance of the coefficients and the log cumulative hazard at the steps `ends`."""
    values, pull_back = jax.vjp(log_steps, *point)

    def of_end(end: Array) -> tuple[Array, Array]:
        shares = jnp.nan_to_num(jax.nn.softmax(jnp.where(place <= end, values, -jnp.inf)))
        by_params, by_weight, by_input = pull_back(shares)
        return by_weight + moves.by_weight @ by_params, by_input + moves.by_input @ by_params

    by_weight, by_input = (
        jnp.hstack([own, found.T]) for own, found in zip(moves, lax.map(of_end, ends), strict=True)
    )
    outside = engine.Moves(by_weight, by_input).from_inputs(variances)
    return core.sandwich(by_weight, point[1], clusters, counts=counts) + outside
