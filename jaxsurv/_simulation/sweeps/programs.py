"""The compiled part of a sweep: generate a batch of replicates and fit them, under `vmap`."""

import functools
import inspect
import itertools
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import listing
from jaxsurv._engine.estimator import Estimator
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._simulation.scenarios.base import Scenario, is_built_in
from jaxsurv._simulation.sweeps.batched_method import BatchedMethod
from jaxsurv._simulation.sweeps.plan import Plan
from jaxsurv._simulation.sweeps.results import NO_ESTIMATE, Block
from jaxsurv._simulation.sweeps.stand_in import StandIn, has_plain_times
from jaxsurv._simulation.sweeps.through_fit import ThroughFit
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings

# The data of one batch: enough on a CPU to hide the cost of a call, and on a GPU a share of its
# memory that leaves room for the fits.
_CPU_BATCH_BYTES = 2**21
_WORKING_MEMORY = 1000
_LARGEST_BATCH = {"cpu": 32}
_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@dataclass(frozen=True)
class Shape:
    """What cells must have in common to share compiled code."""

    code: Any
    static: tuple[tuple[str, Any], ...]
    estimators: tuple[tuple[str, Any], ...]


class Program:
    """The batched function for one `Shape`. It compiles when it is first run on a device."""

    def __init__(self, template: Scenario, estimators: Mapping[str, Any]) -> None:
        self._template, self._estimators = template, estimators
        columns, truth = jax.eval_shape(_draw_from(template), _keys(0, np.zeros(2, "u4"), 0)[0])
        self.terms = list(truth)
        self._bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in columns.values())
        # However small a batch is, it runs often, and on one core.
        batch = jax.vmap(self._replicate, (None, None, None, None, None, 0))
        self._run = compiled(for_parts=True, is_long=True)(batch)
        self._lock, self._ready = threading.Lock(), set[Any]()

    def batch_size(self, device: Any) -> int:
        """A power of two, so that a replicate keeps its place in a batch under any chunking."""
        budget = _CPU_BATCH_BYTES
        if device.platform != "cpu":
            budget = (device.memory_stats() or {}).get("bytes_limit", 2**32) // _WORKING_MEMORY
        fits = min(max(budget // max(self._bytes, 1), 1), _LARGEST_BATCH.get(device.platform, 512))
        return 1 << (fits.bit_length() - 1)

    def __call__(self, device: Any, *arguments: PyTree) -> PyTree:
        """Some of the `arguments` must be on the `device`."""
        if device not in self._ready:
            with self._lock:  # or each thread would compile it
                result = jax.device_get(self._run(*arguments))
                self._ready.add(device)
                return result
        return jax.device_get(self._run(*arguments))

    def _replicate(
        self,
        seed: Array,
        stream: Array,
        values: PyTree,
        assumed: PyTree,
        named: PyTree,
        index: Array,
    ) -> PyTree:
        for_data, for_estimators = _keys(seed, stream, index)
        columns, truth = _draw(self._template._unchecked(values), for_data)
        seen = self._template._unchecked(assumed)
        estimators = dict(self._estimators)
        estimators |= {label: functools.partial(estimators[label], named[label]) for label in named}
        results = [
            _estimate(label, estimator, dict(columns), seen, for_estimators, self.terms)
            for label, estimator in estimators.items()
        ]
        for_fit = None
        if any(isinstance(item, ThroughFit | StandIn) for item in self._estimators.values()):
            for_fit = columns, jax.random.bits(for_estimators, dtype=jnp.uint32)
        stacked = map(jnp.stack, zip(*results, strict=True))
        return (jnp.stack(list(truth.values())), *stacked), for_fit


class Runner:
    """Runs any stretch of any cell of a plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.estimators = {
            label: _batched(estimator, plan) for label, estimator in plan.estimators.items()
        }
        shapes = [_shape(cell.scenario, plan, self.estimators) for cell in plan.cells]
        hints: dict[Shape, dict[str, int]] = {}
        for shape, cell in zip(shapes, plan.cells, strict=True):
            shared = hints.setdefault(shape, {})
            for name, hint in cell.scenario._hints().items():
                shared[name] = max(shared.get(name, hint), hint)
        programs = {}
        with standard_settings():
            for shape, cell in zip(shapes, plan.cells, strict=True):
                if shape not in programs:
                    # The user's code is traced anew, since what it reads may have changed.
                    kept = _kept(shape, tuple(hints[shape].items())) if plan.is_built_in else []
                    if not kept:
                        template = cell.scenario._unchecked({"_shared_hints": hints[shape]})
                        kept.append(Program(template, self.estimators))
                    programs[shape] = kept[0]
        self._programs = [programs[shape] for shape in shapes]
        self.terms = self._programs[0].terms
        if any(program.terms != self.terms for program in programs.values()):
            raise DataError("A scenario must give the truth of the same terms in every cell.")

    def turns(self) -> list[int]:
        """Each cell's place among those of its shape. In that order shapes compile together."""
        counters = {program: itertools.count() for program in self._programs}
        return [next(counters[program]) for program in self._programs]

    def run(self, cell: int, start: int, stop: int, device: Any) -> Block:
        """The replicates from `start` until before `stop`."""
        program, point = self._programs[cell], self.plan.cells[cell]
        size, parts, reasons = program.batch_size(device), [], dict[str, str]()
        shared = (
            self.plan.seed,
            point.scenario._stream(),
            *map(_floats, (point.scenario, point.assumed)),
        )
        named = {
            label: estimator.parameters(point.assumed)
            for label, estimator in self.estimators.items()
            if isinstance(estimator, BatchedMethod)
        }
        with standard_settings():  # they belong to the thread
            placed = jax.device_put((*shared, named), device)
        for first in range(start - start % size, stop, size):
            index = np.arange(first, first + size)
            with standard_settings():
                batch = program(device, *placed, index)
            wanted = (index >= start) & (index < stop)
            results, for_fit = jax.tree.map(lambda leaf, wanted=wanted: leaf[wanted], batch)
            if for_fit is not None:
                reasons |= self._through_fit(cell, results, *for_fit)
            parts.append(results)
        return Block.of(cell, start, map(np.concatenate, zip(*parts, strict=True)), reasons)

    def _through_fit(
        self, cell: int, results: PyTree, columns: Mapping[str, np.ndarray], seeds: np.ndarray
    ) -> dict[str, str]:
        """Fill in the results of the estimators that call `fit`."""
        point, reasons = self.plan.cells[cell], dict[str, str]()
        has_stand_in = any(isinstance(item, StandIn) for item in self.estimators.values())
        for row, seed in enumerate(seeds):
            drawn = {name: column[row] for name, column in columns.items()}
            is_plain, table = has_stand_in and has_plain_times(drawn), None
            for place, (label, estimator) in enumerate(self.estimators.items()):
                if isinstance(estimator, StandIn) and (results[-1][row, place] or not is_plain):
                    estimator = estimator.options
                if isinstance(estimator, ThroughFit):
                    table = point.scenario._table(drawn) if table is None else table
                    *fitted, reason = estimator.run(table, point.assumed, self.terms, int(seed))
                    for array, value in zip(results[1:], fitted, strict=True):
                        array[row, place] = value
                    reasons |= {label: reason} if reason else {}
        return reasons


def _batched(estimator: Any, plan: Plan) -> Any:
    """In place of options of `fit`, their batched form if they have one."""
    if not isinstance(estimator, ThroughFit):
        return estimator
    if not isinstance(estimator.options.get("method"), Estimator):
        return StandIn.of(estimator, plan.cells[0].scenario) or estimator
    table = draw_table(plan.cells[0].scenario, plan.seed, 0)
    return BatchedMethod.of(estimator, [cell.assumed for cell in plan.cells], table) or estimator


def draw_table(scenario: Scenario, seed: int, replicate: int) -> pd.DataFrame:
    """The data of one replicate of a sweep."""
    with standard_settings():
        key = _keys(seed, scenario._stream(), replicate)[0]
        if is_built_in(scenario._code):
            blank = scenario._unchecked(dict.fromkeys(_floats(scenario), 0.0))
            columns = _draw_built_in(blank, _floats(scenario), key)
        else:
            columns = _draw_from(scenario)(key)[0]
    return scenario._table({name: np.array(column) for name, column in columns.items()})


@compiled(0)
def _draw_built_in(template: Scenario, values: PyTree, key: Array) -> PyTree:
    return _draw(template._unchecked(values), key)[0]


@functools.lru_cache(maxsize=32)
def _kept(shape: Shape, hints: Any) -> list[Program]:
    """A place to keep the program of this shape between sweeps."""
    return []


def _floats(scenario: Scenario) -> dict[str, float]:
    return {name: value for name, value in scenario._values.items() if isinstance(value, float)}


def _shape(scenario: Scenario, plan: Plan, estimators: Mapping[str, Any]) -> Shape:
    static = {
        name: value for name, value in scenario._values.items() if not isinstance(value, float)
    }
    static |= {name: hint for name, hint in scenario._hints().items() if isinstance(hint, bool)}
    if not plan.is_built_in:
        return Shape(None, tuple(static.items()), ())
    # What `fit` is asked for is no part of the program.
    batched = tuple(
        (label, None if isinstance(estimator, ThroughFit) else estimator)
        for label, estimator in estimators.items()
    )
    return Shape(scenario._code, tuple(static.items()), batched)


def _keys(seed: Any, stream: Any, index: Any) -> tuple[Array, Array]:
    """A replicate's keys for its data and for its estimators."""
    key = jax.random.key(seed, impl="threefry2x32")
    key = functools.reduce(jax.random.fold_in, (stream[0], stream[1], index), key)
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


def _draw_from(scenario: Scenario) -> Any:
    """`draw`, with the floats as arrays, as they are in a sweep."""
    values = _floats(scenario)
    return lambda key: _draw(scenario._unchecked(jax.tree.map(jnp.asarray, values)), key)


def _draw(scenario: Scenario, key: Array) -> tuple[PyTree, PyTree]:
    try:
        result = scenario.draw(key)
    except _TRACING_ERRORS as problem:
        raise _untraceable(f"The scenario {scenario._name}", problem) from problem
    is_pair = isinstance(result, tuple) and len(result) == 2
    if not is_pair or not all(isinstance(part, Mapping) and part for part in result):
        raise DataError(
            f"The scenario {scenario._name} must return two dictionaries: the columns, and the "
            "true value of each term, as in ({'time': time, ...}, {'x': effect})."
        )
    if any(jnp.ndim(value) for value in result[1].values()):
        raise DataError(f"The scenario {scenario._name} must give one true number for each term.")
    # JAX would sort the keys of a plain dictionary.
    return (
        OrderedDict((name, jnp.asarray(column)) for name, column in result[0].items()),
        OrderedDict((term, jnp.asarray(value, float)) for term, value in result[1].items()),
    )


def _estimate(
    label: str, estimator: Any, data: PyTree, scenario: Scenario, key: Array, terms: list[str]
) -> tuple[Array, Array, Array]:
    """(terms,) estimates and standard errors, and a status."""
    if isinstance(estimator, ThroughFit):
        return jnp.zeros(len(terms)), jnp.zeros(len(terms)), jnp.int8(0)
    options = {"key": key} if "key" in inspect.signature(estimator).parameters else {}
    try:
        inspect.signature(estimator).bind(data, scenario, **options)
    except TypeError:
        raise DataError(f"The estimator {label!r} must take (data, scenario).") from None
    try:
        result = estimator(data, scenario, **options)
    except _TRACING_ERRORS as problem:
        raise _untraceable(f"The estimator {label!r}", problem) from problem
    if isinstance(result, core.Solution):
        se = jnp.sqrt(jnp.diag(core.model_covariance(result)))
        result = result.params[: len(terms)], se[: len(terms)], result.status
    usage = (
        f"The estimator {label!r} must return (estimate, se), (estimate, se, status) or a "
        f"core.Solution, with one estimate for each of {listing(terms)}."
    )
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise DataError(usage)

    def by_term(values: Any) -> Array:
        if isinstance(values, Mapping):
            values = [values[term] for term in terms if term in values]
        values = jnp.asarray(values, float).ravel()
        if len(values) != len(terms):
            raise DataError(usage)
        return values

    estimate, status = by_term(result[0]), jnp.asarray(result[2] if len(result) == 3 else 0)
    if status.ndim or status.dtype.kind not in "biu":
        raise DataError(f"{usage} The status is one core.Status code, or true for success.")
    if status.dtype == bool:
        status = jnp.where(status, 0, NO_ESTIMATE)
    status = jnp.where((status >= 0) & (status < NO_ESTIMATE), status, NO_ESTIMATE)
    finite = jnp.isfinite(estimate).all()
    se = jnp.full(len(terms), jnp.nan)
    if result[1] is not None:
        se = by_term(result[1])
        finite &= (jnp.isfinite(se) & (se >= 0)).all()
    status = jnp.where((status == 0) & ~finite, core.Status.NOT_FINITE, status)
    return estimate, se, status.astype(jnp.int8)


def _untraceable(what: str, problem: Exception) -> DataError:
    return DataError(
        f"{what} must be a pure JAX function: use jax.numpy and jnp.where, not NumPy or if, on "
        f"the data and on values that are floats. {str(problem).partition(chr(10))[0]}"
    )
