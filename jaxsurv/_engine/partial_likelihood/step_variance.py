"""The uncertainty of a step function's log cumulative hazard, at each of its steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._engine.covariance import Influences, of_influences
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.hazards import HazardVariance, HazardVariances
from jaxsurv._engine.partial_fit import Events
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._precision import standard_settings

_WORK = 2**26  # rows times steps
_FEWEST_KNOTS, _MOST_KNOTS = 64, 512
_KNOTS_AT_ONCE = 32


def from_information(
    events: Events, log_steps: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> HazardVariances:
    """Tsiatis's formula, as in R: the steps are uncorrelated with each other and with the score."""
    slots = events.tie_groups()
    order = np.argsort(slots, kind="stable")
    strata = events.stratum[order]

    def of_stratum(stratum: int) -> HazardVariance:
        terms = order[slice(*np.searchsorted(strata, [stratum, stratum + 1]))]
        last = np.diff(slots[terms], append=-1) != 0
        # In logarithms throughout, since the steps may span any range.
        log_total = np.logaddexp.accumulate(log_steps[terms])
        floor = slopes[terms].min(axis=0, initial=0) - 1
        mean = np.logaddexp.accumulate(log_steps[terms, None] + np.log(slopes[terms] - floor))
        noise = np.logaddexp.accumulate(2 * log_steps[terms] - np.log(weights[terms]))
        mean = np.exp(mean - log_total[:, None]) + floor
        return HazardVariance(mean[last], np.exp(noise - 2 * log_total)[last])

    return functools.cache(of_stratum)


def from_influence(
    log_steps: Any,
    params: np.ndarray,
    model: ErrorModel | None,
    sampling: SamplingDesign,
    influences: Influences,
    events: Events,
) -> HazardVariances:
    """The sandwich of each subject's influence: direct, and by way of everything estimated.

    It suits any steps, but takes a pass over all rows for each, so it interpolates between knots.

    Args:
        log_steps: a pytree function of `(params, weights, inputs)` that gives each term's.
    """
    slots, width = events.tie_groups(), len(params)
    most = most_passes(len(sampling.weights))

    def of_stratum(stratum: int) -> HazardVariance:
        is_member = events.stratum == stratum
        if not is_member.any():
            return HazardVariance(np.zeros((0, width)), np.zeros(0))
        place = np.full(events.terms, len(slots))
        place[events.term[is_member]] = slots[is_member] - slots[is_member].min()
        count = np.ptp(slots[is_member]) + 1
        knots, parts = choose_knots(count, most), []
        for first in range(0, len(knots), _KNOTS_AT_ONCE):
            ends = pad_with_first(knots[first : first + _KNOTS_AT_ONCE], _KNOTS_AT_ONCE)
            arguments = log_steps, params, influences, model, sampling, place, ends
            with standard_settings():
                parts.append(HazardVariance.of_joint(np.asarray(_joint(*arguments)), width))
        at_knots = HazardVariance(
            *(np.concatenate(field)[: len(knots)] for field in zip(*parts, strict=True))
        )
        return between_knots(at_knots, knots, count)

    return functools.cache(of_stratum)


def most_passes(rows: int) -> int:
    """How many passes over the rows a stratum's variance may take."""
    return int(np.clip(_WORK // rows, _FEWEST_KNOTS, _MOST_KNOTS))


def choose_knots(count: int, most: int) -> np.ndarray:
    """Up to `most` of `count` steps: closer at both ends, where the variance changes fastest."""
    if count <= most:
        return np.arange(count)
    near_end = np.geomspace(1, count / 8, most // 4) - 1
    knots = np.concatenate([near_end, np.linspace(0, count - 1, most // 2), count - 1 - near_end])
    return np.unique(np.rint(knots).astype(int).clip(0, count - 1))


def between_knots(at_knots: HazardVariance, knots: np.ndarray, count: int) -> HazardVariance:
    """Interpolate to every step. The variance falls about as a power of the step's number."""
    if len(knots) == count:
        return at_knots
    at = functools.partial(np.interp, np.log1p(np.arange(count)), np.log1p(knots))
    slopes = np.array([at(column) for column in at_knots.slopes.T]).reshape(-1, count).T
    return HazardVariance(slopes, np.exp(at(np.log(np.maximum(at_knots.variance, 1e-300)))))


@compiled()
def _joint(
    log_steps: Any,
    params: Array,
    influences: Influences,
    model: ErrorModel | None,
    sampling: SamplingDesign,
    place: Array,
    ends: Array,
) -> Array:
    """The covariance of the coefficients and the log cumulative hazard at the steps `ends`."""
    inputs = jnp.zeros(0) if model is None else jnp.asarray(model.inputs.values, float)
    values, pull_back = jax.vjp(log_steps, params, sampling.weights, inputs)

    def of_end(end: Array) -> tuple[Array, Array]:
        shares = jnp.nan_to_num(jax.nn.softmax(jnp.where(place <= end, values, -jnp.inf)))
        by_params, by_weight, by_input = pull_back(shares)
        return (
            by_weight + influences.by_weight @ by_params,
            by_input + influences.by_input @ by_params,
        )

    by_weight, by_input = (
        jnp.hstack([of_params, of_hazards.T])
        for of_params, of_hazards in zip(influences, lax.map(of_end, ends), strict=True)
    )
    return of_influences("robust", Influences(by_weight, by_input), model, sampling)
