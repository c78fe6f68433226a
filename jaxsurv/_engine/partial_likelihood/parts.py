"""Evaluate a large cohort's partial likelihood a part at a time."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import indirect_influences
from jaxsurv._engine.episodes import Episodes
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.large_cohorts import sample_rows
from jaxsurv._engine.partial_fit import padded_risk_sets
from jaxsurv._engine.problem import InParts, Subsample, SumOverRows
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._runtime import devices
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import LARGE, aligned_empty, padded_length
from jaxsurv._runtime.parts import cut, total_over
from jaxsurv.core._blocks import Take
from jaxsurv.core._objective import PyTree
from jaxsurv.core._row_derivatives import reads_linear_predictor
from jaxsurv.core._split import AtRows, AtTerms, ForChanges, Split
from jaxsurv_kernels._risk_sets import OF_ROWS, OF_TERMS

_MIXED = core.CorrectedRisk, core.InducedRisk
_FEW_PATTERNS = 1_024
_FEW_ENTRIES = 8  # of an error for each row; each costs a pass
_BATCH_BYTES = 2**28  # of slopes by such an error, which are held twice while they are in use
_LAST_STEP = 2e-6  # the most that it may change a log relative risk, and so the information


@dataclass(frozen=True)
class SumOverCohort(SumOverRows):
    """A partial likelihood of `risk`. With an `owner`, `study` has the outcomes of episodes."""

    risk: Any
    study: Study
    ties: str
    owner: np.ndarray | None = None

    def draw(self, seed: int) -> Subsample | None:
        event, matrix = self.study.survival.event, self.study.matrix
        if len(event) <= LARGE or not matrix.shape[1]:
            return None
        rows, scales = sample_rows(event, usual_part(padded_length(len(event))), seed)
        owners = rows if self.owner is None else self.owner[rows]
        reach = np.ptp(np.asfortranarray(matrix.take(owners, 0)), axis=0)
        if not reach.all():  # the sample has missed a rare level, and says nothing of its effect
            return None
        weights = scales if self.study.weights is None else self.study.weights[owners] * scales
        return Subsample(rows, weights, lambda step, _: (np.abs(step) * reach).max() / _LAST_STEP)

    def take(self, data: PyTree, rows: np.ndarray) -> core.Cohort:
        cohort, strata = data if self.owner is None else data.cohort, self.study.strata
        return core.Cohort(
            jax.tree.map(lambda leaf: np.asarray(leaf).take(rows, 0), cohort.rows),
            padded_risk_sets(
                self.study.survival.subset(rows),
                None if strata is None else strata[rows],
                self.ties,
            ),
        )

    def in_parts(self, objective: Any, weights: PyTree, error: PyTree, data: PyTree) -> InParts:
        if not isinstance(data, Episodes):
            return PartialInParts(self.risk, weights, error, data)
        weights = np.asarray(weights)[data.owner] * np.asarray(data.is_real)
        return _EpisodesInParts(self.risk, weights, error, data.cohort)


def usual_part(length: int) -> int:
    """Rows for each call on a CPU. A sample of this size can share the cohort's programs."""
    return LARGE if length > 4 * LARGE else LARGE // 2


def _part_size(length: int, sets: core.RiskSets) -> int:
    """Each part fills a whole table, which must not outweigh it."""
    if len(devices.chosen()) > 1 or not devices.on_cpu():
        return length // max(len(devices.chosen()), 1)
    size = length if length <= LARGE else usual_part(length)
    return size if len(sets._linked) <= size else length


class PartialInParts(InParts):
    """The passes of `Split`. A value is NaN where the rows' risks span too wide a range.

    Parts of one size share their compiled programs, whichever cohort they are from.
    """

    sample_tolerance = 10.0  # its last Newton step does the rest

    def __init__(self, risk: Any, weights: PyTree, error: PyTree, cohort: core.Cohort) -> None:
        weights, error, rows, sets = jax.tree.map(np.asarray, (weights, error, *cohort[:2]))
        sets = dataclasses.replace(sets, _term_weights=_term_weights(sets, weights))
        self.risk, self._size = risk, _part_size(len(weights), sets)
        self._pattern = rows.pattern if reads_linear_predictor(risk) else None
        self._fixed = error, jax.tree.map(lambda leaf: leaf[:1], rows)

        def of_rows(take: Take) -> PyTree:
            return take(weights), core.Cohort(take(rows), sets._part(OF_ROWS, take))

        def of_terms(take: Take) -> PyTree:
            return None, core.Cohort(None, sets._part(OF_TERMS, take))

        self._rows = cut(of_rows, len(weights), self._size)
        is_whole = self._size == len(weights) > LARGE
        size = len(sets.is_event) if is_whole else self._size // 2
        self._terms = cut(of_terms, int(sets.is_event.sum()), size)

    def value_and_score(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        events = self._go_to(params)
        value, slope = self._over(self._terms, _value_and_slope, self._at_slots)
        return events + value, self._over(self._rows, _score, self._once(_pull_back, slope))

    def derivatives(self, params: np.ndarray) -> core.Derivatives:
        events = self._go_to(params)
        terms = self._over(self._terms, _at_terms, self._at_slots)
        self._passes = terms, self._over(self._rows, _at_rows, self._once(_pull_back, terms.slope))
        return self._once(_derivatives, events, *self._passes)

    def variance_of_score(
        self, sampling: SamplingDesign, model: ErrorModel | None
    ) -> np.ndarray | None:
        """(p, p) from independent rows and the error's inputs, at the last `derivatives`.

        It is None if the error is estimated, and is neither a small table of mixing weights nor a
        few numbers for each row.
        """
        is_estimated = model is not None and model.is_estimated
        is_small = type(self.risk) in _MIXED and len(self._fixed[0]) <= _FEW_PATTERNS
        if is_estimated and not (is_small or self._has_error_by_row(np.asarray(sampling.weights))):
            return None
        shares = self._over(self._terms, _shares, self._at_slots)
        tables = self._once(_for_changes, *self._passes, shares)
        indirect: list[np.ndarray] = []
        outside = np.zeros(())
        if model is not None and is_estimated:
            if is_small:
                batches = [np.moveaxis(self._over(self._rows, _score_by_error, tables), -1, 0)]
            else:
                batches = self._score_by_row_error(tables)
            indirect, outside = indirect_influences(batches, model, sampling.weights)
            indirect = indirect if model.reads_cohort else []
        more = cut(lambda take: take(indirect), len(sampling.weights), self._size)
        parts = [(*part, columns) for part, columns in zip(self._rows, more, strict=True)]
        return self._over(parts, partial(_squares, sampling.counts), tables) + outside

    def count_terms(self, test: Any, risk: Any) -> int:
        """How many events pass the pytree `test(sums, sums of another risk)` at the last point."""
        others = self._once(_at_slots, self._over(self._rows, _tally, risk=risk)[1])
        return int(self._over(self._terms, _count, test, (self._at_slots, others)))

    def _has_error_by_row(self, weights: np.ndarray) -> bool:
        leaves, rows = jax.tree.leaves(self._fixed[0]), len(weights)
        return (
            self._pattern is not None
            and all(len(leaf) == rows for leaf in leaves)
            and sum(leaf.size for leaf in leaves) <= _FEW_ENTRIES * rows
            and bool(((self._pattern == np.arange(rows)) | (weights == 0)).all())
        )

    def _score_by_row_error(self, tables: ForChanges) -> list[PyTree]:
        """In batches of coefficients."""
        params, error, _ = self._point
        size = len(params) * sum(leaf.nbytes for leaf in jax.tree.leaves(error))
        width = math.ceil(len(params) / math.ceil(size / _BATCH_BYTES))
        firsts = range(0, len(params), width)

        def empty(first: int, leaf: np.ndarray) -> np.ndarray:
            return aligned_empty((min(width, len(params) - first), *leaf.shape))

        def store(number: int, first: int, whole: np.ndarray, part: Array) -> None:
            place = whole[:, number * self._size : (number + 1) * self._size]
            place[:] = np.asarray(part)[first : first + width, : place.shape[1]]

        def fill(number: int) -> None:
            found = _score_by_row_error(self.risk, self._rows[number], self._point, tables)
            for first, batch in zip(firsts, batches, strict=True):
                jax.tree.map(partial(store, number, first), batch, found)

        batches = [jax.tree.map(partial(empty, first), error) for first in firsts]
        total_over(fill, range(len(self._rows)))
        return batches

    def _go_to(self, params: np.ndarray) -> float:
        self._point = params, *self._fixed
        events, table = self._over(self._rows, _tally)
        self._at_slots = self._once(_at_slots, table)
        return events

    def _once(self, program: Callable[..., Any], *results: PyTree) -> PyTree:
        """Work on the slots, which all parts share."""
        return self._over(self._terms[:1], program, *results)

    def _over(
        self, parts: list[PyTree], program: Callable[..., Any], *results: PyTree, risk: Any = None
    ) -> PyTree:
        return total_over(
            lambda part: program(risk or self.risk, part, self._point, *results), parts
        )


class _EpisodesInParts(PartialInParts):
    def variance_of_score(self, sampling: SamplingDesign, model: ErrorModel | None) -> None:
        """The episodes of one row are not independent."""


def _term_weights(sets: Any, weights: np.ndarray) -> np.ndarray:
    """`RiskSets.term_weights`, without a program for each size of cohort."""
    is_event, slot = sets.is_event, sets._event_slot
    if (events := sets._event_weights) is not None:
        slots = len(sets._tied_count)
        totals = np.bincount(events.slot, weights * events.factor, slots)[:slots]
    elif weights.max() == 1 and np.array_equal(weights * sets._fails, sets._fails):
        return is_event.astype(float)
    else:
        totals = np.bincount(slot, weights[sets.event_row] * is_event, len(sets._tied_count))
    return (totals / np.maximum(sets._tied_count, 1))[slot] * is_event


def _split(risk: Any, part: PyTree, point: PyTree) -> Split:
    (weights, cohort), (params, error, reference) = part, point
    return Split(risk, params, weights, error, cohort, reference)


@compiled(0, for_parts=True)
def _tally(risk: Any, part: PyTree, point: PyTree) -> tuple[Array, Array]:
    return _split(risk, part, point).tally()


@compiled(0)
def _at_slots(risk: Any, part: PyTree, point: PyTree, table: Array) -> PyTree:
    return _split(risk, part, point).sums.at_slots(table)


@compiled(0, for_parts=True)
def _value_and_slope(risk: Any, part: PyTree, point: PyTree, at_slots: PyTree) -> PyTree:
    return _split(risk, part, point).at_terms(at_slots)[:2]


@compiled(0, for_parts=True)
def _at_terms(risk: Any, part: PyTree, point: PyTree, at_slots: PyTree) -> AtTerms:
    return _split(risk, part, point).at_terms(at_slots)


@compiled(0)
def _pull_back(risk: Any, part: PyTree, point: PyTree, slope: PyTree) -> Array:
    return _split(risk, part, point).sums.pull_back(slope)


@compiled(0, for_parts=True)
def _score(risk: Any, part: PyTree, point: PyTree, by_table: Array) -> Array:
    return _split(risk, part, point).at_rows(by_table, with_information=False).score


@compiled(0, for_parts=True)
def _at_rows(risk: Any, part: PyTree, point: PyTree, by_table: Array) -> AtRows:
    return _split(risk, part, point).at_rows(by_table)


@compiled(0)
def _derivatives(risk: Any, part: PyTree, point: PyTree, *passes: PyTree) -> core.Derivatives:
    return _split(risk, part, point).derivatives(*passes)


@compiled(0, for_parts=True)
def _shares(risk: Any, part: PyTree, point: PyTree, at_slots: PyTree) -> PyTree:
    return _split(risk, part, point).shares(at_slots)


@compiled(0)
def _for_changes(risk: Any, part: PyTree, point: PyTree, *passes: PyTree) -> ForChanges:
    return _split(risk, part, point).for_changes(*passes)


@compiled(0, 1, for_parts=True)
def _squares(counts: bool, risk: Any, part: PyTree, point: PyTree, tables: ForChanges) -> Array:
    return _split(risk, part[:2], point).variance_of_score(tables, counts, part[2])


@compiled(0, for_parts=True)
def _score_by_error(risk: Any, part: PyTree, point: PyTree, tables: ForChanges) -> Array:
    return _split(risk, part, point).score_by_error(tables)


@compiled(0, for_parts=True)
def _score_by_row_error(risk: Any, part: PyTree, point: PyTree, tables: ForChanges) -> PyTree:
    return _split(risk, part, point).score_by_row_error(tables)


@compiled(0)
def _count(risk: Any, part: PyTree, point: PyTree, test: Any, at_slots: PyTree) -> Array:
    sums = _split(risk, part, point).sums
    return (part[1].counted & test(*map(sums.at_terms, at_slots))).sum()
