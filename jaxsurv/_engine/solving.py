"""Solve any objective and give it standard errors, including the part due to estimated error."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._engine.error_model import ErrorModel as ErrorModel
from jaxsurv._engine.separation import narrow_blame
from jaxsurv._engine.settings import Bootstrap, Settings, Variance
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import place
from jaxsurv._runtime.padding import bucket, pad_with_zeros
from jaxsurv.core._objective import Objective, PyTree

_BOOTSTRAP_BATCH_CELLS = 2**22  # rows times parameters held by one batch

#: `solve(objective, start, weights, error, data)` gives a solution and the data that it solves.
Solver = Callable[[Any, Array, Array, PyTree, PyTree], tuple[core.Solution, PyTree]]


@dataclass(frozen=True)
class Units:
    """The padded case weights, and what counts as one independent unit.

    Attributes:
        counts: whether the weights stand for repeated rows.
        default: the variance that a likelihood gets unless another is asked for.
    """

    weights: Array
    clusters: np.ndarray | None
    counts: bool
    default: Variance

    @classmethod
    def of(cls, weights: np.ndarray, cluster: np.ndarray | None, settings: Settings) -> "Units":
        """As in R: whole numbers are counts, and other weights or clusters call for a sandwich."""
        length = bucket(len(weights))
        are_ones = bool((weights == 1).all())
        plain = cluster is None and (are_ones or bool((weights == np.rint(weights)).all()))
        return cls(
            jax.device_put(pad_with_zeros(weights, length)),
            None if cluster is None else pad_with_zeros(cluster, length),
            plain and settings.variance != "robust" and not are_ones,
            "model" if plain else "robust",
        )


def solve_by_newton(
    objective: Objective, start: Array, weights: Array, error: PyTree, data: PyTree
) -> tuple[core.Solution, PyTree]:
    """The default `Solver`."""
    return core.maximize(objective, start, weights, error, data), None


@dataclass(frozen=True)
class Problem:
    """An objective with everything it needs but the weights.

    Attributes:
        objective: hashable, and equal between fits that should share compiled code.
        is_likelihood: whether the inverse information is a valid covariance.
        solve: may return None in place of data that it did not change.
    """

    objective: Objective
    start: np.ndarray
    data: PyTree
    error_model: ErrorModel | None = None
    is_likelihood: bool = True
    solve: Solver = solve_by_newton


@dataclass(frozen=True)
class Solved:
    """A solution in NumPy, with the error parameters and data at which it was found."""

    solution: core.Solution
    covariance: np.ndarray
    variance: str
    error: PyTree
    data: PyTree
    warnings: tuple[str, ...]
    problem: Problem
    units: Units
    variance_of_score: str  # "model" if the information is that variance, and otherwise "robust"

    @property
    def params(self) -> np.ndarray:
        return np.asarray(self.solution.params)

    @property
    def status(self) -> core.Status:
        return core.Status(int(self.solution.status))

    def search(self, other: Problem) -> core.Solution:
        """Solve another problem with the same weights and error parameters."""
        arguments = other.start, self.units.weights, self.error, other.data
        return _solve(other.solve, other.objective, *arguments)[0]


class Found(NamedTuple):
    """A `Solver`'s results, and any quick way to the score's variance from independent rows."""

    solution: core.Solution
    data: PyTree
    variance_of_score: Callable[[], np.ndarray | None] | None = None


class Moves(NamedTuple):
    """An estimate's derivatives by the (n, m) case weights and the (s, m) inputs of its error."""

    by_weight: PyTree
    by_input: PyTree

    def from_inputs(self, variances: PyTree) -> PyTree:
        """(m, m) the covariance that is due to independent inputs with these variances."""
        return self.by_input.T @ (variances[:, None] * self.by_input)


def solve(
    problem: Problem,
    units: Units,
    settings: Settings,
    found: Found | None = None,
) -> Solved:
    """Find the estimate, unless the solver's results are `found` already, and its covariance."""
    model = problem.error_model
    # Only the sandwich allows for a score that is correlated with the estimated error.
    plain = problem.is_likelihood and not (model is not None and model.reads_cohort)
    usual = units.default if plain else "robust"
    variance = settings.variance or usual
    if variance == "model" and not problem.is_likelihood:
        raise DataError(
            "This method has no likelihood, so its information gives standard errors that are "
            "too small. Leave out variance, which gives a sandwich, or use 'bootstrap'."
        )
    if variance == "model" and model is not None:
        model = model.beside_information()
        problem = dataclasses.replace(problem, error_model=model)
    error = None if model is None else model.evaluate(units.weights)
    data = place(problem.data, len(units.weights))
    solution, solved_data, quicker = found or Found(
        *_solve(problem.solve, problem.objective, problem.start, units.weights, error, data)
    )
    solution = jax.device_get(solution)
    solved_data = data if solved_data is None else solved_data

    warnings: tuple[str, ...] = ()
    estimated = model is not None and model.is_estimated
    at_solution = dataclasses.replace(problem, data=solved_data)
    middle = quicker() if quicker and variance == "robust" and units.clusters is None else None
    if middle is not None:
        inverse = np.asarray(_model_covariance(solution))
        covariance = inverse @ middle @ inverse
    else:
        covariance = covariance_from_influence(at_solution, solution, error, units, variance)
    if variance == "model":
        covariance = covariance + np.asarray(_model_covariance(solution))
    elif isinstance(variance, Bootstrap):
        estimator = jax.tree_util.Partial(
            _Refit(problem.solve, problem.objective),
            np.where(solution.diverging, problem.start, solution.params),
            None if model is None else (model.parameters, model.inputs),
            data,
        )
        resampled, warnings = bootstrap_covariance(
            estimator, len(problem.start), units, variance, settings.seed
        )
        covariance = covariance + resampled
    label = describe_variance(variance, units, estimated=estimated)
    warnings += few_clusters(variance, units, len(problem.start))
    covariance = (covariance + covariance.T) / 2
    of_score = variance if isinstance(variance, str) else usual
    problem = dataclasses.replace(problem, data=data)
    solved = Solved(
        solution, covariance, label, error, solved_data, warnings, problem, units, str(of_score)
    )
    return narrow_blame(solved)


def covariance_from_influence(
    problem: Problem, solution: core.Solution, error: PyTree, units: Units, variance: Variance
) -> np.ndarray:
    """The sandwich if `variance` is "robust", and the part due to estimated error in any case."""
    model = problem.error_model
    estimated = model is not None and model.is_estimated
    if not estimated and variance != "robust":
        return np.zeros(solution.information.shape)
    point = problem.objective, solution, units.weights, error, problem.data
    clusters = None if variance == "model" else units.clusters
    direct, by_error = _influence(*point)
    of_cohort, outside = jax.device_get(
        _spread(
            direct if variance == "robust" else None,
            (*model[:3], by_error) if model and estimated else None,
            units.weights,
            clusters,
            units.counts or variance == "model",
        )
    )
    return outside if isinstance(variance, Bootstrap) else outside + of_cohort


def moves_of(solved: Solved) -> Moves:
    """How a solution moves, directly and through its error parameters."""
    objective, model = solved.problem.objective, solved.problem.error_model
    return moves_at(objective, solved.solution, solved.units, model, solved.error, solved.data)


def moves_at(
    objective: Objective,
    solution: core.Solution,
    units: Units,
    model: ErrorModel | None,
    error: PyTree,
    data: PyTree,
) -> Moves:
    """As `moves_of`, from its parts."""
    direct, by_error = _influence(objective, solution, units.weights, error, data)
    return adding_error(np.asarray(direct).T, model, units, by_error)


def stand_in(params: Any, information: Any = None) -> core.Solution:
    """A point as if it were a solution. With the identity, the influences are the score's own."""
    information = np.eye(len(params)) if information is None else information
    zero: Any = np.zeros((), int)
    return core.Solution(params, zero * 1.0, information, zero, zero, np.zeros(len(params), bool))  # type: ignore[arg-type]


def adding_error(direct: Any, model: ErrorModel | None, units: Units, by_error: PyTree) -> Moves:
    """`direct` (n, m) by the case weights, and derivatives by the error parameters, together."""
    if model is None or not model.is_estimated:
        return Moves(direct, np.zeros((0 if model is None else len(model.inputs), direct.shape[1])))
    by_weight, by_input = jax.device_get(_sources(units.weights, *model[:2], by_error))
    return Moves(direct + by_weight.T, by_input.T)


def carry_back(model: ErrorModel, units: Units, by_error: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """From derivatives by the error parameters (a last axis of m on each leaf) to their sources.

    Returns:
        The (n, m) derivative by the case weights, and the (m, m) covariance due to the inputs.
    """
    moves = Moves(*(np.asarray(own).T for own in _sources(units.weights, *model[:2], by_error)))
    return moves.by_weight, moves.from_inputs(model.variances)


def sandwich(by_weight: Any, units: Units, *, as_counts: bool = False) -> np.ndarray:
    """The covariance of an estimate with these (n, m) derivatives by the case weights."""
    clusters = None if as_counts else units.clusters
    return np.asarray(_sandwich(by_weight, units.weights, clusters, as_counts or units.counts))


def bootstrap_covariance(
    estimator: Callable[[Array], tuple[Array, Array]],
    size: int,
    units: Units,
    variance: Bootstrap,
    seed: int,
    parameters: int | None = None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The covariance over resamples of a pytree function from weights to (estimate, converged).

    The estimate has `size` entries, and by default as many `parameters` to solve for.
    """
    cells = len(units.weights) * max(size if parameters is None else parameters, 1)
    batch = int(np.clip(_BOOTSTRAP_BATCH_CELLS // cells, 1, 8))
    estimates, converged = jax.device_get(
        _bootstrap(
            estimator, seed, units.weights, units.clusters, variance.replicates, units.counts, batch
        )
    )
    warnings: tuple[str, ...] = ()
    if failed := int((~converged).sum()):
        warnings = (
            f"{failed:,} of {variance.replicates:,} bootstrap replicates did not converge and were "
            "left out, so the standard errors may be too small.",
        )
    if converged.sum() < 2:
        return np.full((size, size), np.nan), warnings
    return np.cov(estimates[converged], rowvar=False).reshape(size, size), warnings


def describe_variance(variance: Variance, units: Units, *, estimated: bool) -> str:
    """Where the standard errors come from, for the summary."""
    if isinstance(variance, Bootstrap):
        parts = [f"bootstrap, {counted(variance.replicates, 'replicate')}"]
    else:
        parts = ["model-based" if variance == "model" else "robust (sandwich)"]
    if units.clusters is not None:
        clusters = counted(int(units.clusters.max()) + 1, "cluster")
        parts.append(f"ignoring the {clusters}" if variance == "model" else clusters)
    if units.counts:
        parts.append("weights taken as counts (variance='robust' takes them as sampling weights)")
    if estimated:
        parts.append("allowing for the estimated error parameters")
    return ", ".join(parts)


def few_clusters(variance: Variance, units: Units, parameters: int) -> tuple[str, ...]:
    """A warning if there are too few clusters for a variance based on them."""
    if units.clusters is None or variance == "model":
        return ()
    clusters = int(units.clusters.max()) + 1
    if clusters >= 10 and clusters > parameters:
        return ()
    return (f"With only {clusters} clusters the standard errors are likely to be too small.",)


@dataclass(frozen=True)
class _Refit:
    solve: Solver
    objective: Objective

    def __call__(
        self, start: Array, model: PyTree, data: PyTree, weights: Array
    ) -> tuple[Array, Array]:
        error = None if model is None else model[0](weights, model[1])
        solution, _ = self.solve(self.objective, start, weights, error, data)
        return solution.params, solution.status == core.Status.CONVERGED


@compiled(0, 1)
def _solve(solver: Solver, objective: Objective, *arguments: Any) -> tuple[core.Solution, PyTree]:
    return solver(objective, *arguments)


@compiled(0)
def _influence(objective: Objective, *arguments: Any) -> tuple[Array, PyTree]:
    """With rows last, as they are computed: reordering a million of them takes a while."""
    moves = core.influence(objective, *arguments)
    return moves.weights.T, moves.error


def spread(
    direct: Array | None, estimated: PyTree, weights: Array, clusters: Array | None, counts: bool
) -> tuple[Array, Array]:
    """The covariance due to the cohort, directly and through the error, and due to the inputs."""
    by_weight, outside = (0.0, 0.0) if estimated is None else _to_sources(weights, *estimated)
    by_weight = by_weight if direct is None else by_weight + direct.T
    of_cohort = core.sandwich(jnp.asarray(by_weight), weights, clusters, counts=counts)
    return of_cohort, jnp.broadcast_to(outside, of_cohort.shape)


def _to_sources(
    weights: Array, parameters: Any, inputs: Array, variances: Array, by_error: PyTree
) -> tuple[Array, Array]:
    moves = Moves(*(own.T for own in _pulled_back(weights, parameters, inputs, by_error)))
    return moves.by_weight, moves.from_inputs(variances)


def _pulled_back(weights: Array, parameters: Any, inputs: Array, by_error: PyTree) -> PyTree:
    """`Moves` with rows last, like `_influence`."""
    pull = jax.vjp(parameters, weights, jnp.asarray(inputs, float))[1]
    return jax.vmap(pull, in_axes=-1)(by_error)


@compiled(3)
def _sandwich(by_weight: Array, weights: Array, clusters: Array | None, counts: bool) -> Array:
    return core.sandwich(by_weight, weights, clusters, counts=counts)


@compiled(4, 5, 6)
def _bootstrap(
    estimator: Any,
    seed: int,
    weights: Array,
    clusters: Array | None,
    replicates: int,
    counts: bool,
    batch_size: int,
) -> PyTree:
    return core.bootstrap(
        estimator,
        jax.random.key(seed),
        weights,
        clusters,
        replicates=replicates,
        counts=counts,
        batch_size=batch_size,
    )


derivatives = compiled(0)(core.derivatives)
_spread = compiled(4)(spread)
_sources = compiled()(_pulled_back)
_model_covariance = compiled()(core.model_covariance)
