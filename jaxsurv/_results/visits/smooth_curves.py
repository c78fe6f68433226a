"""The risk of illness under a smooth baseline, with death competing if it was modelled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._exceptions import DataError
from jaxsurv._results.prediction import Predictor, read_prediction_times, refuse_large
from jaxsurv._results.visits.curves import Band
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._baselines import BaselineForm
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk
from jaxsurv.core._visits_smooth import exprel

_PIECES = 128  # of the integral over the onset


def smooth_curves(
    predictor: Predictor, times: Any, start: Any
) -> Callable[..., tuple[np.ndarray, Band]]:
    """What gives the times, and minus the log of the chance of not falling ill by each."""
    hazard: Any = predictor.baseline.hazard
    if np.ndim(start):
        raise DataError(f"start is one time, not {start!r}.")
    (start,) = read_prediction_times(start)
    times = hazard.times[hazard.times > start] if times is None else read_prediction_times(times)
    if not len(times) or times.min() < start:
        raise DataError(f"The curve needs times, and none may be before the start at {start:g}.")
    return partial(_band, predictor, times, start)


def _band(
    predictor: Predictor,
    times: np.ndarray,
    start: float,
    stratum: int,
    matrix: np.ndarray,
    offset: np.ndarray,
    z: float,
) -> tuple[np.ndarray, Band]:
    refuse_large(len(matrix), len(times), copies=24)
    baseline = predictor.baseline
    hazard: Any = baseline.hazard
    hazards, covariance = [hazard], hazard.covariance
    params = [(predictor.coef, hazard.params[stratum])]
    if death := hazard.death:
        hazards, covariance = [hazard, death.hazard], death.covariance
        params.append((death.coefficients, death.hazard.params[stratum]))
    centred = matrix - baseline.centre, offset - baseline.offset_centre
    rows: list[Any] = [pad_with_first(part, padded_length(len(matrix), 4)) for part in centred]
    with standard_settings():
        results = _delta_method(
            tuple(each.form for each in hazards),
            predictor.relative_risk,
            params,
            [each.knots for each in hazards],
            covariance[stratum],
            start,
            pad_with_first(times, padded_length(len(times), 16)),
            Rows(*rows),
        )
    value, se = (np.asarray(part)[: len(matrix), : len(times)] for part in results)
    with np.errstate(all="ignore"):
        factor = np.exp(z * np.where(value > 0, se / value, 0.0))
        return times, Band(value, value / factor, value * factor)


@compiled(0, 1)
def _delta_method(
    forms: tuple[BaselineForm, ...],
    relative_risk: RelativeRisk,
    params: list[tuple[Array, Array]],
    knots: list[PyTree],
    covariance: Array,
    start: Array,
    times: Array,
    rows: Rows,
) -> tuple[Array, Array]:
    """`forms`, `params` and `knots` are of illness and then, if it is modelled, of death."""

    def total(params: list[tuple[Array, Array]], row: Rows, time: Array) -> Array:
        grid = jnp.linspace(start, time, 2 if len(forms) == 1 else _PIECES + 1)
        onsets, *others = (
            jnp.diff(form.curve(own, fixed).cumulative(grid))
            for form, (_, own), fixed in zip(forms, params, knots, strict=True)
        )
        onsets *= jnp.exp(log_relative_risk(relative_risk, params[0][0], row))
        if not others:
            return onsets.sum()
        exits = onsets + jnp.exp(row.design @ params[1][0]) * others[0]
        risk = jnp.sum(jnp.exp(exits - jnp.cumsum(exits)) * onsets * exprel(-exits))
        return -jnp.log1p(-jnp.minimum(risk, 1 - 1e-15))

    def at(row: Rows, time: Array) -> tuple[Array, Array]:
        value, by_part = jax.value_and_grad(total)(params, row, time)
        slopes = jnp.concatenate(jax.tree.leaves(by_part))
        return value, jnp.sqrt(jnp.maximum(slopes @ covariance @ slopes, 0.0))

    return lax.map(lambda row: jax.vmap(partial(at, row))(times), rows)
