"""From case weights and rates to the averages of the weighted Kaplan-Meier method, in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._estimators.weighted_km.configurations import Cells
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core import _weighted_km as km
from jaxsurv.core._objective import PyTree


class Curves(NamedTuple):
    """What the averages are made of, for each context.

    Attributes:
        steps: (C, K, T) of the Kaplan-Meier curves by recorded level.
        rates: (C, K, K).
        entering: (C, K, 1), or (C, K, T) with delayed entry; None if the rates are predictive.
    """

    steps: Array
    rates: Array
    entering: Array | None


def make_curves(
    mixing: Mixing,
    cells: Cells,
    pattern: Array,
    entry_times: Array | None,
    weights: Array,
    inputs: Array,
) -> Curves:
    deaths, at_risk, entering = cells.tally(weights)
    return Curves(
        km.kaplan_meier_steps(deaths, at_risk),
        mixing.matrices(weights, inputs)[pattern],
        None if entry_times is None else entering[..., : len(entry_times)],
    )


def without_steps(curves: Any, weights: Array, inputs: Array) -> Curves:
    return curves(weights, inputs)._replace(steps=None)


@jax.vmap
def _demix(curves: Curves) -> tuple[Array, Array | None]:
    """The (C, K, T) curves by true level, and the (C, K) true counts if they are needed."""
    if curves.entering is None:
        return km.demixed_survival(curves.steps, curves.rates), None
    # A late entrant stands for those like them who died before they could enter.
    before = (jnp.cumsum(curves.steps, axis=-1) - curves.steps)[:, : curves.entering.shape[-1]]
    recorded = jnp.sum(
        curves.entering * jnp.exp(jnp.minimum(before, -jnp.log(km.SURVIVAL_FLOOR))), axis=-1
    )
    predictive, true = km.predictive_from_matrix(curves.rates, recorded)
    return km.demixed_survival(curves.steps, predictive), true


def _averages(curves: Curves, weight_left: Array, usable: Array) -> Array:
    return km.averaged_hazards(_demix(curves)[0], weight_left, usable)


def resampled_averages(
    curves: Any, inputs: Array, weight_left: Array, usable: Array, weights: Array
) -> tuple[Array, Array]:
    averages = _averages(curves(weights, inputs), weight_left, usable).ravel()
    return averages, jnp.isfinite(averages).all()


@compiled()
def describe_curves(cells: Cells, weights: Array, curves: Curves) -> PyTree:
    return cells.tally(weights), *_demix(curves)


@compiled()
def averages_and_slopes(curves: Curves, weight_left: Array, usable: Array) -> PyTree:
    """Contexts do not share curves, so K reverse passes give the slopes of all C * K averages."""
    averages, pull_back = jax.vjp(lambda moved: _averages(moved, weight_left, usable), curves)
    directions = jnp.eye(averages.shape[1])[:, None, :] * jnp.ones_like(averages)
    return averages, jax.vmap(pull_back)(directions)[0]
