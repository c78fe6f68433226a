"""The baseline hazards of several causes, whose steps may be negative, and their covariance."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._engine.covariance import Influences, of_influences
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.hazards import HazardVariance, HazardVariances, StepHazard
from jaxsurv._engine.partial_fit import Events, PartialFit
from jaxsurv._engine.partial_likelihood.step_variance import choose_knots
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import LARGE, pad_with_first
from jaxsurv.core._event_weights import EventError, hazard_steps
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings

_KNOTS, _KNOTS_IF_LARGE, _KNOTS_AT_ONCE = 64, 32, 16


class JointHazards(NamedTuple):
    """One stratum's hazards of K causes, each with p coefficients, at T times.

    Attributes:
        steps: (K, T).
        gross: (K, T) the steps if no event had a negative weight, but its size instead.
        knots: (M,) places among the times, ending with the last.
        deaths: (M,) at least so many have died by each.
        covariance: (K, p + M, K, p + M) of the coefficients and the cumulative hazards there.
    """

    times: np.ndarray
    steps: np.ndarray
    gross: np.ndarray
    knots: np.ndarray
    deaths: np.ndarray
    covariance: np.ndarray

    @property
    def width(self) -> int:
        return self.covariance.shape[1] - len(self.knots)

    def between_knots(self, cause: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next knot of each place, and the share of the noise up to it that has come."""
        noise = np.cumsum((self.gross[cause] / (self.gross[cause].max() or 1.0)) ** 2)
        after = np.searchsorted(self.knots, places)
        before = np.append(0.0, noise[self.knots])[after]
        span = noise[self.knots][after] - before
        return after, np.divide(noise[places] - before, span, np.ones(len(span)), where=span > 0)


class FittedSteps(NamedTuple):
    """A fit, with (events,) the steps of its hazard and their gross sizes."""

    fitted: PartialFit
    events: Events
    steps: np.ndarray
    gross: np.ndarray

    @classmethod
    def of(cls, fitted: PartialFit) -> "FittedSteps":
        events, (params, weights, error, data) = fitted.events(), fitted.point
        sizes = error
        if isinstance(error, EventError):
            sizes = error._replace(of_events=np.abs(error.of_events))
        with standard_settings():
            found = [
                np.asarray(_steps(fitted.objective.likelihood, params, weights, each, data.cohort))
                for each in (error, sizes)
            ]
        return cls(fitted, events, *(values[events.term] for values in found))

    def at(self, stratum: int, times: np.ndarray) -> np.ndarray:
        """(2, T) the steps and their gross sizes, at times that include the stratum's own."""
        member = self.events.stratum == stratum
        place = np.searchsorted(times, self.events.time[member])
        return np.array([np.bincount(place, part[member], len(times)) for part in self[2:]], float)

    def times(self, stratum: int) -> np.ndarray:
        return np.unique(self.events.time[self.events.stratum == stratum])


def joint_hazards(
    causes: Sequence[FittedSteps], influences: Sequence[Influences], stratum: int
) -> JointHazards:
    """From fits to the same rows, and the `influences` of their coefficients. It is a sandwich."""
    times = np.unique(np.concatenate([cause.times(stratum) for cause in causes]))
    times = times if len(times) else np.zeros(1)
    first = causes[0].fitted
    rows, width = len(first.sampling.weights), len(first.params)
    knots = choose_knots(len(times), _KNOTS if rows <= LARGE else _KNOTS_IF_LARGE)
    ends = pad_with_first(knots, -(-len(knots) // _KNOTS_AT_ONCE) * _KNOTS_AT_ONCE)
    size = width + len(ends)
    require_memory(
        16 * rows * len(causes) * size,
        "The standard errors of the hazards",
        "Use fewer causes or terms, or a sample of the rows.",
    )
    by_weight, by_input = (np.empty((len(part), len(causes), size)) for part in influences[0])
    with standard_settings():
        for index, ((fitted, events, *_), own) in enumerate(zip(causes, influences, strict=True)):
            place, member = np.full(events.terms, len(times)), events.stratum == stratum
            place[events.term[member]] = np.searchsorted(times, events.time[member])
            point = fitted.params, fitted.sampling.weights, fitted.error_model, fitted.data.cohort
            by_weight[:, index, :width], by_input[:, index, :width] = own
            for start in range(0, len(ends), _KNOTS_AT_ONCE):
                some = ends[start : start + _KNOTS_AT_ONCE]
                columns = slice(width + start, width + start + _KNOTS_AT_ONCE)
                found = _influences(fitted.objective.likelihood, *point, own, place, some)
                by_weight[:, index, columns], by_input[:, index, columns] = found
        flat = (part.reshape(len(part), len(causes) * size) for part in (by_weight, by_input))
        matrix = _sandwich("robust", Influences(*flat), first.error_model, first.sampling)
    used = slice(width + len(knots))
    covariance = np.asarray(matrix).reshape((len(causes), size) * 2)[:, used, :, used]
    steps, gross = np.stack([cause.at(stratum, times) for cause in causes], axis=1)
    died = np.unique(
        np.concatenate([own.events.row[own.events.stratum == stratum] for own in causes])
    )
    deaths = np.searchsorted(np.sort(first.study.survival.stop[died]), times[knots], side="right")
    return JointHazards(times, steps, gross, knots, deaths, covariance)


def rising_hazard(fitted: PartialFit) -> StepHazard:
    """The nearest cumulative hazard that never falls, as survival curves and quantiles need."""
    cause, parts = FittedSteps.of(fitted), []
    for stratum in np.unique(cause.events.stratum):
        times = cause.times(stratum)
        places, values = _rises(cause.at(stratum, times)[0])
        parts.append((np.full(len(places), stratum), times[places], np.log(values)))
    return StepHazard(*map(np.concatenate, zip(*parts, strict=True)))


def rising_variances(
    fitted: PartialFit, influences: Influences, mean: np.ndarray
) -> HazardVariances:
    """The uncertainty of `rising_hazard`, which is that of the plain sum of the steps.

    It is interpolated as for a row at the `mean` of the design, where it changes least.
    """
    cause = FittedSteps.of(fitted)

    def of_stratum(stratum: int) -> HazardVariance:
        joint = joint_hazards([cause], [influences], stratum)
        places, values = _rises(joint.steps[0])
        slopes, variance = HazardVariance.of_joint(joint.covariance[0, :, 0], joint.width)
        slopes = slopes + np.outer(np.cumsum(joint.steps[0])[joint.knots], mean)
        at_knots = np.pad(np.column_stack([variance, slopes]), ((1, 0), (0, 0)))
        after, share = joint.between_knots(0, places)
        both = at_knots[after] + share[:, None] * np.diff(at_knots, axis=0)[after]
        return HazardVariance(both[:, 1:] / values[:, None] - mean, both[:, 0] / values**2)

    return functools.cache(of_stratum)


def _rises(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the isotonic regression of their running total rises, and to what."""
    from scipy.optimize import isotonic_regression  # slow to import

    values = np.maximum(isotonic_regression(np.cumsum(steps)).x, 0.0)
    places = np.flatnonzero(np.diff(values, prepend=0.0) > 1e-13 * values)
    return places, values[places]


@compiled(0)
def _influences(
    likelihood: Any,
    params: Array,
    weights: Array,
    model: ErrorModel | None,
    cohort: PyTree,
    of_params: Influences,
    place: Array,
    ends: Array,
) -> Influences:
    """On the sums of the steps whose `place` is at most each of `ends`."""

    def steps(params: Array, weights: Array, inputs: Array) -> Array:
        error = None if model is None else model.parameters(weights, inputs)
        return hazard_steps(likelihood, params, weights, error, cohort)

    inputs = jnp.zeros(0) if model is None else jnp.asarray(model.inputs.values, float)
    pull_back = jax.vjp(steps, params, weights, inputs)[1]
    by_params, *direct = lax.map(lambda end: pull_back((place <= end) * 1.0), ends)
    pairs = zip(direct, of_params, strict=True)
    return Influences(*(own.T + through @ by_params.T for own, through in pairs))


_steps = compiled(0)(hazard_steps)
_sandwich = compiled(0)(of_influences)
