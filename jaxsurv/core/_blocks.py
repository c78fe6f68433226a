"""Take rows a block at a time, in a size that suits the platform. Results do not depend on it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

from jaxsurv_kernels._platform import is_for_cpu, rows_are_spread
from jaxsurv_kernels._risk_sets import Take as Take
from jaxsurv_kernels._risk_sets import whole

ROW_BLOCK = 4096  # stays in a CPU's cache
_OFF_THE_CPU = 2**19  # a GPU needs much work in each step


def block_size() -> int:
    if rows_are_spread.value:  # they cannot be sliced
        return 2**62
    return ROW_BLOCK if is_for_cpu() else _OFF_THE_CPU


def over_blocks(step: Callable[[Any, Take], Any], state: Any, length: int) -> Any:
    """Pass `state` through `step` once for each block of `length` rows."""
    size = block_size()
    blocks, left_over = divmod(length, size)
    if blocks < 2:
        return step(state, whole)

    def take(first: Any, count: int, rows: Any) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, count), rows)

    if left_over:
        state = step(state, partial(take, length - left_over, left_over))
    return lax.fori_loop(
        0, blocks, lambda block, carry: step(carry, partial(take, block * size, size)), state
    )
