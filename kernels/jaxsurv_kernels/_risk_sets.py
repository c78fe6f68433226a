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
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_max, segment_sum

from jaxsurv_kernels._event_weights import EventWeights
from jaxsurv_kernels._scans import EMPTY, along_rows, decayed_suffix_sums, linked_suffix_maxima

# With many rows, one scale for all saves a pass. It is safe if their logs span no more than this.
_MANY_ROWS, _NARROW = 2**11 + 1, 60.0

OF_ROWS = "_fails", "_row_cells", "_failure_slot", "_event_weights"
OF_TERMS = "event_row", "is_event", "_event_slot", "_tied_fraction", "_term_weights"

#: Gives the current block of any pytree that has a leading axis of rows, or of terms.
Take: TypeAlias = Callable[[Any], Any]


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
    _row_cells: tuple[Array, ...]  # one or two of (rows,); out of range for "none"
    _linked: Array  # (cells,) whether a cell's sum includes the next cell's
    _slot_cells: Array | None  # (levels, slots); None when the cells are the slots
    _failure_slot: Array | None  # (rows,) where a row fails, or out of range; None likewise
    _term_weights: Array | None = None  # (terms,) see `_for_weights`
    _event_weights: EventWeights | None = None

    def scaled_sums(self, log_scale: Array) -> tuple["ScaledSums", Array]:
        """The map from row values to risk-set sums of `values * exp(log_scale)`.

        Each risk set is scaled by about its own largest member, so any `log_scale` is safe.
        `log_scale` is a constant to autodiff: derivatives flow through the values.

        Args:
            log_scale: (rows,).

        Returns:
            `(apply, shift)`. `apply` is linear, from (rows, ...) to (terms, ...), and the true sums
            are `apply(values) * exp(shift)`.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 1, 3]), np.array([1, 1, 0]), ties="breslow")
            >>> apply, shift = sets.scaled_sums(jnp.full(3, 1000.0))
            >>> apply(jnp.ones(3)).tolist(), shift.tolist()
            ([3.0, 3.0], [1000.0, 1000.0])
        """
        apply = ScaledSums(self, lax.stop_gradient(log_scale))
        return apply, apply.shift

    def sums(self, values: Array) -> Array:
        """Plain risk-set sums.

        Args:
            values: (rows, ...).

        Returns:
            (terms, ...).

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 1, 3]), np.array([1, 1, 0]), ties="breslow")
            >>> sets.sums(jnp.ones(3)).tolist()
            [3.0, 3.0]
        """
        apply, _ = self.scaled_sums(jnp.zeros(values.shape[0], values.dtype))
        return apply(values)

    def tied_total(self, values: Array) -> Array:
        """For each term, the total of `values` over the events tied with it.

        Args:
            values: (terms, ...).

        Returns:
            The same shape.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 1, 3]), np.array([1, 1, 0]), ties="breslow")
            >>> sets.tied_total(jnp.array([1.0, 2.0])).tolist()
            [3.0, 3.0]
        """
        return self._by_slot(values)[self._event_slot]

    def term_weights(self, weights: Array) -> Array:
        """The mean case weight of the events tied with each term, as in R.

        Args:
            weights: (rows,).

        Returns:
            (terms,), with zero for padding.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 1, 3]), np.array([1, 1, 0]), ties="breslow")
            >>> sets.term_weights(jnp.array([1.0, 2.0, 5.0])).tolist()
            [1.5, 1.5]
        """
        if self._term_weights is not None:
            return self._term_weights
        if self._event_weights is None:
            totals = self._by_slot(weights[self.event_row])
        else:
            totals = self._event_weights.totals(weights, len(self._tied_count))
        mean = totals / jnp.maximum(self._tied_count, 1)
        return jnp.where(self.is_event, mean[self._event_slot], 0.0)

    def _for_weights(self, weights: Array) -> "RiskSets":
        """With their `term_weights` worked out once, for a search in which they stay the same."""
        return dataclasses.replace(self, _term_weights=self.term_weights(weights))

    def _part(self, names: tuple[str, ...], take: Take) -> "RiskSets":
        """A block of the fields `OF_ROWS` or `OF_TERMS`, without the other kind."""
        fields: dict[str, Any] = {
            name: take(getattr(self, name)) if name in names else None
            for name in OF_ROWS + OF_TERMS
        }
        return dataclasses.replace(self, **fields)

    def _by_slot(self, values: Array) -> Array:
        slots = self._tied_count.shape[0]
        return segment_sum(values, jnp.where(self.is_event, self._event_slot, slots), slots)


class Places(NamedTuple):
    """Where each of some rows adds to a table, and the factors that bring it to the scale there."""

    entries: list[tuple[Array, Array]]

    def add(self, table: Array, values: Array) -> Array:
        """`table` with the (rows, ...) `values` collected in it."""
        for place, factors in self.entries:
            table = _add_at(table, place, along_rows(factors, values) * values)
        return table

    def read(self, table: Array) -> Array:
        """The transpose of `add`."""
        parts = (along_rows(factors, table) * _at(table, place) for place, factors in self.entries)
        return reduce(jnp.add, parts)


class ScaledSums:
    """The linear map of `RiskSets.scaled_sums`, in steps: rows to a table, to slots, to terms.

    Rows can be collected a block at a time, so that wide values are never all in memory. The way
    back from the terms is through *moments*: each slot's totals of a value times the powers of
    Efron's fraction.

    A scalar `log_scale` is one scale for all risk sets. The caller must then see that it is safe.
    """

    def __init__(self, sets: RiskSets, log_scale: Array) -> None:
        self._sets, self._log_scale, cells = sets, log_scale, sets._linked.shape[0]

        def cell_peaks() -> Array:
            peaks = [segment_max(log_scale, index, cells) for index in sets._row_cells]
            return linked_suffix_maxima(sets._linked, jnp.stack(peaks).max(axis=0, initial=EMPTY))

        if log_scale.ndim == 0:
            shift = jnp.full(cells, log_scale)
        elif len(log_scale) < _MANY_ROWS:
            shift = cell_peaks()
        else:
            top = log_scale.max()
            shift = lax.cond(
                top - log_scale.min() < _NARROW, lambda: jnp.full(cells, top), cell_peaks
            )
        self._cell_shift = shift
        self._decay = jnp.where(sets._linked, jnp.exp(jnp.roll(shift, -1) - shift), 0.0)
        self.slot_shift = shift if sets._slot_cells is None else shift[sets._slot_cells].max(axis=0)
        self._size = len(self.slot_shift) + cells

    def __call__(self, values: Array) -> Array:
        empty = jnp.zeros((self._size, *values.shape[1:]), jnp.result_type(values, self._decay))
        return self.at_terms(self.at_slots(self.places(self._log_scale, whole).add(empty, values)))

    def empty(self, *width: int) -> Array:
        """A table in which to collect (rows, *width) values."""
        return jnp.zeros((self._size, *width), self._decay.dtype)

    def places(self, log_scale: Array, take: Take) -> Places:
        """Of a block of rows, whose values are in units of `exp(log_scale)`."""
        sets, slots = self._sets, len(self.slot_shift)

        def factors(shifts: Array, index: Array) -> Array:
            if self._log_scale.ndim == 0:
                return jnp.exp(log_scale - self._log_scale)
            return jnp.exp(log_scale - shifts.at[index].get(mode="fill", fill_value=jnp.inf))

        cells = take(sets._row_cells)
        if sets._failure_slot is None:
            # A failing row's cell is its slot, so one place gives both sums.
            return Places([(2 * cells[0] + take(sets._fails), factors(self._cell_shift, cells[0]))])
        slot = take(sets._failure_slot)
        as_failing = jnp.where(slot < slots, slot, self._size), factors(self.slot_shift, slot)
        return Places(
            [(slots + cell, factors(self._cell_shift, cell)) for cell in cells] + [as_failing]
        )

    def at_slots(self, table: Array) -> tuple[Array, Array]:
        """(slots, ...) the sums over those at risk, and over those who fail, from a full table."""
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

    def at_terms(self, at_slots: tuple[Array, Array]) -> Array:
        """(terms, ...) the risk-set sums."""
        slot, fraction = self._sets._event_slot, self._sets._tied_fraction
        at_risk, failing = at_slots
        if fraction is None:
            return at_risk[slot]
        return at_risk[slot] - along_rows(fraction, failing) * failing[slot]

    @property
    def shift(self) -> Array:
        """(terms,) the log of the unit of the sums."""
        is_common = self._log_scale.ndim == 0
        shift = self._log_scale if is_common else self.slot_shift[self._sets._event_slot]
        return jnp.where(self._sets.is_event, shift, 0.0)

    def moments(self, values: Array, order: int) -> tuple[Array, ...]:
        """(slots,) for each power up to `order`; Breslow's ties need only the first."""
        fraction = self._sets._tied_fraction
        higher = [] if fraction is None else [values * fraction ** (k + 1) for k in range(order)]
        return tuple(map(self._sets._by_slot, [values, *higher]))

    def pull_back(self, moments: tuple[Array, ...]) -> Array:
        """The transpose of the map from a table to terms, at the values that have these moments."""
        failing = -moments[1] if len(moments) > 1 else jnp.zeros_like(moments[0])
        return jax.vjp(self.at_slots, self.empty())[1]((moments[0], failing))[0]

    def cross_product(self, table: Array, moments: tuple[Array, ...]) -> Array:
        """`sums.T @ (values[:, None] * sums)` over the terms, from a wide table."""
        at_risk, failing = self.at_slots(table)
        total, *rest = (moment[:, None] for moment in moments)
        if not rest:
            return at_risk.T @ (total * at_risk)
        first, second = rest
        return at_risk.T @ (total * at_risk - first * failing) - failing.T @ (
            first * at_risk - second * failing
        )

    def tied_means(self, table: Array, moments: tuple[Array, ...]) -> Array:
        """(slots, width) the mean over each slot's terms of their values times their sums."""
        at_risk, failing = self.at_slots(table)
        total = moments[0][:, None] * at_risk
        if len(moments) > 1:
            total -= moments[1][:, None] * failing
        return total / jnp.maximum(self._sets._tied_count, 1)[:, None]

    def at_failure_slot(self, values: Array, take: Take) -> Array:
        """For each row that fails, its slot's `values`; zeros for the others."""
        sets = self._sets
        if sets._event_weights is not None:
            return take(sets._event_weights).read(values)
        if sets._failure_slot is not None:
            return _at(values, take(sets._failure_slot))
        return _at(values, jnp.where(take(sets._fails), take(sets._row_cells[0]), len(values)))


def whole(rows: Any) -> Any:
    """The `Take` of everything at once."""
    return rows


def _add_at(table: Array, places: Array, values: Array) -> Array:
    return table.at[places].add(values, mode="drop", wrap_negative_indices=False)


def _at(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="fill", fill_value=0, wrap_negative_indices=False)
