"""Spread each row's value over ranks, by a shifted binomial distribution.

Only O(sqrt(n)) ranks of a row have a probability that matters. Rows are sorted by their mean rank
and cut into *tiles*, the ranks are cut into *chunks*, and a *block* is a tile by a chunk that its
band crosses. Every block is a small dense product, and a large band is never held at once.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

_TILE = 32
_CHUNK = 64
_BLOCKS_AT_ONCE = 256
_MOST_STORED_BLOCKS = 8192
_LOG_TAIL = 32.0  # each tail outside the band has a probability below exp(-32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BinomialBand:
    """Row `i` has the rank `first[i] + Binomial(trials[i], chance[i])`, counted from zero.

    Attributes:
        needed: how many blocks the band crosses. With room for fewer, the results are wrong.
    """

    needed: Array
    _rows: Array  # (tiles, _TILE); out of range for "none"
    _laws: tuple[Array, ...]  # (tiles, _TILE) each: first, trials, log chance, log(1 - chance)
    _blocks: tuple[Array, Array]  # (blocks,) each: the tile, and the chunk or one out of range
    _log_factorials: Array
    _stored: Array | None  # (blocks, _CHUNK, _TILE)
    _ranks: int = field(metadata={"static": True})

    def distribute(self, values: Array) -> Array:
        """From (rows, columns) to (ranks, columns): the expected total at each rank."""
        by_tile = values.at[self._rows].get(mode="fill", fill_value=0)
        chunks = jnp.zeros((-(-self._ranks // _CHUNK), _CHUNK, values.shape[1]), values.dtype)

        def add(chunks: Array, blocks: tuple[Array, Array]) -> tuple[Array, None]:
            cells = self._stored
            if cells is None:
                cells = _probabilities(self._laws, self._log_factorials, *blocks)
            return chunks.at[blocks[1]].add(cells @ by_tile[blocks[0]], mode="drop"), None

        if self._stored is None:
            batches = jax.tree.map(lambda leaf: leaf.reshape(-1, _BLOCKS_AT_ONCE), self._blocks)
            chunks, _ = lax.scan(jax.checkpoint(add), chunks, batches)
        else:
            chunks, _ = add(chunks, self._blocks)
        return chunks.reshape(-1, values.shape[1])[: self._ranks]


def most_blocks(rows: int, ranks: int) -> int:
    """Enough blocks for any band of this shape."""
    tiles, chunks = -(-rows // _TILE), -(-ranks // _CHUNK)
    widest = 2 * math.sqrt(_LOG_TAIL * ranks / 2)
    return min(tiles * chunks, tiles * (int(widest / _CHUNK) + 3) + chunks)


def binomial_band(
    first: Array, trials: Array, chance: Array, used: Array, *, ranks: int, blocks: int
) -> BinomialBand:
    """The band of the `used` rows, with room for `blocks` blocks."""
    rows = first.shape[0]
    mean = first + trials * chance
    order = jnp.argsort(jnp.where(used, mean, jnp.inf))
    order = jnp.pad(jnp.where(used[order], order, rows), (0, -rows % _TILE), constant_values=rows)
    order = order.reshape(-1, _TILE)

    def tiled(values: Array, fill: float) -> Array:
        return values.at[order].get(mode="fill", fill_value=fill)

    # The smaller of Bernstein's bound and Hoeffding's.
    variance = trials * chance * (1 - chance)
    reach = _LOG_TAIL / 3 + jnp.sqrt(_LOG_TAIL**2 / 9 + 2 * _LOG_TAIL * variance)
    reach = jnp.minimum(reach, jnp.sqrt(_LOG_TAIL * trials / 2))
    lowest = tiled(jnp.maximum(mean - reach, first), ranks).min(axis=1).astype(int) // _CHUNK
    highest = tiled(jnp.minimum(mean + reach, first + trials), -1).max(axis=1).astype(int) // _CHUNK
    crossed = jnp.maximum(highest - lowest + 1, 0)
    ends = jnp.cumsum(crossed)

    if blocks > _MOST_STORED_BLOCKS:
        blocks += -blocks % _BLOCKS_AT_ONCE
    index = jnp.arange(blocks)
    tile = jnp.minimum(jnp.searchsorted(ends, index, side="right"), len(ends) - 1)
    chunk = jnp.where(index < ends[-1], (lowest - ends + crossed)[tile] + index, ranks)
    laws = (
        tiled(first, 0).astype(jnp.int32),
        tiled(trials, 0).astype(jnp.int32),
        tiled(jnp.maximum(jnp.log(chance), -700.0), 0),
        tiled(jnp.maximum(jnp.log1p(-chance), -700.0), 0),
    )
    log_factorials = gammaln(jnp.arange(1.0, ranks + 1))
    stored = None
    if blocks <= _MOST_STORED_BLOCKS:
        stored = _probabilities(laws, log_factorials, tile, chunk)
    return BinomialBand(ends[-1], order, laws, (tile, chunk), log_factorials, stored, ranks)


def _probabilities(
    laws: tuple[Array, ...], log_factorials: Array, tile: Array, chunk: Array
) -> Array:
    first, trials, log_chance, log_rest = (leaf[tile][:, None, :] for leaf in laws)
    rank = (chunk[:, None] * _CHUNK + jnp.arange(_CHUNK)).astype(jnp.int32)
    successes = rank[:, :, None] - first
    misses = trials - successes

    def log_factorial(count: Array) -> Array:
        return log_factorials.at[count].get(mode="clip", wrap_negative_indices=False)

    log_ways = log_factorial(trials) - log_factorial(successes) - log_factorial(misses)
    log_value = log_ways + successes * log_chance + misses * log_rest
    return jnp.exp(jnp.where((successes >= 0) & (misses >= 0), log_value, -jnp.inf))
