"""Sums, over all subsets of one size from a risk set, of the product of their members' values."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv_kernels._scans import EMPTY


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subsets:
    """Rows in an order in which each risk set is the start of a run.

    Attributes:
        rows: (length,).
        place: (length,) how many rows of the run come before.
        size: (length,) the size of the subsets to draw from the run so far; zero for none.
    """

    rows: Array
    place: Array
    size: Array
    largest: int = field(metadata={"static": True})

    def log_total(self, log_values: Array) -> Array:
        """The sum over the risk sets of the logarithms of their sums, from (rows,) logarithms."""
        sizes = jnp.arange(1, self.largest + 1)

        def add_row(sums: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value, place, size = step
            # A subset either lacks the new row, or is a smaller subset and that row.
            without = jnp.where(sizes <= place, sums[1:], EMPTY)
            holding = jnp.where(sizes <= place + 1, sums[:-1] + value, EMPTY)
            sums = jnp.append(0.0, jnp.logaddexp(without, holding))
            return sums, sums[size]

        steps = log_values[self.rows], self.place, self.size
        return lax.scan(add_row, jnp.zeros(self.largest + 1), steps)[1].sum()
