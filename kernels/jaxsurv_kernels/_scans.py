"""Backward scans whose links can fade or break."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv_kernels._platform import is_for_cpu

# Stands for log(0). It is finite so that the difference of two empty scales is zero, not NaN.
EMPTY = -1e300

_LONGEST_PLAIN_SCAN = 256

Combine = Callable[[Array, Array, Array], Array]


def along_rows(factors: Array, like: Array) -> Array:
    """Give `factors` trailing axes so that it multiplies `like` row by row."""
    return factors.reshape(factors.shape + (1,) * (like.ndim - factors.ndim))


def decayed_suffix_sums(decay: Array, values: Array) -> Array:
    """`out[i] = values[i] + decay[i] * out[i + 1]`; a decay of zero starts a new sum."""
    return _backward_scan(
        decay, values, lambda link, value, later: value + along_rows(link, later) * later, 0.0
    )


def linked_suffix_maxima(linked: Array, values: Array) -> Array:
    """`out[i] = max(values[i], out[i + 1])` where `linked[i]`, and `values[i]` elsewhere."""
    return _backward_scan(
        linked,
        values,
        lambda link, value, later: jnp.where(link, jnp.maximum(value, later), value),
        EMPTY,
    )


def _backward_scan(links: Array, values: Array, combine: Combine, neutral: float) -> Array:
    """A CPU is quickest with one step for each entry, which would leave a GPU idle."""
    is_plain = len(links) <= _LONGEST_PLAIN_SCAN or is_for_cpu()
    return (_in_one_level if is_plain else _in_two_levels)(links, values, combine, neutral)


def _in_one_level(links: Array, values: Array, combine: Combine, neutral: float) -> Array:
    end = jnp.full(values.shape[1:], neutral, values.dtype)
    return lax.scan(
        lambda later, here: (combine(*here, later),) * 2, end, (links, values), reverse=True
    )[1]


def _in_two_levels(links: Array, values: Array, combine: Combine, neutral: float) -> Array:
    """Each takes about sqrt(n) steps; `lax.associative_scan` is slow to compile."""

    def scan(links: Array, values: Array) -> tuple[Array, Array]:
        def step(
            later: tuple[Array, Array], here: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            result = here[0] * later[0], combine(here[0], here[1], later[1])
            return result, result

        end = (
            jnp.ones(links.shape[1:], links.dtype),
            jnp.full(values.shape[1:], neutral, values.dtype),
        )
        return lax.scan(step, end, (links, values), reverse=True)[1]

    length = links.shape[0]
    width = math.isqrt(length - 1) + 1
    blocks = -(-length // width)

    def fold(array: Array, fill: float) -> Array:
        padding = jnp.full((blocks * width - length, *array.shape[1:]), fill, array.dtype)
        folded = jnp.concatenate([array, padding]).reshape(blocks, width, *array.shape[1:])
        return folded.swapaxes(0, 1)

    link_to_block_end, within = scan(fold(links, 0), fold(values, neutral))
    from_block_start = scan(link_to_block_end[0], within[0])[1]
    after_block = jnp.concatenate([from_block_start[1:], jnp.full_like(within[0, :1], neutral)])
    result = combine(link_to_block_end, within, after_block[None])
    return result.swapaxes(0, 1).reshape(blocks * width, *values.shape[1:])[:length]
