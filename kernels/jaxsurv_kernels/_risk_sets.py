"""Risk-set sums: a linear map from rows to events that never subtracts one risk set from another.

A *slot* is a distinct event time within a stratum. Each row is at risk in a run of slots, and adds
its value to one or two *cells*; a backward scan over the cells then gives every slot's sum.
Without delayed entry the cells are the slots. With it they are nodes of a binary tree over the
slots (see `_layout`), and a slot reads one cell from each level of the tree.
"""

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

    def scaled_sums(self, log_scale: Array) -> tuple["ScaledSums", Array]:
        """The map from row values to risk-set sums of `values * exp(log_scale)`.

        Each risk set is scaled by its own largest member, so any range of `log_scale` is safe.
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
        mean = self._by_slot(weights[self.event_row]) / jnp.maximum(self._tied_count, 1)
        return jnp.where(self.is_event, mean[self._event_slot], 0.0)

    def _by_slot(self, values: Array) -> Array:
        slots = self._tied_count.shape[0]
        return segment_sum(values, jnp.where(self.is_event, self._event_slot, slots), slots)


class ScaledSums:
    """The linear map of `RiskSets.scaled_sums`, with its scale factors worked out once."""

    def __init__(self, sets: RiskSets, log_scale: Array) -> None:
        self._sets, self._log_scale = sets, log_scale
        cells = sets._linked.shape[0]
        peak = jnp.full(cells, EMPTY, log_scale.dtype)
        for index in sets._row_cells:
            peak = jnp.maximum(peak, segment_max(log_scale, index, cells))
        self._cell_shift = shift = linked_suffix_maxima(sets._linked, peak)
        self._decay = jnp.where(sets._linked, jnp.exp(jnp.roll(shift, -1) - shift), 0.0)
        own_shift = shift.at[sets._row_cells].get(mode="fill", fill_value=jnp.inf)
        self._row_factors = jnp.exp(log_scale - own_shift)
        self.slot_shift = shift if sets._slot_cells is None else shift[sets._slot_cells].max(axis=0)

    def __call__(self, values: Array) -> Array:
        slot, fraction = self._sets._event_slot, self._sets._tied_fraction
        at_risk, failing = self._slot_sums(values)
        if fraction is None:
            return at_risk[slot]
        return at_risk[slot] - along_rows(fraction, values) * failing[slot]

    def cross_product(self, values: Array, factors: Array) -> Array:
        """`sums.T @ (factors[:, None] * sums)` for `sums = self(values)`, a slot at a time."""
        sets = self._sets
        at_risk, failing = self._slot_sums(values)
        if sets._tied_fraction is None:
            return at_risk.T @ (sets._by_slot(factors)[:, None] * at_risk)
        fraction = sets._tied_fraction
        moments = jnp.stack([factors, factors * fraction, factors * fraction**2], axis=1)
        total, first, second = jnp.split(sets._by_slot(moments), 3, axis=1)
        return at_risk.T @ (total * at_risk - first * failing) - failing.T @ (
            first * at_risk - second * failing
        )

    def _slot_sums(self, values: Array) -> tuple[Array, Array]:
        """(slots, ...) over those at risk, and over those who fail."""
        sets, cells = self._sets, self._decay.shape[0]
        scaled = [along_rows(factors, values) * values for factors in self._row_factors]
        if sets._slot_cells is None:
            # A failing row's cell is its slot, so one pass gives both sums.
            halves = segment_sum(scaled[0], 2 * sets._row_cells[0] + sets._fails, 2 * cells)
            return decayed_suffix_sums(self._decay, halves[::2] + halves[1::2]), halves[1::2]

        left, right = map(segment_sum, scaled, sets._row_cells, (cells, cells))
        cell_sums = decayed_suffix_sums(self._decay, left + right)

        # Recomputing the factors in reverse mode keeps memory from growing with the tree's depth.
        @jax.checkpoint
        def add_level(total: Array, read: Array) -> tuple[Array, None]:
            factors = jnp.exp(self._cell_shift[read] - self.slot_shift)
            return total + along_rows(factors, total) * cell_sums[read], None

        empty = jnp.zeros(self.slot_shift.shape + values.shape[1:], cell_sums.dtype)
        gap = self._log_scale[sets.event_row] - self.slot_shift[sets._event_slot]
        factors = jnp.exp(jnp.where(sets.is_event, gap, 0.0))
        failing = sets._by_slot(along_rows(factors, values) * values[sets.event_row])
        return lax.scan(add_level, empty, sets._slot_cells)[0], failing
