"""Order the rows once, so that every later risk-set sum is a scatter and a scan.

The same code runs in NumPy on concrete arrays (its sort is several times faster than XLA's on a
CPU, and arrays can be cut to size) and in JAX on traced ones (every size is then the worst case).
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxsurv_kernels._risk_sets import RiskSets

_AnyArray = Any  # a NumPy array or a JAX tracer
_LAST = np.iinfo(np.int64).max


def risk_sets(
    stop: ArrayLike,
    event: ArrayLike,
    *,
    start: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    ties: Literal["efron", "breslow"] = "efron",
    pad: Callable[[int], int] | None = None,
) -> RiskSets:
    """Lay out the risk sets of rows that are at risk on `(start, stop]`.

    Args:
        stop: (rows,) the end of follow-up, in any order. Only equal values are ties.
        event: (rows,) whether the row fails at `stop`.
        start: (rows,) entry times, each before its `stop`. By default rows are at risk from the
            beginning.
        strata: (rows,) integer labels.
        ties: how tied events share a risk set.
        pad: maps each internal length to a length at least as large, so that similar data sets
            get equal shapes and share compiled code.

    Returns:
        The `RiskSets`, a pytree.

    Example:
        >>> sets = risk_sets(np.array([3, 1, 2]), np.array([True, True, False]))
        >>> sets.event_row.tolist(), sets.sums(jnp.ones(3)).tolist()
        ([1, 0], [3.0, 1.0])
    """
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}")
    traced = any(isinstance(array, jax.core.Tracer) for array in (stop, event, start, strata))
    if traced and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("risk_sets needs 64-bit mode under jit or vmap: use jax.enable_x64")
    if traced and start is None:
        return _by_one_sort(jnp.asarray(stop), jnp.asarray(event).astype(bool), strata, ties)
    xp: Any = jnp if traced else np
    pad = pad or (lambda length: max(length, 1))
    failed = xp.asarray(event).astype(bool)
    rows = failed.shape[0]

    times = xp.asarray(stop)
    if start is not None:
        times = xp.concatenate([times, xp.asarray(start)])
    rank, span = _small_integers(xp, times)
    if start is None:
        return _by_tables(rank, span, failed, strata, ties, pad)
    rank, span = rank + 1, span + 1  # rank zero is "before every time"
    origin = 0 if strata is None else _small_integers(xp, xp.asarray(strata))[0] * span
    stop_key = origin + rank[:rows]
    start_key = origin + rank[rows:]
    if not traced and (start_key >= stop_key).any():
        raise ValueError("every start must come before its stop")

    event_row = xp.nonzero(failed, size=rows)[0] if traced else np.flatnonzero(failed)
    is_event = xp.arange(event_row.shape[0]) < failed.sum()
    slot_keys = _distinct(xp, xp.where(is_event, stop_key[event_row], _LAST))
    slot_keys = _extend(xp, slot_keys, pad(slot_keys.shape[0]), _LAST)
    first = _count_at_most(xp, slot_keys, start_key)
    last = _count_at_most(xp, slot_keys, stop_key) - 1

    row_cells, linked, slot_cells = _interval_tree(xp, first, last, slot_keys.shape[0], pad)

    terms = pad(event_row.shape[0])
    event_slot = xp.where(is_event, last[event_row], 0)
    tied = _count_each(xp, event_slot, is_event, slot_keys.shape[0])
    fraction = None
    if ties == "efron":
        fraction = _extend(xp, _tied_fraction(xp, event_slot, is_event, tied), terms, 0)
    layout = RiskSets(
        _extend(xp, event_row.astype(np.int32), terms, 0),
        _extend(xp, is_event, terms, False),
        _extend(xp, event_slot.astype(np.int32), terms, 0),
        tied,
        fraction,
        failed,
        tuple(row_cells.astype(np.int32)),
        linked,
        slot_cells,
        xp.where(failed, last, slot_keys.shape[0]).astype(np.int32),
    )
    return jax.tree.map(jnp.asarray, layout) if traced else layout


def _by_tables(
    rank: np.ndarray,
    span: int,
    failed: np.ndarray,
    strata: Any,
    ties: str,
    pad: Callable[[int], int],
) -> RiskSets:
    """Concrete rows with no delayed entry. Most of the work is on the distinct strata and times."""
    key, stratum = rank, np.zeros(span, int)
    if strata is not None:
        key = _small_integers(np, np.asarray(strata))[0] * span + rank
        distinct, key = np.unique(key, return_inverse=True)
        stratum = distinct // span
    event_row = np.flatnonzero(failed)
    event_key = key[event_row]
    failures = np.bincount(event_key, minlength=len(stratum))
    tied, of_slot = failures[failures > 0], stratum[failures > 0]
    slots, terms = pad(len(tied)), pad(len(event_row))
    of_slot = _extend(np, of_slot, slots, -1)
    last = np.cumsum(failures > 0) - 1
    cell = np.where((last >= 0) & (of_slot[last] == stratum), last, slots).astype(np.int32)

    # NumPy sorts 16-bit keys by radix.
    order = np.argsort(event_key.astype(np.int16) if len(cell) < 2**15 else event_key, stable=True)
    fraction = None
    if ties == "efron":
        place = np.arange(len(order), dtype=float) - np.repeat(np.cumsum(tied) - tied, tied)
        fraction = _extend(np, place / np.repeat(tied, tied), terms, 0)
    return RiskSets(
        _extend(np, event_row.astype(np.int32)[order], terms, 0),
        _extend(np, np.ones(len(order), bool), terms, False),
        _extend(np, np.repeat(np.arange(len(tied), dtype=np.int32), tied), terms, 0),
        _extend(np, tied, slots, 0),
        fraction,
        failed,  # type: ignore[arg-type]
        (cell[key],),
        np.append(of_slot[:-1] == of_slot[1:], False),  # type: ignore[arg-type]
        None,
        None,
    )


def _by_one_sort(stop: jax.Array, failed: jax.Array, strata: Any, ties: str) -> RiskSets:
    """Traced rows with no delayed entry. Each place in their order is a term and a slot."""
    place = jnp.arange(len(stop), dtype=jnp.int32)
    keys = (stop,) if strata is None else (jnp.asarray(strata), stop)
    *ordered, order = lax.sort((*keys, place), num_keys=len(keys))
    is_new = jnp.append(True, jnp.stack([key[1:] != key[:-1] for key in ordered]).any(axis=0))
    slot = lax.cummax(jnp.where(is_new, place, 0))
    is_event = failed[order]
    earlier = jnp.cumsum(is_event, dtype=jnp.int32) - is_event
    tied = jnp.zeros(len(stop), int).at[slot].add(is_event)
    fraction = jnp.where(is_event, (earlier - earlier[slot]) / jnp.maximum(tied[slot], 1), 0.0)
    same_stratum = place[1:] > 0 if strata is None else ordered[0][1:] == ordered[0][:-1]
    return RiskSets(
        order,
        is_event,
        slot,
        tied,
        fraction if ties == "efron" else None,
        failed,
        (jnp.zeros_like(place).at[order].set(slot),),
        jnp.append(same_stratum, False),
        None,
        None,
    )


def _interval_tree(
    xp: Any, first: _AnyArray, last: _AnyArray, slots: int, pad: Callable[[int], int]
) -> tuple[_AnyArray, _AnyArray, _AnyArray]:
    """Cells for rows that cover the slots `first` to `last`.

    Halve the slots repeatedly. A run is cut by exactly one highest split, into the end of one
    block and the start of the next. Within a block such pieces are nested, so a scan adds them up
    with no subtraction. Left blocks are stored mirrored, so that one scan direction serves both.
    Only occupied cells are kept: at most two per row.
    """
    depth = max(slots - 1, 1).bit_length()

    def key(level: _AnyArray, slot: _AnyArray) -> _AnyArray:
        mirror = xp.where((slot >> level) & 1, 0, (1 << level) - 1)
        return (level << depth) + (slot ^ mirror)

    def block(keys: _AnyArray) -> _AnyArray:
        level = xp.minimum(keys >> depth, depth)
        return keys >> level << level

    level = xp.maximum(xp.frexp((first ^ last).astype(float))[1] - 1, 0).astype(int)
    pieces = xp.stack(
        [
            xp.where(first <= last, key(level, last), _LAST),
            xp.where(first < last, key(level, first), _LAST),
        ]
    )
    cell_keys = _distinct(xp, pieces.ravel())
    cell_keys = _extend(xp, cell_keys, pad(cell_keys.shape[0] + 1), _LAST)
    cells = cell_keys.shape[0]
    row_cells = xp.where(pieces < _LAST, _count_at_most(xp, cell_keys, pieces) - 1, cells)
    cell_block = block(cell_keys)
    linked = xp.append(cell_block[:-1] == cell_block[1:], False)

    def cells_read(level: int) -> _AnyArray:
        wanted = key(level, xp.arange(slots))
        nearest = xp.searchsorted(cell_keys, wanted)
        # The last cell is always empty.
        return xp.where(cell_block[nearest] == block(wanted), nearest, cells - 1).astype(np.int32)

    return row_cells, linked, xp.stack([cells_read(level) for level in range(depth)])


def _count_each(xp: Any, slot: _AnyArray, is_event: _AnyArray, slots: int) -> _AnyArray:
    if xp is jnp:
        return jnp.zeros(slots, int).at[slot].add(is_event.astype(int))
    return np.bincount(slot, minlength=slots)


def _tied_fraction(xp: Any, slot: _AnyArray, is_event: _AnyArray, tied: _AnyArray) -> _AnyArray:
    """k / d for the k-th of d events in a slot."""
    slots = tied.shape[0]
    key = xp.where(is_event, slot, slots - 1)  # padding sorts after every event
    # NumPy sorts 16-bit keys by radix.
    order = xp.argsort(key.astype(np.int16) if slots < 2**15 else key, stable=True)
    ordered = key[order]
    place = xp.arange(slot.shape[0]) - (xp.cumsum(tied) - tied)[ordered]
    fraction = xp.where(is_event, place / xp.maximum(tied, 1)[ordered], 0.0)
    if xp is jnp:
        return jnp.zeros_like(fraction).at[order].set(fraction)
    result = np.empty_like(fraction)
    result[order] = fraction
    return result


def _small_integers(xp: Any, values: _AnyArray) -> tuple[_AnyArray, int]:
    """Integers in `[0, span)` that are ordered and tied as `values` are."""
    length = values.shape[0]
    if xp is jnp:
        return jnp.searchsorted(jnp.sort(values), values).astype(int), length
    if values.dtype.kind in "iu" and values.min() >= 0 and (top := values.max()) <= 4 * length:
        return values.astype(np.int64, copy=False), int(top) + 1
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError("times and strata cannot be NaN")
    distinct, rank = np.unique(values, return_inverse=True)
    return rank, len(distinct)


def _distinct(xp: Any, keys: _AnyArray) -> _AnyArray:
    """The sorted distinct keys; under tracing, filled up with `_LAST`."""
    if xp is jnp:
        return jnp.unique(keys, size=keys.shape[0], fill_value=_LAST)
    keys = keys[keys < _LAST]
    if keys.max(initial=0) <= 4 * keys.size:
        return np.flatnonzero(np.bincount(keys))
    ordered = np.sort(keys)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _count_at_most(xp: Any, ordered: _AnyArray, queries: _AnyArray) -> _AnyArray:
    if xp is np and (largest := int(queries.max())) <= 4 * queries.size:
        # A lookup table is much faster than a binary search for each unordered query.
        return np.searchsorted(ordered, np.arange(largest + 1), side="right")[queries]
    return xp.searchsorted(ordered, queries, side="right").astype(int)


def _extend(xp: Any, array: _AnyArray, length: int, fill: int) -> _AnyArray:
    return xp.concatenate([array, xp.full(length - array.shape[0], fill, array.dtype)])
