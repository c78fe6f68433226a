"""Risk-set sums: a linear map from rows to events that never subtracts one risk set from another.

A *slot* is a distinct event time within a stratum. Each row is at risk in a run of slots, and adds
its value to one or two *cells*; a backward scan over the cells then gives every slot's sum.
Without delayed entry the cells are the slots. With it they are nodes of a binary tree over the
slots (see `_layout`), and a slot reads one cell from each level of the tree.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_max, segment_sum

from jaxsurv_kernels._scans import EMPTY, along_rows, decayed_suffix_sums, linked_suffix_maxima

# With many rows, one scale for all saves a pass. It is safe if their logs span no more than this.
_MANY_ROWS, _NARROW = 2**11 + 1, 60.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each event. Build one with `risk_sets`; it is a pytree.

    Results have an entry per *term*. A term is one event, or padding, in no set order.

    Attributes:
        event_row: (terms,) the row that fails in each term.
        is_event: (terms,) false for padding.
    """

    event_row: Array
    is_event: Array
    _event_slot: Array  # (terms,)
    _tied_count: Array  # (slots,)
    _tied_fraction: Array | None  # (terms,) Efron's k / d; None for Breslow
    _fails: Array  # (rows,)
    _row_cells: Array  # (1 or 2, rows); out of range for "none"
    _linked: Array  # (cells,) whether a cell's sum includes the next cell's
    _slot_cells: Array | None  # (levels, slots); None when the cells are the slots
    _term_weights: Array | None = None  # (terms,) see `_for_weights`

    def scaled_sums(self, log_scale: Array) -> tuple["ScaledSums", Array]:
        """The map from row values to risk-set sums of `values * exp(log_scale)`.

        Each risk set is scaled by about its own largest member, so any `log_scale` is safe.
        `log_scale` is a constant to autodiff: derivatives flow through the values.

        Args:
            log_scale: (rows,).

        Returns:
            `(apply, shift)`. `apply` is linear, from (rows, ...) to (terms, ...), and the true sums
            are `apply(values) * exp(shift)`.
        """
        apply = ScaledSums(self, lax.stop_gradient(log_scale))
        return apply, jnp.where(self.is_event, apply.slot_shift[self._event_slot], 0.0)

    def sums(self, values: Array) -> Array:
        """Plain risk-set sums of `values`, from (rows, ...) to (terms, ...)."""
        apply, _ = self.scaled_sums(jnp.zeros(values.shape[0], values.dtype))
        return apply(values)

    def tied_total(self, values: Array) -> Array:
        """For each term, the total of `values` (terms, ...) over the events tied with it."""
        return self._by_slot(values)[self._event_slot]

    def term_weights(self, weights: Array) -> Array:
        """The mean case weight of the events tied with each term, as in R; zero for padding."""
        if self._term_weights is not None:
            return self._term_weights
        mean = self._by_slot(weights[self.event_row]) / jnp.maximum(self._tied_count, 1)
        return jnp.where(self.is_event, mean[self._event_slot], 0.0)

    def _for_weights(self, weights: Array) -> "RiskSets":
        """With their `term_weights` worked out once, for a search in which they stay the same."""
        return dataclasses.replace(self, _term_weights=self.term_weights(weights))

    def _by_slot(self, values: Array) -> Array:
        slots = self._tied_count.shape[0]
        return segment_sum(values, jnp.where(self.is_event, self._event_slot, slots), slots)


class ScaledSums:
    """The linear map of `RiskSets.scaled_sums`, with its scale factors worked out once.

    Wide values can be collected a block of rows at a time, so that they are never all in memory.
    """

    def __init__(self, sets: RiskSets, log_scale: Array) -> None:
        self._sets, cells = sets, sets._linked.shape[0]

        def own_peaks() -> Array:
            peaks = [segment_max(log_scale, index, cells) for index in sets._row_cells]
            return linked_suffix_maxima(sets._linked, jnp.stack(peaks).max(axis=0, initial=EMPTY))

        if len(log_scale) < _MANY_ROWS:
            shift = own_peaks()
        else:
            top = log_scale.max()
            shift = lax.cond(
                top - log_scale.min() < _NARROW, lambda: jnp.full(cells, top), own_peaks
            )
        self._cell_shift = shift
        self._decay = jnp.where(sets._linked, jnp.exp(jnp.roll(shift, -1) - shift), 0.0)
        self.slot_shift = shift if sets._slot_cells is None else shift[sets._slot_cells].max(axis=0)

        def factors(shifts: Array, index: Array) -> Array:
            return jnp.exp(log_scale - shifts.at[index].get(mode="fill", fill_value=jnp.inf))

        # Each row adds to one or two places in a table: the cells, and the slots for its failure.
        if sets._slot_cells is None:
            # A failing row's cell is its slot, so one place gives both sums.
            (cell,) = sets._row_cells
            self._own_slot = jnp.where(sets._fails, cell, cells)
            self._size, self._places = 2 * cells, [(2 * cell + sets._fails, factors(shift, cell))]
        else:
            slots = len(self.slot_shift)
            row = jnp.where(sets.is_event, sets.event_row, len(log_scale))
            self._own_slot = slot = jnp.full(len(log_scale), slots).at[row].set(sets._event_slot)
            self._size = slots + cells
            self._places = [(slots + cell, factors(shift, cell)) for cell in sets._row_cells]
            self._places += [
                (jnp.where(slot < slots, slot, self._size), factors(self.slot_shift, slot))
            ]

    def __call__(self, values: Array) -> Array:
        slot, fraction = self._sets._event_slot, self._sets._tied_fraction
        empty = jnp.zeros((self._size, *values.shape[1:]), jnp.result_type(values, self._decay))
        at_risk, failing = self._slot_sums(self.add(empty, values, lambda rows: rows))
        if fraction is None:
            return at_risk[slot]
        return at_risk[slot] - along_rows(fraction, values) * failing[slot]

    def empty(self, rows: int, width: int) -> Array:
        """A table in which to collect (rows, width) values."""
        return jnp.zeros((self._size, width), self._decay.dtype)

    def add(self, table: Array, values: Array, take: Callable[[Any], Any]) -> Array:
        """Collect the `values` of the rows that `take` picks from any pytree of all rows."""
        for place, factors in take(self._places):
            table = table.at[place].add(
                along_rows(factors, values) * values, mode="drop", wrap_negative_indices=False
            )
        return table

    def read(self, table: Array, take: Callable[[Any], Any]) -> Array:
        """The transpose of `add`."""
        parts = [
            factors[:, None] * table.at[place].get(mode="fill", fill_value=0)
            for place, factors in take(self._places)
        ]
        return reduce(jnp.add, parts)

    def tied_means(self, table: Array, factors: Array) -> Array:
        """(slots, width) the mean over each slot's terms of `factors` times the sums."""
        sets, fraction = self._sets, self._sets._tied_fraction
        at_risk, failing = self._slot_sums(table)
        total = sets._by_slot(factors)[:, None] * at_risk
        if fraction is not None:
            total -= sets._by_slot(factors * fraction)[:, None] * failing
        return total / jnp.maximum(sets._tied_count, 1)[:, None]

    def at_own_slot(self, values: Array, take: Callable[[Any], Any]) -> Array:
        """For each row that fails, its slot's `values`; zeros for the others."""
        return values.at[take(self._own_slot)].get(mode="fill", fill_value=0)

    def cross_product(self, table: Array, factors: Array) -> Array:
        """`sums.T @ (factors[:, None] * sums)` for the sums of all values, a slot at a time."""
        sets = self._sets
        at_risk, failing = self._slot_sums(table)
        if sets._tied_fraction is None:
            return at_risk.T @ (sets._by_slot(factors)[:, None] * at_risk)
        fraction = sets._tied_fraction
        moments = jnp.stack([factors, factors * fraction, factors * fraction**2], axis=1)
        total, first, second = jnp.split(sets._by_slot(moments), 3, axis=1)
        return at_risk.T @ (total * at_risk - first * failing) - failing.T @ (
            first * at_risk - second * failing
        )

    def _slot_sums(self, table: Array) -> tuple[Array, Array]:
        """(slots, ...) over those at risk, and over those who fail."""
        if self._sets._slot_cells is None:
            return decayed_suffix_sums(self._decay, table[::2] + table[1::2]), table[1::2]
        failing, in_cells = jnp.split(table, [len(self.slot_shift)])
        cell_sums = decayed_suffix_sums(self._decay, in_cells)

        # Recomputing the factors in reverse mode keeps memory from growing with the tree's depth.
        @jax.checkpoint
        def add_level(total: Array, read: Array) -> tuple[Array, None]:
            factors = jnp.exp(self._cell_shift[read] - self.slot_shift)
            return total + along_rows(factors, total) * cell_sums[read], None

        return lax.scan(add_level, jnp.zeros_like(failing), self._sets._slot_cells)[0], failing
