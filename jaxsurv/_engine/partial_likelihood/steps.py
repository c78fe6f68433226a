"""Baseline hazards that are step functions, from the risk-set sums of a partial likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._engine.column_padding import PaddedObjective
from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.hazards import HazardVariance, HazardVariances, StepHazard
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.partial_likelihood import step_variance
from jaxsurv._engine.partial_likelihood.step_sandwich import step_sandwich
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings

_ROUNDING = 1e-12


def step_hazard(partial_fit: PartialFit, settings: Settings) -> StepHazard:
    """The estimator that `settings.baseline` names; by default the one that goes with the ties."""
    partial_fit = _for_baseline(partial_fit, settings)
    events = partial_fit.events()
    with standard_settings():
        log_steps = np.asarray(log_hazard_steps(*_padded(partial_fit)[1]))[events.term]
        if settings.baseline == "kalbfleisch-prentice":
            log_steps = log_steps + _log_product_limit_factors(partial_fit, log_steps)
    return StepHazard.of_steps(events.stratum, events.time, log_steps)


def step_variances(
    partial_fit: PartialFit, influences: Callable[[], Influences], settings: Settings
) -> HazardVariances:
    """The uncertainty of `step_hazard`. `influences` are those of the coefficients."""
    partial_fit = _for_baseline(partial_fit, settings)
    events, model = partial_fit.events(), partial_fit.error_model
    is_sampled = partial_fit.sampling.has_second_phase
    if partial_fit.variance == "model" and model is None and not is_sampled:
        padded, point = _padded(partial_fit)
        log_steps, slopes = jax.device_get(_steps_and_slopes(*point))
        weights, slots = partial_fit.study.case_weights[events.row], events.tie_groups()
        of_ties = (np.bincount(slots, weights) / np.bincount(slots))[slots]
        slopes = padded.unpad(slopes)[events.term]
        return step_variance.from_information(events, log_steps[events.term], slopes, of_ties)
    parameters = None if model is None else model.parameters
    steps = jax.tree_util.Partial(_Steps(partial_fit.objective), partial_fit.data, parameters)
    sampling, of_coefficients = partial_fit.sampling, influences()
    at_knots = step_variance.from_influence(
        steps, partial_fit.params, model, sampling, of_coefficients, events
    )
    if partial_fit.data.owner is not None or is_sampled:
        return at_knots
    most = step_variance.most_passes(len(sampling.weights))
    with np.errstate(all="ignore"):
        if (sandwich := step_sandwich(partial_fit, of_coefficients, most)) is None:
            return at_knots

    @cache
    def of_stratum(stratum: int) -> HazardVariance:
        with np.errstate(all="ignore"):
            return sandwich.of_stratum(stratum) or at_knots(stratum)

    return of_stratum


def _padded(partial_fit: PartialFit) -> tuple[PaddedObjective, tuple[PyTree, ...]]:
    params, weights, error, data = partial_fit.point
    padded = PaddedObjective.of(partial_fit.objective, data, len(params))
    return padded, padded.point(params, weights, error)


def _for_baseline(partial_fit: PartialFit, settings: Settings) -> PartialFit:
    if settings.baseline is None:
        return partial_fit
    return partial_fit.with_ties(settings.baseline)


def _log_product_limit_factors(partial_fit: PartialFit, log_steps: np.ndarray) -> np.ndarray:
    """What turns Breslow's steps into those of Kalbfleisch and Prentice.

    With u a failing row's share of its risk set's total and y the step times that total, y solves
    `sum(w u / (1 - exp(-u y))) = 1`. The left side is convex, so Newton's steps from Breslow's
    `y = sum(w)` rise to the root. If everyone at risk fails, the step is infinite.
    """
    events = partial_fit.events()
    slot, weights = events.tie_groups(), partial_fit.study.case_weights[events.row]
    total: Callable[[Any], np.ndarray] = partial(np.bincount, slot)
    log_risks = np.asarray(_log_risks(partial_fit.objective, *partial_fit.point))[events.row]
    shares = np.exp(log_risks + log_steps) * (total(None) / total(weights))[slot]
    shares = np.maximum(shares, 1e-100)
    is_last = total(weights * shares) >= 1 - _ROUNDING
    scaled = total(weights)
    for _ in range(200):
        failed = -np.expm1(-shares * scaled[slot])
        slope = total(weights * (shares / failed) ** 2 * (1 - failed))
        rise = np.where(is_last, 0.0, total(weights * shares / failed) - 1) / (slope + is_last)
        scaled = scaled + np.maximum(rise, 0)
        if (rise <= _ROUNDING * scaled).all():
            break
    return np.where(is_last, np.inf, np.log(scaled / total(weights)))[slot]


@dataclass(frozen=True)
class _Steps:
    objective: OverEpisodes

    def __call__(
        self, data: Episodes, parameters: Any, params: Array, weights: Array, inputs: Array
    ) -> Array:
        error = None if parameters is None else parameters(weights, inputs)
        return self.objective.log_hazard_steps(params, weights, error, data)


@compiled(0, runs_once=True)
def log_hazard_steps(objective: Any, *arguments: PyTree) -> Array:
    """A partial likelihood's method of that name, compiled."""
    return objective.log_hazard_steps(*arguments)


@compiled(0, runs_once=True)
def _log_risks(
    objective: OverEpisodes, params: Array, weights: Array, error: PyTree, data: Episodes
) -> Array:
    return objective.likelihood.row_terms(params, error, data.cohort.rows).event_term


@compiled(0, runs_once=True)
def _steps_and_slopes(objective: Any, params: Array, *arguments: PyTree) -> tuple[Array, Array]:
    """The log steps, and their slopes by the coefficients."""
    slopes, log_steps = jax.jacfwd(
        lambda point: (objective.log_hazard_steps(point, *arguments),) * 2, has_aux=True
    )(params)
    return log_steps, slopes
