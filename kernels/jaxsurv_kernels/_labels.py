"""Totals by label, where the labels may be few."""

import jax.numpy as jnp
from jax import Array
from jax.ops import segment_sum

from jaxsurv_kernels._platform import is_for_cpu

_FEW = 64


def totals_by_label(values: Array, labels: Array, count: int) -> Array:
    """`segment_sum`. On a GPU many rows would queue for each of a few totals, so it multiplies."""
    if count > _FEW or is_for_cpu():
        return segment_sum(values, labels, count)
    return (jnp.arange(count)[:, None] == labels).astype(values.dtype) @ values
