"""Solve one problem at many values of its error model's inputs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.solving import BatchedFit
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import in_threads, on_cpu
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._objective import PyTree

_POINTS_PER_CALL = {True: 16, False: 256}  # on a CPU, and elsewhere
_CELLS_AT_ONCE = 2**24  # rows times parameters times points, on a device that gains from batches
_WAVES = (32, 256)  # the points solved by the end of each early wave


def solve_at(solved: Solved, inputs: np.ndarray) -> np.ndarray:
    """(3, m, parameters) at (m, s) `inputs`: estimates, standard errors, shares of events left out.

    The first two are NaN where there is no estimate. Many points are solved in waves, whose
    warm starts are interpolated from earlier results.
    """
    cold_starts = np.tile(solved.problem.start, (len(inputs), 1))
    varying = inputs[:, np.ptp(inputs, axis=0) > 0]
    places = varying / np.ptp(varying, axis=0)
    if len(waves := _waves(places)) == 1:
        return _in_calls(solved, inputs, cold_starts)
    results = np.full((3, *cold_starts.shape), np.nan)
    for wave in waves:
        starts, known = cold_starts[wave], ~np.isnan(results[0, :, 0])
        if known.any():
            starts[:] = _warm_starts(places[known], results[0, known], places[wave], solved.params)
        results[:, wave] = _in_calls(solved, inputs[wave], starts)
        # Which events a corrected score leaves out depends on its start, so start as a fit does.
        if results[2, wave].any():
            return _in_calls(solved, inputs, cold_starts)
    if (failed := np.isnan(results[1]).any(axis=1)).any():
        results[:, failed] = _in_calls(solved, inputs[failed], cold_starts[failed])
    return results


def _waves(places: np.ndarray) -> list[np.ndarray]:
    """Each early point is the farthest from those before it."""
    ends = [end for end in _WAVES if 4 * end <= len(places)]
    chosen: list[Any] = []
    distances = np.full(len(places), np.inf)
    while len(chosen) < max(ends, default=0) and distances.max() > 0:
        chosen.append(distances.argmax())
        distances = np.minimum(distances, np.sum((places - places[chosen[-1]]) ** 2, axis=1))
    order = np.append(chosen, np.setdiff1d(np.arange(len(places)), chosen)).astype(int)
    return np.split(order, ends)


def _warm_starts(
    known: np.ndarray, values: np.ndarray, wanted: np.ndarray, usual: np.ndarray
) -> Any:
    from scipy.interpolate import RBFInterpolator

    size = known.shape[1]
    degrees = [
        degree for degree in range(2, 17) if 2.5 * math.comb(degree + size, size) <= len(known)
    ]
    try:
        return RBFInterpolator(known, values, kernel="quintic", degree=max(degrees))(wanted)
    except (ValueError, np.linalg.LinAlgError):  # the points are too few, or lie in a few lines
        return usual


def _in_calls(solved: Solved, inputs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    problem, sampling, model = solved.problem, solved.sampling, solved.problem.error_model
    assert model is not None
    cells, size = len(sampling.weights) * len(problem.start), _POINTS_PER_CALL[on_cpu()]
    at_once = None if on_cpu() else 1 << int(np.log2(np.clip(_CELLS_AT_ONCE // cells, 1, size)))
    kind: Any = solved.variance_of_score
    fit = BatchedFit(problem.objective, problem.solver, kind, model.is_estimated)
    fixed = jax.device_put((model, sampling, problem.data))

    def call(first: int) -> Any:
        batch = [values[first : first + size] for values in (inputs, starts)]
        padded = [pad_with_first(values, size) for values in batch]
        wanted = np.arange(size) < len(batch[0])
        return np.asarray(_solve_points(fit, at_once, (*padded, wanted), *fixed))[wanted]

    return np.concatenate(in_threads(call, range(0, len(inputs), size), unit="batch")).swapaxes(
        0, 1
    )


@compiled(0, 1)
def _solve_points(
    fit: BatchedFit,
    at_once: int | None,
    points: tuple[Array, Array, Array],
    model: ErrorModel,
    sampling: SamplingDesign,
    data: PyTree,
) -> Array:
    def solve(inputs: Array, start: Array) -> Array:
        solution, covariance, solved = fit(start, model.with_inputs(values=inputs), sampling, data)
        both = jnp.stack([solution.params, jnp.sqrt(jnp.abs(jnp.diag(covariance)))])
        both = jnp.where(solution.status == core.Status.CONVERGED, both, jnp.nan)
        left_out = 0.0
        if isinstance(solved, core.Cohort):
            left_out = 1 - solved.counted.sum() / data.counted.sum()
        return jnp.vstack([both, left_out + 0 * start])

    def if_wanted(point: tuple[Array, Array, Array]) -> Array:
        return lax.cond(point[2], solve, lambda _, start: jnp.stack([start] * 3), *point[:2])

    return lax.map(if_wanted, points, batch_size=at_once)
