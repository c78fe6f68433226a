"""The one place where a covariance is assembled.

An estimate varies with the cohort directly, with the cohort by way of error parameters that were
estimated from it, and with inputs from outside. Each kind of variance covers a part of that, and
the rest is added from the estimate's derivatives:

| Variance  | Covers                | Added                                   |
|-----------|-----------------------|-----------------------------------------|
| model     | the direct part       | the cohort by way of the error; inputs  |
| robust    | nothing               | the cohort both ways, together; inputs  |
| bootstrap | the cohort, both ways | inputs                                  |

If the rows are a sample of the cohort, a model-based variance also lacks the part of drawing them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._data.messages import counted
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Bootstrap, Variance
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import LARGE, padded_width
from jaxsurv._runtime.progress import doing
from jaxsurv.core._objective import PyTree

Kind = Literal["model", "robust", "bootstrap"]

_BOOTSTRAP_BATCH_CELLS = 2**22  # rows times parameters held by one batch
_ESTIMATED = "allowing for the estimated error parameters"


class Slopes(NamedTuple):
    """The partial derivatives of m estimates.

    Attributes:
        by_weight: (m, n) by the case weights, or None. Rows come last, as they are computed:
            reordering a million of them takes a while.
        by_error: by the error parameters, with a last axis of m on each leaf; or None.
    """

    by_weight: PyTree
    by_error: PyTree


class Influences(NamedTuple):
    """The total derivatives of m estimates: (n, m) by the case weights, (s, m) by the inputs."""

    by_weight: PyTree
    by_input: PyTree


@dataclass(frozen=True)
class Sources:
    """What an estimator offers towards the covariance of its `size` estimates.

    Attributes:
        slopes: without `by_weight`, all dependence on the rows runs through the error parameters.
        model_based: the covariance under the model, with the error parameters known.
        refit: a pytree function from case weights to the estimates and whether they exist.
        unknowns: how many parameters `refit` solves for, if fewer than `size`.
        sandwich: a quicker way to the whole robust covariance, for independent rows. It may
            return None.
    """

    size: int
    error_model: ErrorModel | None
    slopes: Callable[[], Slopes] | None = None
    model_based: Callable[[], np.ndarray] | None = None
    refit: Any = None
    unknowns: int | None = None
    sandwich: Callable[[], np.ndarray | None] | None = None


@dataclass(frozen=True)
class Covariance:
    """A covariance `matrix`, the summary's words for its `origin`, and any doubts about it."""

    matrix: np.ndarray
    origin: str
    warnings: tuple[str, ...] = ()

    def adding_inputs(self, by_input: np.ndarray) -> Self:
        """For an estimate that jumps: `by_input` (s, m) are secants, per standard error."""
        if not len(by_input):
            return self
        matrix = self.matrix + by_input.T @ by_input
        return dataclasses.replace(self, matrix=matrix, origin=f"{self.origin}, {_ESTIMATED}")


def assemble(
    sources: Sources, sampling: SamplingDesign, variance: Variance, seed: int = 0
) -> Covariance:
    """The covariance of the kind `variance`, allowing for any estimated error."""
    model, size = sources.error_model, sources.size
    total = np.zeros((size, size))
    is_estimated = model is not None and model.is_estimated
    warnings: tuple[str, ...] = ()
    kind = kind_of(variance)
    if isinstance(variance, Bootstrap):
        with doing(f"bootstrap of {variance.replicates:,} replicates"):
            total, warnings = _bootstrap(sources, sampling, variance, seed)
    elif kind == "model":
        assert sources.model_based is not None
        total = sources.model_based()

    sandwich = None
    if kind == "robust" and sources.sandwich and sampling.has_independent_rows:
        sandwich = sources.sandwich()
    if sandwich is not None:
        total = sandwich
    elif kind == "robust" or is_estimated or (kind == "model" and sampling.has_second_phase):
        assert sources.slopes is not None
        slopes = sources.slopes()
        if not is_estimated and slopes.by_weight is not None:
            slopes, model = slopes._replace(by_error=None), None
        padded = _padded(slopes, len(sampling.weights))
        total = total + np.asarray(_of_slopes(kind, padded, model, sampling))[:size, :size]
    return Covariance(
        (total + total.T) / 2,
        describe(variance, sampling, is_estimated=is_estimated),
        warnings + sampling.warnings(variance, size),
    )


def of_slopes(
    kind: Kind, slopes: Slopes, model: ErrorModel | None, sampling: SamplingDesign
) -> Array:
    """The part of a covariance that its kind leaves to be added. It is pure."""
    total: PyTree = 0.0
    if kind == "model" and sampling.has_second_phase:
        total = sampling.second_phase(chain_rule(slopes, model, sampling.weights).by_weight)
        if model is None:
            return total
    slopes = slopes if kind == "robust" else slopes._replace(by_weight=None)
    influences = chain_rule(slopes, model, sampling.weights)
    return total + of_influences(kind, influences, model, sampling)


def of_influences(
    kind: Kind, influences: Influences, model: ErrorModel | None, sampling: SamplingDesign
) -> Array:
    """As `of_slopes`, from the total derivatives."""
    outside = from_inputs(influences, model)
    if kind == "bootstrap":
        return outside
    design = sampling if kind == "robust" else sampling.as_counts()
    return outside + design.covariance(influences.by_weight)


def from_inputs(influences: Influences, model: ErrorModel | None) -> PyTree:
    """The covariance that is due to the error model's inputs."""
    variances = np.zeros(0) if model is None else model.inputs.variances
    return influences.by_input.T @ (variances[:, None] * influences.by_input)


def chain_rule(slopes: Slopes, model: ErrorModel | None, weights: Array) -> Influences:
    """Carry the slopes by the error parameters back to the weights and the inputs. It is pure."""
    if model is None:
        return Influences(slopes.by_weight.T, jnp.zeros((0, len(slopes.by_weight))))
    by_error = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), slopes.by_error)
    by_weight, by_input = _through_error(by_error, model, weights)
    by_weight = by_weight if slopes.by_weight is None else by_weight + slopes.by_weight
    return Influences(by_weight.T, by_input.T)


def influences_from(slopes: Slopes, model: ErrorModel | None, weights: Array) -> Influences:
    """`chain_rule` in NumPy. It is spared where the error parameters cannot move."""
    if model is not None and model.can_move:
        return jax.device_get(_chain_rule(slopes, model, weights))
    by_weight = np.asarray(slopes.by_weight).T
    return Influences(by_weight, np.zeros((len(model.inputs) if model else 0, by_weight.shape[1])))


def indirect_influences(
    batches: list[PyTree], model: ErrorModel, weights: Array
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each estimate's (n,) influences by way of the error, and the covariance due to the inputs.

    `batches` are slopes by the error, with some of the estimates along the first axis of each.
    They may be as large as the cohort, so each is taken off the list once it is used.
    """
    columns, by_input = [], []
    while batches:
        found = jax.device_get(_compiled_through_error(batches.pop(0), model, weights))
        columns += list(found[0])
        by_input += list(found[1])
    return columns, from_inputs(Influences(None, np.transpose(by_input)), model)


def pooled(
    estimates: Sequence[np.ndarray], covariances: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Independent estimates of one vector, weighted by their precisions, and the covariance."""
    precisions = np.linalg.inv(covariances)
    covariance = np.linalg.inv(precisions.sum(axis=0))
    return covariance @ np.einsum("kij,kj->i", precisions, estimates), covariance


def kind_of(variance: Variance) -> Kind:
    return "bootstrap" if isinstance(variance, Bootstrap) else variance


def describe(variance: Variance, sampling: SamplingDesign, *, is_estimated: bool) -> str:
    """Where the standard errors come from, for the summary."""
    if isinstance(variance, Bootstrap):
        name = f"bootstrap, {counted(variance.replicates, 'replicate')}"
    else:
        name = "model-based" if variance == "model" else "robust (sandwich)"
    return ", ".join([name, *sampling.describe(variance), *[_ESTIMATED] * is_estimated])


def _through_error(by_error: PyTree, model: ErrorModel, weights: Array) -> tuple[Array, Array]:
    pull_back = jax.vjp(model.parameters, weights, jnp.asarray(model.inputs.values, float))[1]
    # One estimate at a time is faster for long arrays, and needs a fraction of the memory.
    return lax.map(pull_back, by_error) if len(weights) > LARGE else jax.vmap(pull_back)(by_error)


def _padded(slopes: Slopes, rows: int) -> Slopes:
    """With further estimates whose slopes are zero, so that models share the compiled program."""

    def pad(axis: int, leaf: PyTree) -> PyTree:
        widths = np.zeros((leaf.ndim, 2), int)
        widths[axis, 1] = padded_width(leaf.shape[axis], rows) - leaf.shape[axis]
        return np.pad(np.asarray(leaf), widths) if widths.any() else leaf

    by_weight, by_error = slopes
    return Slopes(
        jax.tree.map(partial(pad, 0), by_weight), jax.tree.map(partial(pad, -1), by_error)
    )


def _bootstrap(
    sources: Sources, sampling: SamplingDesign, variance: Bootstrap, seed: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    size, replicates = sources.size, variance.replicates
    cells = len(sampling.weights) * max(size if sources.unknowns is None else sources.unknowns, 1)
    batch_size = int(np.clip(_BOOTSTRAP_BATCH_CELLS // cells, 1, 8))
    estimates, converged = jax.device_get(
        _resample(replicates, batch_size, sources.refit, sampling, seed)
    )
    warnings: tuple[str, ...] = ()
    if failed := int((~converged).sum()):
        warnings = (
            f"{failed:,} of {replicates:,} bootstrap replicates did not converge and were "
            "left out, so the standard errors may be too small.",
        )
    if converged.sum() < 2:
        return np.full((size, size), np.nan), warnings
    return np.cov(estimates[converged], rowvar=False).reshape(size, size), warnings


@compiled(0, 1)
def _resample(
    replicates: int, batch_size: int, refit: Any, sampling: SamplingDesign, seed: int
) -> PyTree:
    return sampling.resample(refit, jax.random.key(seed), replicates, batch_size)


_of_slopes = compiled(0, runs_once=True)(of_slopes)
_chain_rule = compiled(runs_once=True)(chain_rule)
_compiled_through_error = compiled(runs_once=True)(_through_error)
