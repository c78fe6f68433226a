"""The sandwich variance of a partial likelihood's baseline at every step, in linear time.

A row moves the cumulative hazard by way of the few estimated parameters, and directly. The direct
part is `level + slope * drift(t)`, where the level and the slope change only when the row enters
or leaves. So the totals of their squares and products are carried along the steps.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.linalg import norm
from scipy import sparse

from jaxsurv._engine.column_padding import PaddedObjective
from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.hazards import HazardVariance, StepHazard
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._cohort import term_weights
from jaxsurv.core._objective import PyTree

_MOST_CANCELLING = 1e8  # the terms of a variance over the variance itself
_SMALL_VARIANCE = 1e-6  # of a log hazard; a stratum that is one cluster may have none
_NEGLIGIBLE = 1e-9  # the share of the error's part that may be missed
_BATCH = 8  # directions that share one evaluation of the error


class Changes(NamedTuple):
    """At the step `place`, the level and the slope of a unit's direct influence change so much."""

    unit: np.ndarray
    place: np.ndarray
    level: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True)
class StepSandwich:
    """For m parameters: the coefficients, then the ways in which an estimated error moves.

    Each stratum's hazard is in units of its last value.

    Attributes:
        strata, ranks, sizes, drifts: (steps,) where each is, its size, and the rise in the drift.
        slopes: (m, steps) of the sizes by the parameters.
        rows: the rows in order of stratum, whose `row_strata` those are.
        risks, totals: (n,) each row's relative risk, and its direct influence once it has left.
        units: (n,) each row's cluster, or None.
        influences: (units, m) on the parameters. Like `risks` and `totals`, they hold the weights.
    """

    fitted: PartialFit
    strata: np.ndarray
    ranks: np.ndarray
    sizes: np.ndarray
    drifts: np.ndarray
    slopes: np.ndarray
    rows: np.ndarray
    row_strata: np.ndarray
    risks: np.ndarray
    totals: np.ndarray
    units: np.ndarray | None
    influences: np.ndarray
    covariance: np.ndarray

    def of_stratum(self, stratum: int) -> HazardVariance | None:
        """None if the risks are so far apart that rounding would show."""
        steps = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        width = len(self.fitted.params)
        if steps.start == steps.stop:
            return HazardVariance(np.zeros((0, width)), np.zeros(0))
        hazard, drift = np.cumsum(self.sizes[steps]), np.cumsum(self.drifts[steps])
        changes = self._changes(stratum, self.ranks[steps], drift)
        variance, magnitude = _squares(changes, drift, is_clustered=self.units is not None)
        slopes = np.cumsum(self.slopes[:, steps], axis=1).T
        cross = _products(changes, drift, self.influences)
        joint = slopes @ self.covariance + cross
        variance += np.einsum("tm,tm->t", slopes, joint) + np.einsum("tm,tm->t", slopes, cross)
        tolerated = _MOST_CANCELLING * (variance + _SMALL_VARIANCE * hazard**2)
        if not (np.isfinite(variance) & (magnitude <= tolerated)).all():
            return None
        hazard = np.where(hazard > 0, hazard, 1.0)
        return HazardVariance.of_covariances(
            self.covariance[:width, :width],
            joint[:, :width] / hazard[:, None],
            variance / hazard**2,
        )

    def _changes(self, stratum: int, ranks: np.ndarray, drift: np.ndarray) -> Changes:
        """The entries, and then the exits, of the rows that are at risk at some step."""
        outcome = self.fitted.study.survival
        rows = self.rows[slice(*np.searchsorted(self.row_strata, [stratum, stratum + 1]))]
        last = np.searchsorted(ranks, outcome.stop_rank[rows], side="right") - 1
        first = np.zeros_like(last)
        if outcome.start_rank is not None:
            first = np.searchsorted(ranks, outcome.start_rank[rows], side="right")
        rows, first, last = (part[first <= last] for part in (rows, first, last))
        risks = self.risks[rows]
        level = risks * np.append(0.0, drift)[first]
        return Changes(
            np.tile(rows if self.units is None else self.units[rows], 2),
            np.append(first, last),
            np.append(level, self.totals[rows] - level),
            np.append(-risks, risks),
        )


def step_sandwich(
    fitted: PartialFit, of_coefficients: Influences, most: int
) -> StepSandwich | None:
    """For whole rows. None if the error's estimate moves the steps in over `most` directions."""
    study, sampling, events = fitted.study, fitted.sampling, fitted.events()
    rows, slots, width = len(study.table), events.tie_groups(), len(fitted.params)
    steps, model = slots.max() + 1, fitted.error_model
    padded = PaddedObjective.of(fitted.objective, fitted.data, width)
    point = padded.point(fitted.params, sampling.weights, model)
    # The standard deviations of the weights and of the inputs, as the sandwich takes them.
    scales = np.asarray(sampling.weights) ** (0.5 if sampling.counts else 1)
    scales = np.append(scales, [] if model is None else model.inputs.variances**0.5)
    length = len(sampling.weights)

    def refuse_large(size: int) -> None:
        require_memory(
            8 * size * (2 * rows + 5 * steps),
            "The standard errors of the baseline hazard",
            "Round the times, or use predict_survival and predict_median, which need none.",
        )

    def by_step(values: np.ndarray) -> np.ndarray:
        return np.bincount(slots, values, steps)

    def pull_back(first: np.ndarray | None = None) -> PyTree:
        """Random combinations of the steps, but for any `first`."""
        of_terms = np.zeros((batch, events.terms))
        of_terms[:, events.term] = random.uniform(-1, 1, (batch, len(slots)))
        if first is not None:
            of_terms[0, events.term] = first
        return jax.device_get(_pull_back(*point, of_terms))

    random, batch = np.random.default_rng(0), _BATCH if model and model.is_estimated else 1
    refuse_large(width + batch)
    direct, indirect, (log_steps, terms, on_terms) = pull_back()
    hazard = StepHazard.of_steps(events.stratum, events.time, log_steps[events.term])
    strata = np.zeros(rows, int) if study.strata is None else study.strata
    log_units, is_last = np.zeros(strata.max() + 1), np.diff(hazard.strata, append=-1) != 0
    log_units[hazard.strata[is_last]] = np.nan_to_num(hazard.log_values[is_last], neginf=0.0)
    sizes = np.exp(log_steps[events.term] - log_units[events.stratum])
    risks = terms.risk[:rows] * np.exp(terms.log_scale[:rows] + log_units[strata])
    totals, more, _ = pull_back(sizes)

    # An error that has a value for each row still follows from a few estimates. Random
    # combinations of the steps find their span, to rounding, whatever the random numbers.
    basis, floor = np.zeros((0, len(scales))), 1e-6 * norm(direct * scales[:length])
    further = (pull_back()[1] for _ in itertools.count())
    for vectors in itertools.chain([indirect, more[1:]], further):
        refuse_large(width + len(basis) + len(vectors))
        basis, is_complete = _extended(basis, vectors * scales, floor)
        if len(basis) > most or not np.isfinite(vectors).all():
            return None
        if is_complete:
            break

    slopes = np.empty((width + len(basis), steps))
    for first in range(0, len(slopes), _BATCH):
        places = range(first, min(first + _BATCH, len(slopes)))
        moves, noise = np.zeros((_BATCH, padded.size)), np.zeros((_BATCH, len(scales)))
        for own, place in enumerate(places):
            if place < width:
                moves[own, padded.places[place]] = 1
            else:
                noise[own] = basis[place - width] * scales
        for place, moved in zip(places, np.asarray(_along(*point, moves, noise)), strict=False):
            slopes[place] = by_step(sizes * moved[events.term])

    by_weight = np.hstack([of_coefficients.by_weight[:rows], basis[:, :rows].T])
    by_weight[:, :width] *= scales[:rows, None]
    by_input = np.hstack([of_coefficients.by_input * scales[length:, None], basis[:, length:].T])
    units = None if sampling.clusters is None else np.asarray(sampling.clusters)[:rows]
    if units is not None:
        by_weight = sparse.coo_array((np.ones(rows), (units, np.arange(rows)))) @ by_weight
    ranks, order = np.zeros(steps, int), np.argsort(strata, kind="stable")
    ranks[slots] = study.survival.stop_rank[events.row]
    return StepSandwich(
        fitted,
        hazard.strata,
        ranks,
        by_step(sizes),
        by_step(sizes**2 / np.where(sizes > 0, on_terms[events.term], 1.0)),
        slopes,
        order,
        strata[order],
        scales[:rows] * risks,
        scales[:rows] * totals[:rows],
        units,
        np.ascontiguousarray(by_weight),
        by_weight.T @ by_weight + by_input.T @ by_input,
    )


def _extended(basis: np.ndarray, vectors: np.ndarray, floor: float) -> tuple[np.ndarray, bool]:
    """An orthonormal basis with the `vectors` added in turn, until one adds nothing; and if so."""
    count, basis = len(basis), np.vstack([basis, vectors])
    for place in range(count, len(basis)):
        new, before = basis[place], basis[:place]
        negligible = _NEGLIGIBLE * (norm(new) + floor)
        for _ in range(2):  # once leaves it orthogonal only to the rounding of its old length
            new -= before @ new @ before
        if not norm(new) > negligible:
            return before, True
        new /= norm(new)
    return basis, False


def _squares(changes: Changes, drift: np.ndarray, *, is_clustered: bool) -> tuple[Any, Any]:
    """At each step, the sum of the squared direct influences, and the size of its terms."""
    unit, place, level, slope = changes
    if is_clustered:
        order = np.argsort(place, kind="stable")
        unit, place, level, slope = (part[order] for part in changes)
        after = pd.DataFrame({0: level, 1: slope}).groupby(unit).cumsum(skipna=False).to_numpy().T
    else:
        after = np.cumsum(np.reshape([level, slope], (2, 2, -1)), axis=1).reshape(2, -1)
    before = after[0] - level, after[1] - slope
    total, magnitude = np.zeros((2, len(drift)))
    for one, other, factor in ((0, 0, 1.0), (0, 1, 2 * drift), (1, 1, drift**2)):
        change = after[one] * after[other] - before[one] * before[other]
        # The slopes end at zero, and from that end the rows of high risk cannot swamp the others.
        carry, sign = (_after, -1) if other else (np.cumsum, 1)
        total += sign * factor * carry(np.bincount(place, change, len(drift)))
        magnitude += factor * carry(np.bincount(place, np.abs(change), len(drift)))
    return total, magnitude


def _products(changes: Changes, drift: np.ndarray, influences: np.ndarray) -> np.ndarray:
    """(steps, m) the sum over the units of the direct influence times each of `influences`."""
    cells, shape = (changes.place, changes.unit), (len(drift), len(influences))
    level, slope = (sparse.coo_array((part, cells), shape) @ influences for part in changes[2:])
    return np.cumsum(level, axis=0) - drift[:, None] * _after(slope)


def _after(values: np.ndarray) -> np.ndarray:
    """For each step, the total of the later ones."""
    totals = np.zeros_like(values)
    np.cumsum(values[:0:-1], axis=0, out=totals[-2::-1] if len(values) > 1 else totals[:0])
    return totals


def _error(model: ErrorModel | None, weights: Array, noise: Array) -> PyTree:
    """The error parameters, with `noise` added to the weights and then to the inputs."""
    if model is None:
        return None
    by_weight, by_input = jnp.split(noise, [len(weights)])
    return model.parameters(weights + by_weight, model.inputs.values + by_input)


@compiled(0, runs_once=True)
def _pull_back(
    objective: Any, params: Array, weights: Array, model: PyTree, cohort: PyTree, factors: Array
) -> PyTree:
    """The slopes of `factors @ log steps`: the first by the weights, and all by the error's noise.

    With them come the log steps, the rows' terms and the terms' weights.
    """

    def log_steps(direct: Array, noise: Array) -> tuple[Array, PyTree]:
        error = _error(model, weights, noise)
        terms = objective.row_terms(params, error, cohort.rows)
        return objective.log_hazard_steps(params, direct, error, cohort), terms

    noise = jnp.zeros(len(weights) + (0 if model is None else len(model.inputs)))
    values, pull_back, terms = jax.vjp(log_steps, weights, noise, has_aux=True)
    indirect = lax.map(lambda each: pull_back(each)[1], factors)
    return pull_back(factors[0])[0], indirect, (values, terms, term_weights(weights, cohort))


@compiled(0, runs_once=True)
def _along(
    objective: Any, params: Array, weights: Array, model: PyTree, cohort: PyTree, *directions: Array
) -> Array:
    """The slopes of the log steps, in `directions` of the coefficients and the error's noise."""

    def log_steps(params: Array, noise: Array) -> Array:
        return objective.log_hazard_steps(params, weights, _error(model, weights, noise), cohort)

    along = jax.linearize(log_steps, params, jnp.zeros_like(directions[1][0]))[1]
    return lax.map(lambda direction: along(*direction), directions)
