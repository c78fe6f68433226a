"""Take rows a block at a time, in a size that suits the platform. Results do not depend on it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

from jaxsurv_kernels._risk_sets import Take as Take
from jaxsurv_kernels._risk_sets import whole

ROW_BLOCK = 4096  # stays in a CPU's cache
# A GPU needs much work in each step, and rows that are spread over devices cannot be sliced.
_SIZES = {"cpu": ROW_BLOCK, "several": 2**62}
_OTHERWISE = 2**19

#: `with blocks_for(platform)` overrides JAX's default one; `jit` keeps the two apart.
blocks_for = jax.make_user_context(None)


def block_size() -> int:
    return _SIZES.get(blocks_for.value or jax.default_backend(), _OTHERWISE)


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
