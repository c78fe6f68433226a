"""Place the components and their nodes, by fitting the mixture to a sample of the readings."""

import jax
import numpy as np
from jax import Array

from jaxsurv._engine.large_cohorts import sample_rows
from jaxsurv._errors.latent.flexible.components import (
    COMPONENTS,
    narrowed,
    place_components,
    spread_out,
)
from jaxsurv._errors.latent.flexible.model import (
    NODES,
    MixtureRow,
    ReadingsLikelihood,
    Within,
    node_weights,
)
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_zeros
from jaxsurv.core._objective import PyTree

_SAMPLE_ROWS = 4_096
_PLACINGS = 2
_SMALL_SCORE = 1e-3  # in the weight of one row


def fit_sample(
    objective: ReadingsLikelihood,
    measurements: Measurements,
    row: MixtureRow,
    error: PyTree,
    of_instrument: np.ndarray,
) -> tuple[np.ndarray, PyTree]:
    """The maximum for a sample that is rich in further readings, and the data of all rows.

    The components start among the readings, and move to where each fit puts the true values.
    """
    weights, (reading,) = np.asarray(measurements.sampling.weights), measurements.readings
    is_used = (measurements.subjects > 0) & ~measurements.has_zero
    used, rows, shares = pad_with_zeros(is_used, len(weights)), np.arange(len(weights)), weights
    if len(is_used) > _SAMPLE_ROWS:
        evidence = reading.evidence if reading.reads_cohort else None
        rows, scales = sample_rows(evidence.used if evidence else is_used, _SAMPLE_ROWS, 0)
        shares = weights[rows] * scales
    sample = jax.tree.map(lambda leaf: leaf[rows], (row, used))
    params = np.append(np.zeros(objective.model.size - len(of_instrument)), of_instrument)
    values, masses = np.asarray(measurements.normals.mean)[used, 0], weights[used]
    unit, noise = measurements.sampling.weight_of_subject, np.zeros(COMPONENTS)
    for _ in range(_PLACINGS):
        components = narrowed(place_components(values, masses, int(used.sum()), unit), noise)
        params = _near_maximum(objective, params, shares, error, (*sample, components))
        data = row, used, components
        within, chances = jax.device_get(find_nodes(objective, params, error, data))
        if objective.model.heteroscedastic:
            least = within.variances[used].min(axis=0)
            noise = least / (1 - least / components.variances)
        totals = ((weights * used) @ chances).reshape(len(NODES), -1).sum(axis=0)
        values, masses = spread_out(components, totals)
    return params, data


def _near_maximum(
    objective: ReadingsLikelihood, start: np.ndarray, weights: np.ndarray, *arguments: PyTree
) -> np.ndarray:
    """By BFGS, since the information costs as much as fifty scores."""
    from scipy.optimize import minimize  # slow to import

    unit, arguments = weights.max(), jax.device_put((weights, *arguments))

    def loss(params: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = jax.device_get(_value_and_score(objective, params, *arguments))
        return -value / unit, -score / unit

    with np.errstate(all="ignore"):
        return minimize(loss, start, jac=True, method="BFGS", tol=_SMALL_SCORE).x


@compiled(0)
def _value_and_score(objective: ReadingsLikelihood, *point: PyTree) -> tuple[Array, Array]:
    return jax.value_and_grad(objective)(*point)


def node_chances(weights: Array, within: Within, fitted: Within) -> Array:
    return (weights[:, None] * jax.vmap(node_weights)(within, fitted)).reshape(len(weights), -1)


@compiled(0)
def find_nodes(objective: ReadingsLikelihood, *point: PyTree) -> tuple[Within, Array]:
    weights, within = objective.posteriors(*point)
    return within, node_chances(weights, within, within)
