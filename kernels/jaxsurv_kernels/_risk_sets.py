"""Risk-set sums: a linear map from rows to events that never subtracts one risk set from another.

A *slot* is a distinct event time within a stratum. Each row is at risk in a run of slots, and adds
its value to one or two *cells*; a backward scan over the cells then gives every slot's sum.
Without delayed entry the cells are the slots. With it they are nodes of a binary tree over the
slots (see `_layout`), and a slot reads one cell from each level of the tree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_max, segment_sum

from jaxsurv_kernels._scans import EMPTY, along_rows, decayed_suffix_sums, linked_suffix_maxima


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each event. Build one with `risk_sets`; it is a pytree.

    Results have an entry per *term*. A term is one event, or padding.

    Attributes:
        event_row: (terms,) the row that fails in each term.
        is_event: (terms,) false for padding.
    """

    event_row: Array
    is_event: Array
    _event_slot: Array  # (terms,)
    _tied_fraction: Array | None  # (terms,) Efron's k / d; None for Breslow
    _row_cells: Array  # (1 or 2, rows); out of range for "none"
    _linked: Array  # (cells,) whether a cell's sum includes the next cell's
    _slot_cells: Array | None  # (levels, slots); None when the cells are the slots

    def scaled_sums(self, log_scale: Array) -> tuple[Callable[[Array], Array], Array]:
        """The map from row values to risk-set sums of `values * exp(log_scale)`.

        Each risk set is scaled by its own largest member, so any range of `log_scale` is safe.
        `log_scale` is a constant to autodiff: derivatives flow through the values.

        Args:
            log_scale: (rows,).

        Returns:
            `(apply, shift)`. `apply` is linear, from (rows, ...) to (terms, ...), and the true sums
            are `apply(values) * exp(shift)`.
        """
        log_scale = lax.stop_gradient(log_scale)
        cells = self._linked.shape[0]
        peak = jnp.full(cells, EMPTY, log_scale.dtype)
        for index in self._row_cells:
            peak = jnp.maximum(peak, segment_max(log_scale, index, cells))
        cell_shift = linked_suffix_maxima(self._linked, peak)
        decay = jnp.where(self._linked, jnp.exp(jnp.roll(cell_shift, -1) - cell_shift), 0.0)
        row_factors = jnp.exp(
            log_scale - cell_shift.at[self._row_cells].get(mode="fill", fill_value=jnp.inf)
        )
        slot_shift = (
            cell_shift if self._slot_cells is None else cell_shift[self._slot_cells].max(axis=0)
        )
        shift = jnp.where(self.is_event, slot_shift[self._event_slot], 0.0)
        event_factors = jnp.where(self.is_event, jnp.exp(log_scale[self.event_row] - shift), 0.0)

        def apply(values: Array) -> Array:
            pieces = [
                segment_sum(along_rows(factors, values) * values, index, cells)
                for index, factors in zip(self._row_cells, row_factors, strict=True)
            ]
            cell_sums = decayed_suffix_sums(decay, sum(pieces[1:], pieces[0]))
            sums = self._read_slots(cell_sums, cell_shift, slot_shift)[self._event_slot]
            if self._tied_fraction is None:
                return sums
            failing = along_rows(event_factors, sums) * values[self.event_row]
            return sums - along_rows(self._tied_fraction, sums) * self._by_slot(failing)

        return apply, shift

    def sums(self, values: Array) -> Array:
        """Plain risk-set sums of `values`, from (rows, ...) to (terms, ...)."""
        apply, _ = self.scaled_sums(jnp.zeros(values.shape[0], values.dtype))
        return apply(values)

    def tied_total(self, values: Array) -> Array:
        """For each term, the total of `values` (terms, ...) over the events tied with it."""
        return self._by_slot(jnp.where(along_rows(self.is_event, values), values, 0))

    def term_weights(self, weights: Array) -> Array:
        """The mean case weight of the events tied with each term, as in R; zero for padding."""
        tied = self.tied_total(jnp.ones(self.is_event.shape, weights.dtype))
        mean = self.tied_total(weights[self.event_row]) / jnp.maximum(tied, 1)
        return jnp.where(self.is_event, mean, 0.0)

    def _by_slot(self, values: Array) -> Array:
        slots = (self._linked if self._slot_cells is None else self._slot_cells[0]).shape[0]
        return segment_sum(values, self._event_slot, slots)[self._event_slot]

    def _read_slots(self, cell_sums: Array, cell_shift: Array, slot_shift: Array) -> Array:
        if self._slot_cells is None:
            return cell_sums

        # Recomputing the factors in reverse mode keeps memory from growing with the tree's depth.
        @jax.checkpoint
        def add_level(total: Array, cells: Array) -> tuple[Array, None]:
            factors = jnp.exp(cell_shift[cells] - slot_shift)
            return total + along_rows(factors, total) * cell_sums[cells], None

        empty = jnp.zeros(slot_shift.shape + cell_sums.shape[1:], cell_sums.dtype)
        return lax.scan(add_level, empty, self._slot_cells)[0]
