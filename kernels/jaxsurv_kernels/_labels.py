"""Totals by label, where the labels may be few."""

import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

_FEW = 64


def totals_by_label(values: Array, labels: Array, count: int) -> Array:
    """`segment_sum`. On a GPU many rows would queue for each of a few totals, so it multiplies."""

    def by_scatter(values: Array) -> Array:
        return segment_sum(values, labels, count)

    def by_product(values: Array) -> Array:
        return (jnp.arange(count)[:, None] == labels).astype(values.dtype) @ values

    if count > _FEW:
        return by_scatter(values)
    return lax.platform_dependent(values, cpu=by_scatter, default=by_product)
